package sqlwrap

import (
	"context"
	"database/sql/driver"
	"io"

	"github.com/querycache/querycache/internal/adapter"
)

// A Connector wraps a connector. It does not call that itself: the pool does, when a connection is needed.
type Connector struct {
	inner  driver.Connector
	driver driver.Driver
	pool   adapter.Pool
}

// NewConnector returns the connector for a pool that was opened on inner. Its Driver method gives wrapped.
func NewConnector(inner driver.Connector, wrapped driver.Driver, pool adapter.Pool) *Connector {
	return &Connector{inner: inner, driver: wrapped, pool: pool}
}

// Connect implements [driver.Connector].
func (c *Connector) Connect(ctx context.Context) (driver.Conn, error) {
	interceptor, err := c.pool.NewConn(ctx)
	if err != nil {
		return nil, err
	}
	return newWrappedConn(interceptor), nil
}

// Driver implements [driver.Connector].
func (c *Connector) Driver() driver.Driver { return c.driver }

// Close is called by [database/sql.DB.Close].
func (c *Connector) Close() error {
	c.pool.Close()
	if closer, ok := c.inner.(io.Closer); ok {
		return closer.Close()
	}
	return nil
}
