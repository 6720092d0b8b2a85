package sqlwrap

import (
	"context"
	"database/sql"
	"database/sql/driver"

	"github.com/querycache/querycache/internal/adapter"
)

// A conn wraps one connection. database/sql uses it from one goroutine at a time.
type conn struct {
	interceptor adapter.Interceptor
	// lazy is the cache's connection, which makes the driver's when it is needed.
	lazy adapter.Conn

	// These are used again from one call to the next, so that a hit allocates little.
	query query
	exec  exec
	rows  rows
	// spareNames is a slice of column names that nobody has kept, or nil. See rows.Columns.
	spareNames []string
}

func newWrappedConn(interceptor adapter.Interceptor) *conn {
	c := &conn{interceptor: interceptor, lazy: interceptor.Conn()}
	c.query.conn = c
	c.rows.conn = c
	return c
}

// Unwrap returns the interceptor of the value that [database/sql.Conn.Raw] hands to its callback.
// It returns nil if that is not a connection of this package's, or a known wrapper around one.
func Unwrap(driverConn any) adapter.Interceptor {
	for {
		switch c := driverConn.(type) {
		case *conn:
			return c.interceptor
		case interface{ Raw() driver.Conn }: // This is how otelsql gives what it wraps.
			driverConn = c.Raw()
		default:
			return nil
		}
	}
}

// QueryContext implements [driver.QueryerContext].
func (c *conn) QueryContext(ctx context.Context, sql string, args []driver.NamedValue) (driver.Rows, error) {
	return c.runQuery(ctx, nil, sql, args)
}

// runQuery runs a text or, if s is not nil, a prepared statement.
func (c *conn) runQuery(ctx context.Context, s *stmt, sql string, args []driver.NamedValue) (driver.Rows, error) {
	// The fields are set one by one, since copying a whole struct here shows in the time of a hit.
	q := &c.query
	q.sql, q.args, q.stmt = sql, args, s
	q.ctx = ctx
	err := c.interceptor.Query(ctx, q)
	answer := q.answer
	q.sql, q.args = "", nil
	q.ctx, q.answer = nil, nil
	if err != nil {
		return nil, err
	}
	return answer, nil
}

// ExecContext implements [driver.ExecerContext].
func (c *conn) ExecContext(ctx context.Context, sql string, args []driver.NamedValue) (driver.Result, error) {
	return c.runExec(ctx, nil, sql, args)
}

// runExec is like runQuery.
func (c *conn) runExec(ctx context.Context, s *stmt, sql string, args []driver.NamedValue) (driver.Result, error) {
	c.exec = exec{call: call{sql: sql, args: args, stmt: s}}
	err := c.interceptor.Exec(ctx, &c.exec)
	answer := c.exec.answer
	c.exec = exec{}
	return answer, err
}

// Prepare implements [driver.Conn].
func (c *conn) Prepare(sql string) (driver.Stmt, error) {
	return c.PrepareContext(context.Background(), sql)
}

// PrepareContext implements [driver.ConnPrepareContext].
func (c *conn) PrepareContext(ctx context.Context, sql string) (driver.Stmt, error) {
	s := &stmt{conn: c, sql: sql}
	inputs, err := c.interceptor.Prepare(ctx, &exec{call: call{sql: sql, stmt: s}})
	if err != nil {
		return nil, err
	}
	s.inputs = inputs
	return s, nil
}

// Begin implements [driver.Conn].
func (c *conn) Begin() (driver.Tx, error) { return c.BeginTx(context.Background(), driver.TxOptions{}) }

// BeginTx implements [driver.ConnBeginTx].
func (c *conn) BeginTx(ctx context.Context, options driver.TxOptions) (driver.Tx, error) {
	t := &tx{interceptor: c.interceptor, ctx: ctx}
	begin := func(ctx context.Context) (err error) {
		t.inner, err = beginOn(ctx, c.lazy.Driver(), options)
		return err
	}
	if err := c.interceptor.Begin(ctx, sql.IsolationLevel(options.Isolation), begin); err != nil {
		return nil, err
	}
	return t, nil
}

// Ping implements [driver.Pinger]. It always asks the server.
func (c *conn) Ping(ctx context.Context) error {
	if _, err := c.lazy.Ready(ctx); err != nil {
		return err
	}
	if pinger, ok := c.lazy.Driver().(driver.Pinger); ok {
		return pinger.Ping(ctx)
	}
	return nil
}

// CheckNamedValue implements [driver.NamedValueChecker]. It connects only if it must, to ask the driver.
func (c *conn) CheckNamedValue(value *driver.NamedValue) error {
	inner := c.lazy.Driver()
	if inner == nil {
		if c.lazy.UsesPgx() {
			return nil // pgx takes every value as it is.
		}
		if isPlain(value.Value) {
			return driver.ErrSkip
		}
		// database/sql gives no context here. The driver's hooks still get the values of the checkout's.
		if _, err := c.lazy.Ready(context.Background()); err != nil {
			return err
		}
		inner = c.lazy.Driver()
	}
	if checker, ok := inner.(driver.NamedValueChecker); ok {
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

// ResetSession implements [driver.SessionResetter].
func (c *conn) ResetSession(ctx context.Context) error { return c.lazy.Reset(ctx) }

// IsValid implements [driver.Validator].
func (c *conn) IsValid() bool { return c.lazy.IsValid() }

// Close implements [driver.Conn].
func (c *conn) Close() error { return c.lazy.Close() }
