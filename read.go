package querycache

import (
	"context"
	"database/sql/driver"
	"errors"
	"time"

	"github.com/querycache/querycache/internal/version"
	"github.com/querycache/querycache/providers"
)

// This file is the read path: admit, memory, a flight already under way, the shared tier, the database.

// A read is a cacheable query on its way to an answer.
type read struct {
	options options
	key     []byte
	hash    uint64
	// depends are the slots of what it reads, set once memory has missed, and asked those that the user added.
	depends, asked []version.Slot
	// tables are the same as depends, but never narrowed to rows.
	tables []version.Slot
	// loadedAfter turns down the entries that a refresh is to replace.
	loadedAfter   time.Duration
	inTransaction bool
	// memoryOnly reports an entry that no other instance could use, or could tell to be current.
	memoryOnly bool
}

// readRows answers a statement that changes nothing.
func (c *conn) readRows(ctx context.Context, r *request) (driver.Rows, error) {
	cache, q := c.cache, &c.read
	if refusal, err := c.admit(ctx, r, q); err != nil {
		return nil, err
	} else if refusal != "" {
		return c.bypass(ctx, r, refusal)
	}
	for {
		now, inStep := cache.nowInStep(q)
		if !inStep {
			return c.bypass(ctx, r, "the instance cannot tell what has been written elsewhere")
		}
		e := cache.fromMemory(q)
		if e != nil && e.fresh(q, now) {
			c.used(ctx, r, q, e, now)
			return c.hit(ctx, r, e, MemoryTier), nil
		}
		if rows := c.throttled(ctx, r, q, e); rows != nil {
			return rows, nil
		}
		if q.depends = cache.dependsOf(r, 0); cache.versions.Pending(q.depends) {
			return c.bypass(ctx, r, "a write to its tables is being committed")
		}
		f, leads := cache.flights.join(q, cache.versions)
		if leads && !c.delegate(ctx, r, q, f) {
			return c.lead(ctx, r, q, f)
		}
		if rows, err := c.await(ctx, r, q, f, leads); !errors.Is(err, errAbandoned) {
			return rows, err
		}
	}
}

func (c *conn) hit(ctx context.Context, r *request, e *entry, tier Tier) *rows {
	c.cache.note(ctx, r, Event{Kind: EventHit, Tier: tier})
	return c.replay(e.set)
}

// lead loads a query for whoever joins the flight.
func (c *conn) lead(ctx context.Context, r *request, q *read, f *flight) (driver.Rows, error) {
	cache := c.cache
	streaming := false
	defer func() {
		if !streaming {
			cache.flights.finish(f, outcome{abandoned: true}) // if there is no other outcome
		}
	}()
	tier, e := MemoryTier, cache.fromMemory(q) // a flight may have landed since the first look
	if e == nil || !e.fresh(q, cache.now()) {
		var unlock func()
		if tier, e = SharedTier, nil; cache.sharesEntries(q) && !r.marks.refresh {
			e, unlock = cache.awaitShared(ctx, r, q, f)
		}
		if unlock != nil {
			defer unlock()
		}
	}
	if e != nil {
		cache.flights.finish(f, outcome{entry: e, tier: tier})
		if r.background {
			return c.replay(e.set), nil
		}
		c.used(ctx, r, q, e, cache.now())
		return c.hit(ctx, r, e, tier), nil
	}
	if rows := c.throttled(ctx, r, q, f.stale.Load()); rows != nil {
		return rows, nil
	}

	rows, err := c.loadInTime(ctx, r, q, f)
	failure := outcome{err: err}
	if err == nil {
		failure = outcome{err: rows.err, midStream: true}
	}
	if failure.err != nil && ctx.Err() == nil && !errors.Is(err, errRenewed) {
		if stale := c.failed(ctx, r, q, f, failure); stale != nil {
			if err == nil {
				_ = rows.Close() // its error is the failure
			}
			return stale, nil
		}
	}
	if err != nil {
		return nil, err
	}
	streaming = rows.recording != nil
	return rows, nil
}

// load asks the database and stores the answer.
func (c *conn) load(ctx context.Context, r *request, q *read, f *flight) (*rows, error) {
	cache := c.cache
	if err := c.connectFor(ctx, r); err != nil {
		if unavailable(r.lookupErr) && cache.fallback(q, f.stale.Load()) != nil {
			return nil, outage(r.lookupErr) // a pooler takes connections while its server is away
		}
		return nil, err
	}
	stamp, loaded, storable := cache.moment(), cache.now(), true
	if c.session.State().Standby {
		cache.flights.finish(f, outcome{}) // its rows may be older than a waiter may see
		stamp, storable = cache.lagged()
	}
	switch {
	case !storable:
		cache.bypassed(ctx, r, "it runs on a standby, which may lag: see Config.StandbyLag")
	case !r.background:
		cache.note(ctx, r, Event{Kind: EventMiss})
	}
	inner, err := c.sendQuery(ctx, r)
	if err != nil {
		return nil, err
	}
	pace := firstPacket
	switch {
	case storable && cache.needsWhole(r, q, f):
		pace = wholeResult
	case storable && f.joined.Load():
		pace = untilSlow // the others should not depend on how soon this caller reads
	}
	out := c.buffer(r, inner, pace)
	if out.err != nil || !storable {
		return out, nil
	}
	if out.held != nil {
		cache.giveUp(ctx, q, f)
		return out, nil
	}
	// The caller may change the arguments once it has the rows, so they are read now.
	e := &entry{key: f.key, set: out.set, depends: cache.dependsOf(r, out.set.Len()), asked: q.asked, stamp: stamp.local, loaded: loaded}
	if out.tail != nil {
		c.storeWhenRead(ctx, r, q, f, out, e, stamp.shared)
	} else if cache.store(ctx, r, q, f, e, stamp.shared) {
		c.keepRefreshing(ctx, r, q, false)
	}
	return out, nil
}

// needsWhole reports that a query's options need its whole result before the caller gets a row.
func (c *Cache) needsWhole(r *request, q *read, f *flight) bool {
	o := &q.options
	return r.background || o.hard > 0 || o.sharedFlight || o.every > 0 || c.fallback(q, f.stale.Load()) != nil
}

// store ends a flight with its entry, and reports whether that was kept.
func (c *Cache) store(ctx context.Context, r *request, q *read, f *flight, e *entry, stamp providers.Position) bool {
	kept := c.keepLoaded(ctx, q, f, e)
	c.flights.finish(f, outcome{entry: e})
	if kept {
		c.share(ctx, q, e, stamp)
		c.note(ctx, r, Event{Kind: EventStored})
	}
	return kept
}

// giveUp ends a flight whose result is too large to store.
func (c *Cache) giveUp(ctx context.Context, q *read, f *flight) {
	c.flights.finish(f, outcome{})
	c.drop(ctx, q, f)
}

// errAbandoned says that a flight ended for a reason of its leader's own. It goes no further than readRows.
var errAbandoned = errors.New("querycache: the flight was abandoned")

// await waits for a flight. It is the caller's own if it was handed to the background.
func (c *conn) await(ctx context.Context, r *request, q *read, f *flight, own bool) (driver.Rows, error) {
	o := &q.options
	soft, hard, wait := after(softLimit(ctx, o)), after(o.hard), after(o.wait)
	pause := time.Millisecond
	if own {
		wait = nil
	}
	for waiting := true; waiting; {
		select {
		case <-f.done:
			waiting = false
		case <-ctx.Done():
			return nil, ctx.Err()
		case <-wait:
			return c.bypass(ctx, r, "it waited longer than WaitTimeout for the same query")
		case <-soft:
			if rows := c.stale(ctx, r, q, f, errTimeout); rows != nil {
				return rows, nil
			}
			if c.cache.sharesEntries(q) { // the leader may yet find one there
				soft, pause = time.After(pause), 2*pause
			}
		case <-hard:
			if rows := c.stale(ctx, r, q, f, errTimeout); rows != nil {
				return rows, nil
			}
			return nil, errTimeout
		}
	}
	switch {
	case f.entry != nil && own && f.tier == BothTiers:
		c.cache.note(ctx, r, Event{Kind: EventMiss})
		return c.replay(f.entry.set), nil
	case f.entry != nil:
		return c.hit(ctx, r, f.entry, max(f.tier, MemoryTier)), nil
	case unavailable(f.err):
		if rows := c.stale(ctx, r, q, f, f.err); rows != nil {
			return rows, nil
		}
	}
	switch r.foreground = r.foreground || own; {
	case f.abandoned, errors.Is(f.err, errTimeout), errors.Is(f.err, driver.ErrBadConn):
		return nil, errAbandoned
	case own && f.err != nil && !f.midStream:
		return nil, f.err
	}
	return c.bypass(ctx, r, "the same query has just failed, was too large or too slow to share, or ran on a standby")
}

// after returns a channel that never delivers if d is zero.
func after(d time.Duration) <-chan time.Time {
	if d <= 0 {
		return nil
	}
	return time.After(d)
}

// connectFor is connect, but a new session will do if the query has the same key in it.
func (c *conn) connectFor(ctx context.Context, r *request) error {
	planned, base := r.plan.key, c.keyBase
	renewed, err := c.ready(ctx)
	if !renewed {
		return err
	}
	if err := c.analyze(ctx, r); err != nil {
		return err
	}
	otherKey := r.plan.key != planned || !c.session.Known() || c.keyBase != base || len(r.plan.Settings) > 0
	if otherKey || c.session.MayHoldLock() || c.session.InUnseenMode() || r.private || r.outdated || c.misread(r) {
		return errRenewed
	}
	return nil
}

// bypass sends a query straight to the database.
func (c *conn) bypass(ctx context.Context, r *request, reason string) (driver.Rows, error) {
	if err := c.connect(ctx); err != nil {
		return nil, err
	}
	c.cache.bypassed(ctx, r, reason)
	return c.sendQuery(ctx, r)
}
