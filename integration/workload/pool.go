package workload

import "context"

// An Executor runs statements.
type Executor interface {
	// Query returns all the rows of a statement.
	Query(ctx context.Context, sql string, args ...any) (Result, error)
	Exec(ctx context.Context, sql string, args ...any) error
}

// A Pool is all that a page needs of a database API. It is safe for concurrent use.
type Pool interface {
	Executor
	// Transact runs body in a transaction. It commits if body returns nil, and otherwise rolls back.
	Transact(ctx context.Context, body func(Executor) error) error
	Close() error
}

// A Result is the answer to a query. A column that a page uses as an array must hold int64 or
// string values, which is how database/sql gives integers, text and uuids.
type Result struct {
	Columns []string
	Rows    [][]any
}
