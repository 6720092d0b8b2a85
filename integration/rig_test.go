package integration

import (
	"context"
	"database/sql"
	"errors"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/querycache/querycache"
	"github.com/querycache/querycache/internal/testserver"
	"github.com/querycache/querycache/providers/redisstore"
)

// A rig is a wrapped pool whose clock, events and network are in the test's hands.
type rig struct {
	*pool
	t       *testing.T
	ctx     context.Context // of its probes
	clock   *fakeClock
	events  *eventLog
	network *testserver.Proxy // before the database
	unseen  *pool             // for writes that the cache does not see
}

// rig fills in the fields Now, OnEvent and SchemaInterval where they are zero.
func (d *database) rig(t *testing.T, config querycache.Config, opts ...connOption) rig {
	t.Helper()
	// A read that hangs is cancelled. A deadline would not do, since FailSafe acts on one.
	ctx, cancel := context.WithCancel(t.Context())
	watchdog := time.AfterFunc(2*patience, cancel)
	t.Cleanup(func() { watchdog.Stop() })
	r := rig{t: t, ctx: ctx, clock: &fakeClock{}, events: &eventLog{}, unseen: openPool(t, d.dsn(), nil)}
	if config.Now == nil {
		config.Now = r.clock.now
	}
	if config.OnEvent == nil {
		config.OnEvent = func(_ context.Context, e querycache.Event) { r.events.add(e) }
	}
	if config.SchemaInterval == 0 {
		config.SchemaInterval = time.Hour
	}
	r.pool, r.network = (&database{t, d.name}).proxied(config, opts...)
	t.Cleanup(r.network.Resume)
	return r
}

// newRig returns a rig that caches everything, on a database of its own.
func newRig(t *testing.T, opts ...querycache.Option) rig {
	t.Helper()
	return newDatabase(t).rig(t, cachingAll(opts...))
}

// sharingRig returns a rig that holds a lease in the fleet's Redis.
func (f *fleet) sharingRig(t *testing.T, config querycache.Config, opts ...connOption) rig {
	t.Helper()
	if config.Shared == nil {
		config.Shared = redisstore.New(connectRedis(t, f.server.Addr()))
	}
	steady(&config)
	r := f.rig(t, config, opts...)
	never := querycache.TTLFunc(func(querycache.Result, time.Duration) time.Duration { return 0 })
	lease := r.ask(`SELECT lower('leased')`).with(never)
	eventually(t, "the instance holds a lease", func() bool { return lease.try().kind == querycache.EventMiss })
	r.events.take()
	return r
}

func cachingAll(opts ...querycache.Option) querycache.Config {
	return querycache.Config{Policy: querycache.CacheAll(opts...)}
}

// A way gives options to the rig that open makes.
type way func(open func(*testing.T, querycache.Config, ...connOption) rig, opts ...querycache.Option) rig

// eachWay runs body with options given as the policy's defaults, and again per query.
func eachWay(t *testing.T, body func(t *testing.T, give way)) {
	t.Run("as defaults", func(t *testing.T) {
		body(t, func(open func(*testing.T, querycache.Config, ...connOption) rig, opts ...querycache.Option) rig {
			return open(t, cachingAll(opts...))
		})
	})
	t.Run("per query", func(t *testing.T) {
		body(t, func(open func(*testing.T, querycache.Config, ...connOption) rig, opts ...querycache.Option) rig {
			r := open(t, querycache.Config{})
			r.ctx = querycache.Cacheable(r.ctx, opts...)
			return r
		})
	})
}

// withOptions is eachWay for one rig on a database of its own.
func withOptions(t *testing.T, body func(t *testing.T, r rig), opts ...querycache.Option) {
	eachWay(t, func(t *testing.T, give way) { body(t, give(newDatabase(t).rig, opts...)) })
}

// ask returns a probe under the rig's context.
func (r rig) ask(query string, args ...any) probe { return r.probe(r.t, query, args...).under(r.ctx) }

// writeUnseen writes without the wrapper.
func (r rig) writeUnseen(statement string) {
	r.t.Helper()
	mustExec(r.t, r.unseen, statement)
}

// lock makes every query of a table wait in the server until unlock is called.
func (r rig) lock(table string) (unlock func()) {
	r.t.Helper()
	tx, err := r.unseen.BeginTx(r.t.Context(), nil)
	must(r.t, err)
	mustExec(r.t, tx, "LOCK TABLE "+table)
	return func() { must(r.t, tx.Rollback()) }
}

// pinned returns one connection of the pool, after running statements on it.
func (r rig) pinned(statements ...string) *sql.Conn {
	r.t.Helper()
	conn := pin(r.t, r.DB)
	for _, statement := range statements {
		mustExec(r.t, conn, statement)
	}
	return conn
}

// awaitEvents waits until there have been n events of a kind.
func (r rig) awaitEvents(kind querycache.EventKind, n int) {
	r.t.Helper()
	eventually(r.t, "there is an event "+string(kind), func() bool { return len(r.events.of(kind)) >= n })
}

// An eventLog collects events. The zero value is ready, and it is safe for concurrent use.
type eventLog struct {
	mu     sync.Mutex
	events []querycache.Event
}

func (l *eventLog) add(e querycache.Event) {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.events = append(l.events, e)
}

func (l *eventLog) of(kind querycache.EventKind) []querycache.Event {
	l.mu.Lock()
	defer l.mu.Unlock()
	return slices.DeleteFunc(slices.Clone(l.events), func(e querycache.Event) bool { return e.Kind != kind })
}

// take returns the events so far and forgets them.
func (l *eventLog) take() (events []querycache.Event) {
	l.mu.Lock()
	defer l.mu.Unlock()
	events, l.events = l.events, nil
	return events
}

// with returns the same probe, marked with more options.
func (p probe) with(opts ...querycache.Option) probe {
	return p.under(querycache.Cacheable(p.ctx, opts...))
}

// within returns the same probe, sent in a transaction or on one connection.
func (p probe) within(q querier) probe {
	p.row = func(ctx context.Context) *sql.Row { return q.QueryRowContext(ctx, p.query) }
	return p
}

// A verdict is an answer with the cache's own account of it, which holds even while loads run in
// the background and blur the tracer's count.
type verdict struct {
	value  string
	err    error
	kind   querycache.EventKind
	tier   querycache.Tier
	reason string
}

// try may be called from any goroutine.
func (p probe) try() (v verdict) {
	ctx := querycache.Observe(p.ctx, func(e querycache.Event) {
		switch e.Kind {
		case querycache.EventHit, querycache.EventMiss, querycache.EventBypassed, querycache.EventStale:
			v.kind, v.tier, v.reason = e.Kind, e.Tier, e.Reason
		}
	})
	v.err = p.row(ctx).Scan(&v.value)
	return v
}

func (v verdict) want(t testing.TB, kind querycache.EventKind, value string) {
	t.Helper()
	if v.err != nil || v.kind != kind || v.value != value {
		t.Fatalf("got %q (%s %s) and error %v, want %q (%s)", v.value, v.kind, v.reason, v.err, value, kind)
	}
}

// answers wants a value, answered in the given way.
func (p probe) answers(kind querycache.EventKind, want string) {
	p.t.Helper()
	p.try().want(p.t, kind, want)
}

// isBypassed wants the value from the server, twice, for a reason that contains mention.
func (p probe) isBypassed(want, mention string) {
	p.t.Helper()
	p.passesThrough(want)
	v := p.try()
	if v.want(p.t, querycache.EventBypassed, want); !strings.Contains(v.reason, mention) {
		p.t.Fatalf("%.100s was bypassed because %q, want a mention of %q", p.query, v.reason, mention)
	}
}

// fails wants an error, and returns it.
func (p probe) fails() error {
	p.t.Helper()
	v := p.try()
	if v.err == nil {
		p.t.Fatalf("%.100s = %q (%s), want an error", p.query, v.value, v.kind)
	}
	return v.err
}

func (p probe) timesOut() {
	p.t.Helper()
	err := p.fails()
	if !errors.Is(err, context.DeadlineExceeded) || !strings.Contains(err.Error(), "HardTimeout") {
		p.t.Fatalf("got error %v, want a DeadlineExceeded that names HardTimeout", err)
	}
}
