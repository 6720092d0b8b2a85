package pool

import (
	"context"
	"database/sql/driver"
	"sync/atomic"

	"github.com/querycache/querycache/internal/backend"
)

// ownConnectors says where the cache's own connections come from: the catalog's, and those for loads
// in the background. Where backend.Inspect finds a pgxpool they go around it, since its places are the user's.
type ownConnectors struct {
	forLoads, forCatalog driver.Connector
	// separateCatalog reports that the user has given the catalog a connector of its own.
	separateCatalog bool

	// values are those of the context that the pool first connected under. The catalog's connection
	// is given them only if a hook has failed without them, which needsValues reports.
	values      atomic.Pointer[context.Context]
	needsValues atomic.Bool
}

// init takes the pool's connector, which must be unpooled, and the user's for the catalog or nil.
func (o *ownConnectors) init(unpooled, forCatalog driver.Connector) {
	o.forLoads = unpooled
	o.forCatalog = unpooled
	if forCatalog != nil {
		o.forCatalog = backend.Inspect(forCatalog).Unpooled(forCatalog)
		o.separateCatalog = true
	}
}

// noteValues is given the context of each connection that is made for the user.
func (o *ownConnectors) noteValues(ctx context.Context) {
	if !o.separateCatalog && o.values.Load() == nil {
		o.values.Store(&ctx)
	}
}

func (o *ownConnectors) connectForLoad(ctx context.Context) (driver.Conn, error) {
	return backend.Connect(ctx, o.forLoads)
}

func (o *ownConnectors) connectForCatalog(ctx context.Context) (driver.Conn, error) {
	values := o.values.Load()
	if !o.needsValues.Load() {
		conn, err := backend.Connect(ctx, o.forCatalog)
		valuesMayHelp := err != nil && values != nil && !backend.Unavailable(err) && ctx.Err() == nil
		if !valuesMayHelp {
			return conn, err
		}
	}
	conn, err := backend.Connect(backend.WithValues(ctx, *values), o.forCatalog)
	if err == nil {
		o.needsValues.Store(true)
	}
	return conn, err
}
