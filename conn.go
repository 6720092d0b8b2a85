package querycache

import (
	"context"
	"crypto/sha256"
	"database/sql/driver"
	"errors"

	"github.com/jackc/pgx/v5"

	"github.com/querycache/querycache/internal/analysis"
	"github.com/querycache/querycache/internal/backend"
	"github.com/querycache/querycache/internal/session"
)

// A conn wraps one connection. database/sql uses it from one goroutine at a time.
//
// It puts off connecting, and resetting the session, until a statement needs the server.
// So a hit makes no round trip, and works while the server is away.
type conn struct {
	cache     *Cache
	connector *connector

	inner driver.Conn // nil until it is needed
	pg    *pgx.Conn   // under inner, if in reach
	own   bool        // it is for background loads
	// checkout is the context of the Connect or ResetSession that has been put off, or nil.
	checkout context.Context
	// generation counts the inner connections so far.
	generation int

	session  session.Tracker
	snapshot uint64 // the catalog under which the session was learned
	// touched reports that the session may differ from the one that the connection started in.
	touched  bool
	keyBase  [sha256.Size]byte
	sent     sentTexts
	prepared map[string]*analysis.Statement // by SQL's PREPARE
	tx       transaction

	// These are reused from one query to the next, so that a hit allocates little.
	read       read
	spareNames []string
	rows       rows
	recent     [16]*statement // by length
}

// ready makes the connection fit to use. It reports whether that took a new session.
func (c *conn) ready(ctx context.Context) (renewed bool, err error) {
	if c.checkout == nil && c.inner != nil {
		return false, nil
	}
	if err := ctx.Err(); err != nil {
		return false, err
	}
	if c.checkout != nil {
		ctx = checkoutContext{ctx, c.checkout}
	}
	if resetter, ok := c.inner.(driver.SessionResetter); ok && errors.Is(resetter.ResetSession(ctx), driver.ErrBadConn) {
		// database/sql would have taken another connection. It is too late to ask it for one.
		backend.Close(c.inner)
		c.inner, c.pg = nil, nil
		c.startOver()
	}
	if renewed = c.inner == nil; renewed {
		inner, err := c.connector.source(c.own).Connect(ctx)
		if err != nil {
			return false, err
		}
		c.inner, c.pg = inner, backend.Pgx(inner)
		c.startOver()
		c.connector.connected(c.pg)
	}
	c.checkout = nil
	return renewed, nil
}

func (c *conn) startOver() {
	c.generation++
	c.session, c.touched, c.sent, c.prepared, c.tx = session.Tracker{}, false, sentTexts{}, nil, transaction{}
}

// touch notes that the session may have been changed for good.
func (c *conn) touch() {
	if c.touched = true; c.connector.pooled {
		c.connector.differ.Store(true) // it will come back as a new connection
	}
}

// A checkoutContext gives the driver's hooks the values that they would have had at checkout,
// under the deadline of the statement that waits for them.
type checkoutContext struct {
	context.Context
	checkout context.Context
}

func (c checkoutContext) Value(key any) any {
	if value := context.WithoutCancel(c.checkout).Value(key); value != nil {
		return value
	}
	return c.Context.Value(key)
}

// ResetSession implements [driver.SessionResetter].
func (c *conn) ResetSession(ctx context.Context) error {
	if c.inner != nil && (c.pg != nil && c.pg.IsClosed() || c.inTransaction()) {
		return driver.ErrBadConn
	}
	if c.checkout = ctx; c.inner == nil && !c.connector.lazy(ctx) {
		c.session.Forget()
	}
	c.session.Checkout()
	return nil
}

// IsValid implements [driver.Validator].
func (c *conn) IsValid() bool {
	if validator, ok := c.inner.(driver.Validator); ok {
		return validator.IsValid()
	}
	return c.pg == nil || !c.pg.IsClosed()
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
	change := session.Anything()
	c.session.Apply(&change, false)
	c.touch()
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
