package querycache

import (
	"context"
	"crypto/rand"
	"database/sql/driver"
	"io"
	"sync/atomic"
	"time"

	"github.com/querycache/querycache/internal/analysis"
	"github.com/querycache/querycache/internal/backend"
	"github.com/querycache/querycache/internal/catalog"
	"github.com/querycache/querycache/internal/version"
)

// A connector is one way to reach one database.
type connector struct {
	cache  *Cache
	inner  driver.Connector
	driver driver.Driver
	hooks  backend.Hooks
	// name is what it keeps its knowledge of a borrowed connection under.
	name string

	own     ownConnections
	catalog *catalog.Monitor
	spares  spares
	starts  startingSessions
	reviews reviews

	// firstBegan is when Connect was first called, and firstDone is closed when that call is over.
	firstBegan atomic.Pointer[time.Time]
	firstDone  chan struct{}

	stopped atomic.Bool
	isPgx   atomic.Bool
	// uniform reports that it has connected, and has no hook that could give a connection a session
	// of its own. Only then is a connection's session known before it is made.
	uniform atomic.Bool
	// vetted reports that a new connection has been seen outside a transaction, and oneTransaction
	// that one was inside. A test driver runs all statements in one, and lookups would break it.
	vetted, oneTransaction atomic.Bool
}

func newConnector(c *Cache, inner, forCatalog driver.Connector, outer driver.Driver) *connector {
	analysis.Warm()
	k := &connector{cache: c, inner: inner, driver: outer, name: "querycache " + rand.Text(), firstDone: make(chan struct{})}
	k.own.init(inner, forCatalog)
	if !c.config.TrustHooks {
		k.hooks = backend.Inspect(inner).Hooks
	}
	k.catalog = catalog.NewMonitor(catalog.MonitorConfig{
		Connect:  k.connectForCatalog,
		Versions: c.versions,
		Interval: c.config.SchemaInterval,
		Changed:  func() { c.invalidate(c.life, version.Everything(), nil, causeSchema) },
		Loaded:   func() { c.counters.catalogLoads.Add(1) },
		Checked:  func() { k.review(c.life, unplanned{}) },
		Failed:   func(err error) { c.report(c.life, err) },
	})
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.closed.Load() {
		k.catalog.Close()
	} else {
		c.connectors[k] = struct{}{}
	}
	return k
}

// Connect implements [driver.Connector]. It puts off connecting if the new session is known already.
func (k *connector) Connect(ctx context.Context) (driver.Conn, error) {
	first := k.firstBegan.Load() == nil && k.firstBegan.CompareAndSwap(nil, new(time.Now()))
	if first {
		defer close(k.firstDone)
		k.join(ctx)
	} else {
		k.awaitFirst(ctx)
	}
	c := newConn(ctx, k)
	if k.startingSession(k.catalog.Current()) != nil {
		k.catalog.Renew() // the connection that was not made might have led to another server
		return c, nil
	}
	if err := c.open(ctx); err != nil {
		return nil, err
	}
	if c.pg != nil {
		_ = c.vet(ctx) // it takes no round trip on pgx, and each statement meets the same error
	} else if c.traits.Pq && !k.hooks.Connect {
		k.vetted.Store(true)
	}
	if k.vetted.Load() && k.catalog.Current() == nil {
		k.catalog.Prefetch()
	}
	return c, nil
}

// join has the instance take its first lease.
func (k *connector) join(ctx context.Context) {
	if k.cache.feed != nil {
		ctx, cancel := backend.Briefly(ctx, time.Now(), k.cache.config.CatalogWait)
		defer cancel()
		k.cache.feed.Join(ctx)
	}
}

// awaitFirst waits briefly for the pool's first connection and for the catalog. After those, a
// crowd that misses together needs one connection between them.
func (k *connector) awaitFirst(ctx context.Context) {
	limit := k.cache.config.CatalogWait
	select {
	case <-k.firstDone:
	default:
		limited, cancel := backend.Briefly(ctx, *k.firstBegan.Load(), limit)
		defer cancel()
		select {
		case <-k.firstDone:
		case <-limited.Done():
		}
	}
	if k.uniform.Load() && k.vetted.Load() && k.catalog.Current() == nil {
		_, _ = k.catalog.AwaitBriefly(ctx, limit) // without it, the connection is made at once
	}
}

// connect makes a connection for the user. If the server is full, the cache's own make room.
func (k *connector) connect(ctx context.Context) (driver.Conn, error) {
	conn, err := k.inner.Connect(ctx)
	if backend.Full(err) {
		retryUntil := k.cache.makeRoom()
		for pause := 2 * time.Millisecond; backend.Full(err) && time.Now().Before(retryUntil); pause *= 2 {
			select {
			case <-time.After(pause):
			case <-ctx.Done():
				return nil, err
			}
			conn, err = k.inner.Connect(ctx)
		}
	}
	if err == nil {
		k.own.noteValues(ctx)
	}
	return conn, err
}

func (k *connector) connectForCatalog(ctx context.Context) (driver.Conn, error) {
	if k.oneTransaction.Load() && !k.own.separate {
		return nil, catalog.ErrInTransaction
	}
	return k.own.connectForCatalog(ctx)
}

// Driver implements [driver.Connector].
func (k *connector) Driver() driver.Driver { return k.driver }

// Close is called by [database/sql.DB.Close].
func (k *connector) Close() error {
	k.stop()
	if closer, ok := k.inner.(io.Closer); ok {
		return closer.Close()
	}
	return nil
}

func (k *connector) stop() {
	k.stopped.Store(true)
	k.catalog.Close()
	k.spares.close()
	k.cache.mu.Lock()
	defer k.cache.mu.Unlock()
	delete(k.cache.connectors, k)
}
