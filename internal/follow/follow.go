// Package follow is the way by which a follower of the write-ahead log reaches a cache.
//
// Package walfollow is given a *querycache.Cache, and needs operations that a cache does not export.
// [Target] lists them. A cache embeds a [Handle], and [TargetOf] takes the Target out of it again.
//
// The package owns no state: it works on the parts of the cache that [Config] names. It imports
// neither the root package nor walfollow.
package follow

import (
	"context"
	"database/sql/driver"
	"time"

	"github.com/querycache/querycache/internal/catalog"
	"github.com/querycache/querycache/internal/commit"
	"github.com/querycache/querycache/internal/tablelease"
)

// A Target is a cache, as a follower sees it. It is safe for concurrent use.
type Target interface {
	// Go runs work on a goroutine that the cache's Close waits for. The context that work gets
	// ends with ctx, or when the cache closes. If it is closed already, Go reports false.
	Go(ctx context.Context, work func(context.Context)) bool
	// Report hands an error to the cache's user, as an event.
	Report(err error)

	// Invalidate invalidates in this instance and tells the others, without waiting for them.
	Invalidate(i commit.Invalidation)
	// TableLeases returns the table leases under which the cache serves.
	TableLeases() *tablelease.Set
	// Now returns the time by the clock in which table leases end.
	Now() time.Duration

	// MonitorCatalog returns a monitor of the database that connect leads to, which invalidates
	// everything when the schema changes. The caller must close it.
	MonitorCatalog(connect func(context.Context) (driver.Conn, error)) *catalog.Monitor
	// SchemaInterval returns how often the cache looks for changes to the schema.
	SchemaInterval() time.Duration

	// Join makes the instance a member of the feed, through which it exchanges table leases with
	// the other instances. It does nothing without a shared tier.
	Join(ctx context.Context)
	// MinLag returns the length of the shortest table lease that the instances can keep renewed.
	// It is zero without a shared tier.
	MinLag() time.Duration
	// Lock takes or renews a lock among the instances or, with a ttl of zero, gives it up. It also
	// reports whether the shared tier answered. Without a shared tier, every lock is granted.
	Lock(ctx context.Context, name, owner string, ttl time.Duration) (held, answered bool)
}

// A Handle holds a Target. It exports no field and no method, so a public type can embed it
// without adding to its API. The zero Handle holds nil.
type Handle struct {
	target Target
}

// NewHandle returns a Handle whose Target works on the parts of a cache that config names.
func NewHandle(config Config) Handle {
	return Handle{target: &cacheTarget{config: config}}
}

func (h *Handle) followTarget() Target { return h.target }

// A Holder is a pointer to a struct that embeds a [Handle].
type Holder interface {
	followTarget() Target
}

// TargetOf returns the Target in the Handle that holder embeds.
func TargetOf(holder Holder) Target { return holder.followTarget() }
