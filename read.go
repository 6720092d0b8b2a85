package querycache

import (
	"context"
	"database/sql/driver"
	"fmt"
	"slices"

	"github.com/cespare/xxhash/v2"

	"github.com/querycache/querycache/internal/analysis"
	"github.com/querycache/querycache/internal/key"
	"github.com/querycache/querycache/internal/version"
)

// This file is the read path: policy, key, memory, a flight already under way, the database.

// A read is a cacheable query on its way to an answer.
type read struct {
	options options
	key     []byte
	hash    uint64
	// depends are the slots of the tables that it reads, and asked those that the user added.
	depends, asked []version.Slot
}

// readRows answers a statement that changes nothing.
func (c *conn) readRows(ctx context.Context, r *request) (driver.Rows, error) {
	cache, q := c.cache, &c.read
	refusal, err := c.admit(ctx, r, q)
	if err != nil {
		return nil, err
	}
	if refusal != "" {
		return c.bypass(ctx, r, refusal)
	}
	for {
		if !cache.inStep() {
			return c.bypass(ctx, r, "the instance is out of touch with the others")
		}
		if e := cache.fromMemory(q); e != nil {
			cache.hit(ctx, r, MemoryTier)
			return c.replay(e.set), nil
		}
		if cache.versions.Held(q.depends) {
			return c.bypass(ctx, r, "a write to its tables is being committed")
		}
		f, leads := cache.flights.join(q, cache.versions)
		if leads {
			return c.lead(ctx, r, q, f)
		}
		select {
		case <-f.done:
		case <-ctx.Done():
			return nil, ctx.Err()
		}
		if f.set != nil {
			cache.hit(ctx, r, MemoryTier)
			return c.replay(f.set), nil
		}
		if !f.abandoned {
			return c.bypass(ctx, r, "the same query has just failed or was too large")
		}
	}
}

// admit says why a query cannot be cached, or else fills in q.
func (c *conn) admit(ctx context.Context, r *request, q *read) (refusal string, err error) {
	m, p := marksOf(ctx), r.plan
	if m.options.err != nil {
		return "", fmt.Errorf("querycache: %w", m.options.err)
	}
	switch refusal = c.cache.config.Policy.decide(m, &q.options); {
	case p.Uncacheable != "":
		return p.Uncacheable, nil
	case !r.statement.shape.Query:
		return "it is not a single query", nil
	case r.statement.clock:
		return analysis.ReasonClock + ": a literal may name it, as 'now' and 'today' do", nil
	case refusal != "":
		return refusal, nil
	case c.inTransaction():
		return "it runs in a transaction", nil
	case ctx.Err() != nil:
		return "its context is done", nil
	}
	if refusal, err = c.keyFor(ctx, r, q, m.scope); refusal != "" || err != nil {
		return refusal, err
	}
	q.depends = p.Depends
	return c.addAsked(r, q, m), nil
}

// keyFor builds the key from the session, the text, the scope and the arguments.
func (c *conn) keyFor(ctx context.Context, r *request, q *read, scope string) (refusal string, err error) {
	settings := r.plan.Settings
	if !c.session.Known() || !c.session.Has(settings) {
		if err := c.learnFor(ctx, r); err != nil {
			return "", err
		}
		if !c.session.Known() || !c.session.Has(settings) {
			return "the session's settings are not known", nil
		}
	}
	if c.session.State().TempChild {
		return "a temporary table inherits from a permanent one", nil
	}
	if r.statement.dated && c.misreadsLiterals(r.statement) {
		return "it was prepared under another time zone or date style", nil
	}
	b := append(append(q.key[:0], c.keyBase[:]...), r.statement.digest[:]...)
	b = key.Text(b, scope)
	if r.hidden {
		// The answer is this connection's alone, until the server happens to plan the text again.
		b, q.options.ttl = key.Text(b, c.sent.owner()), min(q.options.ttl, c.cache.config.SchemaInterval)
	} else {
		b = key.Text(b, "")
	}
	for _, name := range settings {
		b = key.Text(b, c.session.Value(name))
	}
	if b, err = key.Arguments(b, r.args); err != nil {
		return err.Error(), nil //nolint:nilerr // it is a reason to bypass the cache
	}
	q.key, q.hash = b, xxhash.Sum64(b)
	return "", nil
}

// addAsked adds the tags and tables that the user has given the query.
func (c *conn) addAsked(r *request, q *read, m *marks) (refusal string) {
	policy := &c.cache.config.Policy.options
	if q.asked = m.options.slots; len(policy.slots)+len(policy.tables)+len(m.options.tables) == 0 {
		return ""
	}
	q.asked = slices.Concat(q.asked, policy.slots)
	for _, name := range slices.Concat(policy.tables, m.options.tables) {
		slots, found := r.catalog.DependsOn(name)
		if !found {
			return fmt.Sprintf("it depends on %s, which is not in the catalog", name)
		}
		q.asked = append(q.asked, slots...)
	}
	return ""
}

// lead asks the shared tier and then the database, on behalf of whoever joins the flight.
func (c *conn) lead(ctx context.Context, r *request, q *read, f *flight) (driver.Rows, error) {
	cache := c.cache
	f.abandoned = true // until there is an outcome
	defer cache.flights.finish(f)
	tier, e := MemoryTier, cache.fromMemory(q) // a flight may have landed since the first look
	if e == nil {
		tier, e = SharedTier, cache.fromShared(ctx, q, f)
	}
	if e != nil {
		f.set = e.set
		cache.hit(ctx, r, tier)
		return c.replay(e.set), nil
	}
	if err := c.connectFor(ctx, r); err != nil {
		return nil, err
	}
	stamp, loaded := cache.moment(), cache.now()
	standby := c.session.State().Standby
	if standby {
		var bounded bool
		cache.flights.finish(f) // its rows may be older than a waiter may see
		if stamp, bounded = cache.lagged(); !bounded {
			return c.bypass(ctx, r, "it runs on a standby, which may lag: see Config.StandbyLag")
		}
	}
	cache.missed(ctx, r)
	out, err := c.sendAndBuffer(ctx, r)
	whole := err == nil && out.err == nil && out.tail == nil
	if !standby {
		if f.abandoned = ctx.Err() != nil; whole {
			f.set = out.set
		}
	}
	if err != nil {
		return nil, err
	}
	if whole {
		e = &entry{key: f.key, set: out.set, depends: q.depends, asked: q.asked, stamp: stamp.local, loaded: loaded, expires: later(loaded, q.options.ttl)}
		cache.store(ctx, r, q, e, stamp.shared)
	}
	return out, nil
}

// connectFor is connect, but a new session will do if the query has the same key in it.
func (c *conn) connectFor(ctx context.Context, r *request) error {
	renewed, err := c.ready(ctx)
	if !renewed {
		return err
	}
	planned, base := r.plan.key, c.keyBase
	if err := c.analyze(ctx, r); err != nil {
		return err
	}
	if r.plan.key != planned || !c.session.Known() || c.keyBase != base || len(r.plan.Settings) > 0 {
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
