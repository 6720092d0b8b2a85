// Package bridge gives package walfollow what it needs of a cache, without the cache exporting it.
package bridge

import (
	"io"
	"time"

	"github.com/querycache/querycache/internal/feed"
	"github.com/querycache/querycache/internal/tablelease"
	"github.com/querycache/querycache/internal/version"
)

// Insides are those of one cache.
type Insides struct {
	Versions *version.Table
	Vouches  *tablelease.Set
	// Feed is nil without a shared tier.
	Feed *feed.Feed
	// Started is the origin of the times in Vouches.
	Started                      time.Time
	SchemaInterval, MaxStaleness time.Duration
	// Invalidate bumps slots here and queues them for the other instances.
	Invalidate func(slots []version.Slot, tables []string, cause string)
	Report     func(error)
	// Spawn runs work that the cache's Close waits for, and Closing is closed when that begins.
	Spawn   func(work func()) bool
	Closing <-chan struct{}
}

// Open returns the insides of a *querycache.Cache. Package querycache sets it.
var Open func(cache io.Closer) Insides
