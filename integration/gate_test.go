package integration

import (
	"sync"
	"testing"
	"time"
)

// A gate holds goroutines at one point until the test opens it, which turns a
// race into a fixed order.
type gate struct {
	t       testing.TB
	reached chan struct{}
	opened  chan struct{}
	arrive  func()
	open    func() // lets everyone through, now and later; may be called again
}

// newGate returns a closed gate. It opens by itself when the test ends.
func newGate(t testing.TB) *gate {
	g := &gate{t: t, reached: make(chan struct{}), opened: make(chan struct{})}
	g.arrive = sync.OnceFunc(func() { close(g.reached) })
	g.open = sync.OnceFunc(func() { close(g.opened) })
	return g
}

// pass blocks until the gate is open.
func (g *gate) pass() {
	g.arrive()
	select {
	case <-g.opened:
	case <-g.t.Context().Done():
	}
}

// await returns once a goroutine stands at the gate.
func (g *gate) await() {
	g.t.Helper()
	select {
	case <-g.reached:
	case <-time.After(patience):
		g.t.Fatal("nothing reached the gate")
	}
}

// inBackground starts f, and returns a function that waits for its result.
func inBackground[T any](t testing.TB, f func() T) (wait func() T) {
	done := make(chan T, 1)
	go func() { done <- f() }()
	return func() (result T) {
		t.Helper()
		select {
		case result = <-done:
		case <-time.After(patience):
			t.Fatal("a background call did not return")
		}
		return result
	}
}
