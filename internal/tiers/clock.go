package tiers

import (
	"time"

	"github.com/querycache/querycache/internal/option"
)

// A Clock gives times as durations since the cache was made.
//
// It is two clocks. Leases always run on the real one. Lifetimes run on the user's, if there is one.
type Clock struct {
	started time.Time
	// custom is Config.Now, and origin what it gave at the start.
	custom func() time.Time
	origin time.Time
}

// NewClock returns a clock that counts from started. custom may be nil.
func NewClock(started time.Time, custom func() time.Time) Clock {
	c := Clock{started: started, custom: custom}
	c.origin = c.Wall()
	return c
}

// Wall returns the time of day by the clock that measures lifetimes.
func (c *Clock) Wall() time.Time {
	if c.custom != nil {
		return c.custom()
	}
	return time.Now()
}

// now returns the time by the clock that measures lifetimes.
func (c *Clock) now() time.Duration {
	if c.custom != nil {
		return c.custom().Sub(c.origin)
	}
	return time.Since(c.started)
}

// both returns the time for leases and that for lifetimes, and reads the real clock only once.
func (c *Clock) both() (forLeases, forLifetimes time.Duration) {
	forLeases = time.Since(c.started)
	if c.custom != nil {
		return forLeases, c.now()
	}
	return forLeases, forLeases
}

// later adds a duration to a time without overflow.
func later(t, d time.Duration) time.Duration {
	if t > 0 && d > option.Forever-t {
		return option.Forever
	}
	return t + d
}

// shorter is min for two limits, each of which is off when it is zero.
func shorter(a, b time.Duration) time.Duration {
	if a == 0 {
		return b
	}
	if b == 0 {
		return a
	}
	return min(a, b)
}
