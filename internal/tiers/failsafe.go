package tiers

import (
	"context"
	"fmt"
	"sync"
	"time"

	"github.com/querycache/querycache/internal/option"
	"github.com/querycache/querycache/internal/result"
)

var errTimeout = fmt.Errorf("querycache: the load took longer than its timeout: raise HardTimeout, or add FailSafe: %w", context.DeadlineExceeded)

// maxFailures bounds the failures that are remembered. Forgetting one costs one early retry.
const maxFailures = 4096

// failSafe serves expired entries while the database is away. It never serves an invalidated one.
type failSafe struct {
	config   *Config
	validity *validity
	memory   *memory

	mu sync.Mutex
	// failures holds the last failed load of each query, by its hash.
	failures map[uint64]failedLoad
}

type failedLoad struct {
	err     error
	retryAt time.Duration
}

// fallback returns the newest entry that may be served, or nil. It looks in memory, and at one
// other expired entry if the caller has found one.
func (fs *failSafe) fallback(q *Query, other *entry) *entry {
	if q.Options.FailSafe == 0 {
		return nil
	}
	now, inStep := fs.validity.inStep(q)
	if !inStep {
		return nil
	}
	e := fs.memory.get(q)
	if other != nil && fs.validity.current(other, q) && (e == nil || other.loaded > e.loaded) {
		e = other
	}
	if e == nil || now-e.loaded > q.Options.FailSafe {
		return nil
	}
	return e
}

// serve returns the rows of the fallback, if there is one, and reports them as stale because of cause.
func (fs *failSafe) serve(ctx context.Context, q *Query, other *entry, cause error) (_ result.Rows, ok bool) {
	e := fs.fallback(q, other)
	if e == nil {
		return nil, false
	}
	fs.config.Events.Stale(ctx, &q.Subject, cause)
	return e.rows, true
}

// serveIfJustFailed is serve without trying the database, if that was away less than RetryAfter ago.
func (fs *failSafe) serveIfJustFailed(ctx context.Context, q *Query, expired *entry) (_ result.Rows, ok bool) {
	if expired == nil || q.Options.FailSafe == 0 || q.ForceReload {
		return nil, false
	}
	cause := fs.recentFailure(q)
	if !fs.config.Classify(cause).unavailable() {
		return nil, false
	}
	return fs.serve(ctx, q, expired, cause)
}

// noteFailure remembers a failed load for the query's RetryAfter.
func (fs *failSafe) noteFailure(q *Query, err error) {
	retryAt := later(fs.config.Clock.now(), q.Options.RetryAfter)
	fs.mu.Lock()
	defer fs.mu.Unlock()
	if fs.failures == nil || len(fs.failures) >= maxFailures {
		fs.failures = map[uint64]failedLoad{}
	}
	fs.failures[q.Hash] = failedLoad{err: err, retryAt: retryAt}
}

// recentFailure returns the error of the query's last load, if it is too soon to try again.
func (fs *failSafe) recentFailure(q *Query) error {
	now := fs.config.Clock.now()
	fs.mu.Lock()
	defer fs.mu.Unlock()
	failure, ok := fs.failures[q.Hash]
	if !ok || now >= failure.retryAt {
		return nil
	}
	return failure.err
}

// softLimit is how long a caller waits while fail-safe has an answer. It is off if it is zero.
// It ends before the caller's deadline, after which even those rows would be closed unread.
func softLimit(ctx context.Context, o *option.Values) time.Duration {
	deadline, hasDeadline := ctx.Deadline()
	if !hasDeadline || o.FailSafe == 0 {
		return o.SoftTimeout
	}
	beforeDeadline := max(time.Until(deadline)*9/10, time.Nanosecond)
	return shorter(o.SoftTimeout, beforeDeadline)
}
