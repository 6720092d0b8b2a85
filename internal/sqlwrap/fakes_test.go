package sqlwrap

import (
	"context"
	"database/sql"
	"database/sql/driver"
	"errors"
	"fmt"
	"io"
	"reflect"
	"slices"
	"testing"

	"github.com/querycache/querycache/internal/adapter"
	"github.com/querycache/querycache/internal/result"
)

// A server is behind the fake drivers. It logs their calls, and fails the one that is named failing.
type server struct {
	log     []string
	failing string
}

var errServer = errors.New("the server failed")

func (s *server) call(name string, args ...any) error {
	s.log = append(s.log, fmt.Sprint(name, args))
	if name == s.failing {
		return errServer
	}
	return nil
}

// An oldConn has none of the optional interfaces, and nor have its statements and rows.
type oldConn struct{ *server }

func (c oldConn) Prepare(sql string) (driver.Stmt, error) { return oldStmt(c), c.call("Prepare", sql) }
func (c oldConn) Begin() (driver.Tx, error)               { return fakeTx(c), c.call("Begin") }
func (c oldConn) Close() error                            { return c.call("Close") }

type oldStmt struct{ *server }

func (s oldStmt) NumInput() int { return 1 }
func (s oldStmt) Close() error  { return s.call("Stmt.Close") }

func (s oldStmt) Exec(args []driver.Value) (driver.Result, error) {
	return driver.RowsAffected(7), s.call("Stmt.Exec", args)
}

func (s oldStmt) Query(args []driver.Value) (driver.Rows, error) {
	return &oldRows{value: args[0]}, s.call("Stmt.Query", args)
}

// oldRows have one value, which is the query's argument.
type oldRows struct{ value driver.Value }

func (*oldRows) Columns() []string { return []string{"v"} }
func (*oldRows) Close() error      { return nil }

func (r *oldRows) Next(dest []driver.Value) error {
	if r.value == nil {
		return io.EOF
	}
	dest[0], r.value = r.value, nil
	return nil
}

type fakeTx struct{ *server }

func (t fakeTx) Commit() error   { return t.call("Commit") }
func (t fakeTx) Rollback() error { return t.call("Rollback") }

// A newConn has the optional interfaces, and so have its statements and rows.
type newConn struct{ oldConn }

func (c newConn) Ping(context.Context) error { return c.call("Ping") }

func (c newConn) CheckNamedValue(v *driver.NamedValue) error { return c.call("Check", v.Value) }

func (c newConn) PrepareContext(_ context.Context, sql string) (driver.Stmt, error) {
	return newStmt{oldStmt(c.oldConn)}, c.call("PrepareContext", sql)
}

func (c newConn) BeginTx(_ context.Context, options driver.TxOptions) (driver.Tx, error) {
	return fakeTx(c.oldConn), c.call("BeginTx", options)
}

func (c newConn) ExecContext(_ context.Context, sql string, args []driver.NamedValue) (driver.Result, error) {
	return driver.RowsAffected(7), c.call("ExecContext", sql, args)
}

func (c newConn) QueryContext(_ context.Context, sql string, args []driver.NamedValue) (driver.Rows, error) {
	return &newRows{oldRows{args[0].Value}}, c.call("QueryContext", sql, args)
}

type newStmt struct{ oldStmt }

func (s newStmt) CheckNamedValue(v *driver.NamedValue) error { return s.call("Stmt.Check", v.Value) }

func (s newStmt) ExecContext(_ context.Context, args []driver.NamedValue) (driver.Result, error) {
	return driver.RowsAffected(7), s.call("Stmt.ExecContext", args)
}

func (s newStmt) QueryContext(_ context.Context, args []driver.NamedValue) (driver.Rows, error) {
	return &newRows{oldRows{args[0].Value}}, s.call("Stmt.QueryContext", args)
}

type newRows struct{ oldRows }

func (*newRows) ColumnTypeScanType(int) reflect.Type               { return reflect.TypeFor[string]() }
func (*newRows) ColumnTypeDatabaseTypeName(int) string             { return "TEXT" }
func (*newRows) ColumnTypeLength(int) (int64, bool)                { return 9, true }
func (*newRows) ColumnTypePrecisionScale(int) (int64, int64, bool) { return 5, 2, true }
func (*newRows) ColumnTypeNullable(int) (bool, bool)               { return false, true }

// A fakeDriver gives the same connection every time.
type fakeDriver struct{ conn driver.Conn }

func (d fakeDriver) Open(string) (driver.Conn, error) { return d.conn, nil }

// A fakeCache is a Pool with one connection, that Conn, and its Interceptor. It connects when it has
// to, and reads ahead of every query.
type fakeCache struct {
	inner      driver.Conn
	connected  bool
	generation int
	usesPgx    bool
	// refusal is what Commit returns after it has rolled back, as in strict mode.
	refusal error
}

type fakePool struct{ *fakeCache }

func (p fakePool) NewConn(context.Context) (adapter.Interceptor, error) { return p.fakeCache, nil }
func (p fakePool) Close()                                               {}

func (c *fakeCache) Conn() adapter.Conn          { return c }
func (c *fakeCache) Generation() int             { return c.generation }
func (c *fakeCache) UsesPgx() bool               { return c.usesPgx }
func (c *fakeCache) Reset(context.Context) error { return nil }
func (c *fakeCache) IsValid() bool               { return true }
func (c *fakeCache) Close() error                { return c.inner.Close() }

func (c *fakeCache) Ready(context.Context) (bool, error) {
	c.connected = true
	return false, nil
}

func (c *fakeCache) Driver() driver.Conn {
	if !c.connected {
		return nil
	}
	return c.inner
}

func (c *fakeCache) Prepare(ctx context.Context, call adapter.Call) (int, error) {
	return call.Stmt().Prepare(ctx, c.inner)
}

func (c *fakeCache) Exec(ctx context.Context, call adapter.Call) error {
	if call.Stmt() != nil && !call.Stmt().IsPrepared() {
		if _, err := c.Prepare(ctx, call); err != nil {
			return err
		}
	}
	return call.Send(ctx, c.inner)
}

func (c *fakeCache) Query(ctx context.Context, query adapter.Query) error {
	if err := c.Exec(ctx, query); err != nil {
		return err
	}
	query.ReadAhead(result.ReadAhead{Limit: 1 << 20, Memo: &result.Memo{}})
	return nil
}

func (c *fakeCache) Begin(ctx context.Context, _ sql.IsolationLevel, begin adapter.Send) error {
	return begin(ctx)
}

func (c *fakeCache) Commit(ctx context.Context, commit, rollback adapter.Send) error {
	if c.refusal != nil {
		_ = rollback(ctx) // The refusal is the error that matters.
		return c.refusal
	}
	return commit(ctx)
}

func (c *fakeCache) Rollback(ctx context.Context, rollback adapter.Send) error { return rollback(ctx) }

// open opens a pool on the wrapper. It has room for one connection, as the cache has.
func (c *fakeCache) open(t *testing.T) *sql.DB {
	t.Helper()
	wrapped := NewDriver(fakeDriver{c.inner}, func(driver.Connector) adapter.Pool { return fakePool{c} })
	connector, err := wrapped.OpenConnector("")
	must(t, err)
	db := sql.OpenDB(connector)
	db.SetMaxOpenConns(1)
	t.Cleanup(func() { db.Close() })
	return db
}

// newWrapped returns the wrapper around a newConn, for tests that play database/sql themselves.
func newWrapped() (*conn, *fakeCache, *server) {
	s := &server{}
	cache := &fakeCache{inner: newConn{oldConn{s}}, connected: true}
	return newWrappedConn(cache), cache, s
}

func (s *server) wantLog(t *testing.T, want ...string) {
	t.Helper()
	if !slices.Equal(s.log, want) {
		t.Errorf("the driver got %q, want %q", s.log, want)
	}
}

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}
