package feed

import (
	"time"

	"github.com/querycache/querycache/internal/tablelease"
	"github.com/querycache/querycache/internal/version"
	"github.com/querycache/querycache/providers"
)

// renewalsPerLease is high enough that a lease outlives a renewal or two that fail.
const renewalsPerLease = 4

// Config is what a Feed works with. No field has a default.
type Config struct {
	Shared providers.Shared
	// Lease is half the bound on staleness: a dead writer's lease runs out, and then a reader's.
	Lease time.Duration
	// Timeout bounds the wait for one entry or lock and, unless Strict is set, a write's wait for
	// its announcement.
	Timeout time.Duration
	// Strict makes a write check that the store answers before it commits, and wait afterwards until
	// no instance can serve what it replaced.
	Strict bool
	// Started is the origin of the instance's clock, by which all times in this package are given.
	Started time.Time

	// LogBytes bounds the changes that are remembered for checking the shared tier's entries. It is zero
	// if there are no such entries.
	LogBytes int

	// Versions is bumped for what other instances invalidate.
	Versions *version.Table
	// TableLeases are exchanged with the store in each round.
	TableLeases *tablelease.Set

	// Applied is told of other instances' invalidations once Versions has them, and Failed of the
	// store's failures. Both are called with no lock held, and from several goroutines.
	Applied func(slots []version.Slot)
	Failed  func(error)
}

// now reads the instance's clock, which is monotonic.
func (c *Config) now() time.Duration { return time.Since(c.Started) }

// renewEvery is the longest pause between two rounds of a member.
func (c *Config) renewEvery() time.Duration { return c.Lease / renewalsPerLease }
