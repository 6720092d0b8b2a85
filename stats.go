package querycache

import (
	"strings"
	"sync"
	"sync/atomic"
)

// Stats counts what a [Cache] has done since [New].
type Stats struct {
	// Hits are queries answered with a fresh entry, or with another caller's load.
	Hits uint64
	// SharedHits are those of Hits that came from the shared tier.
	SharedHits uint64
	// Misses are cacheable queries that went to the database.
	Misses uint64
	// Bypasses are queries that were not to be cached, or could not be.
	Bypasses uint64
	// Stale are queries that [FailSafe] answered.
	Stale uint64
	// Stores are results that were kept, and Refreshes the loads that the cache made by itself.
	Stores, Refreshes uint64
	// Verified are the hits that [Verify] compared, and Mismatches those that differed.
	Verified, Mismatches uint64
	// Invalidations are commits, calls and messages that invalidated something.
	Invalidations uint64

	// The rest are not counted per table.

	// FullInvalidations are those of Invalidations that invalidated everything.
	FullInvalidations uint64
	// CatalogLoads are full readings of a database's catalog.
	CatalogLoads uint64
	// Errors are the faults that the cache worked around.
	Errors uint64
}

// maxTableSets bounds the sets of tables that are counted apart.
const maxTableSets = 4096

// A tally counts the events of the statements that have one set of tables. So a hit adds to one
// number, however many tables it reads.
type tally struct {
	tables []string

	memoryHits, sharedHits, misses, bypasses, stale        atomic.Uint64
	stores, refreshes, verified, mismatches, invalidations atomic.Uint64
}

func (t *tally) count(kind EventKind, tier Tier) {
	switch {
	case kind == EventHit && tier == MemoryTier:
		t.memoryHits.Add(1)
	case kind == EventHit:
		t.sharedHits.Add(1)
	case kind == EventMiss:
		t.misses.Add(1)
	case kind == EventBypassed:
		t.bypasses.Add(1)
	case kind == EventStored:
		t.stores.Add(1)
	case kind == EventStale:
		t.stale.Add(1)
	case kind == EventRefreshed:
		t.refreshes.Add(1)
	case kind == EventMismatch:
		t.mismatches.Add(1)
	}
}

func (t *tally) addTo(s Stats) Stats {
	shared := t.sharedHits.Load()
	s.Hits += t.memoryHits.Load() + shared
	s.SharedHits += shared
	s.Misses += t.misses.Load()
	s.Bypasses += t.bypasses.Load()
	s.Stale += t.stale.Load()
	s.Stores += t.stores.Load()
	s.Refreshes += t.refreshes.Load()
	s.Verified += t.verified.Load()
	s.Mismatches += t.mismatches.Load()
	s.Invalidations += t.invalidations.Load()
	return s
}

type counters struct {
	fullInvalidations, catalogLoads, errors atomic.Uint64
	// rest is for statements without tables, and for the sets that do not fit.
	rest tally

	mu    sync.Mutex
	bySet map[string]*tally
}

func (n *counters) tallyOf(tables []string) *tally {
	if len(tables) == 0 {
		return &n.rest
	}
	key := strings.Join(tables, "\x00")
	n.mu.Lock()
	defer n.mu.Unlock()
	t := n.bySet[key]
	switch {
	case t != nil:
		return t
	case len(n.bySet) >= maxTableSets:
		return &n.rest
	case n.bySet == nil:
		n.bySet = map[string]*tally{}
	}
	t = &tally{tables: tables}
	n.bySet[key] = t
	return t
}

// Stats returns the counts so far.
func (c *Cache) Stats() Stats {
	n := &c.counters
	s := n.rest.addTo(Stats{FullInvalidations: n.fullInvalidations.Load(), CatalogLoads: n.catalogLoads.Load(), Errors: n.errors.Load()})
	n.mu.Lock()
	defer n.mu.Unlock()
	for _, t := range n.bySet {
		s = t.addTo(s)
	}
	return s
}

// TableStats returns the counts for each table, by qualified name. A statement counts for each of
// its tables. After 4,096 different sets of tables, new sets count only in [Cache.Stats].
func (c *Cache) TableStats() map[string]Stats {
	n, byTable := &c.counters, map[string]Stats{}
	n.mu.Lock()
	defer n.mu.Unlock()
	for _, t := range n.bySet {
		for _, table := range t.tables {
			byTable[table] = t.addTo(byTable[table])
		}
	}
	return byTable
}
