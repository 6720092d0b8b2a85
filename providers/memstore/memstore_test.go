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

func TestFewEntriesHitInALongerLoop(t *testing.T) {
	const room, keys = 15, 100
	for range 50 { // each store hashes with a seed of its own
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
				t.Fatalf("pass %d had %d hits, with room for %d", pass, hits, room)
			}
		}
	}
}
