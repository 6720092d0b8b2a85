package feed

import (
	"context"
	"reflect"
	"slices"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/querycache/querycache/internal/tablelease"
	"github.com/querycache/querycache/internal/version"
	"github.com/querycache/querycache/providers"
)

const (
	ms = time.Millisecond

	testLease   = 400 * ms
	testRenewal = 100 * ms
	testTimeout = 50 * ms
)

type slots = []version.Slot

// An instance is a Feed under test, on a fake store and a fake clock. Its methods wait until all the
// feed's goroutines are blocked, so each step of a test sees the whole outcome of the one before.
type instance struct {
	*Feed
	t     *testing.T
	store *fakeStore

	mu sync.Mutex
	// applied and failures are what Config.Applied and Config.Failed have been told.
	applied  []slots
	failures []string
}

// An option prepares an instance before its test.
type option func(*instance)

func strict(in *instance) { in.config.Strict = true }

// joined takes the first lease at time zero, and forgets the requests that did so.
func joined(in *instance) {
	in.Join(in.t.Context())
	synctest.Wait()
	in.store.takeRequests()
}

// test runs body in a synctest bubble, which also fails the test if a goroutine outlives Close.
func test(t *testing.T, body func(*instance), options ...option) {
	synctest.Test(t, func(t *testing.T) {
		in := &instance{t: t, store: newFakeStore()}
		in.Feed = New(Config{
			Shared:      in.store,
			Lease:       testLease,
			Timeout:     testTimeout,
			Started:     time.Now(),
			LogBytes:    1 << 20,
			Versions:    version.NewTable(1 << 20),
			TableLeases: tablelease.NewSet(),
			Applied: func(applied slots) {
				in.mu.Lock()
				defer in.mu.Unlock()
				in.applied = append(in.applied, slices.Clone(applied))
			},
			Failed: func(err error) {
				in.mu.Lock()
				defer in.mu.Unlock()
				in.failures = append(in.failures, err.Error())
			},
		})
		defer in.Close()
		defer in.store.release()
		for _, prepare := range options {
			prepare(in)
		}
		body(in)
	})
}

// advance moves the fake clock on.
func (in *instance) advance(d time.Duration) {
	time.Sleep(d)
	synctest.Wait()
}

func (in *instance) notify(n providers.Notice) {
	var notify func(providers.Notice)
	in.store.locked(func() { notify = in.store.notify })
	notify(n)
	synctest.Wait()
}

func (in *instance) release() {
	in.store.release()
	synctest.Wait()
}

func (in *instance) announce(announced ...version.Slot) Announcement {
	a := in.Announce(announced)
	synctest.Wait()
	return a
}

func (in *instance) begin(mayWrite ...version.Slot) *Commit {
	in.t.Helper()
	c, err := in.Begin(in.t.Context(), mayWrite)
	if err != nil {
		in.t.Fatalf("Begin: %v", err)
	}
	synctest.Wait()
	return c
}

func (in *instance) end(c *Commit, written ...version.Slot) Announcement {
	a := c.End(written)
	synctest.Wait()
	return a
}

func (in *instance) want(what string, got, want any) {
	in.t.Helper()
	if !reflect.DeepEqual(got, want) {
		in.t.Errorf("at %v, %s = %+v, want %+v", in.config.now(), what, got, want)
	}
}

func (in *instance) wantLeaseEnd(end time.Duration) {
	in.t.Helper()
	in.want("LeasedAt just before "+end.String(), in.LeasedAt(end-1), true)
	in.want("LeasedAt "+end.String(), in.LeasedAt(end), false)
}

// wantRequests checks the requests since the last check. The instance's name is filled in.
func (in *instance) wantRequests(want ...providers.SyncRequest) {
	in.t.Helper()
	for i := range want {
		want[i].Instance = in.state.id
	}
	in.want("the requests", in.store.takeRequests(), want)
}

// wantSent checks the slots of the requests since the last check, leaving out those that had none.
func (in *instance) wantSent(want ...slots) {
	in.t.Helper()
	var sent []slots
	for _, request := range in.store.takeRequests() {
		if len(request.Slots) > 0 {
			sent = append(sent, request.Slots)
		}
	}
	in.want("the slots sent", sent, want)
}

// wantApplied checks the calls of Config.Applied since the last check.
func (in *instance) wantApplied(want ...slots) {
	in.t.Helper()
	in.mu.Lock()
	defer in.mu.Unlock()
	in.want("the slots applied", in.applied, want)
	in.applied = nil
}

// wantFailures checks the calls of Config.Failed since the last check.
func (in *instance) wantFailures(want ...string) {
	in.t.Helper()
	in.mu.Lock()
	defer in.mu.Unlock()
	in.want("the failures", in.failures, want)
	in.failures = nil
}

// wantBumped checks which slots of the instance's own versions have been bumped since stamp.
func (in *instance) wantBumped(stamp uint64, want ...version.Slot) {
	in.t.Helper()
	var bumped slots
	for slot := range version.Slot(100) { // The tests use no higher ones.
		if !in.config.Versions.Current(slots{slot}, stamp) {
			bumped = append(bumped, slot)
		}
	}
	in.want("the slots bumped", bumped, want)
}

func (in *instance) wantCurrent(stamp providers.Position, slot version.Slot, want bool) {
	in.t.Helper()
	_, current := in.Current(stamp, nil, slots{99}, slots{slot})
	if current != want {
		in.t.Errorf("at %v, Current(%v, %d) = %t, want %t", in.config.now(), stamp, slot, current, want)
	}
}

// An outcome is how long a call took, and what it returned.
type outcome struct {
	took time.Duration
	err  error
}

// start makes a call on another goroutine, and returns a function that waits for its outcome.
func start(call func() error) (wait func() outcome) {
	done := make(chan outcome, 1)
	go func() {
		began := time.Now()
		err := call()
		done <- outcome{took: time.Since(began), err: err}
	}()
	synctest.Wait()
	return func() outcome {
		o := <-done
		synctest.Wait()
		return o
	}
}

func timed(call func() error) outcome { return start(call)() }

func deliver(ctx context.Context, a Announcement) func() error {
	return func() error { return a.Deliver(ctx) }
}

func at(epoch, seq uint64) providers.Position { return providers.Position{Epoch: epoch, Seq: seq} }

// renewal is the request of a member that has nothing to say.
func renewal(applied providers.Position) providers.SyncRequest {
	return providers.SyncRequest{Applied: applied, Lease: testLease}
}

func unreachable(cause error) string {
	return "querycache: the shared tier cannot be reached, so nothing is served until it can: " + cause.Error()
}
