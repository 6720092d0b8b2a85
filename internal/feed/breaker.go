package feed

import (
	"sync/atomic"
	"time"
)

const (
	// breakerFailures is the number of failures in a row that opens a breaker.
	breakerFailures = 3
	// breakerPause is how long an open breaker refuses calls before it lets one through.
	breakerPause = time.Second
)

// A breaker is a circuit breaker: it spares callers the wait for an operation that keeps failing.
// The zero breaker is closed. It is safe for concurrent use, though failures at the same moment may
// count as one.
type breaker struct {
	failures atomic.Int32
	retryAt  atomic.Int64 // a time.Duration by the instance's clock
}

// allow reports whether the caller may try the operation. Of those who come to an open breaker after
// the pause, only the first may, and that begins another pause.
func (b *breaker) allow(now time.Duration) bool {
	if b.failures.Load() < breakerFailures {
		return true
	}
	retryAt := b.retryAt.Load()
	if int64(now) < retryAt {
		return false
	}
	return b.retryAt.CompareAndSwap(retryAt, int64(now+breakerPause))
}

// record takes the outcome of an operation. One success closes the breaker.
func (b *breaker) record(err error, now time.Duration) {
	if err != nil {
		b.retryAt.Store(int64(now + breakerPause))
		b.failures.Store(min(b.failures.Load()+1, breakerFailures))
		return
	}
	// Nearly every call succeeds, and those should not contend for the cache line.
	if b.failures.Load() != 0 {
		b.failures.Store(0)
	}
}
