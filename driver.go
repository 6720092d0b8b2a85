package querycache

import (
	"context"
	"database/sql/driver"
	"errors"

	"github.com/jackc/pgx/v5"

	"github.com/querycache/querycache/internal/adapter"
	"github.com/querycache/querycache/internal/pool"
	"github.com/querycache/querycache/internal/sqlwrap"
)

// This file has the ways in. Each joins an adapter, which speaks some database API, to the
// interceptor, which is the same for all. Package adapter has the contract between them.

// Driver wraps a PostgreSQL driver, for [database/sql.Register].
func (c *Cache) Driver(inner driver.Driver) driver.Driver {
	return sqlwrap.NewDriver(inner, func(connector driver.Connector) adapter.Pool { return c.openPool(connector, nil) })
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
	return sqlwrap.NewConnector(inner, c.Driver(inner.Driver()), c.openPool(inner, catalog))
}

func (c *Cache) openPool(connector, forCatalog driver.Connector) adapter.Pool {
	return interceptedPool{cache: c, pool: c.pools.Open(connector, forCatalog)}
}

// An interceptedPool gives each connection of a pool its interceptor. It implements [adapter.Pool].
type interceptedPool struct {
	cache *Cache
	pool  *pool.Pool
}

func (p interceptedPool) NewConn(ctx context.Context) (adapter.Interceptor, error) {
	conn, err := p.pool.NewConn(ctx)
	if err != nil {
		return nil, err
	}
	return newInterceptor(p.cache, conn), nil
}

func (p interceptedPool) Close() { p.pool.Close() }

// PgxConn returns the pgx connection behind the value that [database/sql.Conn.Raw] hands to its
// callback. The cache does not see what is done with it: after CopyFrom or any other write
// has been committed, call [Cache.InvalidateTables].
func PgxConn(ctx context.Context, driverConn any) (*pgx.Conn, error) {
	i, err := interceptorOf(driverConn)
	if err != nil {
		return nil, err
	}
	conn := i.conn
	if _, err := conn.Ready(ctx); err != nil {
		return nil, err
	}
	if conn.Pgx() == nil {
		return nil, errors.New("querycache: the wrapped driver is not pgx: wrap pgx's stdlib driver to reach a *pgx.Conn")
	}
	conn.Session.FollowUnseen()
	conn.Touch()
	return conn.Pgx(), nil
}

// interceptorOf returns the interceptor of the value that [database/sql.Conn.Raw] hands to its callback.
func interceptorOf(driverConn any) (*interceptor, error) {
	i, ok := sqlwrap.Unwrap(driverConn).(*interceptor)
	if !ok {
		return nil, errors.New("querycache: the connection is not the cache's: open the pool with Cache.Driver or Cache.Connector")
	}
	return i, nil
}
