package sqlwrap

import (
	"context"
	"database/sql/driver"
	"errors"

	"github.com/querycache/querycache/internal/adapter"
	"github.com/querycache/querycache/internal/backend"
)

// A stmt is a statement that the program has prepared. It may not be prepared on the server yet, and
// is prepared again if its connection is replaced.
type stmt struct {
	conn   *conn
	sql    string
	inputs int

	// inner is the driver's statement, or nil. It belongs to the connection of this generation.
	inner      driver.Stmt
	generation int
	// onClose may be nil.
	onClose func()
}

var _ adapter.Stmt = (*stmt)(nil)

// IsPrepared implements [adapter.Stmt].
func (s *stmt) IsPrepared() bool { return s.inner != nil && s.generation == s.conn.lazy.Generation() }

// Prepare implements [adapter.Stmt].
func (s *stmt) Prepare(ctx context.Context, conn driver.Conn) (inputs int, err error) {
	var inner driver.Stmt
	if preparer, ok := conn.(driver.ConnPrepareContext); ok {
		inner, err = preparer.PrepareContext(ctx, s.sql)
	} else {
		inner, err = conn.Prepare(s.sql)
	}
	if err != nil {
		return 0, err
	}
	s.inner = inner
	s.generation = s.conn.lazy.Generation()
	s.onClose = nil
	return inner.NumInput(), nil
}

// OnClose implements [adapter.Stmt].
func (s *stmt) OnClose(closed func()) { s.onClose = closed }

// Close implements [driver.Stmt].
func (s *stmt) Close() error {
	if !s.IsPrepared() {
		return nil
	}
	if err := s.inner.Close(); err != nil {
		return err
	}
	if s.onClose != nil {
		s.onClose()
	}
	return nil
}

// NumInput implements [driver.Stmt].
func (s *stmt) NumInput() int { return s.inputs }

// CheckNamedValue implements [driver.NamedValueChecker].
func (s *stmt) CheckNamedValue(value *driver.NamedValue) error {
	if checker, ok := s.inner.(driver.NamedValueChecker); ok && s.IsPrepared() {
		return checker.CheckNamedValue(value)
	}
	return s.conn.CheckNamedValue(value)
}

// QueryContext implements [driver.StmtQueryContext].
func (s *stmt) QueryContext(ctx context.Context, args []driver.NamedValue) (driver.Rows, error) {
	return s.conn.runQuery(ctx, s, s.sql, args)
}

// ExecContext implements [driver.StmtExecContext].
func (s *stmt) ExecContext(ctx context.Context, args []driver.NamedValue) (driver.Result, error) {
	return s.conn.runExec(ctx, s, s.sql, args)
}

// Query implements [driver.Stmt].
func (s *stmt) Query(args []driver.Value) (driver.Rows, error) {
	return s.QueryContext(context.Background(), backend.NamedValues(args))
}

// Exec implements [driver.Stmt].
func (s *stmt) Exec(args []driver.Value) (driver.Result, error) {
	return s.ExecContext(context.Background(), backend.NamedValues(args))
}

// sendQuery runs the driver's statement, which must be prepared.
func (s *stmt) sendQuery(ctx context.Context, args []driver.NamedValue) (driver.Rows, error) {
	if queryer, ok := s.inner.(driver.StmtQueryContext); ok {
		return queryer.QueryContext(ctx, args)
	}
	values, err := plainValues(args)
	if err != nil {
		return nil, err
	}
	return s.inner.Query(values) //nolint:staticcheck // The driver has nothing newer.
}

// sendExec is like sendQuery.
func (s *stmt) sendExec(ctx context.Context, args []driver.NamedValue) (driver.Result, error) {
	if execer, ok := s.inner.(driver.StmtExecContext); ok {
		return execer.ExecContext(ctx, args)
	}
	values, err := plainValues(args)
	if err != nil {
		return nil, err
	}
	return s.inner.Exec(values) //nolint:staticcheck // lib/pq's COPY has nothing newer.
}

// plainValues returns the arguments for a statement that cannot take their names.
func plainValues(named []driver.NamedValue) ([]driver.Value, error) {
	values := make([]driver.Value, len(named))
	for i := range named {
		if named[i].Name != "" {
			return nil, errors.New("querycache: the wrapped driver takes no named arguments: give them by position")
		}
		values[i] = named[i].Value
	}
	return values, nil
}
