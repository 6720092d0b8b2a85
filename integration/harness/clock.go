package harness

import (
	"sync/atomic"
	"time"
)

// A FakeClock moves only when told to. Give its Now method to Config.Now. The zero value is ready,
// and it is safe for concurrent use.
type FakeClock struct {
	elapsed atomic.Int64
}

// Now returns the start of 2030, plus all that the clock has been advanced by.
func (c *FakeClock) Now() time.Time {
	return time.Date(2030, time.January, 1, 0, 0, 0, 0, time.UTC).Add(time.Duration(c.elapsed.Load()))
}

// Advance moves the clock forward.
func (c *FakeClock) Advance(d time.Duration) { c.elapsed.Add(int64(d)) }
