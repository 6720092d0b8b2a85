package querycache

import (
	"context"
	"database/sql/driver"
	"errors"
	"fmt"
	"io"
	"sync"
	"time"

	"github.com/querycache/querycache/internal/backend"
)

var errTimeout = fmt.Errorf("querycache: the load took longer than its timeout: raise HardTimeout, or add FailSafe: %w", context.DeadlineExceeded)

// unavailable reports that the database could not be reached, had no room, or timed out.
func unavailable(err error) bool {
	const statementTimeout, lockTimeout = "57014", "55P03"
	state := backend.SQLState(err)
	return backend.Unreachable(err) || backend.Full(err) || state == statementTimeout || state == lockTimeout
}

// outage returns the error of a connection that failed as soon as it was made. lib/pq gives
// driver.ErrBadConn there, on which database/sql would only make another, and FailSafe never get its turn.
func outage(err error) error {
	if errors.Is(err, driver.ErrBadConn) {
		return fmt.Errorf("querycache: the server closed a new connection: %w", io.ErrUnexpectedEOF)
	}
	return err
}

// fallback returns the newest entry that FailSafe may serve, or nil.
func (c *Cache) fallback(q *read, shared *entry) *entry {
	now, inStep := c.nowInStep(q)
	if !inStep || q.options.failSafe == 0 {
		return nil
	}
	e := c.fromMemory(q)
	if shared != nil && c.current(shared, q) && (e == nil || shared.loaded > e.loaded) {
		e = shared
	}
	if e == nil || now-e.loaded > q.options.failSafe {
		return nil
	}
	return e
}

// stale answers from FailSafe, or returns nil.
func (c *conn) stale(ctx context.Context, r *request, q *read, f *flight, cause error) *rows {
	return c.serveStale(ctx, r, c.cache.fallback(q, f.stale.Load()), cause)
}

func (c *conn) serveStale(ctx context.Context, r *request, e *entry, cause error) *rows {
	if e == nil || r.background {
		return nil
	}
	c.cache.note(ctx, r, Event{Kind: EventStale, Err: cause})
	return c.replay(e.set)
}

// failed ends a flight whose load failed, and answers from FailSafe if it may.
func (c *conn) failed(ctx context.Context, r *request, q *read, f *flight, o outcome) *rows {
	cache := c.cache
	defer cache.flights.finish(f, o)
	switch {
	case errors.Is(o.err, driver.ErrBadConn):
		return nil // database/sql tries another connection, which will tell
	case !unavailable(o.err):
		cache.drop(ctx, q, f) // the database refuses the query now, so no outage may bring its rows back
		return nil
	case q.options.failSafe > 0:
		cache.failures.note(q.hash, failure{o.err, cache.now() + q.options.retryAfter})
	}
	return c.stale(ctx, r, q, f, o.err)
}

// throttled answers from FailSafe without trying the database, if it has only just failed.
func (c *conn) throttled(ctx context.Context, r *request, q *read, expired *entry) *rows {
	if expired == nil || q.options.failSafe == 0 || r.marks.refresh {
		return nil
	}
	cause := c.cache.failures.recent(q.hash, c.cache.now())
	if !unavailable(cause) {
		return nil
	}
	return c.serveStale(ctx, r, c.cache.fallback(q, expired), cause)
}

// softLimit is how long a caller waits while FailSafe has an answer, or zero for no limit. It
// ends before the caller's deadline, after which database/sql would close even those rows.
func softLimit(ctx context.Context, o *options) time.Duration {
	deadline, ok := ctx.Deadline()
	if !ok || o.failSafe == 0 {
		return o.soft
	}
	return shortest(o.soft, max(time.Until(deadline)*9/10, 1))
}

// shortest is min, where zero means no limit.
func shortest(a, b time.Duration) time.Duration {
	if a == 0 || b == 0 {
		return a + b
	}
	return min(a, b)
}

// loadInTime is load under the timeouts. On the caller's own connection they must cancel it.
func (c *conn) loadInTime(ctx context.Context, r *request, q *read, f *flight) (*rows, error) {
	limit := q.options.hard
	if c.cache.fallback(q, f.stale.Load()) != nil {
		limit = shortest(limit, softLimit(ctx, &q.options))
	}
	if limit == 0 || r.background {
		return c.load(ctx, r, q, f)
	}
	limited, cancel := context.WithCancel(ctx)
	timer := time.AfterFunc(limit, cancel)
	out, err := c.load(limited, r, q, f)
	timedOut := !timer.Stop()
	if err == nil && out.tail != nil && !timedOut { // a large result streams on without a limit
		out.done = func(err error) error { cancel(); return err }
		return out, nil
	}
	cancel()
	if !timedOut || err == nil && out.err == nil && out.tail == nil {
		return out, err
	}
	if err == nil {
		_ = out.Close() // its error is the cancellation
	}
	return nil, errTimeout
}

// maxFailures bounds the failures that are remembered. Forgetting one costs one early retry.
const maxFailures = 4096

type failure struct {
	err     error
	retryAt time.Duration
}

type failures struct {
	mu     sync.Mutex
	byHash map[uint64]failure
}

func (fs *failures) note(hash uint64, f failure) {
	fs.mu.Lock()
	defer fs.mu.Unlock()
	if fs.byHash == nil || len(fs.byHash) >= maxFailures {
		fs.byHash = map[uint64]failure{}
	}
	fs.byHash[hash] = f
}

func (fs *failures) recent(hash uint64, now time.Duration) error {
	fs.mu.Lock()
	defer fs.mu.Unlock()
	if f, ok := fs.byHash[hash]; ok && now < f.retryAt {
		return f.err
	}
	return nil
}
