package request

import (
	"context"
	"database/sql/driver"
	"errors"

	"github.com/querycache/querycache/internal/adapter"
	"github.com/querycache/querycache/internal/dbtest"
	"github.com/querycache/querycache/internal/result"
	"github.com/querycache/querycache/providers"
)

// An execCall is a call of ExecContext without arguments, or one that prepares stmt.
type execCall struct {
	sql    string
	stmt   adapter.Stmt
	answer driver.Result
}

func (c *execCall) Text() (string, []driver.NamedValue) { return c.sql, nil }
func (c *execCall) Stmt() adapter.Stmt                  { return c.stmt }

func (c *execCall) Send(ctx context.Context, conn driver.Conn) (err error) {
	c.answer, err = conn.(driver.ExecerContext).ExecContext(ctx, c.sql, nil)
	return err
}

func (c *execCall) ChangedNoRows() bool {
	count, err := c.answer.RowsAffected()
	return err == nil && count == 0
}

// A patientQuery reads ahead all that fits, so that a test does not depend on how soon its rows come.
type patientQuery struct {
	adapter.Query
	stream result.Stream
}

func (q *patientQuery) ReadAhead(how result.ReadAhead) result.Stream {
	how.Pace = result.WholeResult
	q.stream = q.Query.ReadAhead(how)
	return q.stream
}

// A panickingQuery stands for a driver or a tracer that panics.
type panickingQuery struct{ adapter.Query }

func (panickingQuery) Send(context.Context, driver.Conn) error { panic("bug") }

// A fakeStmt has one parameter, and prepares nothing on the server.
type fakeStmt struct {
	prepared bool
	// close is what the cache wants called when the statement is closed.
	close func()
}

func (s *fakeStmt) IsPrepared() bool      { return s.prepared }
func (s *fakeStmt) OnClose(closed func()) { s.close = closed }

func (s *fakeStmt) Prepare(context.Context, driver.Conn) (int, error) {
	s.prepared = true
	return 1, nil
}

// A faultyConnector is that of an unknown driver, which leads to the real server. While err is set it
// fails each query, and so each of the cache's lookups. Statements without rows still work.
type faultyConnector struct{ err error }

func (*faultyConnector) Driver() driver.Driver { return nil }

func (f *faultyConnector) Connect(ctx context.Context) (driver.Conn, error) {
	conn, err := dbtest.Connector().Connect(ctx)
	if err != nil {
		return nil, err
	}
	return faultyConn{Conn: dbtest.Hide(conn.(dbtest.Conn)), connector: f}, nil
}

type faultyConn struct {
	dbtest.Conn
	connector *faultyConnector
}

func (c faultyConn) QueryContext(ctx context.Context, sql string, args []driver.NamedValue) (driver.Rows, error) {
	if c.connector.err != nil {
		return nil, c.connector.err
	}
	return c.Conn.QueryContext(ctx, sql, args)
}

// A downStore is a shared tier that cannot be reached.
type downStore struct{ providers.Shared }

func (downStore) Sync(context.Context, providers.SyncRequest) (providers.SyncReply, error) {
	return providers.SyncReply{}, errors.Join(errors.New("the store is down"), driver.ErrBadConn)
}
