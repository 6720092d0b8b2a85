package querycache

import "sync/atomic"

// Stats counts what a [Cache] has done since [New].
type Stats struct {
	// Hits are queries answered without a query of their own to the database.
	Hits uint64
	// SharedHits are those of Hits that came from the shared tier.
	SharedHits uint64
	// Misses are cacheable queries that went to the database.
	Misses uint64
	// Bypasses are queries that were not to be cached, or could not be.
	Bypasses uint64
	// Stores are results that were kept.
	Stores uint64
	// Invalidations are commits and calls that invalidated something, and FullInvalidations
	// those among them that invalidated everything.
	Invalidations, FullInvalidations uint64
	// CatalogLoads are full readings of a database's catalog.
	CatalogLoads uint64
	// Errors are the faults reported as [EventError]. None of them fails a query.
	Errors uint64
}

type counters struct {
	hits, misses, bypasses, stores   atomic.Uint64
	invalidations, fullInvalidations atomic.Uint64
	sharedHits, catalogLoads, errors atomic.Uint64
}

// Stats returns the counts so far.
func (c *Cache) Stats() Stats {
	n := &c.counters
	return Stats{
		Hits: n.hits.Load(), SharedHits: n.sharedHits.Load(), Misses: n.misses.Load(), Bypasses: n.bypasses.Load(), Stores: n.stores.Load(),
		Invalidations: n.invalidations.Load(), FullInvalidations: n.fullInvalidations.Load(),
		CatalogLoads: n.catalogLoads.Load(), Errors: n.errors.Load(),
	}
}
