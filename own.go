package querycache

import (
	"context"
	"database/sql/driver"
	"sync/atomic"
	"time"

	"github.com/querycache/querycache/internal/backend"
)

// ownConnections says where a connector's own connections come from: the catalog's, and those
// for background loads. None is taken from a pgxpool, whose slots are the user's.
type ownConnections struct {
	forLoads, forCatalog driver.Connector
	// separate reports that the user has given the catalog a connector of its own.
	separate bool

	// values are those of the context that the pool first connected under. The catalog's connection
	// is given them only if a hook has failed without them, which needsValues reports.
	values      atomic.Pointer[context.Context]
	needsValues atomic.Bool
}

func (o *ownConnections) init(inner, forCatalog driver.Connector) {
	o.forLoads = backend.Unpooled(inner)
	o.forCatalog, o.separate = o.forLoads, forCatalog != nil
	if o.separate {
		o.forCatalog = backend.Unpooled(forCatalog)
	}
}

func (o *ownConnections) noteValues(ctx context.Context) {
	if !o.separate && o.values.Load() == nil {
		o.values.Store(&ctx)
	}
}

func (o *ownConnections) connectForCatalog(ctx context.Context) (driver.Conn, error) {
	values := o.values.Load()
	if !o.needsValues.Load() {
		conn, err := backend.Connect(ctx, o.forCatalog)
		if err == nil || values == nil || unavailable(err) || ctx.Err() != nil {
			return conn, err
		}
	}
	conn, err := backend.Connect(checkoutContext{ctx, *values}, o.forCatalog)
	if err == nil {
		o.needsValues.Store(true)
	}
	return conn, err
}

// releaseTime is how long the server may take to free the place of a connection that was closed.
const releaseTime = 500 * time.Millisecond

// makeRoom closes the catalogs' connections and the idle background ones, of every pool, since
// they may all count against one limit. It returns until when that may let another connection in.
func (c *Cache) makeRoom() time.Time {
	c.roomMu.Lock()
	defer c.roomMu.Unlock()
	for _, k := range c.openConnectors() {
		yielded, spared := k.catalog.Yield(), k.spares.closeIdle()
		if yielded || spared {
			c.roomUntil = time.Now().Add(releaseTime)
		}
	}
	return c.roomUntil
}
