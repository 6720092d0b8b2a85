package pool

import (
	"database/sql/driver"
	"maps"
	"slices"
	"sync"
	"time"

	"github.com/querycache/querycache/internal/catalog"
	"github.com/querycache/querycache/internal/commit"
	"github.com/querycache/querycache/internal/event"
	"github.com/querycache/querycache/internal/feed"
	"github.com/querycache/querycache/internal/version"
	"github.com/querycache/querycache/internal/workers"
)

// releaseTime is how long the server may take to free the place of a connection that was closed.
const releaseTime = 500 * time.Millisecond

// Config is what the pools of one cache work with.
type Config struct {
	Versions    *version.Table
	Invalidator *commit.Invalidator
	// Feed is nil without a shared tier.
	Feed         *feed.Feed
	Events       *event.Reporter
	Workers      *workers.Group
	Declarations []catalog.Declaration

	// These are the fields of the public Config.
	TrustHooks                  bool
	CatalogWait, SchemaInterval time.Duration
	MaxBackgroundLoads          int
}

// A Group is the open pools of one cache. It is safe for concurrent use.
type Group struct {
	config Config

	mu     sync.Mutex
	pools  map[*Pool]struct{}
	closed bool

	roomMu sync.Mutex
	// roomUntil is when the places that makeRoom last gave up must be free.
	roomUntil time.Time
}

// NewGroup returns a group without pools.
func NewGroup(config Config) *Group { return &Group{config: config, pools: map[*Pool]struct{}{}} }

// Open returns the pool of a connector. If forCatalog is not nil, the catalog is read through that.
// Open makes no connection.
func (g *Group) Open(connector, forCatalog driver.Connector) *Pool {
	p := newPool(g, connector, forCatalog)
	g.mu.Lock()
	defer g.mu.Unlock()
	if g.closed {
		p.Catalog.Close()
	} else {
		g.pools[p] = struct{}{}
	}
	return p
}

// Pools returns the pools that are open.
func (g *Group) Pools() []*Pool {
	g.mu.Lock()
	defer g.mu.Unlock()
	return slices.Collect(maps.Keys(g.pools))
}

func (g *Group) remove(p *Pool) {
	g.mu.Lock()
	defer g.mu.Unlock()
	delete(g.pools, p)
}

// Close closes every pool. The program's connections keep working.
func (g *Group) Close() {
	g.mu.Lock()
	g.closed = true
	g.mu.Unlock()
	for _, p := range g.Pools() {
		p.Close()
	}
}

// makeRoom closes the catalogs' connections and the idle background ones, of every pool, since
// they may all count against one limit. It returns until when that may let another connection in.
func (g *Group) makeRoom() time.Time {
	g.roomMu.Lock()
	defer g.roomMu.Unlock()
	for _, p := range g.Pools() {
		closedCatalog := p.Catalog.Yield()
		closedSpares := p.spares.closeIdle()
		if closedCatalog || closedSpares {
			g.roomUntil = time.Now().Add(releaseTime)
		}
	}
	return g.roomUntil
}
