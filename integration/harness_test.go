package integration

import (
	"cmp"
	"context"
	"database/sql"
	"database/sql/driver"
	"fmt"
	"sync/atomic"
	"testing"
	"time"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/stdlib"

	"github.com/querycache/querycache"
	"github.com/querycache/querycache/internal/testserver"
)

// patience bounds every wait for something that must happen. It is long, so
// that a slow machine passes and only a broken program fails.
const patience = 30 * time.Second

const startingTables = `
	CREATE TABLE t (id int PRIMARY KEY, v text);
	INSERT INTO t VALUES (1, 'one'), (2, 'two'), (3, 'three');
	CREATE TABLE u (id int PRIMARY KEY, n int);
	INSERT INTO u VALUES (1, 10), (2, 20)`

var databaseCount atomic.Int64

// A database belongs to one test, and is dropped when that test ends.
type database struct {
	t    testing.TB
	name string
}

// newDatabase creates a database with the tables t and u, and then runs setup
// on a bare connection that it closes again. The roles reader1 and reader2
// exist and have no privileges.
func newDatabase(t testing.TB, setup ...string) *database {
	t.Helper()
	d := &database{t: t, name: fmt.Sprintf("test_%d", databaseCount.Add(1))}
	mustExec(t, admin, "CREATE DATABASE "+d.name)
	dropAtEnd(t, d.name)

	db := sql.OpenDB(d.connector(nil))
	defer db.Close()
	mustExec(t, db, startingTables)
	for _, statement := range setup {
		mustExec(t, db, statement)
	}
	return d
}

func dropAtEnd(t testing.TB, name string) {
	t.Cleanup(func() {
		if _, err := admin.Exec("DROP DATABASE " + name + " WITH (FORCE)"); err != nil {
			t.Errorf("dropping %s: %v", name, err)
		}
	})
}

func (d *database) dsn() string { return postgres.DSN(d.name) }

// A connOption changes how a pool connects.
type connOption func(*pgx.ConnConfig)

func inMode(mode pgx.QueryExecMode) connOption {
	return func(c *pgx.ConnConfig) { c.DefaultQueryExecMode = mode }
}

// connector returns pgx's own connector. The tracer may be nil.
func (d *database) connector(tr *tracer, opts ...connOption) driver.Connector {
	d.t.Helper()
	return newConnector(d.t, d.dsn(), tr, opts...)
}

func newConnector(t testing.TB, dsn string, tr *tracer, opts ...connOption) driver.Connector {
	t.Helper()
	config, err := pgx.ParseConfig(dsn)
	must(t, err)
	if tr != nil {
		config.Tracer = tr
	}
	for _, opt := range opts {
		opt(config)
	}
	return stdlib.GetConnector(*config)
}

// A pool is a sql.DB that is closed when its test ends.
type pool struct {
	*sql.DB
	cache  *querycache.Cache // nil in a bare pool
	server *tracer           // sees what reaches the server, below the wrapper
}

// bare opens a pool on pgx alone.
func (d *database) bare(opts ...connOption) *pool {
	d.t.Helper()
	return openPool(d.t, d.dsn(), nil, opts...)
}

// wrapped opens a pool through a new cache.
func (d *database) wrapped(config querycache.Config, opts ...connOption) *pool {
	d.t.Helper()
	return openPool(d.t, d.dsn(), newCache(d.t, config), opts...)
}

// proxied opens a pool through a new cache, with a proxy before the server.
func (d *database) proxied(config querycache.Config, opts ...connOption) (*pool, *testserver.Proxy) {
	d.t.Helper()
	proxy, dsn := startProxy(d.t, postgres, d.name)
	return openPool(d.t, dsn, newCache(d.t, config), opts...), proxy
}

// openPool opens a pool through cache, or a bare one if cache is nil.
func openPool(t testing.TB, dsn string, cache *querycache.Cache, opts ...connOption) *pool {
	t.Helper()
	p := &pool{cache: cache, server: &tracer{}}
	connector := newConnector(t, dsn, p.server, opts...)
	if cache != nil {
		connector = cache.Connector(connector)
	}
	p.DB = sql.OpenDB(connector)
	t.Cleanup(func() { _ = p.Close() }) // connections that a test broke report errors
	return p
}

// newCache returns a cache that is closed when the test ends.
func newCache(t testing.TB, config querycache.Config) *querycache.Cache {
	t.Helper()
	// On a busy machine the default wait could run out, and cost a test its exact hits.
	config.CatalogWait = cmp.Or(config.CatalogWait, patience)
	cache, err := querycache.New(config)
	must(t, err)
	t.Cleanup(func() {
		if err := cache.Close(); err != nil {
			t.Errorf("closing the cache: %v", err)
		}
	})
	return cache
}

// cacheEverything returns a Config under which no query needs marking.
func cacheEverything() querycache.Config { return querycache.Config{Policy: querycache.CacheAll()} }

// A querier is a sql.DB, sql.Conn or sql.Tx.
type querier interface {
	ExecContext(ctx context.Context, query string, args ...any) (sql.Result, error)
	QueryContext(ctx context.Context, query string, args ...any) (*sql.Rows, error)
	QueryRowContext(ctx context.Context, query string, args ...any) *sql.Row
}

func must(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func mustExec(t testing.TB, q querier, query string, args ...any) {
	t.Helper()
	if _, err := q.ExecContext(t.Context(), query, args...); err != nil {
		t.Fatalf("%.200s: %v", query, err)
	}
}

// eventually polls until condition holds.
func eventually(t testing.TB, what string, condition func() bool) {
	t.Helper()
	deadline := time.Now().Add(patience)
	for !condition() {
		if time.Now().After(deadline) {
			t.Fatalf("gave up waiting until %s", what)
		}
		time.Sleep(2 * time.Millisecond)
	}
}
