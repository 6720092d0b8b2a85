// Package tablelease keeps track of the tables that may be served only while a follower of the
// write-ahead log is up to date.
//
// A follower that has invalidated for every commit up to some moment grants a table lease on the
// published tables, which ends its MaxLag after that moment. If the follower falls behind or dies,
// the table lease lapses, and those tables are not served. Other tables are not affected.
//
// A [Set] owns one instance's table leases. Its followers grant them, its readers check them, and its
// feed exchanges them with the other instances. The package does no I/O and reads no clock.
package tablelease

import (
	"math"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/querycache/querycache/internal/version"
	"github.com/querycache/querycache/providers"
)

// A Lease is a table lease. The followers of one publication all use the same Name. Its Slots are
// sorted. In a Set, Until is by the instance's clock, and zero is a time that has always passed.
type Lease = providers.Vouch

// A Set holds the table leases that this instance grants and those that the store has told it of.
// It is safe for concurrent use.
type Set struct {
	// firstEnd is the earliest Until in effective, or the end of time if there is none. Before it,
	// Allows needs no lock. It is stored with mu held.
	firstEnd atomic.Int64

	mu sync.Mutex
	// local are the table leases of this instance's followers, by name.
	local map[string]Lease
	// stored are those in the store's replies, by name.
	stored map[string]storedLease
	// effective has, for each name, whichever of the two ends later.
	effective []Lease
	// withdrawn are the names that the store has yet to drop.
	withdrawn []string
	// epoch is that of the store's last reply.
	epoch uint64
}

// A storedLease is a table lease, with the epoch of the last reply that had it.
type storedLease struct {
	Lease
	epoch uint64
}

// NewSet returns a set under which everything may be served.
func NewSet() *Set {
	s := &Set{local: map[string]Lease{}, stored: map[string]storedLease{}}
	s.firstEnd.Store(math.MaxInt64)
	return s
}

// Allows reports whether an entry may be served that depends on these tables and on more slots. That
// is so unless a table lease on one of them has lapsed.
//
// Call it before checking the entry's versions. The other way round, this could happen:
//
//  1. The follower is behind, and its table lease has lapsed.
//  2. A reader finds the entry's versions unchanged.
//  3. The follower catches up: it invalidates the entry, and then extends the table lease.
//  4. The reader finds the table lease in force, and serves the stale entry.
func (s *Set) Allows(now time.Duration, tables, more []version.Slot) bool {
	return int64(now) < s.firstEnd.Load() || s.allowsDespiteLapse(now, tables, more)
}

// allowsDespiteLapse is the slow path of Allows. It stands apart so that Allows can be inlined.
func (s *Set) allowsDespiteLapse(now time.Duration, tables, more []version.Slot) bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	for _, lease := range s.effective {
		if now < lease.Until {
			continue
		}
		if coversAny(lease, tables) || coversAny(lease, more) {
			return false
		}
	}
	return true
}

// coversAny reports whether the lease is on one of the slots. version.AnyTable may stand for any
// table, so every lease is on it.
func coversAny(lease Lease, slots []version.Slot) bool {
	for _, slot := range slots {
		_, listed := slices.BinarySearch(lease.Slots, slot)
		if listed || slot == version.AnyTable {
			return true
		}
	}
	return false
}

// Grant sets one of this instance's table leases, in place of any with the same name.
func (s *Set) Grant(lease Lease) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.local[lease.Name] = lease
	s.refreshLocked()
}

// Leave stops granting a table lease. It stays in force as far as other instances grant it.
func (s *Set) Leave(name string) {
	s.mu.Lock()
	defer s.mu.Unlock()
	delete(s.local, name)
	s.refreshLocked()
}

// Withdraw ends a table lease here and, with the next request, in the store. Its tables are then
// served as any others.
func (s *Set) Withdraw(name string) {
	s.mu.Lock()
	defer s.mu.Unlock()
	delete(s.local, name)
	delete(s.stored, name)
	s.withdrawn = slices.DeleteFunc(s.withdrawn, func(earlier string) bool { return earlier == name })
	s.withdrawn = append(s.withdrawn, name)
	s.refreshLocked()
}

// Outgoing returns what to tell the store, whose clock is ahead of the instance's by offset.
func (s *Set) Outgoing(offset time.Duration) (granted []Lease, withdrawn []string) {
	s.mu.Lock()
	defer s.mu.Unlock()
	for name, lease := range s.local {
		stored, ok := s.stored[name]
		anotherLeads := ok && stored.epoch == s.epoch && stored.Until > lease.Until
		if anotherLeads {
			continue // These slots would replace the leader's, which may be newer.
		}
		// Zero has passed by both clocks, and must not be moved into the future.
		if lease.Until > 0 {
			lease.Until = max(lease.Until+offset, 0)
		}
		granted = append(granted, lease)
	}
	return granted, slices.Clone(s.withdrawn)
}

// Incoming takes the store's reply to a request. The store's clock is ahead by offset.
//
// A table lease that is missing from the reply has been withdrawn only if the store had it in the
// same epoch. Otherwise the store has merely lost it, and it goes on holding its tables back.
func (s *Set) Incoming(request providers.SyncRequest, reply providers.SyncReply, offset time.Duration) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.epoch = reply.Epoch
	s.withdrawn = slices.DeleteFunc(s.withdrawn, func(name string) bool {
		return slices.Contains(request.Withdrawn, name)
	})
	for name, stored := range s.stored {
		if stored.epoch == reply.Epoch {
			delete(s.stored, name)
		}
	}
	for _, lease := range reply.Vouches {
		if slices.Contains(s.withdrawn, lease.Name) {
			continue // It was withdrawn while the request was under way.
		}
		lease.Until -= offset
		s.stored[lease.Name] = storedLease{Lease: lease, epoch: reply.Epoch}
	}
	s.refreshLocked()
}

// refreshLocked works out effective and firstEnd. It must follow every change to local or stored.
func (s *Set) refreshLocked() {
	s.effective = s.effective[:0]
	for name, lease := range s.local {
		if stored, ok := s.stored[name]; ok && stored.Until > lease.Until {
			lease = stored.Lease
		}
		s.effective = append(s.effective, lease)
	}
	for name, stored := range s.stored {
		if _, isLocal := s.local[name]; !isLocal {
			s.effective = append(s.effective, stored.Lease)
		}
	}

	firstEnd := time.Duration(math.MaxInt64)
	for _, lease := range s.effective {
		firstEnd = min(firstEnd, lease.Until)
	}
	s.firstEnd.Store(int64(firstEnd))
}
