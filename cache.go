package querycache

import (
	"context"
	"maps"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/querycache/querycache/internal/catalog"
	"github.com/querycache/querycache/internal/feed"
	"github.com/querycache/querycache/internal/follow"
	"github.com/querycache/querycache/internal/tablelease"
	"github.com/querycache/querycache/internal/version"
	"github.com/querycache/querycache/providers"
	"github.com/querycache/querycache/providers/memstore"
)

// A Cache holds query results for the drivers and connectors that it wraps. One Cache can serve
// several pools and databases. It is safe for concurrent use.
type Cache struct {
	followHandle

	config       Config
	declarations []catalog.Declaration
	defaults     options
	listened     bool // by a hook or a logger
	// started is when New was called, and origin the same by Config.Now.
	started, origin time.Time

	versions   *version.Table
	memory     providers.Memory
	feed       *feed.Feed // nil without a shared tier
	vouches    *tablelease.Set
	history    history
	statements *statements
	flights    flights
	failures   failures
	schedule   schedule
	counters   counters
	// loading and storing count the work in the background.
	loading, storing atomic.Int32

	disabled, closed atomic.Bool
	// cachesInTransactions reports that a query has been given InTransactions, or that all are.
	cachesInTransactions atomic.Bool
	// life ends at Close, which waits for the workers.
	life    context.Context
	stop    context.CancelFunc
	workers sync.WaitGroup

	mu         sync.Mutex
	connectors map[*connector]struct{}

	roomMu    sync.Mutex
	roomUntil time.Time // see makeRoom
}

// New returns a Cache, or an error that names each field of config that is wrong.
// It opens no connection.
func New(config Config) (*Cache, error) {
	config, err := config.checked()
	if err != nil {
		return nil, err
	}
	c := &Cache{config: config, versions: version.NewTable(), vouches: tablelease.NewSet(), memory: config.Memory, connectors: map[*connector]struct{}{}}
	if c.declarations, err = config.declarations(); err != nil {
		return nil, err
	}
	forStatements := config.MaxBytes / 8
	if c.memory == nil {
		c.memory = memstore.New(config.MaxBytes - forStatements)
	}
	c.statements = newStatements(max(forStatements, 1<<20))
	c.defaults, c.listened = config.Policy.defaults(), config.OnEvent != nil || config.Logger != nil
	c.cachesInTransactions.Store(c.defaults.inTransactions)
	c.started, c.origin = time.Now(), c.wallTime()
	c.life, c.stop = context.WithCancel(context.Background())
	if config.Shared != nil {
		c.feed = feed.New(feed.Config{
			Shared: config.Shared, Lease: config.MaxStaleness / 2, Timeout: config.SharedTimeout, Strict: config.Strict,
			Versions: c.versions, TableLeases: c.vouches, Started: c.started,
			Applied: func(slots []version.Slot) { c.invalidated(c.life, slots, nil, causeRemote) },
			Failed:  func(err error) { c.report(c.life, err) },
		})
	}
	c.followHandle = follow.NewHandle(follow.Config{
		Versions:       c.versions,
		TableLeases:    c.vouches,
		Feed:           c.feed,
		Started:        c.started,
		SchemaInterval: config.SchemaInterval,
		Life:           c.life,
		Invalidate:     c.invalidate,
		Report:         c.report,
		Spawn:          c.spawn,
	})
	if config.StandbyLag > 0 {
		c.spawn(c.keepHistory)
	}
	return c, nil
}

// Close stops the cache's goroutines and closes its own connections. Pools that were opened
// through it keep working, and their statements pass straight to the database. Their
// writes then reach no other instance, so close the pools first. It returns an error only if
// earlier writes could still not be announced to the other instances.
func (c *Cache) Close() error {
	c.mu.Lock()
	c.closed.Store(true)
	c.mu.Unlock()
	var err error
	if c.feed != nil {
		err = c.feed.Close()
	}
	c.stop()
	for _, connector := range c.openConnectors() {
		connector.stop()
	}
	c.workers.Wait()
	return err
}

// spawn runs work on a goroutine that Close waits for. It reports false after Close.
func (c *Cache) spawn(work func()) bool {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.closed.Load() {
		return false
	}
	c.workers.Go(work)
	return true
}

func (c *Cache) openConnectors() []*connector {
	c.mu.Lock()
	defer c.mu.Unlock()
	return slices.Collect(maps.Keys(c.connectors))
}

// SetEnabled switches caching off and on. While it is off, queries go to the database, and writes
// still invalidate, here and in other instances. So nothing is stale when it comes back on.
func (c *Cache) SetEnabled(on bool) { c.disabled.Store(!on) }

func (c *Cache) wallTime() time.Time {
	if c.config.Now != nil {
		return c.config.Now()
	}
	return time.Now()
}

// now is the time since New, by the clock that measures lifetimes.
func (c *Cache) now() time.Duration {
	if c.config.Now != nil {
		return c.config.Now().Sub(c.origin)
	}
	return time.Since(c.started)
}

// nowInStep is now, and whether the instance knows of writes made elsewhere to a query's tables,
// as far as it has promised to. That must be asked before an entry's versions are checked.
func (c *Cache) nowInStep(q *read) (now time.Duration, inStep bool) {
	now = time.Since(c.started)
	if inStep = (c.feed == nil || c.feed.LeasedAt(now)) && c.vouches.Allows(now, q.tables, q.asked); c.config.Now != nil {
		now = c.now()
	}
	return now, inStep
}
