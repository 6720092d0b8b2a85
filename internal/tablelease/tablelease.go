// Package tablelease keeps track of the tables that may be served only while a follower of the
// write-ahead log vouches for them.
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

// A Set holds this instance's own vouches and those that it has heard of. Times are the
// instance's own. It is safe for concurrent use.
type Set struct {
	// earliest is when the first vouch runs out.
	earliest atomic.Int64

	mu        sync.Mutex
	own       map[string]providers.Vouch
	heard     map[string]heard
	withdrawn []string
	// epoch is that of the store's last reply.
	epoch uint64
}

type heard struct {
	providers.Vouch
	epoch uint64
}

// NewSet returns a set under which everything may be served.
func NewSet() *Set {
	s := &Set{own: map[string]providers.Vouch{}, heard: map[string]heard{}}
	s.earliest.Store(math.MaxInt64)
	return s
}

// Allows reports whether entries that depend on these slots may be served.
// Ask it before checking their versions: a vouch is extended only after its invalidations.
func (s *Set) Allows(now time.Duration, tables, more []version.Slot) bool {
	return int64(now) < s.earliest.Load() || s.allowsSome(now, tables, more)
}

func (s *Set) allowsSome(now time.Duration, tables, more []version.Slot) bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	allowed := true
	s.eachLocked(func(v providers.Vouch) {
		followed := func(slot version.Slot) bool {
			_, found := slices.BinarySearch(v.Slots, slot)
			return found || slot == version.AnyTable
		}
		allowed = allowed && (now < v.Until || !slices.ContainsFunc(tables, followed) && !slices.ContainsFunc(more, followed))
	})
	return allowed
}

// eachLocked visits every vouch, as it was given by whoever gave it the latest end.
func (s *Set) eachLocked(visit func(providers.Vouch)) {
	for name, v := range s.own {
		if h, ok := s.heard[name]; ok && h.Until > v.Until {
			v = h.Vouch
		}
		visit(v)
	}
	for name, h := range s.heard {
		if _, own := s.own[name]; !own {
			visit(h.Vouch)
		}
	}
}

func (s *Set) change(change func()) {
	s.mu.Lock()
	defer s.mu.Unlock()
	change()
	earliest := time.Duration(math.MaxInt64)
	s.eachLocked(func(v providers.Vouch) { earliest = min(earliest, v.Until) })
	s.earliest.Store(int64(earliest))
}

// Give sets one of the instance's own vouches. Its slots must be sorted.
func (s *Set) Give(v providers.Vouch) { s.change(func() { s.own[v.Name] = v }) }

// Leave stops giving one of the instance's own vouches, and leaves it to the others who do.
func (s *Set) Leave(name string) { s.change(func() { delete(s.own, name) }) }

// Withdraw ends one, after which its tables are served as any others.
func (s *Set) Withdraw(name string) {
	s.change(func() {
		delete(s.own, name)
		delete(s.heard, name)
		s.withdrawn = append(slices.DeleteFunc(s.withdrawn, func(n string) bool { return n == name }), name)
	})
}

// Outgoing returns what to tell the store, whose clock is ahead by offset.
func (s *Set) Outgoing(offset time.Duration) (vouches []providers.Vouch, withdrawn []string) {
	s.mu.Lock()
	defer s.mu.Unlock()
	for name, v := range s.own {
		if h, ok := s.heard[name]; ok && h.epoch == s.epoch && h.Until > v.Until {
			continue // another follower leads, and these slots may be older than its own
		}
		if v.Until > 0 {
			v.Until = max(v.Until+offset, 0)
		}
		vouches = append(vouches, v)
	}
	return vouches, slices.Clone(s.withdrawn)
}

// Incoming takes the store's reply to a request. A vouch that the store has merely forgotten,
// by starting a new epoch, still holds its tables back.
func (s *Set) Incoming(request providers.SyncRequest, reply providers.SyncReply, offset time.Duration) {
	s.change(func() {
		s.epoch = reply.Epoch
		s.withdrawn = slices.DeleteFunc(s.withdrawn, func(name string) bool { return slices.Contains(request.Withdrawn, name) })
		for name, h := range s.heard {
			if h.epoch == reply.Epoch {
				delete(s.heard, name)
			}
		}
		for _, v := range reply.Vouches {
			if v.Until -= offset; !slices.Contains(s.withdrawn, v.Name) {
				s.heard[v.Name] = heard{v, reply.Epoch}
			}
		}
	})
}
