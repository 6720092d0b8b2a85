package querycache

import (
	"context"
	"database/sql/driver"
	"errors"
	"time"

	"github.com/querycache/querycache/internal/backend"
)

// This file does what a conn has put off: connecting, and resetting the session.

const (
	// quietTime is how long a connection may have served only hits and still be trusted to be alive.
	// database/sql and pgxpool count hits as use, so their limits on idle time do not retire it.
	quietTime = 500 * time.Millisecond
	// pingTimeout bounds the check after that. A firewall may have dropped it without a word.
	pingTimeout = time.Second
)

// ResetSession implements [driver.SessionResetter]. The driver's reset is put off only where it
// can neither change the session nor turn the connection down for its transaction.
func (c *conn) ResetSession(ctx context.Context) error {
	c.session.Checkout()
	switch {
	case c.inner == nil:
		c.checkout = ctx
		if c.connector.startingSession(c.connector.catalog.Current()) == nil {
			c.session.Forget()
		}
		return nil
	case c.pg != nil && c.pg.IsClosed():
		return driver.ErrBadConn
	case c.hasResetHook():
		c.session.Forget()
		return c.resetInner(ctx)
	case c.inTransaction():
		return c.resetInner(ctx) // pgx drops such a connection, and lib/pq goes on with it
	}
	c.checkout, c.onlyHits = ctx, c.onlyHits || c.checkout != nil
	return nil
}

func (c *conn) hasResetHook() bool { return c.traits.ResetHook && !c.cache.config.TrustHooks }

func (c *conn) resetInner(ctx context.Context) error {
	if resetter, ok := c.inner.(driver.SessionResetter); ok {
		return resetter.ResetSession(ctx)
	}
	return nil
}

// ready makes the connection fit to use. It reports whether the session may be another than
// before, in which case a statement that has been planned must be planned again.
func (c *conn) ready(ctx context.Context) (renewed bool, err error) {
	if c.checkout == nil && c.inner != nil && !c.unconfirmed {
		return false, nil
	}
	if err := ctx.Err(); err != nil {
		return false, err
	}
	if c.checkout != nil {
		ctx = checkoutContext{ctx, c.checkout}
	}
	for c.inner == nil || !c.reset(ctx) {
		if err := c.open(ctx); err != nil {
			return false, err
		}
		renewed = true
	}
	if c.unconfirmed {
		c.session.Forget()
		renewed = true
	}
	c.checkout, c.onlyHits, c.unconfirmed, c.lastUsed = nil, false, false, time.Now()
	return renewed, nil
}

// reset runs the reset that was put off, and reports whether the connection is alive. It drops one
// that has died: database/sql would have taken another then, and it is too late to ask it for one.
func (c *conn) reset(ctx context.Context) (alive bool) {
	switch {
	case c.onlyHits && time.Since(c.lastUsed) > quietTime && c.checkAlive(ctx) != nil:
	case c.checkout != nil && errors.Is(c.resetInner(ctx), driver.ErrBadConn):
		backend.Close(c.inner)
	default:
		return true
	}
	c.inner, c.pg, c.serverSession, c.tx = nil, nil, new(serverSession), transaction{}
	c.generation++
	if c.checkout == nil {
		c.checkout = context.Background() // connecting is put off again
	}
	return false
}

// checkAlive pings, and closes the connection if that fails.
func (c *conn) checkAlive(ctx context.Context) error {
	pinger, ok := c.inner.(driver.Pinger)
	if !ok {
		return nil
	}
	if !c.touched { // a session with state of its own is worth waiting for
		var cancel context.CancelFunc
		ctx, cancel = backend.HalfTheTime(ctx, pingTimeout)
		defer cancel()
	}
	return backend.Use(ctx, c.inner, func() error { return pinger.Ping(ctx) })
}

// open makes the inner connection.
func (c *conn) open(ctx context.Context) error {
	k := c.connector
	var inner driver.Conn
	var err error
	if c.own {
		inner, err = backend.Connect(ctx, k.own.forLoads)
	} else {
		inner, err = k.connect(ctx)
	}
	if err != nil {
		return err
	}
	c.inner, c.pg, c.tx = inner, backend.Pgx(inner), transaction{}
	c.generation++
	c.checkout = nil
	c.serverSession = c.sessionOf(inner)
	c.unconfirmed = c.session.State() != nil && !k.hooks.Borrow
	if k.hooks.Borrow {
		c.session.Forget()
	}
	if !c.own {
		hooked := k.hooks.Connect || k.hooks.Borrow || c.traits.ConnectHook || c.traits.ResetHook
		k.uniform.Store(!hooked || c.cache.config.TrustHooks)
		k.isPgx.Store(c.pg != nil)
	}
	return nil
}

// sessionOf returns what is known of a connection's session: nothing, unless it has been borrowed before.
func (c *conn) sessionOf(inner driver.Conn) *serverSession {
	pg := backend.UnderPgx(inner)
	if pg != nil {
		if known, ok := pg.PgConn().CustomData()[c.connector.name].(*serverSession); ok {
			return known
		}
	}
	s := &serverSession{traits: backend.TraitsOf(inner), underPgx: pg, lastUsed: time.Now()}
	s.kept.opening = preparation{circumstances: circumstances{stamp: c.cache.versions.Stamp()}, guessed: true}
	if s.traits.Borrowed {
		pg.PgConn().CustomData()[c.connector.name] = s
	}
	return s
}

// A checkoutContext gives the driver's hooks the values that they would have had at checkout,
// under the deadline of the statement that waits for them.
type checkoutContext struct {
	context.Context
	checkout context.Context
}

func (c checkoutContext) Value(key any) any {
	if value := context.WithoutCancel(c.checkout).Value(key); value != nil {
		return value
	}
	return c.Context.Value(key)
}
