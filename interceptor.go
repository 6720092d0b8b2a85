package querycache

import (
	"context"
	"database/sql"
	"errors"

	"github.com/querycache/querycache/internal/adapter"
	"github.com/querycache/querycache/internal/event"
	"github.com/querycache/querycache/internal/option"
	"github.com/querycache/querycache/internal/plan"
	"github.com/querycache/querycache/internal/pool"
	"github.com/querycache/querycache/internal/request"
)

// This file is a statement's whole way. docs/architecture.md follows one read and one write along it.
//
//	a read:   resolve ─▶ policy ─▶ key ─▶ Tiers.Get ─▶ a hit, a load that is stored, or a bypass
//	a write:  resolve ─▶ make pending ─▶ send ─▶ invalidate
//
// Inside a transaction, writes are only gathered. They are made pending and invalidated around its commit.

// An interceptor takes each statement of one connection from its arrival to its answer.
// It implements [adapter.Interceptor], and is used by one goroutine at a time.
type interceptor struct {
	cache *Cache
	conn  *pool.Conn
	// request and read are used again for every statement.
	request *request.Request
	read    *request.Read
}

func newInterceptor(c *Cache, conn *pool.Conn) *interceptor {
	r := request.New(&c.env, conn)
	return &interceptor{cache: c, conn: conn, request: r, read: request.NewRead(r)}
}

// Query runs a statement that returns rows.
func (i *interceptor) Query(ctx context.Context, query adapter.Query) error {
	i.request.StartQuery(query)
	i.read.Start(query)
	defer i.read.Finish()
	defer i.request.Finish()
	// This goes round again only if the statement has to be planned again. That happens when a
	// connection that was put off is made, and gives a different session than was planned for.
	for !i.cache.workers.Closed() {
		// Find out what the statement reads and writes.
		if err := i.request.Resolve(ctx); err != nil {
			return err
		}
		var err error
		if i.request.Plan.ReadOnly {
			err = i.readRows(ctx, query)
		} else {
			err = i.writeRows(ctx, query)
		}
		if !errors.Is(err, request.ErrReplan) {
			return err
		}
	}
	return request.PassThrough(ctx, i.conn, query)
}

// readRows is the read path: the policy, the key, the tiers.
func (i *interceptor) readRows(ctx context.Context, query adapter.Query) error {
	reason, err := i.keyIfCacheable(ctx)
	if err != nil {
		return err
	}
	if reason != "" {
		return i.bypass(ctx, reason)
	}
	// Get decides whether this is a hit. On a miss it has i.read send the query, and stores the rows.
	answer, err := i.cache.tiers.Get(ctx, &i.read.Query, i.read)
	if err != nil {
		return err
	}
	if answer.Bypass != "" {
		return i.bypass(ctx, answer.Bypass)
	}
	if answer.Rows != nil {
		query.Replay(answer.Rows)
	}
	// Otherwise it was a miss, and the query has its answer already: the stream that i.read began on it.
	return nil
}

// keyIfCacheable gives a query its options and its key, or says why it is not cached.
func (i *interceptor) keyIfCacheable(ctx context.Context) (reason string, err error) {
	reason = i.read.Uncacheable()
	if reason != "" {
		return reason, nil
	}
	caller := callerOf(ctx)
	reason = i.cache.decider.decide(ctx, caller, &i.request.Bound)
	if reason != "" {
		return reason, nil
	}
	i.read.Query.Options, reason, err = i.cache.decider.options(caller, &i.request.Bound, &i.read.OwnOptions)
	if reason != "" || err != nil {
		return reason, err
	}
	return i.read.Key(ctx, &request.Wishes{
		Lists:       [...]*option.List{&i.cache.config.Policy.options, &i.request.Statement.Directive.Options, &caller.options},
		Scope:       caller.scope,
		ForceReload: caller.refresh,
		Observed:    caller.observed(),
	})
}

// bypass sends a query straight to the database.
func (i *interceptor) bypass(ctx context.Context, reason string) error {
	if err := i.readyToBypass(ctx, reason); err != nil {
		return err
	}
	return i.request.Send(ctx)
}

func (i *interceptor) readyToBypass(ctx context.Context, reason string) error {
	if err := i.request.Ready(ctx); err != nil {
		return err
	}
	var subject event.Subject
	i.request.Describe(&subject, callerOf(ctx).observed())
	i.cache.events.Bypassed(ctx, &subject, reason)
	return nil
}

// writeRows is the write path for a statement that returns rows, such as INSERT ... RETURNING.
// Every query gives an event that says how it was answered, so this one counts as bypassed.
func (i *interceptor) writeRows(ctx context.Context, query adapter.Query) error {
	if err := i.readyToBypass(ctx, i.request.Plan.Uncacheable); err != nil {
		return err
	}
	var w request.Write
	if err := w.Before(ctx, i.request, request.WriteOptions{SkipInvalidation: callerOf(ctx).skipInvalidation}); err != nil {
		return err
	}
	return w.Query(ctx, i.request, query)
}

// Exec runs a statement whose rows nobody wants. It is never answered from the cache.
func (i *interceptor) Exec(ctx context.Context, call adapter.Call) error {
	if i.cache.workers.Closed() {
		return request.PassThrough(ctx, i.conn, call)
	}
	if _, err := i.conn.Ready(ctx); err != nil {
		return err
	}
	i.request.Start(call)
	defer i.request.Finish()
	if err := i.request.Resolve(ctx); err != nil {
		return err
	}
	if i.request.Plan.ReadOnly {
		return i.request.Send(ctx)
	}
	return i.write(ctx, i.request.Send, request.WriteOptions{SkipInvalidation: callerOf(ctx).skipInvalidation})
}

// write is the write path. Write.Before adds the statement's writes to its transaction's and, if the
// statement may commit them, makes them pending. Write.Exec sends it, and then invalidates them.
func (i *interceptor) write(ctx context.Context, send adapter.Send, options request.WriteOptions) error {
	var w request.Write
	if err := w.Before(ctx, i.request, options); err != nil {
		return err
	}
	return w.Exec(ctx, i.request, send)
}

// Begin takes the write path as the statement BEGIN would. So do Commit and Rollback.
func (i *interceptor) Begin(ctx context.Context, isolation sql.IsolationLevel, begin adapter.Send) error {
	if _, err := i.conn.Ready(ctx); err != nil {
		return err
	}
	if i.cache.workers.Closed() {
		return begin(ctx)
	}
	if err := i.request.BeforeTransaction(ctx); err != nil {
		return err
	}
	i.request.StartControl(plan.Begin(isolation))
	return i.write(ctx, begin, request.WriteOptions{})
}

// Commit invalidates what the transaction has written.
func (i *interceptor) Commit(ctx context.Context, commit, rollback adapter.Send) error {
	if i.cache.workers.Closed() {
		return commit(ctx)
	}
	i.request.StartControl(plan.Commit)
	return i.write(ctx, commit, request.WriteOptions{Rollback: rollback})
}

// Rollback forgets what the transaction has written.
func (i *interceptor) Rollback(ctx context.Context, rollback adapter.Send) error {
	if i.cache.workers.Closed() {
		return rollback(ctx)
	}
	i.request.StartControl(plan.Rollback)
	return i.write(ctx, rollback, request.WriteOptions{Rollback: rollback})
}

// Prepare prepares a statement. Running it comes through Query or Exec like any other.
func (i *interceptor) Prepare(ctx context.Context, call adapter.Call) (inputs int, err error) {
	if i.cache.workers.Closed() {
		return request.PrepareThrough(ctx, i.conn, call.Stmt())
	}
	i.request.Start(call)
	defer i.request.Finish()
	return i.request.Prepare(ctx)
}

// Conn returns the connection, for all that is not a statement.
func (i *interceptor) Conn() adapter.Conn { return i.conn }
