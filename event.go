package querycache

import (
	"context"
	"log/slog"
	"slices"

	"github.com/querycache/querycache/internal/backend"
	"github.com/querycache/querycache/internal/event"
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

// publicEvent returns an event as the user sees it.
func publicEvent(e event.Event) Event {
	public := Event{Kind: publicKinds[e.Kind], SQL: e.SQL, Tables: e.Tables, All: e.All, Reason: e.Reason, Err: e.Err}
	switch e.Kind {
	case event.MemoryHit:
		public.Tier = MemoryTier
	case event.SharedHit:
		public.Tier = SharedTier
	}
	return public
}

var publicKinds = [...]EventKind{
	event.MemoryHit:   EventHit,
	event.SharedHit:   EventHit,
	event.Miss:        EventMiss,
	event.Bypassed:    EventBypassed,
	event.Stale:       EventStale,
	event.Stored:      EventStored,
	event.Refreshed:   EventRefreshed,
	event.Mismatch:    EventMismatch,
	event.Invalidated: EventInvalidated,
	event.Error:       EventError,
}

// listeners are the user's ways to hear of events. Either may be nil.
type listeners struct {
	onEvent func(context.Context, Event)
	logger  *slog.Logger
	// reporter counts their panics.
	reporter *event.Reporter
}

// newReporter returns a reporter that tells the configured listeners, and each context's observers.
func newReporter(config *Config) *event.Reporter {
	l := &listeners{onEvent: config.OnEvent, logger: config.Logger}
	l.reporter = event.NewReporter(l.deliver, l.onEvent != nil || l.logger != nil)
	return l.reporter
}

func (l *listeners) deliver(ctx context.Context, internal event.Event) {
	e := publicEvent(internal)
	for _, observe := range callerOf(ctx).observers {
		l.tell(observe, e)
	}
	if l.onEvent != nil {
		l.tell(func(e Event) { l.onEvent(ctx, e) }, e)
	}
	if l.logger != nil {
		l.tell(func(e Event) { logEvent(ctx, l.logger, e) }, e)
	}
}

// tell gives one listener its own copy of an event. A panic is only counted, since reporting it would
// call the listener again.
func (l *listeners) tell(listener func(Event), e Event) {
	defer func() {
		if recover() != nil {
			l.reporter.CountError()
		}
	}()
	e.Tables = slices.Clone(e.Tables)
	listener(e)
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
	if e.SQL != "" {
		attrs = append(attrs, slog.String("sql", e.SQL))
	}
	if len(e.Tables) > 0 {
		attrs = append(attrs, slog.Any("tables", e.Tables))
	}
	if e.Kind == EventHit {
		attrs = append(attrs, slog.String("tier", e.Tier.String()))
	}
	if e.All {
		attrs = append(attrs, slog.Bool("all", true))
	}
	if e.Reason != "" {
		attrs = append(attrs, slog.String("reason", e.Reason))
	}
	// The server's message about a query may quote an argument, so only its code is logged.
	state := backend.SQLState(e.Err)
	if state != "" && e.SQL != "" {
		attrs = append(attrs, slog.String("sqlstate", state))
	} else if e.Err != nil {
		attrs = append(attrs, slog.Any("error", e.Err))
	}
	logger.LogAttrs(ctx, level, "querycache: "+string(e.Kind), attrs...)
}
