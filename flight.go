package querycache

import (
	"sync"
	"sync/atomic"

	"github.com/querycache/querycache/internal/version"
)

// A flight is one load that callers who miss together share.
type flight struct {
	key   string
	hash  uint64
	asked []version.Slot
	stamp uint64
	// stale is an expired entry that the leader found in the shared tier.
	stale atomic.Pointer[entry]
	// joined reports that someone besides the leader waits for it.
	joined atomic.Bool

	done     chan struct{}
	finished bool // guarded by flights.mu
	outcome       // set before done is closed
}

// An outcome is how a flight ended. The zero outcome leaves each waiter to ask for itself.
type outcome struct {
	entry *entry
	// tier is where the entry came from, or BothTiers if from the database.
	tier      Tier
	err       error
	midStream bool
	// abandoned reports that the leader gave up for a reason of its own, so another may lead.
	abandoned bool
}

type flights struct {
	mu     sync.Mutex
	byHash map[uint64]*flight
}

// join returns the query's flight, and whether the caller must lead and then finish it.
//
// A flight that took off before an invalidation is not joined: the caller may have seen that
// write return, and the flight's rows may be older. Nor does a transaction share a flight, since
// the leader could be waiting for one of its locks.
func (fs *flights) join(q *read, versions *version.Table) (f *flight, leads bool) {
	fs.mu.Lock()
	defer fs.mu.Unlock()
	f = fs.byHash[q.hash]
	if f != nil && f.key == string(q.key) && !q.inTransaction && q.loadedAfter != Forever &&
		versions.Current(q.depends, f.stamp) && versions.Current(q.asked, f.stamp) && versions.Current(f.asked, f.stamp) {
		f.joined.Store(true)
		return f, false
	}
	if fs.byHash == nil {
		fs.byHash = map[uint64]*flight{}
	}
	f = &flight{key: string(q.key), hash: q.hash, asked: q.asked, stamp: versions.Stamp(), done: make(chan struct{})}
	if !q.inTransaction {
		fs.byHash[q.hash] = f
	}
	return f, true
}

func (fs *flights) underWay(hash uint64) bool {
	fs.mu.Lock()
	defer fs.mu.Unlock()
	return fs.byHash[hash] != nil
}

// finish ends a flight. Only the first outcome counts.
func (fs *flights) finish(f *flight, o outcome) {
	fs.mu.Lock()
	defer fs.mu.Unlock()
	if fs.byHash[f.hash] == f {
		delete(fs.byHash, f.hash)
	}
	if !f.finished {
		f.finished, f.outcome = true, o
		close(f.done)
	}
}
