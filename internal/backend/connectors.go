package backend

import (
	"context"
	"database/sql/driver"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgxpool"
	"github.com/jackc/pgx/v5/stdlib"
)

// A NamedConnector is the connector of a driver that has none.
type NamedConnector struct {
	Inner driver.Driver
	Name  string
}

// Connect implements [driver.Connector].
func (n NamedConnector) Connect(context.Context) (driver.Conn, error) { return n.Inner.Open(n.Name) }

// Driver implements [driver.Connector].
func (n NamedConnector) Driver() driver.Driver { return n.Inner }

// A directConnector connects with a pgxpool's configuration and hooks, and not through the pool.
type directConnector struct{ pool *pgxpool.Pool }

func (d directConnector) Connect(ctx context.Context) (driver.Conn, error) {
	config := d.pool.Config() // This is a copy, which BeforeConnect may change.
	var hooks []stdlib.OptionOpenDB
	if config.BeforeConnect != nil {
		hooks = append(hooks, stdlib.OptionBeforeConnect(config.BeforeConnect))
	}
	if config.AfterConnect != nil {
		hooks = append(hooks, stdlib.OptionAfterConnect(config.AfterConnect))
	}
	conn, err := stdlib.GetConnector(*config.ConnConfig, hooks...).Connect(ctx)
	if pgxConn, ok := conn.(*stdlib.Conn); ok && config.BeforeClose != nil {
		return directConn{pgxConn, config.BeforeClose}, nil
	}
	return conn, err
}

func (directConnector) Driver() driver.Driver { return stdlib.GetDefaultDriver() }

// A directConn runs the pool's BeforeClose hook.
type directConn struct {
	*stdlib.Conn
	beforeClose func(*pgx.Conn)
}

func (c directConn) Raw() driver.Conn { return c.Conn }

func (c directConn) Close() error {
	c.beforeClose(c.Conn.Conn())
	return c.Conn.Close()
}
