package sqlwrap

import (
	"context"
	"database/sql/driver"

	"github.com/querycache/querycache/internal/adapter"
	"github.com/querycache/querycache/internal/result"
	"github.com/querycache/querycache/internal/rowset"
)

// A call is what a query and an exec have in common.
type call struct {
	sql  string
	args []driver.NamedValue
	// stmt is nil unless the program has prepared the statement.
	stmt *stmt
}

// Text implements [adapter.Call].
func (c *call) Text() (sql string, args []driver.NamedValue) { return c.sql, c.args }

// Stmt implements [adapter.Call].
func (c *call) Stmt() adapter.Stmt {
	if c.stmt == nil {
		return nil
	}
	return c.stmt
}

// An exec is a call of ExecContext.
type exec struct {
	call
	answer driver.Result
}

var _ adapter.Call = (*exec)(nil)

// Send implements [adapter.Call].
func (e *exec) Send(ctx context.Context, conn driver.Conn) (err error) {
	if e.stmt != nil {
		e.answer, err = e.stmt.sendExec(ctx, e.args)
		return err
	}
	execer, ok := conn.(driver.ExecerContext)
	if !ok {
		return driver.ErrSkip // database/sql prepares the statement instead.
	}
	e.answer, err = execer.ExecContext(ctx, e.sql, e.args)
	return err
}

// ChangedNoRows implements [adapter.Call].
func (e *exec) ChangedNoRows() bool {
	if e.answer == nil {
		return false
	}
	count, err := e.answer.RowsAffected()
	return err == nil && count == 0
}

// A query is a call of QueryContext.
type query struct {
	call
	// conn and ctx are the program's. They are nil in a query that runs in the background.
	conn   *conn
	ctx    context.Context
	answer driver.Rows
}

// NewQuery returns a query that belongs to no connection.
func NewQuery(sql string, args []driver.NamedValue) adapter.Query {
	return &query{call: call{sql: sql, args: args}}
}

// New implements [adapter.Query].
func (*query) New(sql string, args []driver.NamedValue) adapter.Query { return NewQuery(sql, args) }

// Send implements [adapter.Call].
func (q *query) Send(ctx context.Context, conn driver.Conn) (err error) {
	if q.stmt != nil {
		q.answer, err = q.stmt.sendQuery(ctx, q.args)
		return err
	}
	queryer, ok := conn.(driver.QueryerContext)
	if !ok {
		return driver.ErrSkip // database/sql prepares the statement instead.
	}
	q.answer, err = queryer.QueryContext(ctx, q.sql, q.args)
	return err
}

// ChangedNoRows implements [adapter.Call]. A driver's rows have no count.
func (*query) ChangedNoRows() bool { return false }

// ReadAhead implements [adapter.Query].
func (q *query) ReadAhead(how result.ReadAhead) result.Stream {
	r := q.newRows()
	r.stream.ReadAhead(q.answer, how)
	q.answer = r
	return &r.stream
}

// Replay implements [adapter.Query].
func (q *query) Replay(cached result.Rows) {
	set, _ := cached.(*rowset.Set) // They came from ReadAhead or Decode.
	r := q.newRows()
	r.stream.Replay(set)
	q.answer = r
}

// Decode implements [adapter.Query].
func (*query) Decode(b []byte, limit int) (result.Rows, error) { return rowset.Decode(b, limit) }

// newRows returns rows whose stream has yet to be started. They are the connection's own, unless the
// program still has those open.
func (q *query) newRows() *rows {
	if q.conn == nil || q.conn.rows.stream.Set() != nil {
		return &rows{conn: q.conn, ctx: q.ctx}
	}
	r := &q.conn.rows
	r.ctx = q.ctx
	return r
}
