package querycache

import (
	"context"
	"database/sql/driver"
)

// A stmt is a prepared statement. It is prepared again if its connection is replaced.
type stmt struct {
	conn   *conn
	sql    string
	inputs int

	inner      driver.Stmt
	generation int // of the connection that inner belongs to
	// note is the connection's note on the text, whose hash is given.
	note *preparation
	hash uint64
}

// Prepare implements [driver.Conn].
func (c *conn) Prepare(sql string) (driver.Stmt, error) {
	return c.PrepareContext(context.Background(), sql)
}

// PrepareContext implements [driver.ConnPrepareContext]. A query that the server is known to
// accept is not prepared on a connection that has not been made yet.
func (c *conn) PrepareContext(ctx context.Context, sql string) (driver.Stmt, error) {
	s := &stmt{conn: c, sql: sql}
	snapshot := c.connector.catalog.Current()
	if c.inner == nil && c.connector.startingSession(snapshot) != nil {
		if known := c.cache.statement(sql).accepted.Load(); known != nil && known.snapshot == snapshot.ID {
			s.inputs = known.inputs
			return s, nil
		}
	}
	if _, err := c.ready(ctx); err != nil {
		return nil, err
	}
	r := request{sql: sql}
	if !c.cache.closed.Load() {
		if err := c.analyze(ctx, &r); err != nil {
			return nil, err
		}
	}
	if err := s.prepare(ctx, &r); err != nil {
		return nil, err
	}
	s.inputs = s.inner.NumInput()
	if r.catalog != nil && r.plan.passive && !c.touched && !c.inTransaction() {
		r.statement.accepted.Store(&acceptance{r.catalog.ID, s.inputs})
	}
	return s, nil
}

// An acceptance says that a new session prepared a statement under some catalog.
type acceptance struct {
	snapshot uint64
	inputs   int
}

func (s *stmt) live() bool { return s.inner != nil && s.generation == s.conn.generation }

func (s *stmt) prepare(ctx context.Context, r *request) (err error) {
	if s.live() {
		return nil
	}
	var inner driver.Stmt
	if preparer, ok := s.conn.inner.(driver.ConnPrepareContext); ok {
		inner, err = preparer.PrepareContext(ctx, s.sql)
	} else {
		inner, err = s.conn.inner.Prepare(s.sql)
	}
	if err != nil {
		return err
	}
	s.inner, s.generation = inner, s.conn.generation
	s.note = s.conn.noteSending(r, true)
	if s.note != nil {
		s.hash = r.textHash()
		s.note.stmts++
	}
	return nil
}

// Close implements [driver.Stmt].
func (s *stmt) Close() error {
	if !s.live() {
		return nil
	}
	err := s.inner.Close()
	if s.note != nil && err == nil {
		s.note.stmts--
		s.conn.kept.release(s.hash, s.note)
	}
	return err
}

// NumInput implements [driver.Stmt].
func (s *stmt) NumInput() int { return s.inputs }

// CheckNamedValue implements [driver.NamedValueChecker].
func (s *stmt) CheckNamedValue(value *driver.NamedValue) error {
	if checker, ok := s.inner.(driver.NamedValueChecker); ok && s.live() {
		return checker.CheckNamedValue(value)
	}
	return s.conn.CheckNamedValue(value)
}

// QueryContext implements [driver.StmtQueryContext].
func (s *stmt) QueryContext(ctx context.Context, args []driver.NamedValue) (driver.Rows, error) {
	return s.conn.query(ctx, &request{sql: s.sql, args: args, stmt: s})
}

// ExecContext implements [driver.StmtExecContext].
func (s *stmt) ExecContext(ctx context.Context, args []driver.NamedValue) (driver.Result, error) {
	return s.conn.exec(ctx, &request{sql: s.sql, args: args, stmt: s})
}

// Query implements [driver.Stmt].
func (s *stmt) Query(args []driver.Value) (driver.Rows, error) {
	return s.QueryContext(context.Background(), namedValues(args))
}

// Exec implements [driver.Stmt].
func (s *stmt) Exec(args []driver.Value) (driver.Result, error) {
	return s.ExecContext(context.Background(), namedValues(args))
}

func (s *stmt) sendQuery(ctx context.Context, r *request) (driver.Rows, error) {
	if err := s.prepare(ctx, r); err != nil {
		return nil, err
	}
	if queryer, ok := s.inner.(driver.StmtQueryContext); ok {
		return queryer.QueryContext(ctx, r.args)
	}
	return s.inner.Query(plainValues(r.args)) //nolint:staticcheck // the driver has nothing newer
}

func (s *stmt) sendExec(ctx context.Context, r *request) (driver.Result, error) {
	if err := s.prepare(ctx, r); err != nil {
		return nil, err
	}
	if execer, ok := s.inner.(driver.StmtExecContext); ok {
		return execer.ExecContext(ctx, r.args)
	}
	return s.inner.Exec(plainValues(r.args)) //nolint:staticcheck // lib/pq's COPY has nothing newer
}

func namedValues[V driver.Value](values []V) []driver.NamedValue {
	named := make([]driver.NamedValue, len(values))
	for i, value := range values {
		named[i] = driver.NamedValue{Ordinal: i + 1, Value: value}
	}
	return named
}

func plainValues(named []driver.NamedValue) []driver.Value {
	values := make([]driver.Value, len(named))
	for i := range named {
		values[i] = named[i].Value
	}
	return values
}
