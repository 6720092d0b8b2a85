// Package sqlwrap is the adapter for database/sql. It implements that package's driver interfaces
// around another driver's, and hands every statement to an [adapter.Interceptor].
//
// There is a file for each wrapped type, and call.go has this side of the contract in package adapter.
// The driver's errors come back untouched. Where the driver lacks an optional interface, the wrapper
// does what database/sql would have done.
//
// The package owns the driver's statements, transactions and rows. It knows nothing of caching, and
// imports neither the parser nor the catalog nor the tiers.
package sqlwrap

import (
	"context"
	"database/sql/driver"
	"sync"

	"github.com/querycache/querycache/internal/adapter"
	"github.com/querycache/querycache/internal/backend"
)

// A Driver wraps a driver.
type Driver struct {
	inner driver.Driver
	// open returns the cache's side of a new pool.
	open func(driver.Connector) adapter.Pool

	mu sync.Mutex
	// opened holds a connector for each name given to Open, which has no way to close them.
	opened map[string]driver.Connector
}

// NewDriver returns a driver that calls open for each pool that is opened through it.
func NewDriver(inner driver.Driver, open func(driver.Connector) adapter.Pool) *Driver {
	return &Driver{inner: inner, open: open, opened: map[string]driver.Connector{}}
}

// OpenConnector implements [driver.DriverContext].
func (d *Driver) OpenConnector(name string) (driver.Connector, error) {
	opener, ok := d.inner.(driver.DriverContext)
	if !ok {
		inner := backend.NamedConnector{Inner: d.inner, Name: name}
		return NewConnector(inner, d, d.open(inner)), nil
	}
	inner, err := opener.OpenConnector(name)
	if err != nil {
		return nil, err
	}
	return NewConnector(inner, d, d.open(inner)), nil
}

// Open implements [driver.Driver]. database/sql does not call it, but other wrappers may.
func (d *Driver) Open(name string) (driver.Conn, error) {
	connector, err := d.connector(name)
	if err != nil {
		return nil, err
	}
	return connector.Connect(context.Background())
}

func (d *Driver) connector(name string) (driver.Connector, error) {
	d.mu.Lock()
	defer d.mu.Unlock()
	if connector, ok := d.opened[name]; ok {
		return connector, nil
	}
	connector, err := d.OpenConnector(name)
	if err != nil {
		return nil, err
	}
	d.opened[name] = connector
	return connector, nil
}
