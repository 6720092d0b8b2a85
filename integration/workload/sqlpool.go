package workload

import (
	"context"
	"database/sql"
	"errors"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/stdlib"

	"github.com/querycache/querycache"
)

// A sqlPool is a [Pool] on database/sql.
type sqlPool struct {
	sqlExecutor
	db *sql.DB
}

// openSQL opens a pool through cache, or a bare one if cache is nil.
func openSQL(config *pgx.ConnConfig, cache *querycache.Cache) Pool {
	connector := stdlib.GetConnector(*config)
	if cache != nil {
		connector = cache.Connector(connector)
	}
	db := sql.OpenDB(connector)
	// By default only two connections are kept, and concurrent clients would spend their time connecting.
	db.SetMaxIdleConns(256)
	return sqlPool{sqlExecutor{db}, db}
}

func (p sqlPool) Transact(ctx context.Context, body func(Executor) error) error {
	tx, err := p.db.BeginTx(ctx, nil)
	if err != nil {
		return err
	}
	if err := body(sqlExecutor{tx}); err != nil {
		return errors.Join(err, tx.Rollback())
	}
	return tx.Commit()
}

func (p sqlPool) Close() error { return p.db.Close() }

// A sqlExecutor is an [Executor] on a sql.DB or a sql.Tx.
type sqlExecutor struct {
	target interface {
		QueryContext(context.Context, string, ...any) (*sql.Rows, error)
		ExecContext(context.Context, string, ...any) (sql.Result, error)
	}
}

func (e sqlExecutor) Exec(ctx context.Context, sql string, args ...any) error {
	_, err := e.target.ExecContext(ctx, sql, args...)
	return err
}

func (e sqlExecutor) Query(ctx context.Context, sql string, args ...any) (Result, error) {
	rows, err := e.target.QueryContext(ctx, sql, args...)
	if err != nil {
		return Result{}, err
	}
	defer rows.Close()
	columns, err := rows.Columns()
	if err != nil {
		return Result{}, err
	}
	result := Result{Columns: columns}
	destinations := make([]any, len(columns))
	for rows.Next() {
		row := make([]any, len(columns))
		for i := range row {
			destinations[i] = &row[i]
		}
		if err := rows.Scan(destinations...); err != nil {
			return Result{}, err
		}
		result.Rows = append(result.Rows, row)
	}
	return result, rows.Err()
}
