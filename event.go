package querycache

import (
	"cmp"
	"context"
	"fmt"
	"log/slog"
	"slices"

	"github.com/querycache/querycache/internal/backend"
)

// EventKind says what an [Event] reports. Later releases may add kinds.
type EventKind string

// The kinds of event. A query that is answered gives one of the first four, except that a miss
// may be followed by EventStale.
const (
	EventHit      EventKind = "hit"
	EventMiss     EventKind = "miss"
	EventBypassed EventKind = "bypassed"
	// EventStale is an expired entry served by [FailSafe].
	EventStale  EventKind = "stale"
	EventStored EventKind = "stored"
	// EventRefreshed is a load that the cache made by itself.
	EventRefreshed   EventKind = "refreshed"
	EventInvalidated EventKind = "invalidated"
	// EventMismatch is a hit that [Verify] found to differ from the database.
	EventMismatch EventKind = "mismatch"
	// EventError is a fault that the cache worked around.
	EventError EventKind = "error"
)

// An Event is something that the cache did.
type Event struct {
	Kind EventKind
	// SQL is the query, with blanks for its literals and without its comments or arguments.
	SQL string
	// Tables are those that the query reads, or those that were invalidated. Invalidations
	// from other instances name none.
	Tables []string
	// Tier is where a hit came from. It is zero in other events.
	Tier Tier
	// All reports that everything was invalidated.
	All bool
	// Reason says why a query was bypassed, or what caused an invalidation. It is for people,
	// and its wording may change.
	Reason string
	// Err is the fault behind an EventError or an EventStale. One from the server may quote an argument.
	Err error
}

// note counts an event of a query, and tells whoever listens.
func (c *Cache) note(ctx context.Context, r *request, e Event) {
	cmp.Or(r.plan.counters, &c.counters.rest).count(e.Kind, e.Tier)
	if c.listened || len(r.marks.observers) > 0 {
		e.SQL, e.Tables = r.statement.text.Shape, r.plan.tables
		c.emit(ctx, r.marks, e)
	}
}

func (c *Cache) bypassed(ctx context.Context, r *request, reason string) {
	c.note(ctx, r, Event{Kind: EventBypassed, Reason: reason})
}

// report counts a fault that the cache has worked around.
func (c *Cache) report(ctx context.Context, err error) {
	c.counters.errors.Add(1)
	c.emit(ctx, marksOf(ctx), Event{Kind: EventError, Err: err})
}

func (c *Cache) emit(ctx context.Context, m *marks, e Event) {
	deliver := func(hook func(Event)) {
		defer func() {
			if recover() != nil {
				c.counters.errors.Add(1)
			}
		}()
		own := e
		own.Tables = slices.Clone(e.Tables)
		hook(own)
	}
	for _, observe := range m.observers {
		deliver(observe)
	}
	if c.config.OnEvent != nil {
		deliver(func(e Event) { c.config.OnEvent(ctx, e) })
	}
	if c.config.Logger != nil {
		deliver(func(e Event) { logEvent(ctx, c.config.Logger, e) })
	}
}

// shield runs a callback of the user's, and reports a panic instead of passing it on.
func (c *Cache) shield(ctx context.Context, name string, callback func()) {
	defer func() {
		if p := recover(); p != nil {
			c.report(ctx, fmt.Errorf("querycache: %s panicked: %v", name, p))
		}
	}()
	callback()
}

func logEvent(ctx context.Context, logger *slog.Logger, e Event) {
	level := slog.LevelDebug
	if e.Kind == EventStale || e.Kind == EventMismatch || e.Kind == EventError {
		level = slog.LevelWarn
	}
	if !logger.Enabled(ctx, level) {
		return
	}
	var attrs []slog.Attr
	add := func(present bool, attr slog.Attr) {
		if present {
			attrs = append(attrs, attr)
		}
	}
	add(e.SQL != "", slog.String("sql", e.SQL))
	add(len(e.Tables) > 0, slog.Any("tables", e.Tables))
	add(e.Kind == EventHit, slog.String("tier", e.Tier.String()))
	add(e.All, slog.Bool("all", true))
	add(e.Reason != "", slog.String("reason", e.Reason))
	if state := backend.SQLState(e.Err); state != "" && e.SQL != "" {
		add(true, slog.String("sqlstate", state)) // the message may quote an argument
	} else {
		add(e.Err != nil, slog.Any("error", e.Err))
	}
	logger.LogAttrs(ctx, level, "querycache: "+string(e.Kind), attrs...)
}
