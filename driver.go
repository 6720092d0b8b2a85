package querycache

import (
	"context"
	"database/sql/driver"
	"sync"

	"github.com/querycache/querycache/internal/analysis"
	"github.com/querycache/querycache/internal/catalog"
	"github.com/querycache/querycache/internal/version"
)

// Driver wraps a PostgreSQL driver, for [database/sql.Register].
func (c *Cache) Driver(inner driver.Driver) driver.Driver {
	return &wrappedDriver{cache: c, inner: inner}
}

// Connector wraps a PostgreSQL connector, for [database/sql.OpenDB]. Beside the pool's
// connections, the cache opens one of its own through it, to read the catalog.
func (c *Cache) Connector(inner driver.Connector) driver.Connector {
	return c.connector(inner, c.Driver(inner.Driver()))
}

func (c *Cache) connector(inner driver.Connector, outer driver.Driver) *connector {
	analysis.Warm()
	k := &connector{cache: c, inner: inner, driver: outer, pooled: isPgxPool(inner)}
	k.catalog = catalog.NewMonitor(catalog.MonitorConfig{
		Connect:  k.connectOwn,
		Versions: c.versions,
		Interval: c.config.SchemaInterval,
		Changed:  func() { c.invalidate(c.life, version.Everything(), nil, causeSchema) },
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
	return d.cache.connector(inner, d), nil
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
