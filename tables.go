package querycache

import (
	"context"
	"database/sql"
	"errors"

	"github.com/querycache/querycache/internal/backend"
	"github.com/querycache/querycache/internal/option"
	"github.com/querycache/querycache/internal/plan"
	"github.com/querycache/querycache/internal/request"
	"github.com/querycache/querycache/internal/sqlwrap"
)

// This file tells users what a statement reads and writes. Package plan works that out.

// An Explanation says what the cache would do with a statement.
type Explanation struct {
	// Cacheable reports that its result would be cached.
	Cacheable bool
	// Reason says why it would not be. It is for people, and its wording may change.
	Reason string
	// Reads are the tables that it reads, through views and functions too.
	Reads []string
	// Invalidates are the tables that it writes, through triggers and cascades too.
	Invalidates []string
	// InvalidatesAll reports that the cache cannot tell what it writes. Reason says why.
	InvalidatesAll bool
	// DependsOn says which columns and rows of Reads its result depends on, and Changes which of
	// Invalidates it may change, in a line for each use of a table. They are for people, and their
	// wording may change. They name parameters, and never show arguments.
	DependsOn, Changes []string
}

// Explain tells what the cache would do with a statement in the session of conn, which must come
// from a wrapped pool. The statement is not run. Unless ctx is marked [NotCacheable], the answer
// is for a query that is marked [Cacheable]. The arguments are optional.
func Explain(ctx context.Context, conn *sql.Conn, query string, args ...any) (Explanation, error) {
	if callerOf(ctx).marking == option.Unmarked {
		ctx = Cacheable(ctx)
	}
	var explanation Explanation
	err := conn.Raw(func(driverConn any) error {
		i, err := interceptorOf(driverConn)
		if err != nil {
			return err
		}
		i.request.StartQuery(sqlwrap.NewQuery(query, backend.NamedValues(args)))
		defer i.request.Finish()
		for {
			explanation, err = explain(ctx, i)
			if !errors.Is(err, request.ErrReplan) {
				return err
			}
		}
	})
	return explanation, err
}

// explain takes the interceptor's request as far along the read path as its key.
func explain(ctx context.Context, i *interceptor) (Explanation, error) {
	if err := i.conn.Pool.CheckLookups(ctx, i.conn); err != nil {
		return Explanation{}, err
	}
	// A statement would wait only briefly for the catalog, and then be planned by a guess.
	if _, err := i.conn.Pool.Catalog.Await(ctx); err != nil {
		return Explanation{}, err
	}
	if err := i.request.Resolve(ctx); err != nil {
		return Explanation{}, err
	}
	if err := i.request.SnapshotErr(); err != nil {
		return Explanation{}, err
	}
	reason, err := i.keyIfCacheable(ctx)
	p := i.request.Plan
	explanation := Explanation{
		Cacheable:      reason == "" && err == nil,
		Reason:         reason,
		Reads:          plan.TableNames(p.Reads),
		Invalidates:    plan.TableNames(p.Writes),
		InvalidatesAll: p.Everything != "",
	}
	text, perTable := &i.request.Statement.Text, i.request.PerTable()
	if i.read.Uncacheable() == "" {
		explanation.DependsOn = p.DescribeReads(text, perTable)
	}
	if !explanation.InvalidatesAll {
		explanation.Changes = p.DescribeWrites(text, perTable)
	}
	return explanation, err
}
