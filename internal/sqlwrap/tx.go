package sqlwrap

import (
	"context"
	"database/sql/driver"
	"errors"

	"github.com/querycache/querycache/internal/adapter"
)

// A tx wraps a transaction that was begun by BeginTx. One begun by plain SQL has none, and the
// interceptor treats the two alike.
type tx struct {
	interceptor adapter.Interceptor
	// ctx is that of BeginTx, since Commit and Rollback take none.
	ctx   context.Context
	inner driver.Tx
}

// Commit implements [driver.Tx].
func (t *tx) Commit() error { return t.interceptor.Commit(t.ctx, t.commit, t.rollback) }

// Rollback implements [driver.Tx].
func (t *tx) Rollback() error { return t.interceptor.Rollback(t.ctx, t.rollback) }

func (t *tx) commit(context.Context) error   { return t.inner.Commit() }
func (t *tx) rollback(context.Context) error { return t.inner.Rollback() }

// beginOn begins a transaction on a driver's connection.
func beginOn(ctx context.Context, conn driver.Conn, options driver.TxOptions) (driver.Tx, error) {
	if beginner, ok := conn.(driver.ConnBeginTx); ok {
		return beginner.BeginTx(ctx, options)
	}
	if options != (driver.TxOptions{}) {
		return nil, errors.New("querycache: the wrapped driver takes no transaction options: begin without them")
	}
	return conn.Begin() //nolint:staticcheck // The driver has nothing newer.
}
