package querycache

import (
	"context"
	"time"

	"github.com/querycache/querycache/internal/catalog"
	"github.com/querycache/querycache/internal/commit"
	"github.com/querycache/querycache/internal/event"
	"github.com/querycache/querycache/internal/feed"
	"github.com/querycache/querycache/internal/follow"
	"github.com/querycache/querycache/internal/plan"
	"github.com/querycache/querycache/internal/pool"
	"github.com/querycache/querycache/internal/request"
	"github.com/querycache/querycache/internal/tablelease"
	"github.com/querycache/querycache/internal/tiers"
	"github.com/querycache/querycache/internal/version"
	"github.com/querycache/querycache/internal/workers"
	"github.com/querycache/querycache/providers"
	"github.com/querycache/querycache/providers/memstore"
)

// A Cache holds query results for the drivers and connectors that it wraps. One Cache can serve
// several pools and databases. It is safe for concurrent use.
type Cache struct {
	followHandle

	// None of these changes after New. Each part owns its state, and its package says what that is.
	config       Config
	declarations []catalog.Declaration
	workers      *workers.Group
	events       *event.Reporter
	// feed is nil without a shared tier.
	feed        *feed.Feed
	invalidator *commit.Invalidator
	tiers       *tiers.Tiers
	pools       *pool.Group
	decider     decider
	env         request.Env
}

// followHandle is how package walfollow reaches a Cache. The alias keeps the embedded field unexported.
type followHandle = follow.Handle

// minPlannerBytes is the least memory that parsed statements get, however small Config.MaxBytes is.
const minPlannerBytes = 1 << 20

// New returns a Cache, or an error that names each field of config that is wrong.
// It opens no connection.
func New(config Config) (*Cache, error) {
	config, err := config.checked()
	if err != nil {
		return nil, err
	}
	declarations, err := config.declarations()
	if err != nil {
		return nil, err
	}
	c := &Cache{config: config, declarations: declarations, workers: workers.NewGroup(), events: newReporter(&config)}
	versions, tableLeases := version.NewTable(logBytes(&config)), tablelease.NewSet()
	started, life := time.Now(), c.workers.Context()
	clock := tiers.NewClock(started, config.Now)

	c.invalidator = &commit.Invalidator{Versions: versions, Events: c.events, PerTable: config.PerTable}
	if config.Shared != nil {
		c.feed = feed.New(feed.Config{
			Shared:      config.Shared,
			Lease:       config.MaxStaleness / 2,
			Timeout:     config.SharedTimeout,
			Strict:      config.Strict,
			LogBytes:    sharedLogBytes(&config),
			Versions:    versions,
			TableLeases: tableLeases,
			Started:     started,
			Applied:     func(slots []version.Slot) { c.invalidator.ReportRemote(life, slots) },
			Failed:      func(err error) { c.events.Error(life, err) },
		})
		c.invalidator.Feed = c.feed
	}
	c.tiers = tiers.New(tiers.Config{
		Memory:        memoryTier(&config),
		Feed:          c.feed,
		SharesEntries: config.sharesEntries(),
		Versions:      versions,
		TableLeases:   tableLeases,
		Clock:         clock,
		Events:        c.events,
		Workers:       c.workers,
		Classify:      request.Classify,
		Mismatch: func(ctx context.Context, slots []version.Slot, tables []string) {
			c.invalidator.Invalidate(ctx, commit.Invalidation{Slots: slots, Tables: tables, Cause: causeMismatch})
		},
		MaxEntryBytes:      int(config.MaxEntryBytes),
		MaxBackgroundLoads: config.MaxBackgroundLoads,
		MaxStaleness:       config.MaxStaleness,
		StandbyLag:         config.StandbyLag,
	})
	c.pools = pool.NewGroup(pool.Config{
		Versions:           versions,
		Invalidator:        c.invalidator,
		Feed:               c.feed,
		Events:             c.events,
		Workers:            c.workers,
		Declarations:       declarations,
		TrustHooks:         config.TrustHooks,
		CatalogWait:        config.CatalogWait,
		SchemaInterval:     config.SchemaInterval,
		MaxBackgroundLoads: config.MaxBackgroundLoads,
	})

	policy := &c.config.Policy
	c.decider = decider{
		policy:        policy,
		defaults:      policy.defaults(),
		sharesEntries: config.sharesEntries(),
		tiers:         c.tiers,
		clock:         clock,
		events:        c.events,
	}
	c.env = request.Env{
		Planner: plan.NewPlanner(plan.Config{
			MaxBytes:     max(plannerBytes(&config), minPlannerBytes),
			Declarations: declarations,
			Events:       c.events,
			Skip:         policy.skipsText,
			Rule:         policy.ruleOnTables,
		}),
		Invalidator:    c.invalidator,
		Events:         c.events,
		Workers:        c.workers,
		ForBackground:  withoutObservers,
		PerTable:       config.PerTable,
		MaxEntryBytes:  int(config.MaxEntryBytes),
		CatalogWait:    config.CatalogWait,
		SchemaInterval: config.SchemaInterval,
		CommitGrace:    config.CommitGrace,
		Hash:           config.Hash,
	}
	c.env.CachesInTransactions.Store(c.decider.defaults.InTransactions)

	c.followHandle = follow.NewHandle(follow.Config{
		Versions:       versions,
		TableLeases:    tableLeases,
		Feed:           c.feed,
		Started:        started,
		SchemaInterval: config.SchemaInterval,
		Life:           life,
		Invalidate:     c.invalidator.Invalidate,
		Report:         c.events.Error,
		Spawn:          c.workers.Go,
	})
	return c, nil
}

// plannerBytes is the part of Config.MaxBytes that goes to parsed statements.
func plannerBytes(config *Config) int64 { return config.MaxBytes / 8 }

// logBytes is the part that goes to recent changes.
func logBytes(config *Config) int { return int(min(config.MaxBytes/16, 1<<30)) }

// sharedLogBytes is the same again if there are entries in a shared tier, which have other stamps.
func sharedLogBytes(config *Config) int {
	if !config.sharesEntries() {
		return 0
	}
	return logBytes(config)
}

// memoryTier returns the store for entries in memory, or nil if none are kept there.
func memoryTier(config *Config) providers.Memory {
	if config.Tiers == SharedTier {
		return nil
	}
	if config.Memory != nil {
		return config.Memory
	}
	return memstore.New(config.MaxBytes - plannerBytes(config) - int64(logBytes(config)+sharedLogBytes(config)))
}

// Close stops the cache's goroutines and closes its own connections. Pools that were opened
// through it keep working, and their statements pass straight to the database. Their
// writes then reach no other instance, so close the pools first. It returns an error only if
// earlier writes could still not be announced to the other instances.
func (c *Cache) Close() error {
	c.workers.Close()
	var err error
	if c.feed != nil {
		// The feed closes before the workers are stopped. A commit whose outcome is still unknown
		// is then in flight, so the feed leaves its lease to run out, and the others invalidate.
		err = c.feed.Close()
	}
	c.workers.Cancel()
	c.pools.Close()
	c.workers.Wait()
	return err
}

// SetEnabled switches caching off and on. While it is off, queries go to the database, and writes
// still invalidate, here and in other instances. So nothing is stale when it comes back on.
func (c *Cache) SetEnabled(on bool) { c.tiers.SetEnabled(on) }
