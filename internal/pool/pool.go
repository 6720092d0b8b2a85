package pool

import (
	"context"
	"crypto/rand"
	"database/sql/driver"
	"errors"
	"sync/atomic"
	"time"

	"github.com/querycache/querycache/internal/analysis"
	"github.com/querycache/querycache/internal/backend"
	"github.com/querycache/querycache/internal/catalog"
	"github.com/querycache/querycache/internal/commit"
	"github.com/querycache/querycache/internal/probe"
	"github.com/querycache/querycache/internal/session"
	"github.com/querycache/querycache/internal/version"
	"github.com/querycache/querycache/internal/workers"
)

// A Pool is one way to reach one database. It is safe for concurrent use.
type Pool struct {
	// Catalog keeps the snapshot of the database's catalog.
	Catalog *catalog.Monitor

	group     *Group
	config    *Config
	connector driver.Connector
	// hooks are those that can be told from the connector. There are none under Config.TrustHooks.
	hooks backend.Hooks
	// name is the key under which a pgxpool's connection carries what this pool knows of it.
	name string

	own      ownConnectors
	spares   spares
	starting startingSession
	reviewer commit.Reviewer

	// firstBegan is when NewConn was first called, and firstDone is closed when that call is over.
	firstBegan atomic.Pointer[time.Time]
	firstDone  chan struct{}

	closed  atomic.Bool
	usesPgx atomic.Bool
	// A test driver may run all statements in one transaction, which the cache's lookups would break.
	// lookupsSafe reports that a new connection has been seen outside a transaction, and
	// oneTransaction that one was inside. Until the first is set, the cache makes no lookups.
	lookupsSafe, oneTransaction atomic.Bool
}

func newPool(g *Group, connector, forCatalog driver.Connector) *Pool {
	analysis.Warm()
	config := &g.config
	p := &Pool{group: g, config: config, connector: connector, name: "querycache " + rand.Text(), firstDone: make(chan struct{})}
	source := backend.Inspect(connector)
	if !config.TrustHooks {
		p.hooks = source.Hooks
	}
	p.own.init(source.Unpooled(connector), forCatalog)
	p.spares.limit = config.MaxBackgroundLoads
	p.starting.catalogIsAlike = !p.own.separateCatalog

	life := config.Workers.Context()
	p.Catalog = catalog.NewMonitor(catalog.MonitorConfig{
		Connect:  p.connectForCatalog,
		Versions: config.Versions,
		Interval: config.SchemaInterval,
		Changed: func() {
			config.Invalidator.Invalidate(life, commit.Invalidation{Slots: version.Everything(), Cause: catalog.CauseChanged})
		},
		Loaded:  config.Events.CountCatalogLoad,
		Checked: func() { p.reviewer.Review(life) },
		Failed:  func(err error) { config.Events.Error(life, err) },
	})
	p.reviewer = commit.Reviewer{Invalidator: config.Invalidator, Catalog: p.Catalog, Declarations: config.Declarations}
	return p
}

// NewConn returns a connection for the program. It puts off connecting if the new session is known already.
func (p *Pool) NewConn(ctx context.Context) (*Conn, error) {
	isFirst := p.firstBegan.Load() == nil && p.firstBegan.CompareAndSwap(nil, new(time.Now()))
	if isFirst {
		defer close(p.firstDone)
		p.joinFeed(ctx)
	} else {
		p.awaitFirst(ctx)
	}

	c := newConn(ctx, p)
	if p.StartingSession(p.Catalog.Current()) != nil {
		// The connection that is not made might have led to another server. The catalog's next one will show that.
		p.Catalog.Renew()
		return c, nil
	}
	if err := c.open(ctx); err != nil {
		return nil, err
	}
	if c.pg != nil {
		_ = p.CheckLookups(ctx, c) // It takes no round trip on pgx, and each statement meets the same error.
	} else if c.link.traits.Pq && !p.hooks.Connect {
		p.lookupsSafe.Store(true) // lib/pq by itself begins no transaction.
	}
	if p.lookupsSafe.Load() && p.Catalog.Current() == nil {
		p.Catalog.Prefetch()
	}
	return c, nil
}

// joinFeed has the instance take its first lease.
func (p *Pool) joinFeed(ctx context.Context) {
	if p.config.Feed == nil {
		return
	}
	ctx, cancel := backend.Briefly(ctx, time.Now(), p.config.CatalogWait)
	defer cancel()
	p.config.Feed.Join(ctx)
}

// awaitFirst waits briefly for the pool's first connection and for the catalog. After those, a
// crowd that misses together needs one connection between them.
func (p *Pool) awaitFirst(ctx context.Context) {
	select {
	case <-p.firstDone:
	default:
		limited, cancel := backend.Briefly(ctx, *p.firstBegan.Load(), p.config.CatalogWait)
		defer cancel()
		select {
		case <-p.firstDone:
		case <-limited.Done():
		}
	}
	if p.starting.uniform.Load() && p.lookupsSafe.Load() && p.Catalog.Current() == nil {
		_, _ = p.Catalog.AwaitBriefly(ctx, p.config.CatalogWait) // Without it, the connection is made at once.
	}
}

// connectForUser makes a connection for the program. If the server is full, the cache's own make room.
func (p *Pool) connectForUser(ctx context.Context) (driver.Conn, error) {
	conn, err := p.connector.Connect(ctx)
	if backend.Full(err) {
		retryUntil := p.group.makeRoom()
		for pause := 2 * time.Millisecond; backend.Full(err) && time.Now().Before(retryUntil); pause *= 2 {
			if !workers.Sleep(ctx, pause) {
				return nil, err
			}
			conn, err = p.connector.Connect(ctx)
		}
	}
	if err != nil {
		return nil, err
	}
	p.own.noteValues(ctx)
	return conn, nil
}

func (p *Pool) connectForCatalog(ctx context.Context) (driver.Conn, error) {
	if p.oneTransaction.Load() && !p.own.separateCatalog {
		return nil, catalog.ErrInTransaction
	}
	return p.own.connectForCatalog(ctx)
}

var errUnchecked = errors.New("querycache: the driver may run all statements in one transaction")

// LookupsSafe reports that the pool's connections are known not to start inside a transaction.
func (p *Pool) LookupsSafe() bool { return p.lookupsSafe.Load() }

// CheckLookups returns nil if the cache may make lookups on the pool's connections, because they do
// not start inside a transaction. The first time, it finds that out on c.
func (p *Pool) CheckLookups(ctx context.Context, c *Conn) error {
	switch {
	case p.oneTransaction.Load():
		return catalog.ErrInTransaction
	case p.lookupsSafe.Load():
		return nil
	case c.inner == nil || c.Session.Transaction.Followed() != session.Idle:
		return errUnchecked
	}
	inTransaction, err := probe.InTransaction(ctx, c.inner)
	if inTransaction {
		if p.oneTransaction.CompareAndSwap(false, true) {
			p.config.Events.Error(ctx, catalog.ErrInTransaction)
		}
		return catalog.ErrInTransaction
	}
	if err != nil && (backend.Unreachable(err) || ctx.Err() != nil) {
		return err
	}
	p.lookupsSafe.Store(true) // After any other error, the catalog's own lookup says what is wrong.
	return nil
}

// StartingSession returns the session that a connection made now would be in, or nil if that is not
// known. snapshot is the current catalog, or nil.
func (p *Pool) StartingSession(snapshot *catalog.Snapshot) *probe.State {
	return p.starting.get(snapshot)
}

// NoteServer has the catalog follow the pool, if a connection has come to another server than the catalog's.
func (p *Pool) NoteServer(state *probe.State) {
	last := p.Catalog.Last()
	if last == nil || last.Session.Server == state.Server {
		return
	}
	if state.SameDatabase(last.Session) {
		p.Catalog.Renew() // It is a standby, which the snapshot describes too.
	} else {
		p.Catalog.Moved()
	}
}

// Spare returns a connection of the cache's own, for a load in the background. It has not been made
// yet, or was last used in the session with this recipe. The driver's hooks get the values of checkout.
func (p *Pool) Spare(checkout context.Context, recipe *probe.Recipe) *Conn {
	c := p.spares.take(recipe.ID)
	if c == nil {
		c = newConn(checkout, p)
		c.own = true
	}
	c.checkout = checkout
	return c
}

// KeepSpare keeps a connection from Spare for the next load in the same session.
func (p *Pool) KeepSpare(c *Conn, recipe *probe.Recipe) { p.spares.put(recipe.ID, c) }

// Close stops the monitor and closes the cache's own connections.
func (p *Pool) Close() {
	p.closed.Store(true)
	p.Catalog.Close()
	p.spares.close()
	p.group.remove(p)
}

// Closed reports whether Close has been called.
func (p *Pool) Closed() bool { return p.closed.Load() }
