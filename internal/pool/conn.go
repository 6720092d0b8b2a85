package pool

import (
	"context"
	"database/sql/driver"
	"errors"
	"time"

	"github.com/jackc/pgx/v5"

	"github.com/querycache/querycache/internal/backend"
	"github.com/querycache/querycache/internal/catalog"
	"github.com/querycache/querycache/internal/commit"
	"github.com/querycache/querycache/internal/session"
)

const (
	// quietTime is how long a connection may have served only hits and still be trusted to be alive.
	// database/sql and pgxpool count hits as use, so their limits on idle time do not retire it.
	quietTime = 500 * time.Millisecond
	// pingTimeout bounds the check after that. A firewall may have dropped it without a word.
	pingTimeout = time.Second
)

// A Conn is one connection. It is used by one goroutine at a time, and implements adapter.Conn.
//
// Where no hook can change the session, it puts off connecting, and resetting the session, until
// a statement needs the server. So a hit makes no round trip, and works while the server is away.
type Conn struct {
	Pool *Pool
	// Session and Writes are replaced when the driver's connection is.
	Session *session.Session
	Writes  commit.Writes

	// own reports a connection of the cache's own, for loads in the background.
	own bool
	// inner is the driver's connection, or nil until it is needed. pg is the pgx connection under
	// it, if statements may be sent there.
	inner driver.Conn
	pg    *pgx.Conn
	link  *link
	// generation counts the changes of inner.
	generation int

	// checkout is the context of the NewConn or Reset that has been put off. It is nil if none has.
	checkout context.Context
	// unconfirmed reports that the session is known from an earlier time that it was borrowed from
	// a pgxpool. That is enough for a hit, and the server is asked again before anything is sent.
	unconfirmed bool
}

// A link is what is known of one connection to the server. One from a pgxpool outlives the Conn that
// has borrowed it, and keeps its link for the next.
type link struct {
	traits backend.Traits
	// underPgx is like Conn.pg, but is also set under a wrapper that hides it. It is only for looking at.
	underPgx *pgx.Conn
	session  *session.Session

	lastUsed time.Time
	// onlyHits reports a checkout since lastUsed that never needed the server.
	onlyHits bool
}

func newConn(checkout context.Context, p *Pool) *Conn {
	c := &Conn{Pool: p, checkout: checkout}
	c.detach()
	return c
}

// Driver implements adapter.Conn.
func (c *Conn) Driver() driver.Conn { return c.inner }

// Generation implements adapter.Conn.
func (c *Conn) Generation() int { return c.generation }

// UsesPgx implements adapter.Conn.
func (c *Conn) UsesPgx() bool { return c.Pool.usesPgx.Load() }

// Pgx returns the pgx connection that statements go to, or nil.
func (c *Conn) Pgx() *pgx.Conn { return c.pg }

// UnderPgx is Pgx, also under a wrapper that hides it. Nothing may be sent there.
func (c *Conn) UnderPgx() *pgx.Conn { return c.link.underPgx }

// Traits returns what can be told of the driver's connection. They are zero until it has been made.
func (c *Conn) Traits() backend.Traits { return c.link.traits }

// IsValid implements adapter.Conn.
func (c *Conn) IsValid() bool {
	if validator, ok := c.inner.(driver.Validator); ok {
		return validator.IsValid()
	}
	return c.pg == nil || !c.pg.IsClosed()
}

// Idle reports whether a lookup can run on the connection without disturbing the user's work.
func (c *Conn) Idle() bool {
	unusable := c.pg != nil && (c.pg.PgConn().IsBusy() || c.pg.IsClosed())
	return !unusable && !c.Session.Transaction.MayBeOpen()
}

// Close implements adapter.Conn.
func (c *Conn) Close() error {
	if c.inner == nil {
		return nil
	}
	if c.unconfirmed {
		c.link.onlyHits = true // A pgxpool will hand it out again.
	}
	return c.inner.Close()
}

// Reset implements adapter.Conn. The driver's own reset is put off, unless it is known to have a hook
// that may change the session, or may turn the connection down for its transaction.
func (c *Conn) Reset(ctx context.Context) error {
	tracker := &c.Session.Tracker
	tracker.Checkout()
	if c.inner == nil {
		c.checkout = ctx
		if c.Pool.StartingSession(c.Pool.Catalog.Current()) == nil {
			tracker.Forget() // What it took for its session may no longer be what it would get.
		}
		return nil
	}
	if c.pg != nil && c.pg.IsClosed() {
		return driver.ErrBadConn
	}
	if c.link.traits.ResetHook && !c.Pool.config.TrustHooks {
		tracker.Forget()
		return c.resetDriver(ctx)
	}
	if c.Session.Transaction.MayBeOpen() {
		return c.resetDriver(ctx) // pgx drops such a connection, and lib/pq goes on with it.
	}
	if c.checkout != nil {
		c.link.onlyHits = true // The last reset is still put off.
	}
	c.checkout = ctx
	return nil
}

func (c *Conn) resetDriver(ctx context.Context) error {
	if resetter, ok := c.inner.(driver.SessionResetter); ok {
		return resetter.ResetSession(ctx)
	}
	return nil
}

// Ready implements adapter.Conn.
func (c *Conn) Ready(ctx context.Context) (newSession bool, err error) {
	if c.checkout == nil && c.inner != nil && !c.unconfirmed {
		return false, nil
	}
	if err := ctx.Err(); err != nil {
		return false, err
	}
	if c.checkout != nil {
		ctx = backend.WithValues(ctx, c.checkout)
	}
	// A pgxpool may hand out one dead connection after another, so a new one is checked too.
	alive := c.inner != nil && c.revive(ctx)
	for !alive {
		if err := c.open(ctx); err != nil {
			return false, err
		}
		newSession = true
		alive = c.revive(ctx)
	}
	if c.unconfirmed {
		c.Session.Tracker.Forget()
		c.unconfirmed = false
		newSession = true
	}
	c.checkout = nil
	c.link.onlyHits = false
	c.link.lastUsed = time.Now()
	return newSession, nil
}

// revive runs the reset that was put off, and reports whether the connection is alive. It drops one
// that has died: the program's pool would have taken another then, and it is too late to ask it for one.
func (c *Conn) revive(ctx context.Context) (alive bool) {
	quiet := c.link.onlyHits && time.Since(c.link.lastUsed) > quietTime
	if quiet && !c.answersPing(ctx) {
		c.detach()
		return false
	}
	if c.checkout == nil {
		return true
	}
	if err := c.resetDriver(ctx); errors.Is(err, driver.ErrBadConn) {
		backend.Close(c.inner)
		c.detach()
		return false
	}
	return true
}

// answersPing closes the connection if it does not.
func (c *Conn) answersPing(ctx context.Context) bool {
	pinger, ok := c.inner.(driver.Pinger)
	if !ok {
		return true
	}
	// A session with state of its own is worth waiting for, since a new one could not replace it.
	if !c.Session.Touched() {
		var cancel context.CancelFunc
		ctx, cancel = backend.HalfTheTime(ctx, pingTimeout)
		defer cancel()
	}
	return backend.Use(ctx, c.inner, func() error { return pinger.Ping(ctx) }) == nil
}

// detach leaves c without a driver's connection, and with connecting put off.
func (c *Conn) detach() {
	c.attach(nil, &link{session: session.New(c.Pool.config.Versions, 0)})
	if c.checkout == nil {
		c.checkout = context.Background()
	}
}

func (c *Conn) attach(inner driver.Conn, l *link) {
	c.inner = inner
	c.pg = backend.Pgx(inner)
	c.link = l
	c.generation++
	c.Session = l.session
	c.Session.Transaction = session.Transaction{}
	if c.pg != nil {
		c.Session.Transaction = session.NewTransaction(c.pg.PgConn())
	}
	c.Writes = commit.Writes{}
}

// open makes the driver's connection.
func (c *Conn) open(ctx context.Context) error {
	p := c.Pool
	connect := p.connectForUser
	if c.own {
		connect = p.own.connectForLoad
	}
	inner, err := connect(ctx)
	if err != nil {
		return err
	}
	c.attach(inner, c.linkOf(inner))
	c.checkout = nil
	if p.hooks.Borrow {
		c.Session.Tracker.Forget()
	}
	c.unconfirmed = c.Session.Tracker.State() != nil && !p.hooks.Borrow
	if !c.own {
		traits := c.link.traits
		hooked := p.hooks.Connect || p.hooks.Borrow || traits.ConnectHook || traits.ResetHook
		p.starting.uniform.Store(!hooked || p.config.TrustHooks)
		p.usesPgx.Store(c.pg != nil)
	}
	return nil
}

// linkOf returns what is known of a driver's connection, which is little unless it has been borrowed before.
func (c *Conn) linkOf(inner driver.Conn) *link {
	pg := backend.UnderPgx(inner)
	if pg != nil {
		if known, ok := pg.PgConn().CustomData()[c.Pool.name].(*link); ok {
			return known
		}
	}
	traits := backend.TraitsOf(inner)
	l := &link{traits: traits, underPgx: pg, session: session.New(c.Pool.config.Versions, traits.KeptStatements), lastUsed: time.Now()}
	if traits.Borrowed {
		pg.PgConn().CustomData()[c.Pool.name] = l
	}
	return l
}

// NoteSession tells the pool what the server has just said of the session. snapshot may be nil.
func (c *Conn) NoteSession(snapshot *catalog.Snapshot) {
	if c.own || snapshot == nil {
		return
	}
	if c.link.traits.Borrowed {
		c.Pool.starting.noteBorrowed(c.link.underPgx.PgConn(), c.Session, snapshot)
	} else {
		c.Pool.starting.noteNew(c.Session, snapshot)
	}
}

// Touch notes that the session may have been changed for good.
func (c *Conn) Touch() {
	c.Session.Touch()
	if c.link.traits.Borrowed {
		c.Pool.starting.setUnusual(c.link.underPgx.PgConn())
	}
}

// EndTransaction notes that a transaction is over, and whether the session is in another.
// Its writes must have been invalidated already, if they may have been committed.
func (c *Conn) EndTransaction(ctx context.Context, next session.Status) {
	guesses := c.Writes.Guesses()
	if !guesses.Empty() {
		c.Pool.reviewer.Submit(ctx, guesses)
	}
	c.Writes = commit.Writes{}
	c.Session.EndTransaction(next)
}
