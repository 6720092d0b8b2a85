package harness

import (
	"cmp"
	"database/sql"
	"database/sql/driver"
	"testing"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/stdlib"

	"github.com/querycache/querycache"
)

// A ConnOption changes how a pool connects.
type ConnOption func(*pgx.ConnConfig)

// InMode selects one of pgx's query modes.
func InMode(mode pgx.QueryExecMode) ConnOption {
	return func(c *pgx.ConnConfig) { c.DefaultQueryExecMode = mode }
}

// LoggedInAs connects as another role than the superuser.
func LoggedInAs(role string) ConnOption {
	return func(c *pgx.ConnConfig) { c.User = role }
}

// NewConnector returns pgx's own connector for a DSN. The tracer may be nil.
func NewConnector(t testing.TB, dsn string, tr *Tracer, opts ...ConnOption) driver.Connector {
	t.Helper()
	config, err := pgx.ParseConfig(dsn)
	Must(t, err)
	if tr != nil {
		config.Tracer = tr
	}
	for _, opt := range opts {
		opt(config)
	}
	return stdlib.GetConnector(*config)
}

// A Pool is a sql.DB that is closed when its test ends.
type Pool struct {
	*sql.DB
	Cache  *querycache.Cache // nil in a bare pool
	Tracer *Tracer           // sees what reaches the server, below the wrapper
}

// OpenPool opens a pool through cache, or a bare one if cache is nil.
func OpenPool(t testing.TB, dsn string, cache *querycache.Cache, opts ...ConnOption) *Pool {
	t.Helper()
	p := &Pool{Cache: cache, Tracer: &Tracer{}}
	connector := NewConnector(t, dsn, p.Tracer, opts...)
	if cache != nil {
		connector = cache.Connector(connector)
	}
	p.DB = sql.OpenDB(connector)
	t.Cleanup(func() { _ = p.Close() }) // connections that a test broke report errors
	return p
}

// NewCache returns a cache that is closed when the test ends.
func NewCache(t testing.TB, config querycache.Config) *querycache.Cache {
	t.Helper()
	// On a busy machine the default wait could run out, and cost a test its exact hits.
	config.CatalogWait = cmp.Or(config.CatalogWait, LongTimeout)
	cache, err := querycache.New(config)
	Must(t, err)
	t.Cleanup(func() {
		if err := cache.Close(); err != nil {
			t.Errorf("closing the cache: %v", err)
		}
	})
	return cache
}

// Pin takes one connection from the pool until the test ends.
func Pin(t testing.TB, db *sql.DB) *sql.Conn {
	t.Helper()
	conn, err := db.Conn(t.Context())
	Must(t, err)
	t.Cleanup(func() { _ = conn.Close() })
	return conn
}

// Begin starts a transaction, which is rolled back if it is still open when the test ends.
func Begin(t testing.TB, db *sql.DB) *sql.Tx {
	t.Helper()
	tx, err := db.BeginTx(t.Context(), nil)
	Must(t, err)
	return tx
}

// MustPrepare prepares a statement that is closed when the test ends.
func MustPrepare(t testing.TB, p *Pool, query string) *sql.Stmt {
	t.Helper()
	stmt, err := p.PrepareContext(t.Context(), query)
	Must(t, err)
	t.Cleanup(func() { _ = stmt.Close() })
	return stmt
}

// CheckCatalogNow makes the cache check for outside changes, as it does for a name that it does not know.
func CheckCatalogNow(t testing.TB, cache *querycache.Cache) {
	t.Helper()
	WantOwnError(t, cache.InvalidateTables(t.Context(), "missing"), querycache.ErrUnknownTable, "missing")
}
