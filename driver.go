package querycache

import (
	"context"
	"database/sql/driver"
	"sync"

	"github.com/querycache/querycache/internal/backend"
)

// Driver wraps a PostgreSQL driver, for [database/sql.Register].
func (c *Cache) Driver(inner driver.Driver) driver.Driver {
	return &wrappedDriver{cache: c, inner: inner}
}

// Connector wraps a PostgreSQL connector, for [database/sql.OpenDB]. Beside the pool's
// connections, the cache opens one of its own through it, to read the catalog.
func (c *Cache) Connector(inner driver.Connector) driver.Connector {
	return c.ConnectorWithCatalog(inner, nil)
}

// ConnectorWithCatalog is [Cache.Connector], but the cache makes its own connection through catalog.
// Use it to keep that connection clear of the pool's hooks, its pooler or its role's limits.
// Both must lead to the same database on the same server, or nothing is cached. The cache does
// not close catalog. If it is nil, inner is used.
func (c *Cache) ConnectorWithCatalog(inner, catalog driver.Connector) driver.Connector {
	return newConnector(c, inner, catalog, c.Driver(inner.Driver()))
}

type wrappedDriver struct {
	cache *Cache
	inner driver.Driver

	mu     sync.Mutex
	opened map[string]driver.Connector // by Open, which has no way to close them
}

// OpenConnector implements [driver.DriverContext].
func (d *wrappedDriver) OpenConnector(name string) (driver.Connector, error) {
	var inner driver.Connector = backend.NamedConnector{Inner: d.inner, Name: name}
	if opener, ok := d.inner.(driver.DriverContext); ok {
		var err error
		if inner, err = opener.OpenConnector(name); err != nil {
			return nil, err
		}
	}
	return newConnector(d.cache, inner, nil, d), nil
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
