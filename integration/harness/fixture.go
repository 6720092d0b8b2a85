package harness

import (
	"context"
	"database/sql"
	"testing"
	"time"

	"github.com/querycache/querycache"
	"github.com/querycache/querycache/internal/testserver"
)

// A Fixture is a wrapped pool whose clock, events and network are in the test's hands.
type Fixture struct {
	*Pool
	T       *testing.T
	Ctx     context.Context // the context of the probes that Ask returns
	Clock   *FakeClock
	Events  *EventLog
	Proxy   *testserver.Proxy // stands between the pool and the database
	Outside *Pool             // for writes that the cache does not see
}

// Fixture opens a fixture that is closed when t ends. It fills in the fields Now, OnEvent and
// SchemaInterval of config where they are zero, the last with an hour.
func (d *Database) Fixture(t *testing.T, config querycache.Config, opts ...ConnOption) Fixture {
	t.Helper()
	// A read that hangs is cancelled. A deadline would not do, since FailSafe acts on one.
	ctx, cancel := context.WithCancel(t.Context())
	watchdog := time.AfterFunc(2*LongTimeout, cancel)
	t.Cleanup(func() { watchdog.Stop() })
	fx := Fixture{T: t, Ctx: ctx, Clock: &FakeClock{}, Events: &EventLog{}, Outside: OpenPool(t, d.DSN(), nil)}
	if config.Now == nil {
		config.Now = fx.Clock.Now
	}
	if config.OnEvent == nil {
		config.OnEvent = func(_ context.Context, e querycache.Event) { fx.Events.Add(e) }
	}
	if config.SchemaInterval == 0 {
		config.SchemaInterval = time.Hour
	}
	fx.Pool, fx.Proxy = (&Database{T: t, Server: d.Server, Name: d.Name}).Proxied(config, opts...)
	t.Cleanup(fx.Proxy.Resume)
	return fx
}

// NewFixture returns a fixture that caches everything, on a database of its own.
func NewFixture(t *testing.T, opts ...querycache.Option) Fixture {
	t.Helper()
	return NewDatabase(t).Fixture(t, CacheAll(opts...))
}

// An OptionSource calls open, and arranges for the fixture's queries to run under opts.
type OptionSource func(open func(*testing.T, querycache.Config, ...ConnOption) Fixture, opts ...querycache.Option) Fixture

// WithEachOptionSource runs body with options given as the policy's defaults, and again per query.
func WithEachOptionSource(t *testing.T, body func(t *testing.T, give OptionSource)) {
	t.Run("as defaults", func(t *testing.T) {
		body(t, func(open func(*testing.T, querycache.Config, ...ConnOption) Fixture, opts ...querycache.Option) Fixture {
			return open(t, CacheAll(opts...))
		})
	})
	t.Run("per query", func(t *testing.T) {
		body(t, func(open func(*testing.T, querycache.Config, ...ConnOption) Fixture, opts ...querycache.Option) Fixture {
			fx := open(t, querycache.Config{})
			fx.Ctx = querycache.Cacheable(fx.Ctx, opts...)
			return fx
		})
	})
}

// WithOptions is [WithEachOptionSource] for one fixture on a database of its own.
func WithOptions(t *testing.T, body func(t *testing.T, fx Fixture), opts ...querycache.Option) {
	WithEachOptionSource(t, func(t *testing.T, give OptionSource) { body(t, give(NewDatabase(t).Fixture, opts...)) })
}

// Ask returns a probe under the fixture's context.
func (fx Fixture) Ask(query string, args ...any) Probe {
	return fx.Probe(fx.T, query, args...).Under(fx.Ctx)
}

// WriteOutside runs a statement without the wrapper, so that the cache does not learn of it.
func (fx Fixture) WriteOutside(statement string) {
	fx.T.Helper()
	MustExec(fx.T, fx.Outside, statement)
}

// Lock makes every query of a table wait in the server until unlock is called.
func (fx Fixture) Lock(table string) (unlock func()) {
	fx.T.Helper()
	tx, err := fx.Outside.BeginTx(fx.T.Context(), nil)
	Must(fx.T, err)
	MustExec(fx.T, tx, "LOCK TABLE "+table)
	return func() { Must(fx.T, tx.Rollback()) }
}

// Pinned returns one connection of the pool, after running statements on it.
func (fx Fixture) Pinned(statements ...string) *sql.Conn {
	fx.T.Helper()
	conn := Pin(fx.T, fx.DB)
	for _, statement := range statements {
		MustExec(fx.T, conn, statement)
	}
	return conn
}

// AwaitEvents waits until there have been n events of a kind.
func (fx Fixture) AwaitEvents(kind querycache.EventKind, n int) {
	fx.T.Helper()
	Eventually(fx.T, "there is an event "+string(kind), func() bool { return len(fx.Events.Of(kind)) >= n })
}

// Expired returns a probe whose entry has just expired under FailingSafe.
func (fx Fixture) Expired(query, want string) Probe {
	fx.T.Helper()
	read := fx.Ask(query)
	read.EventuallyHits(want)
	fx.Clock.Advance(time.Minute)
	return read
}

// WantSent wants the query to have reached the server so many times.
func (fx Fixture) WantSent(query string, want int) {
	fx.T.Helper()
	got := fx.Tracer.Count(query)
	if got != want {
		fx.T.Errorf("%s was sent %d times, want %d", query, got, want)
	}
}
