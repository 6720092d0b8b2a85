// Package workers keeps track of a cache's goroutines, so that closing the cache can stop them and
// wait for them. It imports nothing of the project's.
package workers

import (
	"context"
	"sync"
	"sync/atomic"
	"time"
)

// A Group is the goroutines of one cache. It is safe for concurrent use.
type Group struct {
	ctx    context.Context
	cancel context.CancelFunc

	// closed is written only under mu, so that no goroutine starts once Wait may have begun.
	closed  atomic.Bool
	mu      sync.Mutex
	running sync.WaitGroup
}

// NewGroup returns an open group.
func NewGroup() *Group {
	ctx, cancel := context.WithCancel(context.Background())
	return &Group{ctx: ctx, cancel: cancel}
}

// Context returns the context that the goroutines work under. Cancel ends it.
func (g *Group) Context() context.Context { return g.ctx }

// Go runs work on a goroutine. After Close it does not, and reports false.
func (g *Group) Go(work func()) bool {
	g.mu.Lock()
	defer g.mu.Unlock()
	if g.closed.Load() {
		return false
	}
	g.running.Go(work)
	return true
}

// GoLimited is Go for work that takes a place in limit while it runs. It also reports false if
// there is no place.
func (g *Group) GoLimited(limit *Limit, work func()) bool {
	if int(limit.taken.Add(1)) > limit.Max {
		limit.taken.Add(-1)
		return false
	}
	started := g.Go(func() {
		defer limit.taken.Add(-1)
		work()
	})
	if !started {
		limit.taken.Add(-1)
	}
	return started
}

// Close refuses new work. What is running goes on.
func (g *Group) Close() {
	g.mu.Lock()
	defer g.mu.Unlock()
	g.closed.Store(true)
}

// Closed reports whether Close has been called.
func (g *Group) Closed() bool { return g.closed.Load() }

// Cancel tells the goroutines to stop.
func (g *Group) Cancel() { g.cancel() }

// Wait returns when all the goroutines have. Call Close first.
func (g *Group) Wait() { g.running.Wait() }

// A Limit bounds the goroutines that do one kind of work.
type Limit struct {
	Max   int
	taken atomic.Int32
}

// HasRoom reports whether there is a place at this moment.
func (l *Limit) HasRoom() bool { return int(l.taken.Load()) < l.Max }

// Sleep waits for d. It reports false if ctx ends first.
func Sleep(ctx context.Context, d time.Duration) bool {
	select {
	case <-time.After(d):
		return true
	case <-ctx.Done():
		return false
	}
}
