package querycache

import (
	"context"
	"errors"
	"slices"
)

// EventKind says what an [Event] reports. Later releases may add kinds.
type EventKind string

// The kinds of event.
const (
	EventHit         EventKind = "hit"
	EventMiss        EventKind = "miss"
	EventBypassed    EventKind = "bypassed"
	EventStored      EventKind = "stored"
	EventInvalidated EventKind = "invalidated"
	EventError       EventKind = "error"
)

// An Event is something that the cache did. It holds no argument and no literal.
type Event struct {
	Kind EventKind
	// SQL is the query, with blanks for its literals and without its comments.
	SQL string
	// Tables are those that the query reads, or those that were invalidated.
	Tables []string
	// All reports that everything was invalidated.
	All bool
	// Reason says why a query was bypassed, or what caused an invalidation. It is for people,
	// and its wording may change.
	Reason string
	// Err is the fault behind an [EventError].
	Err error
}

func (c *Cache) hit(ctx context.Context, r *request, tier Tier) {
	if c.counters.hits.Add(1); tier == SharedTier {
		c.counters.sharedHits.Add(1)
	}
	c.emitFor(ctx, r, EventHit, "")
}

func (c *Cache) missed(ctx context.Context, r *request) {
	c.counters.misses.Add(1)
	c.emitFor(ctx, r, EventMiss, "")
}

func (c *Cache) stored(ctx context.Context, r *request) {
	c.counters.stores.Add(1)
	c.emitFor(ctx, r, EventStored, "")
}

func (c *Cache) bypassed(ctx context.Context, r *request, reason string) {
	c.counters.bypasses.Add(1)
	c.emitFor(ctx, r, EventBypassed, reason)
}

// report counts a fault that the cache has worked around.
func (c *Cache) report(ctx context.Context, err error) {
	c.counters.errors.Add(1)
	c.emit(ctx, Event{Kind: EventError, Err: err})
}

func (c *Cache) emitFor(ctx context.Context, r *request, kind EventKind, reason string) {
	if c.config.OnEvent != nil {
		c.emit(ctx, Event{Kind: kind, SQL: r.statement.text.Shape, Tables: r.plan.tables, Reason: reason})
	}
}

func (c *Cache) emit(ctx context.Context, e Event) {
	if c.config.OnEvent == nil {
		return
	}
	defer func() {
		if recover() != nil {
			c.counters.errors.Add(1)
		}
	}()
	e.Tables = slices.Clone(e.Tables)
	c.config.OnEvent(ctx, e)
}

// wrapError gives a fault our prefix and a context.
func wrapError(what string, cause error) error {
	return errors.New("querycache: " + what + ": " + cause.Error())
}
