package querycache

import (
	"context"
	"database/sql/driver"
	"io"
	"sync"
	"sync/atomic"

	"github.com/querycache/querycache/internal/catalog"
	"github.com/querycache/querycache/internal/session"
	"github.com/querycache/querycache/internal/version"
)

// Driver wraps a PostgreSQL driver, for [database/sql.Register].
func (c *Cache) Driver(inner driver.Driver) driver.Driver {
	return &wrappedDriver{cache: c, inner: inner}
}

// Connector wraps a PostgreSQL connector, for [database/sql.OpenDB]. Beside the pool's
// connections, the cache opens one of its own through it, to read the catalog.
func (c *Cache) Connector(inner driver.Connector) driver.Connector {
	k := &connector{cache: c, inner: inner}
	k.catalog = catalog.NewMonitor(catalog.MonitorConfig{
		Connect:  inner.Connect,
		Versions: c.versions,
		Interval: c.config.SchemaInterval,
		Changed:  func() { _ = c.invalidate(c.life, version.Everything(), nil, causeSchema) },
		Loaded:   func() { c.counters.catalogLoads.Add(1) },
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

type wrappedDriver struct {
	cache *Cache
	inner driver.Driver

	mu     sync.Mutex
	opened map[string]driver.Connector // by Open, which has no way to close them
}

// OpenConnector implements [driver.DriverContext].
func (d *wrappedDriver) OpenConnector(name string) (driver.Connector, error) {
	var inner driver.Connector = namedConnector{d.inner, name}
	if opener, ok := d.inner.(driver.DriverContext); ok {
		var err error
		if inner, err = opener.OpenConnector(name); err != nil {
			return nil, err
		}
	}
	return d.cache.Connector(inner), nil
}

// Open implements [driver.Driver].
func (d *wrappedDriver) Open(name string) (driver.Conn, error) {
	k, err := d.connector(name)
	if err != nil {
		return nil, err
	}
	return k.Connect(context.Background())
}

func (d *wrappedDriver) connector(name string) (driver.Connector, error) {
	d.mu.Lock()
	defer d.mu.Unlock()
	if k := d.opened[name]; k != nil {
		return k, nil
	}
	k, err := d.OpenConnector(name)
	if d.opened == nil {
		d.opened = map[string]driver.Connector{}
	}
	d.opened[name] = k
	return k, err
}

// A namedConnector is the connector of a driver that has none.
type namedConnector struct {
	inner driver.Driver
	name  string
}

func (n namedConnector) Connect(context.Context) (driver.Conn, error) { return n.inner.Open(n.name) }
func (n namedConnector) Driver() driver.Driver                        { return n.inner }

// A connector is one way to reach one database.
type connector struct {
	cache   *Cache
	inner   driver.Connector
	catalog *catalog.Monitor

	// alike reports that a new connection has started in the same session as the catalog's own,
	// and differ that one has not. While they are all alike, a connection's session is known
	// before it is made, so it need not be made until a statement needs the server.
	alike, differ atomic.Bool
	isPgx         atomic.Bool
	// first is closed when the first attempt to connect is over.
	first     chan struct{}
	firstOnce sync.Once
}

func (k *connector) lazy() bool { return k.alike.Load() && !k.differ.Load() && !k.cache.closed.Load() }

// compare takes note of the session in which a connection started.
func (k *connector) compare(state *session.State, snapshot *catalog.Snapshot) {
	if state.Digest == snapshot.Session.Digest && len(state.Temps) == 0 {
		k.alike.Store(true)
	} else {
		k.differ.Store(true)
	}
}

// Connect implements [driver.Connector].
func (k *connector) Connect(ctx context.Context) (driver.Conn, error) {
	c := &conn{cache: k.cache, connector: k, checkout: ctx}
	leads := false
	k.firstOnce.Do(func() { k.first, leads = make(chan struct{}), true })
	if leads {
		defer close(k.first)
	} else {
		select { // so that a crowd on a cold pool does not connect all at once
		case <-k.first:
		case <-ctx.Done():
			return nil, ctx.Err()
		}
	}
	if k.lazy() {
		return c, nil
	}
	if _, err := c.ready(ctx); err != nil {
		return nil, err
	}
	if leads && !k.cache.closed.Load() {
		c.learnEarly(ctx)
	}
	return c, nil
}

// Driver implements [driver.Connector].
func (k *connector) Driver() driver.Driver { return k.cache.Driver(k.inner.Driver()) }

// Close is called by [database/sql.DB.Close].
func (k *connector) Close() error {
	k.stop()
	if closer, ok := k.inner.(io.Closer); ok {
		return closer.Close()
	}
	return nil
}

func (k *connector) stop() {
	k.catalog.Close()
	k.cache.mu.Lock()
	defer k.cache.mu.Unlock()
	delete(k.cache.connectors, k)
}
