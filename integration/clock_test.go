package integration

import (
	"sync/atomic"
	"time"
)

// A fakeClock moves only when told to. Give its now method to Config.Now.
// The zero value is ready, and it is safe for concurrent use.
type fakeClock struct {
	elapsed atomic.Int64
}

func (c *fakeClock) now() time.Time {
	return time.Date(2030, time.January, 1, 0, 0, 0, 0, time.UTC).Add(time.Duration(c.elapsed.Load()))
}

func (c *fakeClock) advance(d time.Duration) { c.elapsed.Add(int64(d)) }
