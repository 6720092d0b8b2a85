package tiers

import (
	"sync"
	"sync/atomic"

	"github.com/querycache/querycache/internal/event"
	"github.com/querycache/querycache/internal/version"
)

// A flight is one load that callers who miss together share. One of them leads it, and the others wait.
type flight struct {
	key   string
	hash  uint64
	extra []version.Slot
	// stamp is from before its query was sent.
	stamp uint64
	// expired is an entry that the leader has found in the shared tier, and that only fail-safe may serve.
	expired atomic.Pointer[entry]
	// joined reports that someone besides the leader waits for it.
	joined atomic.Bool

	// outcome is set before done is closed. finished is guarded by flights.mu.
	done     chan struct{}
	outcome  outcome
	finished bool
}

// An origin is where the rows of a flight came from.
type origin uint8

const (
	fromDatabase origin = iota
	fromMemory
	fromShared
)

// hitKind returns the event for a caller who gets the rows without having asked the database.
func (o origin) hitKind() event.Kind {
	if o == fromShared {
		return event.SharedHit
	}
	return event.MemoryHit
}

// An outcome is how a flight ended. The zero outcome leaves each waiter to ask the database itself.
type outcome struct {
	entry  *entry
	origin origin

	err error
	// midStream reports that err came while the rows were being read, and not instead of them.
	midStream bool

	// abandoned reports that the leader gave up for a reason of its own, so another may lead.
	abandoned bool
}

// flights holds the flights that can be joined.
type flights struct {
	versions *version.Table

	mu     sync.Mutex
	byHash map[uint64]*flight
}

// A role is what a caller has to do with a flight.
type role uint8

const (
	// leads is for a new flight, which the caller must finish.
	leads role = iota
	waits
	// waitsAndChecks is for a flight that a change may have overtaken. Only its rows can tell.
	waitsAndChecks
)

// join returns the query's flight.
func (fs *flights) join(q *Query) (*flight, role) {
	fs.mu.Lock()
	defer fs.mu.Unlock()
	f := fs.byHash[q.Hash]
	if r := fs.roleIn(f, q); r != leads {
		f.joined.Store(true)
		return f, r
	}
	f = &flight{key: string(q.Key), hash: q.Hash, extra: q.Extra, stamp: fs.versions.Stamp(), done: make(chan struct{})}
	if !q.Alone {
		fs.byHash[q.Hash] = f
	}
	return f, leads
}

// roleIn says whether the rows of a flight, which may be nil, will do for a query. They do not if the
// flight began before an invalidation:
//
//  1. A misses, and the server reads the old row for it.
//  2. B writes the row, and its commit returns.
//  3. B reads, while A's answer is still on its way.
//
// If B took A's rows, it would not see its own write.
func (fs *flights) roleIn(f *flight, q *Query) role {
	if f == nil || f.key != string(q.Key) || q.Alone || q.ForceReload {
		return leads
	}
	slotsCurrent := fs.versions.Current(q.dependencies.Slots, f.stamp) &&
		fs.versions.Current(q.Extra, f.stamp) &&
		fs.versions.Current(f.extra, f.stamp)
	if !slotsCurrent {
		return leads
	}
	if !fs.versions.Affected(q.dependencies.Reads, f.stamp) {
		return waits
	}

	// Nobody should wait in vain for a row that has just been inserted, so no key is taken to be found.
	hoped := q.dependencies.atBest()
	for i := range hoped {
		hoped[i].Complete = false
	}
	if q.disappointed || fs.versions.Affected(hoped, f.stamp) {
		return leads
	}
	return waitsAndChecks
}

func (fs *flights) underWay(hash uint64) bool {
	fs.mu.Lock()
	defer fs.mu.Unlock()
	return fs.byHash[hash] != nil
}

// finish ends a flight and wakes its waiters. Only the first outcome counts.
func (fs *flights) finish(f *flight, o outcome) {
	fs.mu.Lock()
	defer fs.mu.Unlock()
	if fs.byHash[f.hash] == f {
		delete(fs.byHash, f.hash)
	}
	if !f.finished {
		f.finished = true
		f.outcome = o
		close(f.done)
	}
}

// abandon finishes a flight that has no other outcome, so that one of its waiters leads the next.
func (fs *flights) abandon(f *flight) { fs.finish(f, outcome{abandoned: true}) }

// dismiss finishes a flight whose rows cannot be shared, so that each waiter asks the database.
func (fs *flights) dismiss(f *flight) { fs.finish(f, outcome{}) }
