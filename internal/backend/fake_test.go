package backend

import (
	"context"
	"database/sql/driver"
	"io"
	"sync/atomic"

	"github.com/jackc/pgx/v5"
)

// A fakeConn is a connection of an unknown driver. It answers every query with rows, and then with
// rowsErr if that is set.
type fakeConn struct {
	driver.Conn
	rows              [][]driver.Value
	queryErr, rowsErr error

	openRows int
	closes   atomic.Int32
}

func (c *fakeConn) QueryContext(context.Context, string, []driver.NamedValue) (driver.Rows, error) {
	if c.queryErr != nil {
		return nil, c.queryErr
	}
	c.openRows++
	return &fakeRows{conn: c, left: c.rows}, nil
}

func (c *fakeConn) Close() error {
	c.closes.Add(1)
	return nil
}

type fakeRows struct {
	conn *fakeConn
	left [][]driver.Value
}

func (r *fakeRows) Columns() []string {
	if len(r.conn.rows) == 0 {
		return nil
	}
	return make([]string, len(r.conn.rows[0]))
}

func (r *fakeRows) Next(values []driver.Value) error {
	if len(r.left) > 0 {
		copy(values, r.left[0])
		r.left = r.left[1:]
		return nil
	}
	if r.conn.rowsErr != nil {
		return r.conn.rowsErr
	}
	return io.EOF
}

func (r *fakeRows) Close() error {
	r.conn.openRows--
	return nil
}

// A validatingConn says whether it is still usable, as lib/pq's does.
type validatingConn struct {
	driver.Conn
	valid bool
}

func (c validatingConn) IsValid() bool { return c.valid }

// A pgxLookalike is taken for pgx's connection. Nothing can be sent on it.
type pgxLookalike struct{ fakeConn }

func (*pgxLookalike) Conn() *pgx.Conn { return new(pgx.Conn) }

// A connectorFunc is a connector that ignores its context, as lib/pq's does on a silent socket.
type connectorFunc func() (driver.Conn, error)

func (f connectorFunc) Connect(context.Context) (driver.Conn, error) { return f() }
func (connectorFunc) Driver() driver.Driver                          { return nil }
