package querycache

import (
	"sync"

	"github.com/querycache/querycache/internal/result"
	"github.com/querycache/querycache/internal/version"
)

// A flight is one query to the database that callers who miss together share.
type flight struct {
	key      string
	hash     uint64
	asked    []version.Slot
	stamp    uint64
	done     chan struct{}
	finished bool // guarded by flights.mu

	// The leader sets these before done is closed.
	set *result.Set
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
// write return, and the flight's rows may be older.
func (fs *flights) join(q *read, versions *version.Table) (f *flight, leads bool) {
	fs.mu.Lock()
	defer fs.mu.Unlock()
	f = fs.byHash[q.hash]
	if f != nil && f.key == string(q.key) &&
		versions.Current(q.depends, f.stamp) && versions.Current(q.asked, f.stamp) && versions.Current(f.asked, f.stamp) {
		return f, false
	}
	if fs.byHash == nil {
		fs.byHash = map[uint64]*flight{}
	}
	f = &flight{key: string(q.key), hash: q.hash, asked: q.asked, stamp: versions.Stamp(), done: make(chan struct{})}
	fs.byHash[q.hash] = f
	return f, true
}

func (fs *flights) finish(f *flight) {
	fs.mu.Lock()
	defer fs.mu.Unlock()
	if fs.byHash[f.hash] == f {
		delete(fs.byHash, f.hash)
	}
	if !f.finished {
		f.finished = true
		close(f.done)
	}
}
