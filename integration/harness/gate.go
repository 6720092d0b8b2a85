package harness

import (
	"sync"
	"testing"
	"time"
)

// A Gate holds goroutines at one point until the test opens it, which turns a race into a fixed
// order. It is safe for concurrent use.
type Gate struct {
	t               testing.TB
	reached, opened chan struct{}
	reach, open     sync.Once
}

// NewGate returns a closed gate. It opens by itself when the test ends.
func NewGate(t testing.TB) *Gate {
	return &Gate{t: t, reached: make(chan struct{}), opened: make(chan struct{})}
}

// Open lets everyone through, now and later. It may be called again.
func (g *Gate) Open() { g.open.Do(func() { close(g.opened) }) }

// Pass blocks until the gate is open.
func (g *Gate) Pass() {
	g.reach.Do(func() { close(g.reached) })
	select {
	case <-g.opened:
	case <-g.t.Context().Done():
	}
}

// Await returns once a goroutine stands at the gate.
func (g *Gate) Await() {
	g.t.Helper()
	select {
	case <-g.reached:
	case <-time.After(LongTimeout):
		g.t.Fatal("nothing reached the gate")
	}
}

// InBackground starts f, and returns a function that waits for its result.
func InBackground[T any](t testing.TB, f func() T) (wait func() T) {
	done := make(chan T, 1)
	go func() { done <- f() }()
	return func() (result T) {
		t.Helper()
		select {
		case result = <-done:
		case <-time.After(LongTimeout):
			t.Fatal("a background call did not return")
		}
		return result
	}
}
