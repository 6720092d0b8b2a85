package feed

import (
	"context"
	"testing"
	"testing/synctest"
	"time"
)

func failedTo(activity, cause string) string {
	return "querycache: " + activity + " in the shared tier failed, so the database is asked: " + cause
}

func (in *instance) wantLock(owner string, wantHeld, wantAnswered bool) {
	in.t.Helper()
	held, answered := in.Lock(in.t.Context(), "lock", owner, time.Second)
	in.want("Lock for "+owner, []bool{held, answered}, []bool{wantHeld, wantAnswered})
}

func TestEntriesAndLocksPassThrough(t *testing.T) {
	test(t, func(in *instance) {
		ctx := in.t.Context()
		in.want("Get before Set", in.Get(ctx, "key"), []byte(nil))
		in.want("Set", in.Set(ctx, "key", []byte("value"), time.Second), true)
		in.want("Get", in.Get(ctx, "key"), []byte("value"))
		in.wantLock("a", true, true)
		in.wantLock("b", false, true)
		in.wantFailures()
	})
}

func TestFailuresAreReportedAndNotReturned(t *testing.T) {
	test(t, func(in *instance) {
		ctx := in.t.Context()
		in.store.fail(errDown)
		in.want("Get", in.Get(ctx, "key"), []byte(nil))
		in.want("Set", in.Set(ctx, "key", nil, time.Second), false)
		in.wantLock("a", false, false)
		in.want("a Get that panics", in.Get(ctx, "panic"), []byte(nil))
		in.wantFailures(
			failedTo("reading an entry", "the store is down"),
			failedTo("storing an entry", "the store is down"),
			failedTo("taking a lock", "the store is down"),
			failedTo("reading an entry", "the provider panicked: a bug"),
		)
	})
}

func TestACallGivesUpOnAStoreThatIgnoresItsContext(t *testing.T) {
	test(t, func(in *instance) {
		in.Set(in.t.Context(), "key", []byte("value"), time.Second)
		in.store.hold()
		in.want("Get", in.Get(in.t.Context(), "key"), []byte(nil))
		in.want("the time", in.config.now(), testTimeout)
		in.wantFailures(failedTo("reading an entry", "context deadline exceeded"))
	})
}

func TestACallerThatGivesUpIsNoFailureOfTheStore(t *testing.T) {
	test(t, func(in *instance) {
		in.store.hold()
		for range 5 {
			ctx, cancel := context.WithTimeout(in.t.Context(), ms)
			in.Get(ctx, "key")
			cancel()
		}
		in.want("calls of Get", in.store.callsOf("Get"), 5)
		in.wantFailures()
	})
}

func TestTheBreakerOpensAfterThreeFailuresForASecond(t *testing.T) {
	test(t, func(in *instance) {
		// reaching makes five calls, and returns how many of them reach the store.
		reaching := func() int {
			before := in.store.callsOf("Get")
			for range 5 {
				in.Get(in.t.Context(), "key")
			}
			return in.store.callsOf("Get") - before
		}
		in.store.fail(errDown)
		in.want("calls at first", reaching(), 3)
		in.advance(time.Second - 1)
		in.want("calls within the second", reaching(), 0)
		in.advance(1)
		in.want("calls after the second", reaching(), 1)

		in.store.fail(nil)
		in.want("Set, which has its own breaker", in.Set(in.t.Context(), "key", nil, time.Second), true)
		in.advance(time.Second)
		in.want("calls once the store is back", reaching(), 5)
		in.store.fail(errDown)
		in.want("calls in the next outage", reaching(), 3)
	})
}

func TestAnOpenBreakerLetsOneCallerThroughAtATime(t *testing.T) {
	var b breaker
	for range breakerFailures {
		b.record(errDown, 0)
	}
	first := b.allow(breakerPause)
	second := b.allow(breakerPause)
	if !first || second {
		t.Errorf("allow gave %t and then %t, want true and then false", first, second)
	}
}

func TestIdleRunnersAreBounded(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		r := newRunners(t.Context())
		wantIdle := func(want int32) {
			t.Helper()
			synctest.Wait()
			if got := r.idle.Load(); got != want {
				t.Errorf("%d runners are idle, want %d", got, want)
			}
		}
		for range 3 * maxIdleRunners {
			r.run(func() {})
			wantIdle(1)
		}
		for i := range 3 * maxIdleRunners {
			r.run(func() { time.Sleep(time.Duration(1+i) * ms) })
		}
		wantIdle(0)
		time.Sleep(time.Second)
		wantIdle(maxIdleRunners)
	})
}
