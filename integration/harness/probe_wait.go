package harness

import (
	"context"
	"runtime"
	"strings"
	"sync"
	"sync/atomic"
	"time"
)

// EventuallyHits waits until the value is want and comes from the cache.
func (p Probe) EventuallyHits(want string) {
	p.t.Helper()
	Eventually(p.t, p.Query+" hits with "+want, func() bool {
		got, hit, err := p.read()
		return err == nil && got == want && hit
	})
}

// Becomes waits for the value, from wherever it comes. Errors and other values may come first.
func (p Probe) Becomes(want string) {
	p.t.Helper()
	Eventually(p.t, p.Query+" gives "+want, func() bool { return p.Try().Value == want })
}

// BecomesWithin wants the new value from every read that starts after the bound, and waits for it.
// A slow machine cannot fail this: it only makes reads start later.
func (p Probe) BecomesWithin(want string, bound time.Duration) {
	p.t.Helper()
	since := time.Now()
	Eventually(p.t, p.Query+" gives "+want, func() bool {
		p.t.Helper()
		got, _ := p.readWithin(want, since, bound)
		return got == want
	})
}

// readWithin is Read, and fails the test if a read that starts more than bound after since lacks the new value.
func (p Probe) readWithin(want string, since time.Time, bound time.Duration) (got string, hit bool) {
	p.t.Helper()
	age := time.Since(since)
	got, hit = p.Read()
	if got != want && age > bound {
		p.t.Fatalf("%.100s = %q after %v, want %q within %v", p.Query, got, age, want, bound)
	}
	return got, hit
}

// StaysUntilHit wants the value from every read, and waits for one to be a hit.
func (p Probe) StaysUntilHit(want string) {
	p.t.Helper()
	Eventually(p.t, p.Query+" hits", func() bool {
		p.t.Helper()
		return p.Is(want) || p.valueOnly
	})
}

// StaysUntilMiss wants the value from every read, and waits for two in a row to reach the server.
func (p Probe) StaysUntilMiss(want string) {
	p.t.Helper()
	Eventually(p.t, p.Query+" stops hitting", func() bool {
		p.t.Helper()
		first, second := p.Is(want), p.Is(want)
		return !first && !second
	})
}

// StopsHittingAfter wants no hit from a read that starts more than bound after the call.
// A slow machine cannot fail this: it only makes reads start later.
func (p Probe) StopsHittingAfter(bound time.Duration, want string) {
	p.t.Helper()
	since := time.Now()
	Eventually(p.t, "the bound has passed", func() bool {
		p.Read()
		return time.Since(since) > bound
	})
	p.PassesThrough(want)
}

// HitsWithin wants the new value from every read that starts after the bound, and waits for a hit
// with it. Within the bound an old hit may follow a new answer, if the cache has briefly stopped
// serving the table.
func (p Probe) HitsWithin(want string, bound time.Duration) {
	p.t.Helper()
	since := time.Now()
	Eventually(p.t, p.Query+" hits with "+want, func() bool {
		p.t.Helper()
		got, hit := p.readWithin(want, since, bound)
		return hit && got == want
	})
}

// A waitingContext reports when the cache's tiers select on it in order to wait for another
// caller's load.
type waitingContext struct {
	context.Context
	waiting func()
}

func (c waitingContext) Done() <-chan struct{} {
	var caller [1]uintptr
	runtime.Callers(2, caller[:])
	frame, _ := runtime.CallersFrames(caller[:]).Next()
	if strings.Contains(frame.Function, "tiers.(*waiter).") {
		c.waiting()
	}
	return c.Context.Done()
}

// Crowd starts n reads at once. It returns when all but the given number of leaders are waiting for
// another caller's load. The function that it returns waits for their answers.
func (p Probe) Crowd(n, leaders int) (wait func() []Answer) {
	p.t.Helper()
	var waiting atomic.Int64
	var readers sync.WaitGroup
	answers, start := make([]Answer, n), make(chan struct{})
	for i := range answers {
		readers.Go(func() {
			<-start
			answers[i] = p.Under(waitingContext{p.ctx, sync.OnceFunc(func() { waiting.Add(1) })}).Try()
		})
	}
	close(start)
	Eventually(p.t, "the crowd waits", func() bool { return waiting.Load() >= int64(n-leaders) })
	return InBackground(p.t, func() []Answer { readers.Wait(); return answers })
}
