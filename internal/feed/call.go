package feed

import (
	"context"
	"fmt"
	"sync/atomic"
	"time"
)

// call runs a provider's method and gives up after timeout, even if the method does not: go-redis
// ignores its context while it waits for a reply, unless its user has asked otherwise.
func call[T any](ctx context.Context, f *Feed, timeout time.Duration, method func(context.Context) (T, error)) (T, error) {
	type outcome struct {
		value T
		err   error
	}
	ctx, cancel := context.WithTimeout(ctx, timeout)
	defer cancel()
	done := make(chan outcome, 1)
	f.dispatch(func() {
		var o outcome
		defer func() {
			if p := recover(); p != nil {
				o.err = fmt.Errorf("the provider panicked: %v", p)
			}
			done <- o
		}()
		o.value, o.err = method(ctx)
	})
	select {
	case o := <-done:
		return o.value, o.err
	case <-ctx.Done():
		var none T
		return none, ctx.Err()
	}
}

// maxIdleRunners bounds the goroutines that wait for the next call.
const maxIdleRunners = 8

// dispatch runs work on another goroutine. It prefers one that has made a call before, since
// growing a new stack to the depth of go-redis takes a good part of a round trip.
func (f *Feed) dispatch(work func()) {
	select {
	case f.calls <- work:
		return
	default:
	}
	go func() {
		for work(); f.idleRunners.Add(1) <= maxIdleRunners; work() {
			select {
			case work = <-f.calls:
				f.idleRunners.Add(-1)
			case <-f.life.Done():
				return
			}
		}
		f.idleRunners.Add(-1)
	}()
}

const (
	// tripAfter failures in a row, a breaker stays open for openFor. Then one call may try.
	tripAfter = 3
	openFor   = time.Second
)

// A breaker spares callers the wait for an operation that keeps failing.
type breaker struct {
	failures atomic.Int32
	retryAt  atomic.Int64
}

func (b *breaker) allows(now time.Duration) bool {
	if b.failures.Load() < tripAfter {
		return true
	}
	at := b.retryAt.Load()
	return int64(now) >= at && b.retryAt.CompareAndSwap(at, int64(now+openFor))
}

func (b *breaker) note(failed bool, now time.Duration) {
	switch {
	case failed:
		b.retryAt.Store(int64(now + openFor))
		b.failures.Store(min(b.failures.Load()+1, tripAfter))
	case b.failures.Load() != 0:
		b.failures.Store(0)
	}
}

// guarded is call behind a breaker. It reports failures, and returns the zero value for them.
func guarded[T any](ctx context.Context, f *Feed, b *breaker, what string, method func(context.Context) (T, error)) (value T, ok bool) {
	if !b.allows(f.now()) {
		return value, false
	}
	result, err := call(ctx, f, f.config.Timeout, method)
	if ctx.Err() == nil {
		if b.note(err != nil, f.now()); err != nil {
			f.config.Failed(fmt.Errorf("querycache: %s in the shared tier failed, so the database is asked: %w", what, err))
		}
	}
	if err != nil {
		return value, false
	}
	return result, true
}

// Get returns a stored value, or nil.
func (f *Feed) Get(ctx context.Context, key string) []byte {
	value, _ := guarded(ctx, f, &f.reads, "reading an entry", func(ctx context.Context) ([]byte, error) {
		return f.config.Shared.Get(ctx, key)
	})
	return value
}

// Set stores a value, and reports whether it did.
func (f *Feed) Set(ctx context.Context, key string, value []byte, ttl time.Duration) bool {
	_, ok := guarded(ctx, f, &f.writes, "storing an entry", func(ctx context.Context) (struct{}, error) {
		return struct{}{}, f.config.Shared.Set(ctx, key, value, ttl)
	})
	return ok
}

// Lock takes, renews or gives up a lock. It also reports whether the shared tier answered.
func (f *Feed) Lock(ctx context.Context, name, owner string, ttl time.Duration) (held, answered bool) {
	return guarded(ctx, f, &f.locks, "taking a lock", func(ctx context.Context) (bool, error) {
		return f.config.Shared.Lock(ctx, name, owner, ttl)
	})
}
