package request

import (
	"context"
	"database/sql/driver"
	"errors"
	"sync"
	"testing"
	"time"

	"github.com/querycache/querycache/internal/adapter"
	"github.com/querycache/querycache/internal/backend"
	"github.com/querycache/querycache/internal/catalog"
	"github.com/querycache/querycache/internal/commit"
	"github.com/querycache/querycache/internal/dbtest"
	"github.com/querycache/querycache/internal/event"
	"github.com/querycache/querycache/internal/option"
	"github.com/querycache/querycache/internal/plan"
	"github.com/querycache/querycache/internal/pool"
	"github.com/querycache/querycache/internal/sqlwrap"
	"github.com/querycache/querycache/internal/version"
	"github.com/querycache/querycache/internal/workers"
)

func TestMain(m *testing.M) {
	dbtest.Main(m, `
		CREATE ROLE alice;
		CREATE SCHEMA app;
		CREATE TABLE orders (id int PRIMARY KEY, tenant text, total int NOT NULL DEFAULT 0);
		INSERT INTO orders VALUES (1, 'acme'), (2, 'acme'), (3, 'other');
		CREATE TABLE audit (note text);
		CREATE TABLE items (id int PRIMARY KEY, name text, stock int NOT NULL DEFAULT 0);
		INSERT INTO items VALUES (1, 'nail'), (2, 'screw');
		CREATE TABLE makers (id serial PRIMARY KEY, name text);
		CREATE TABLE models (id int PRIMARY KEY, maker int REFERENCES makers);
		CREATE TABLE watched (id int);
		CREATE FUNCTION log_change() RETURNS trigger LANGUAGE plpgsql AS $$BEGIN INSERT INTO public.audit VALUES ('change'); RETURN NULL; END$$;
		CREATE TRIGGER log_change AFTER DELETE ON watched FOR EACH STATEMENT EXECUTE FUNCTION log_change();
		GRANT SELECT ON orders TO alice;
		CREATE FUNCTION log_visit() RETURNS int LANGUAGE sql AS $$INSERT INTO public.audit VALUES ('visit') RETURNING 1$$;
		CREATE VIEW visits AS SELECT log_visit()`)
}

const (
	readOrders   = "SELECT id, total FROM orders"
	readByTenant = "SELECT id FROM orders WHERE tenant = current_setting('app.tenant', true)"
	writeOrders  = "UPDATE orders SET total = total + 1"
)

// A fixture is a cache without tiers, with one pool. Its waits are too long to end during a test.
type fixture struct {
	t        *testing.T
	env      *Env
	versions *version.Table
	pool     *pool.Pool

	mu     sync.Mutex
	events []event.Event
}

// newFixture returns one whose pool is pgx's, without hooks.
func newFixture(t *testing.T) *fixture { return newFixtureOn(t, dbtest.Connector(), nil) }

func newFixtureOn(t *testing.T, connector, forCatalog driver.Connector) *fixture {
	f := &fixture{t: t, versions: version.NewTable(1 << 20)}
	events := event.NewReporter(f.record, true)
	f.env = &Env{
		Planner: plan.NewPlanner(plan.Config{
			MaxBytes: 8 << 20,
			Events:   events,
			Skip:     func(string) bool { return false },
			Rule:     func(*catalog.Effects, *catalog.Snapshot) plan.Ruling { return plan.Ruling{} },
		}),
		Invalidator:    &commit.Invalidator{Versions: f.versions, Events: events},
		Events:         events,
		Workers:        workers.NewGroup(),
		ForBackground:  func(ctx context.Context) context.Context { return ctx },
		MaxEntryBytes:  1 << 20,
		CatalogWait:    time.Minute,
		SchemaInterval: time.Hour,
		CommitGrace:    time.Hour,
	}
	f.pool = pool.NewGroup(pool.Config{
		Versions:           f.versions,
		Invalidator:        f.env.Invalidator,
		Events:             events,
		Workers:            f.env.Workers,
		CatalogWait:        f.env.CatalogWait,
		SchemaInterval:     f.env.SchemaInterval,
		MaxBackgroundLoads: 1,
	}).Open(connector, forCatalog)
	t.Cleanup(func() {
		f.env.Workers.Cancel()
		f.pool.Close()
		f.env.Workers.Wait()
	})
	return f
}

func (f *fixture) record(_ context.Context, e event.Event) {
	f.mu.Lock()
	defer f.mu.Unlock()
	f.events = append(f.events, e)
}

// reported returns the reasons or the errors of the events of one kind.
func (f *fixture) reported(kind event.Kind) (texts []string) {
	f.mu.Lock()
	defer f.mu.Unlock()
	for _, e := range f.events {
		if e.Kind == kind && e.Err != nil {
			texts = append(texts, e.Err.Error())
		} else if e.Kind == kind {
			texts = append(texts, e.Reason)
		}
	}
	return texts
}

// A client is one connection. It puts the package's steps in order, as the root's interceptor does.
type client struct {
	*fixture
	conn    *pool.Conn
	request *Request
	read    *Read
}

// connect returns a client that has run the statements. Without any, its connection may be put off.
func (f *fixture) connect(statements ...string) *client {
	f.t.Helper()
	conn, err := f.pool.NewConn(f.t.Context())
	dbtest.NoError(f.t, err)
	f.t.Cleanup(func() { conn.Close() })
	r := New(f.env, conn)
	c := &client{fixture: f, conn: conn, request: r, read: NewRead(r)}
	c.run(statements...)
	return c
}

// resolve starts and resolves a query.
func (c *client) resolve(sql string, args ...any) adapter.Query {
	c.t.Helper()
	query := sqlwrap.NewQuery(sql, backend.NamedValues(args))
	c.request.StartQuery(query)
	c.read.Start(query)
	dbtest.NoError(c.t, c.request.Resolve(c.t.Context()))
	return query
}

// keyWith resolves a query, and returns its key or the reason why it has none.
func (c *client) keyWith(options option.Values, wishes Wishes, sql string, args ...any) (key, reason string) {
	c.t.Helper()
	for i := range wishes.Lists {
		if wishes.Lists[i] == nil {
			wishes.Lists[i] = new(option.List)
		}
	}
	for {
		c.resolve(sql, args...)
		reason = c.read.Uncacheable()
		if reason != "" {
			return "", reason
		}
		c.read.Query.Options = &options
		reason, err := c.read.Key(c.t.Context(), &wishes)
		if errors.Is(err, ErrReplan) {
			continue
		}
		dbtest.NoError(c.t, err)
		if reason != "" {
			return "", reason
		}
		return string(c.read.Query.Key), ""
	}
}

// key returns the key of a query that must have one.
func (c *client) key(sql string, args ...any) string {
	c.t.Helper()
	key, reason := c.keyWith(option.Defaults(), Wishes{}, sql, args...)
	if reason != "" {
		c.t.Fatalf("%s is not cached: %s", sql, reason)
	}
	return key
}

// whyNotCached returns "" for a query that gets a key.
func (c *client) whyNotCached(sql string, args ...any) (reason string) {
	c.t.Helper()
	_, reason = c.keyWith(option.Defaults(), Wishes{}, sql, args...)
	return reason
}

// begin resolves a statement without rows, and begins its Write.
func (c *client) begin(sql string, options WriteOptions) (*Write, error) {
	c.t.Helper()
	_, notReady := c.conn.Ready(c.t.Context())
	dbtest.NoError(c.t, notReady)
	c.request.Start(&execCall{sql: sql})
	dbtest.NoError(c.t, c.request.Resolve(c.t.Context()))
	w := new(Write)
	return w, w.Before(c.t.Context(), c.request, options)
}

// exec takes a statement down the write path.
func (c *client) exec(sql string) error {
	c.t.Helper()
	w, err := c.begin(sql, WriteOptions{})
	if err != nil {
		return err
	}
	return w.Exec(c.t.Context(), c.request, c.request.Send)
}

// run is exec for statements that must succeed.
func (c *client) run(statements ...string) {
	c.t.Helper()
	for _, sql := range statements {
		if err := c.exec(sql); err != nil {
			c.t.Fatalf("%s: %v", sql, err)
		}
	}
}

// An entryState says whether an entry could be served.
type entryState string

const (
	current     entryState = "current"
	pending     entryState = "pending"
	invalidated entryState = "invalidated"
)

// entry stands for storing a query's result now. The function that it returns says what has become of that.
func (c *client) entry(sql string) func() entryState {
	c.t.Helper()
	c.resolve(sql)
	on, stamp := c.read.Dependencies(), c.versions.Stamp()
	return func() entryState {
		switch {
		case c.versions.Pending(on.Slots) || c.versions.AffectedByPending(on.Reads):
			return pending
		case c.versions.Current(on.Slots, stamp) && !c.versions.Affected(on.Reads, stamp):
			return current
		}
		return invalidated
	}
}
