package feed

import (
	"context"
	"fmt"
	"sync/atomic"
	"time"
)

// call runs a provider's method on another goroutine, and returns when ctx ends even if the method
// does not: go-redis ignores its context while it waits for a reply, unless its user has configured
// it otherwise. A panic in the method becomes an error.
func call[T any](ctx context.Context, runners *runners, method func(context.Context) (T, error)) (T, error) {
	type outcome struct {
		value T
		err   error
	}
	done := make(chan outcome, 1)
	runners.run(func() {
		var o outcome
		defer func() {
			p := recover()
			if p != nil {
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
		var zero T
		return zero, ctx.Err()
	}
}

// callWithin is call with a timeout.
func callWithin[T any](ctx context.Context, runners *runners, timeout time.Duration, method func(context.Context) (T, error)) (T, error) {
	ctx, cancel := context.WithTimeout(ctx, timeout)
	defer cancel()
	return call(ctx, runners, method)
}

// maxIdleRunners bounds the goroutines that wait for the next call.
const maxIdleRunners = 8

// runners are the goroutines on which a provider's methods run. They are used again because growing
// a new stack to the depth of go-redis takes a good part of a round trip. Nothing waits for them to
// end, since a method may never return.
type runners struct {
	// life ends the idle ones.
	life context.Context
	// handOver has no buffer, so a send succeeds at once only if a runner is idle.
	handOver chan func()
	idle     atomic.Int32
}

func newRunners(life context.Context) *runners {
	return &runners{life: life, handOver: make(chan func())}
}

// run starts work on an idle runner, or else on a new one.
func (r *runners) run(work func()) {
	select {
	case r.handOver <- work:
	default:
		go r.serve(work)
	}
}

func (r *runners) serve(work func()) {
	for work != nil {
		work()
		work = r.awaitWork()
	}
}

// awaitWork returns nil if the runner is no longer needed.
func (r *runners) awaitWork() func() {
	idle := r.idle.Add(1)
	defer r.idle.Add(-1)
	if idle > maxIdleRunners {
		return nil
	}
	select {
	case work := <-r.handOver:
		return work
	case <-r.life.Done():
		return nil
	}
}
