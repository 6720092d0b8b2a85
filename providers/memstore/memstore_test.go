package memstore

import (
	"testing"

	"github.com/querycache/querycache/providers"
	"github.com/querycache/querycache/providers/providertest"
)

func TestConformance(t *testing.T) {
	providertest.Memory(t, func(*testing.T) providers.Memory { return New(1 << 20) })
}

type kilobyte struct{}

func (kilobyte) Size() int { return 1 << 10 }

func TestBound(t *testing.T) {
	s, kept := New(100<<10), 0
	for hash := range uint64(1000) {
		s.Set(hash, kilobyte{})
	}
	for hash := range uint64(1000) {
		if s.Get(hash) != nil {
			kept++
		}
	}
	if kept < 50 || kept > 100 {
		t.Errorf("100 KiB holds %d entries of 1 KiB", kept)
	}
}

func TestUsesCountOnlyOnceEvictionIsInSight(t *testing.T) {
	s := New(100 * 1200)
	for range 1000 {
		s.Set(0, kilobyte{})
	}
	if s.crowded.Load() {
		t.Error("one entry that is replaced again and again crowds the store")
	}
	for hash := range uint64(60) {
		s.Set(hash, kilobyte{})
	}
	if !s.crowded.Load() || s.Get(0) == nil {
		t.Error("a store that is over half full does not count uses, or has lost an entry")
	}
}

func TestFewEntriesHitInALongerLoop(t *testing.T) {
	const room, keys = 15, 100
	// Each store counts uses under a random seed that cannot be set. In about one store in 6,000, two of
	// the keys share their counters, so that the later one displaces a kept key. In the next pass each
	// kept key then displaces the one after it, and after that all is well again. A store that forgets
	// keys too soon has two or three poor passes on average.
	const stores, poorPassesByChance = 50, 2

	poorPasses := 0
	for range stores {
		s := New(room * 1200)
		for pass := range 10 {
			hits := 0
			for hash := range uint64(keys) {
				if s.Get(hash) != nil {
					hits++
				} else {
					s.Set(hash, kilobyte{})
				}
			}
			if pass > 0 && hits < room/3 {
				poorPasses++
			}
		}
	}
	if poorPasses > poorPassesByChance {
		t.Errorf("%d passes had fewer than %d hits, with room for %d", poorPasses, room/3, room)
	}
}
