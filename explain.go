package querycache

import (
	"context"
	"database/sql"
	"errors"
)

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
}

// Explain tells what the cache would do with a statement in the session of conn, which must come
// from a wrapped pool. The statement is not run. Unless ctx is marked [NotCacheable], the answer
// is for a query that is marked [Cacheable]. The arguments are optional.
func Explain(ctx context.Context, conn *sql.Conn, query string, args ...any) (Explanation, error) {
	if marksOf(ctx).marking == unmarked {
		ctx = Cacheable(ctx)
	}
	var explanation Explanation
	err := conn.Raw(func(driverConn any) error {
		c, err := unwrap(driverConn)
		if err != nil {
			return err
		}
		for {
			explanation, err = c.explain(ctx, &request{sql: query, args: namedValues(args)})
			if !errors.Is(err, errRenewed) {
				return err
			}
		}
	})
	return explanation, err
}

func (c *conn) explain(ctx context.Context, r *request) (Explanation, error) {
	if err := c.vet(ctx); err != nil {
		return Explanation{}, err
	}
	if _, err := c.connector.catalog.Await(ctx); err != nil { // a statement would not wait so long
		return Explanation{}, err
	}
	if err := c.analyze(ctx, r); err != nil {
		return Explanation{}, err
	}
	if r.noCatalog != nil {
		return Explanation{}, r.noCatalog
	}
	reason, err := c.admit(ctx, r, new(read))
	return Explanation{
		Cacheable: reason == "" && err == nil, Reason: reason,
		Reads: tableNames(r.plan.Reads), Invalidates: tableNames(r.plan.Writes), InvalidatesAll: r.plan.Everything != "",
	}, err
}
