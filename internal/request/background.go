package request

import (
	"context"
	"errors"

	"github.com/querycache/querycache/internal/adapter"
	"github.com/querycache/querycache/internal/backend"
	"github.com/querycache/querycache/internal/option"
	"github.com/querycache/querycache/internal/pool"
	"github.com/querycache/querycache/internal/probe"
	"github.com/querycache/querycache/internal/tiers"
)

var errOtherSession = errors.New("querycache: a background connection could not be given the query's session, so the query is loaded only when it is asked for")

// guardName is what an event calls a panic of the driver's or of one of its hooks.
const guardName = "a background load"

// detached is a query that can be run again on a connection of the cache's own, after its caller has
// returned. It never changes, and implements [tiers.Detached].
type detached struct {
	env  *Env
	pool *pool.Pool
	// values are those of the caller's context, for the driver's hooks and tracers.
	values context.Context
	// call is never sent itself. Each run sends a copy.
	call adapter.Query
	// recipe says how to copy the caller's session. With options, it must lead to key again.
	recipe  probe.Recipe
	options option.Values
	key     string
}

// Closed implements [tiers.Detached].
func (d *detached) Closed() bool { return d.pool.Closed() }

// Run implements [tiers.Detached].
func (d *detached) Run(ctx context.Context, work func(context.Context, tiers.Source, error)) {
	ctx = backend.WithValues(ctx, d.values)
	conn := d.pool.Spare(d.values, &d.recipe)
	call := d.call.New(d.call.Text())
	r := New(d.env, conn)
	r.StartQuery(call)
	read := NewRead(r)
	read.Start(call)

	err := backend.ErrPanicked // It stays so if enterSession does not return.
	d.env.Events.Guard(ctx, guardName, func() { err = d.enterSession(ctx, read) })
	reusable := false
	d.env.Events.Guard(ctx, guardName, func() {
		defer interruptWhenDone(ctx, conn)()
		work(ctx, read, err)
		reusable = err == nil && conn.IsValid()
	})
	if reusable {
		d.pool.KeepSpare(conn, &d.recipe)
	} else {
		backend.Close(conn)
	}
}

// enterSession gives a connection the caller's session, and proves it by building the key again.
func (d *detached) enterSession(ctx context.Context, read *Read) error {
	r, conn := read.request, read.request.conn
	if _, err := conn.Ready(ctx); err != nil {
		return err
	}
	if conn.Traits().Borrowed {
		return errOtherSession // It would go back to the user's pgxpool in the caller's session.
	}
	defer interruptWhenDone(ctx, conn)()

	conn.Touch()
	if err := d.recipe.Apply(ctx, conn.Driver()); err != nil {
		if backend.Unreachable(err) {
			return backend.AsOutage(err)
		}
		return errOtherSession
	}
	conn.Session.Tracker.Forget()
	if err := r.Resolve(ctx); err != nil {
		return err
	}
	if backend.Unavailable(r.inquiry.failure) {
		return backend.AsOutage(r.inquiry.failure)
	}
	if !r.Plan.ReadOnly || r.Plan.Uncacheable != "" {
		return errOtherSession
	}
	read.Query.Options = &d.options
	reason, err := read.keyInSession(ctx)
	if err != nil {
		return err
	}
	if reason != "" || string(read.Query.Key) != d.key {
		return errOtherSession
	}
	return nil
}

// interruptWhenDone ends any call that is stuck on the connection when ctx ends, until stop is called.
func interruptWhenDone(ctx context.Context, conn *pool.Conn) (stop func() bool) {
	inner := conn.Driver()
	return context.AfterFunc(ctx, func() {
		if inner != nil {
			backend.Interrupt(inner)
		}
	})
}
