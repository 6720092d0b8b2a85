package tiers

import (
	"context"
	"math/rand/v2"
	"time"

	"github.com/querycache/querycache/internal/event"
	"github.com/querycache/querycache/internal/option"
	"github.com/querycache/querycache/internal/result"
	"github.com/querycache/querycache/providers"
)

// streamWait is how long others wait for a result that its caller is reading. That caller
// may be slow, or may be one of them.
const streamWait = 250 * time.Millisecond

// A leader finds the rows for a flight, and finishes it.
type leader struct {
	tiers  *Tiers
	query  *Query
	source Source
	flight *flight
	// inBackground reports that no caller gets the answer. Those who wait report their own events.
	inBackground bool
	// stream is the source's answer, if that is the caller's too.
	stream result.Stream
	// recording reports that the flight goes on while the caller reads the rest of the rows.
	recording bool
}

// lead tries memory once more, then the shared tier, then the source.
func (l *leader) lead(ctx context.Context) (Answer, error) {
	t, q := l.tiers, l.query
	defer func() {
		if !l.recording {
			t.flights.abandon(l.flight) // This counts only if there has been no other outcome.
		}
	}()

	// Without a second look, two callers could load the same entry one after the other:
	//
	//  1. A and B both miss in memory.
	//  2. A leads a flight, stores its entry, and finishes.
	//  3. B finds no flight to join, and leads another.
	e := t.memory.get(q)
	if e != nil && e.fresh(q, t.config.Clock.now()) {
		return l.found(ctx, e, fromMemory), nil
	}

	if t.shared.serves(q) && !q.ForceReload {
		e, unlock := t.shared.getOrLock(ctx, q, l.source, l.flight)
		if unlock != nil {
			defer unlock()
		}
		if e != nil {
			t.memory.put(q, e)
			return l.found(ctx, e, fromShared), nil
		}
	}

	if !l.inBackground {
		if rows, ok := t.failSafe.serveIfJustFailed(ctx, q, l.flight.expired.Load()); ok {
			return Answer{Rows: rows}, nil
		}
	}
	return l.loadOrFailSafe(ctx)
}

// leadUnread is lead for a flight whose rows no caller reads from the source.
func (l *leader) leadUnread(ctx context.Context) error {
	_, err := l.lead(ctx)
	if err != nil || l.stream == nil {
		return err
	}
	return l.stream.Close()
}

// found finishes the flight with an entry that a tier had.
func (l *leader) found(ctx context.Context, e *entry, from origin) Answer {
	t := l.tiers
	t.flights.finish(l.flight, outcome{entry: e, origin: from})
	if !l.inBackground {
		t.noteUse(ctx, l.query, l.source, e, t.config.Clock.now())
		t.config.Events.Query(ctx, &l.query.Subject, from.hitKind())
	}
	return Answer{Rows: e.rows}
}

// loadOrFailSafe asks the source, and lets fail-safe answer if that is away.
func (l *leader) loadOrFailSafe(ctx context.Context) (Answer, error) {
	stream, err := l.loadInTime(ctx)
	failed := outcome{err: err}
	if err == nil {
		failed = outcome{err: stream.Err(), midStream: true}
	}
	// A caller who has gone away, or who will plan again, has learned nothing about the database.
	tellsOfDatabase := failed.err != nil && ctx.Err() == nil && l.tiers.config.Classify(failed.err) != Replan
	if tellsOfDatabase {
		if rows, ok := l.fail(ctx, failed); ok {
			if err == nil {
				_ = stream.Close() // Its error is the failure.
			}
			return Answer{Rows: rows}, nil
		}
	}
	l.stream = stream
	return Answer{}, err
}

// fail finishes the flight with an error, and returns what fail-safe has for the caller.
func (l *leader) fail(ctx context.Context, failed outcome) (_ result.Rows, ok bool) {
	t, q := l.tiers, l.query
	defer t.flights.finish(l.flight, failed)
	switch t.config.Classify(failed.err) {
	case BadConnection:
		return nil, false // The caller tries another connection, which will tell.
	case Outage:
		if q.Options.FailSafe > 0 {
			t.failSafe.noteFailure(q, failed.err)
		}
		if l.inBackground {
			return nil, false
		}
		return t.failSafe.serve(ctx, q, l.flight.expired.Load(), failed.err)
	}
	// The database refuses the query now, so no later outage may bring its old rows back.
	l.drop(ctx)
	return nil, false
}

func (l *leader) hasFallback() bool {
	return l.tiers.failSafe.fallback(l.query, l.flight.expired.Load()) != nil
}

// loadInTime is load under the query's timeouts. Here, on the caller's own connection, they must cancel it.
func (l *leader) loadInTime(ctx context.Context) (result.Stream, error) {
	o := l.query.Options
	limit := o.HardTimeout
	if l.hasFallback() {
		limit = shorter(limit, softLimit(ctx, o))
	}
	if limit == 0 || l.inBackground {
		return l.load(ctx)
	}

	limited, cancel := context.WithCancel(ctx)
	timer := time.AfterFunc(limit, cancel)
	stream, err := l.load(limited)
	timedOut := !timer.Stop()
	if err != nil {
		cancel()
		if timedOut {
			return nil, errTimeout
		}
		return nil, err
	}
	whole := stream.State() == result.Ended && stream.Err() == nil
	if timedOut && !whole {
		cancel()
		_ = stream.Close() // Its error is the cancellation.
		return nil, errTimeout
	}
	// A result that is too large to read ahead streams on without a limit.
	stream.WhenOver(func(err error) error {
		cancel()
		return err
	})
	return stream, nil
}

// load asks the source, and stores the answer if it can.
func (l *leader) load(ctx context.Context) (result.Stream, error) {
	t, q := l.tiers, l.query
	server, err := l.source.Ready(ctx)
	if err != nil {
		if server.Outage != nil && l.hasFallback() {
			return nil, server.Outage
		}
		return nil, err
	}

	before := t.validity.stamp()
	loaded := t.config.Clock.now()
	storable := true
	if server.Standby {
		t.flights.dismiss(l.flight) // Its rows may be older than a waiter is allowed to see.
		before, storable = t.history.lagged()
	}
	if !storable {
		t.config.Events.Bypassed(ctx, &q.Subject, "it runs on a standby, which may lag: see Config.StandbyLag")
	} else if !l.inBackground {
		t.config.Events.Query(ctx, &q.Subject, event.Miss)
	}

	if err := l.source.Send(ctx); err != nil {
		return nil, err
	}
	if !storable {
		return l.source.ReadAhead(result.FirstPacket), nil
	}
	// The pace is chosen only now, since others may have joined while the server was working.
	stream := l.source.ReadAhead(l.pace())
	if stream.Err() != nil {
		return stream, nil
	}
	if stream.State() == result.Overflowed {
		l.giveUp(ctx)
		return stream, nil
	}
	e := &entry{
		key:          l.flight.key,
		rows:         stream.Rows(),
		dependencies: q.dependencies.Slots,
		extra:        q.Extra,
		stamp:        before.local,
		loaded:       loaded,
	}
	if stream.State() == result.Paused {
		l.storeWhenRead(ctx, stream, e, before.shared)
		return stream, nil
	}
	stored := l.store(ctx, e, before.shared)
	if stored && q.Options.RefreshEvery > 0 && !l.inBackground {
		t.schedule.noteLoad(ctx, q, l.source)
	}
	return stream, nil
}

// pace says how much of the result to read before the caller gets its first row.
func (l *leader) pace() result.Pace {
	o := l.query.Options
	// Each of these has to know how the load ends, or to have stored it, before Get returns.
	needsWhole := l.inBackground || o.HardTimeout > 0 || o.SharedFlight || o.RefreshEvery > 0 || l.hasFallback()
	if needsWhole {
		return result.WholeResult
	}
	if l.flight.joined.Load() {
		return result.UntilSlow // The others should not depend on how soon this caller reads.
	}
	return result.FirstPacket
}

// storeWhenRead stores an entry once the caller has read or closed the rest of its rows.
func (l *leader) storeWhenRead(ctx context.Context, stream result.Stream, e *entry, position providers.Position) {
	l.recording = true
	flights, f := &l.tiers.flights, l.flight
	// Get will have returned by then, so the source is out of reach and the query must be a copy.
	after := leader{tiers: l.tiers, query: l.query.clone(), flight: f}
	impatience := time.AfterFunc(streamWait, func() { flights.dismiss(f) })
	stream.Record(func(err error) {
		impatience.Stop()
		switch {
		case err == nil:
			after.store(ctx, e, position)
		case ctx.Err() != nil:
			flights.abandon(f)
		case after.tiers.config.Classify(err).unavailable():
			flights.finish(f, outcome{err: err, midStream: true})
		default: // It is too large, or the database refuses it now.
			after.giveUp(ctx)
		}
	})
}

// store finishes the flight with a new entry, and reports whether the tiers have kept it.
func (l *leader) store(ctx context.Context, e *entry, position providers.Position) bool {
	t, q := l.tiers, l.query
	e.watch.Reads = q.dependencies.readsOf(e.rows)
	kept := l.keep(ctx, e)
	// Waiters get the rows even if a write has overtaken the load. They joined before that write, or check.
	t.flights.finish(l.flight, outcome{entry: e, origin: fromDatabase})
	if !kept {
		return false
	}
	if t.shared.serves(q) {
		t.shared.put(ctx, q, e, position)
	}
	t.config.Events.Query(ctx, &q.Subject, event.Stored)
	return true
}

// keep gives a new entry its lifetime and puts it in memory, unless it is of no use already.
func (l *leader) keep(ctx context.Context, e *entry) bool {
	t, q := l.tiers, l.query
	now := t.config.Clock.now()
	lifetime := l.lifetime(ctx, e, now)
	if lifetime <= 0 {
		l.drop(ctx)
		return false
	}
	e.setLifetime(lifetime, q.Options, now)
	if !t.validity.current(e, q) {
		return false
	}
	t.memory.put(q, e)
	return true
}

// lifetime returns how long a new entry is to live from when it was loaded.
func (l *leader) lifetime(ctx context.Context, e *entry, now time.Duration) time.Duration {
	config, o := &l.tiers.config, l.query.Options
	lifetime := o.TTL
	if !o.Until.IsZero() {
		age, left := now-e.loaded, o.Until.Sub(config.Clock.Wall())
		lifetime = min(lifetime, later(age, left))
	}
	if o.TTLFunc != nil {
		var chosen time.Duration // After a panic it stays zero, and nothing is stored.
		config.Events.Guard(ctx, "TTLFunc", func() { chosen = o.TTLFunc(e.rows, lifetime) })
		lifetime = chosen
	}
	if lifetime != option.Forever {
		lifetime -= time.Duration(o.Jitter * rand.Float64() * float64(lifetime))
	}
	return lifetime
}

// giveUp finishes a flight whose result cannot be stored.
func (l *leader) giveUp(ctx context.Context) {
	l.tiers.flights.dismiss(l.flight)
	l.drop(ctx)
}

func (l *leader) drop(ctx context.Context) {
	seenShared := l.flight.expired.Load() != nil
	l.tiers.drop(ctx, l.query, seenShared)
}
