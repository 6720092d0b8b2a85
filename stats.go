package querycache

import (
	"github.com/querycache/querycache/internal/event"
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

// Stats returns the counts so far.
func (c *Cache) Stats() Stats {
	totals := c.events.Totals()
	s := statsOf(totals.Counts)
	s.FullInvalidations = totals.FullInvalidations
	s.CatalogLoads = totals.CatalogLoads
	s.Errors = totals.Errors
	return s
}

// TableStats returns the counts for each table, by qualified name. A statement counts for each of
// its tables. After 4,096 different sets of tables, new sets count only in [Cache.Stats].
func (c *Cache) TableStats() map[string]Stats {
	byTable := map[string]Stats{}
	for table, counts := range c.events.ByTable() {
		byTable[table] = statsOf(counts)
	}
	return byTable
}

func statsOf(counts event.Counts) Stats {
	return Stats{
		Hits:          counts[event.MemoryHit] + counts[event.SharedHit],
		SharedHits:    counts[event.SharedHit],
		Misses:        counts[event.Miss],
		Bypasses:      counts[event.Bypassed],
		Stale:         counts[event.Stale],
		Stores:        counts[event.Stored],
		Refreshes:     counts[event.Refreshed],
		Verified:      counts[event.Verified],
		Mismatches:    counts[event.Mismatch],
		Invalidations: counts[event.Invalidated],
	}
}
