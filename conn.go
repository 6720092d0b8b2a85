package querycache

import (
	"context"
	"crypto/sha256"
	"database/sql/driver"
	"errors"
	"time"

	"github.com/jackc/pgx/v5"

	"github.com/querycache/querycache/internal/analysis"
	"github.com/querycache/querycache/internal/backend"
	"github.com/querycache/querycache/internal/catalog"
	"github.com/querycache/querycache/internal/session"
)

// A conn wraps one connection. database/sql uses it from one goroutine at a time.
//
// Where no hook can change the session, it puts off connecting, and resetting the session, until
// a statement needs the server. So a hit makes no round trip, and works while the server is away.
type conn struct {
	cache     *Cache
	connector *connector
	own       bool // it is for background loads

	inner driver.Conn // nil until it is needed
	pg    *pgx.Conn   // under inner, if in reach
	// generation counts the inner connections so far.
	generation int
	*serverSession
	tx transaction

	// checkout is the context of the Connect or ResetSession that has been put off, or nil.
	checkout context.Context
	// unconfirmed reports that the session is known from an earlier time that it was borrowed.
	// That is enough for a hit, and the server is asked again before anything is sent.
	unconfirmed bool

	// These are reused from one query to the next, so that a hit allocates little.
	read       read
	spareNames []string
	rows       rows
	recent     [16]*statement // by length
}

// A serverSession is what the cache knows of one session on the server. A pgxpool's connection
// keeps it from one time that it is borrowed to the next.
type serverSession struct {
	traits   backend.Traits
	underPgx *pgx.Conn // like conn.pg, but also under a wrapper that hides it

	// onlyHits reports a checkout since lastUsed that never needed the server.
	onlyHits bool
	lastUsed time.Time

	session  session.Tracker
	snapshot uint64 // the catalog under which the session was learned
	// defaults are the Defaults of the first catalog that it met, which metCatalog reports.
	defaults   string
	metCatalog bool
	// touched reports that the session may differ from the one that the connection started in.
	touched bool
	// keyBase and rights follow from the session and the catalog.
	keyBase [sha256.Size]byte
	rights  uint64

	kept     keptPlans
	prepared map[string]*analysis.Statement // by SQL's PREPARE
}

func newConn(checkout context.Context, k *connector) *conn {
	return &conn{cache: k.cache, connector: k, checkout: checkout, serverSession: new(serverSession)}
}

// Ping implements [driver.Pinger]. It always asks the server.
func (c *conn) Ping(ctx context.Context) error {
	if _, err := c.ready(ctx); err != nil {
		return err
	}
	if pinger, ok := c.inner.(driver.Pinger); ok {
		return pinger.Ping(ctx)
	}
	return nil
}

// IsValid implements [driver.Validator].
func (c *conn) IsValid() bool {
	if validator, ok := c.inner.(driver.Validator); ok {
		return validator.IsValid()
	}
	return c.pg == nil || !c.pg.IsClosed()
}

// CheckNamedValue implements [driver.NamedValueChecker].
func (c *conn) CheckNamedValue(value *driver.NamedValue) error {
	if c.inner == nil {
		if c.connector.isPgx.Load() {
			return nil // pgx takes every value as it is
		}
		if isPlain(value.Value) {
			return driver.ErrSkip
		}
		if _, err := c.ready(context.WithoutCancel(c.checkout)); err != nil {
			return err
		}
	}
	if checker, ok := c.inner.(driver.NamedValueChecker); ok {
		return checker.CheckNamedValue(value)
	}
	return driver.ErrSkip
}

// isPlain reports a value that no driver converts in a way of its own.
func isPlain(value driver.Value) bool {
	switch value.(type) {
	case int, int32:
		return true
	}
	return driver.IsValue(value)
}

// Close implements [driver.Conn].
func (c *conn) Close() error {
	if c.inner == nil {
		return nil
	}
	c.onlyHits = c.onlyHits || c.unconfirmed // a pgxpool will hand it out again
	return c.inner.Close()
}

// QueryContext implements [driver.QueryerContext].
func (c *conn) QueryContext(ctx context.Context, sql string, args []driver.NamedValue) (driver.Rows, error) {
	return c.query(ctx, &request{sql: sql, args: args})
}

// ExecContext implements [driver.ExecerContext].
func (c *conn) ExecContext(ctx context.Context, sql string, args []driver.NamedValue) (driver.Result, error) {
	return c.exec(ctx, &request{sql: sql, args: args})
}

// PgxConn returns the pgx connection behind the value that [database/sql.Conn.Raw] hands to its
// callback. The cache does not see what is done with it: after CopyFrom or any other write
// has been committed, call [Cache.InvalidateTables].
func PgxConn(ctx context.Context, driverConn any) (*pgx.Conn, error) {
	c, err := unwrap(driverConn)
	if err != nil {
		return nil, err
	}
	if _, err := c.ready(ctx); err != nil {
		return nil, err
	}
	if c.pg == nil {
		return nil, errors.New("querycache: the wrapped driver is not pgx: wrap pgx's stdlib driver to reach a *pgx.Conn")
	}
	change := catalog.AnyChange()
	c.session.Apply(&change, false)
	c.touch()
	c.noteUnseen()
	c.prepared, c.tx.cacheable = nil, false
	return c.pg, nil
}

func unwrap(driverConn any) (*conn, error) {
	for {
		switch c := driverConn.(type) {
		case *conn:
			return c, nil
		case interface{ Raw() driver.Conn }: // otelsql
			driverConn = c.Raw()
		default:
			return nil, errors.New("querycache: the connection is not the cache's: open the pool with Cache.Driver or Cache.Connector")
		}
	}
}
