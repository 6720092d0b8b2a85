package follow

import (
	"context"
	"database/sql/driver"
	"time"

	"github.com/querycache/querycache/internal/catalog"
	"github.com/querycache/querycache/internal/commit"
	"github.com/querycache/querycache/internal/feed"
	"github.com/querycache/querycache/internal/tablelease"
	"github.com/querycache/querycache/internal/version"
)

// Config names the parts of a cache that a [Target] works on. Only Feed is optional.
type Config struct {
	Versions    *version.Table
	TableLeases *tablelease.Set
	// Feed is nil without a shared tier.
	Feed *feed.Feed
	// Started is the origin of the times in TableLeases.
	Started time.Time
	// SchemaInterval is how often the catalog is checked for changes made outside.
	SchemaInterval time.Duration

	// Life ends when the cache closes. It is the context that Invalidate and Report are given.
	Life context.Context
	// Invalidate announces slots, bumps them and tells the cache's user. Its result is not waited for.
	Invalidate func(context.Context, commit.Invalidation) feed.Announcement
	// Report hands an error to the cache's user.
	Report func(ctx context.Context, err error)
	// Spawn runs work on a goroutine that the cache's Close waits for. It reports false after Close.
	Spawn func(work func()) bool
}

// cacheTarget implements [Target], which documents its methods.
type cacheTarget struct {
	config Config
}

func (t *cacheTarget) Go(ctx context.Context, work func(context.Context)) bool {
	return t.config.Spawn(func() {
		ctx, cancel := context.WithCancel(ctx)
		defer cancel()
		stop := context.AfterFunc(t.config.Life, cancel)
		defer stop()
		work(ctx)
	})
}

func (t *cacheTarget) Report(err error) { t.config.Report(t.config.Life, err) }

func (t *cacheTarget) Invalidate(i commit.Invalidation) { t.config.Invalidate(t.config.Life, i) }

func (t *cacheTarget) TableLeases() *tablelease.Set { return t.config.TableLeases }

func (t *cacheTarget) Now() time.Duration { return time.Since(t.config.Started) }

func (t *cacheTarget) MonitorCatalog(connect func(context.Context) (driver.Conn, error)) *catalog.Monitor {
	return catalog.NewMonitor(catalog.MonitorConfig{
		Connect:  connect,
		Versions: t.config.Versions,
		Interval: t.config.SchemaInterval,
		Changed:  func() { t.Invalidate(commit.Invalidation{Slots: version.Everything(), Cause: catalog.CauseChanged}) },
		Loaded:   func() {},
		Checked:  func() {},
		Failed:   t.Report,
	})
}

func (t *cacheTarget) SchemaInterval() time.Duration { return t.config.SchemaInterval }

func (t *cacheTarget) Join(ctx context.Context) {
	if t.config.Feed != nil {
		t.config.Feed.Join(ctx)
	}
}

func (t *cacheTarget) MinLag() time.Duration {
	if t.config.Feed == nil {
		return 0
	}
	// A table lease travels with the renewals of the instances' own leases.
	return t.config.Feed.LeaseLength()
}

func (t *cacheTarget) Lock(ctx context.Context, name, owner string, ttl time.Duration) (held, answered bool) {
	if t.config.Feed == nil {
		return true, true
	}
	return t.config.Feed.Lock(ctx, name, owner, ttl)
}
