// Package event counts what the cache does, and passes it on to the root package, which tells the user.
//
// A [Reporter] owns all of a cache's counters. The package imports nothing of the project's, so any
// other package may report to it.
package event

import (
	"context"
	"fmt"
	"sync/atomic"
)

// A Kind says what happened.
type Kind uint8

// The kinds of event. The root package has a public EventKind for each, except Verified.
const (
	MemoryHit Kind = iota
	SharedHit
	Miss
	Bypassed
	Stale
	Stored
	Refreshed
	// Verified is a hit that was compared with the database. It is counted, and nobody is told.
	Verified
	Mismatch
	Invalidated
	Error
	kinds
)

// An Event is something that the cache did. Its fields are those of the public Event.
type Event struct {
	Kind   Kind
	SQL    string
	Tables []string
	All    bool
	Reason string
	Err    error
}

// A Subject is the query that events are about.
type Subject struct {
	// SQL is the query's shape, which has no literals.
	SQL    string
	Tables []string
	// Counter is that of its tables. If it is nil, the events count for no table.
	Counter *Counter
	// Observed reports that the caller has asked for this query's events.
	Observed bool
}

// A Reporter counts events and delivers them. It is safe for concurrent use.
type Reporter struct {
	deliver func(context.Context, Event)
	// listened reports that the user wants every event, and not only those of observed queries.
	listened bool

	tables                                  counters
	fullInvalidations, catalogLoads, errors atomic.Uint64
}

// NewReporter returns a reporter that passes events to deliver. Unless listened, it keeps back
// those of queries that are not observed, so that a hit does not pay for them.
func NewReporter(deliver func(context.Context, Event), listened bool) *Reporter {
	return &Reporter{deliver: deliver, listened: listened}
}

// Query reports an event of a query, such as a hit, that carries no reason and no error.
func (r *Reporter) Query(ctx context.Context, s *Subject, kind Kind) {
	r.query(ctx, s, kind, "", nil)
}

// Bypassed reports a query that is sent to the database, and whose result is not stored.
func (r *Reporter) Bypassed(ctx context.Context, s *Subject, reason string) {
	r.query(ctx, s, Bypassed, reason, nil)
}

// Stale reports an expired entry that is served because of cause.
func (r *Reporter) Stale(ctx context.Context, s *Subject, cause error) {
	r.query(ctx, s, Stale, "", cause)
}

// QueryError reports a fault that the cache has worked around, while it was loading a query.
func (r *Reporter) QueryError(ctx context.Context, s *Subject, err error) {
	r.CountError()
	r.query(ctx, s, Error, "", err)
}

func (r *Reporter) query(ctx context.Context, s *Subject, kind Kind, reason string, err error) {
	counter := s.Counter
	if counter == nil {
		counter = &r.tables.rest
	}
	counter.counts[kind].Add(1)
	wanted := r.listened || s.Observed
	if wanted && kind != Verified {
		r.deliver(ctx, Event{Kind: kind, SQL: s.SQL, Tables: s.Tables, Reason: reason, Err: err})
	}
}

// An Invalidation is what Invalidated reports.
type Invalidation struct {
	// Tables are sorted. There are none if they are not known.
	Tables []string
	// All reports that everything was invalidated.
	All   bool
	Cause string
}

// Invalidated reports an invalidation.
func (r *Reporter) Invalidated(ctx context.Context, i Invalidation) {
	r.tables.of(i.Tables).counts[Invalidated].Add(1)
	if i.All {
		r.fullInvalidations.Add(1)
	}
	r.deliver(ctx, Event{Kind: Invalidated, Tables: i.Tables, All: i.All, Reason: i.Cause})
}

// Error reports a fault that the cache has worked around.
func (r *Reporter) Error(ctx context.Context, err error) {
	r.CountError()
	r.deliver(ctx, Event{Kind: Error, Err: err})
}

// CountError counts a fault and tells nobody, for when it is the listener who has failed.
func (r *Reporter) CountError() { r.errors.Add(1) }

// CountCatalogLoad counts a full reading of a catalog.
func (r *Reporter) CountCatalogLoad() { r.catalogLoads.Add(1) }

// Guard runs code of the user's. If that panics, Guard reports an error under the given name, and returns.
func (r *Reporter) Guard(ctx context.Context, name string, callback func()) {
	defer func() {
		p := recover()
		if p != nil {
			r.Error(ctx, fmt.Errorf("querycache: %s panicked: %v", name, p))
		}
	}()
	callback()
}

// CounterOf returns the counter for statements on a sorted set of tables.
func (r *Reporter) CounterOf(tables []string) *Counter { return r.tables.of(tables) }

// Totals are the counts of a whole cache.
type Totals struct {
	Counts
	FullInvalidations, CatalogLoads, Errors uint64
}

// Totals returns the counts so far.
func (r *Reporter) Totals() Totals {
	return Totals{
		Counts:            r.tables.total(),
		FullInvalidations: r.fullInvalidations.Load(),
		CatalogLoads:      r.catalogLoads.Load(),
		Errors:            r.errors.Load(),
	}
}

// ByTable returns the counts so far for each table. A statement counts for each of its tables.
func (r *Reporter) ByTable() map[string]Counts { return r.tables.byTable() }
