// Package memstore is the default memory tier.
package memstore

import (
	"math"
	"sync/atomic"

	"github.com/maypok86/otter/v2"

	"github.com/querycache/querycache/providers"
)

// overhead is what otter spends on an entry: its node, its table slot and its share of the sketch.
const overhead = 128

// minRemembered is the least number of keys that otter sizes its counts of use for. Left alone, it
// sizes them for the values that fit, and halves them every ten times that many uses. With a few large
// values it would then forget each one before its key came round again, and keep none long enough to hit.
const minRemembered = 1024

// A Store is a [providers.Memory] that keeps the entries most likely to be used again.
// It owns no goroutine.
type Store struct {
	entries  otterCache
	maxBytes int64
	// crowded reports that the entries have come to half of maxBytes. Until then none is in danger of
	// eviction, so Get does not count uses, which is most of its cost.
	crowded atomic.Bool
	// added counts the bytes that have been set since the entries were last weighed.
	added atomic.Int64
}

// otterCache is the part of *otter.Cache that a Store uses. Otter is a thousand generic functions,
// which Go compiles again for each pair of key and value types, and in each package that can see such
// a pair. So this package is otter's only user, and keeps it behind an interface.
type otterCache interface {
	GetIfPresent(hash uint64) (providers.Entry, bool)
	GetEntryQuietly(hash uint64) (otter.Entry[uint64, providers.Entry], bool)
	WeightedSize() uint64
	Set(hash uint64, entry providers.Entry) (providers.Entry, bool)
	Invalidate(hash uint64) (providers.Entry, bool)
}

// New returns a Store whose entries take at most about maxBytes.
func New(maxBytes int64) *Store {
	return &Store{entries: newOtterCache(maxBytes), maxBytes: maxBytes}
}

// newOtterCache is not inlined, since that would show otter's types to the packages that call New.
//
//go:noinline
func newOtterCache(maxBytes int64) otterCache {
	return otter.Must(&otter.Options[uint64, providers.Entry]{
		MaximumWeight:   uint64(max(maxBytes, 1)),
		InitialCapacity: minRemembered,
		Weigher: func(_ uint64, entry providers.Entry) uint32 {
			return uint32(min(entry.Size()+overhead, math.MaxInt32))
		},
		// Evicting on the caller's goroutine keeps the bound tight, and leaves nothing to stop.
		Executor: func(maintain func()) { maintain() },
	})
}

// Get implements [providers.Memory].
func (s *Store) Get(hash uint64) providers.Entry {
	if !s.crowded.Load() {
		found, _ := s.entries.GetEntryQuietly(hash)
		return found.Value
	}
	entry, _ := s.entries.GetIfPresent(hash)
	return entry
}

// Set implements [providers.Memory].
func (s *Store) Set(hash uint64, entry providers.Entry) {
	s.entries.Set(hash, entry)
	// Weighing takes a lock, so it is done only now and then.
	if s.crowded.Load() || s.added.Add(int64(entry.Size()+overhead)) < s.maxBytes/16 {
		return
	}
	s.added.Store(0)
	if s.entries.WeightedSize() >= uint64(max(s.maxBytes/2, 0)) {
		s.crowded.Store(true)
	}
}

// Delete implements [providers.Memory].
func (s *Store) Delete(hash uint64) { s.entries.Invalidate(hash) }
