package providertest

import (
	"bytes"
	"context"
	"reflect"
	"slices"
	"sync"
	"testing"
	"time"

	"github.com/querycache/querycache/providers"
)

// Shared tests a [providers.Shared]. Each call of open must return an empty one that shares
// nothing with the others. What it cannot do is restart the store: check by other means that a
// store which has lost writes starts a new epoch.
func Shared(t *testing.T, open func(*testing.T) providers.Shared) {
	for _, test := range []struct {
		name string
		run  func(*testing.T, providers.Shared)
	}{
		{"stores values until their ttl", testValues},
		{"locks", testLocks},
		{"delivers the feed in order", testOrder},
		{"gives a newcomer the versions", testNewcomer},
		{"catches up an instance that is far behind", testFarBehind},
		{"starts an epoch when it is behind an instance", testEpoch},
		{"invalidates everything when a lease lapses", testLapse},
		{"invalidates nothing at a goodbye", testGoodbye},
		{"acknowledges what every instance has applied", testAcknowledged},
		{"keeps vouches", testVouches},
		{"notifies", testWatch},
	} {
		t.Run(test.name, func(t *testing.T) { test.run(t, open(t)) })
	}
}

// An instance follows the feed as the cache does.
type instance struct {
	t        *testing.T
	store    providers.Shared
	name     string
	lease    time.Duration
	applied  providers.Position
	versions []uint64
}

func join(t *testing.T, store providers.Shared, name string, lease time.Duration) *instance {
	i := &instance{t: t, store: store, name: name, lease: lease}
	i.sync(providers.SyncRequest{})
	return i
}

func (i *instance) sync(r providers.SyncRequest) providers.SyncReply {
	i.t.Helper()
	r.Instance, r.Applied, r.Lease = i.name, i.applied, i.lease
	reply, err := i.store.Sync(i.t.Context(), r)
	must(i.t, err)
	if i.lease == 0 {
		return reply
	}
	if reply.Versions != nil {
		i.applied, i.versions = reply.Position, reply.Versions
	}
	for _, missed := range reply.Missed {
		if i.applied.Seq++; missed.Seq != i.applied.Seq {
			i.t.Fatalf("%s got invalidation %d, want %d", i.name, missed.Seq, i.applied.Seq)
		}
		for _, slot := range missed.Slots {
			i.versions[slot] = missed.Seq
		}
	}
	if i.applied != reply.Position || reply.Epoch == 0 || len(i.versions) != providers.Slots {
		i.t.Fatalf("%s has reached %v with %d versions, and the feed ends at %v", i.name, i.applied, len(i.versions), reply.Position)
	}
	return reply
}

func (i *instance) send(slots ...providers.Slot) providers.SyncReply {
	i.t.Helper()
	return i.sync(providers.SyncRequest{Slots: slots})
}

func testValues(t *testing.T, s providers.Shared) {
	get := func(key string) []byte {
		value, err := s.Get(t.Context(), key)
		must(t, err)
		return value
	}
	value := []byte("\x00\xff\r\nvalue")
	must(t, s.Set(t.Context(), "a", []byte("old"), time.Hour))
	must(t, s.Set(t.Context(), "a", value, time.Hour))
	must(t, s.Set(t.Context(), "b", value, 20*time.Millisecond))
	eventually(t, "the value expires", func() bool { return get("b") == nil })
	if got := get("a"); !bytes.Equal(got, value) || get("c") != nil {
		t.Errorf("Get = %q and %q, want %q and nil", got, get("c"), value)
	}
}

func testLocks(t *testing.T, s providers.Shared) {
	lock := func(owner string, ttl time.Duration) bool {
		held, err := s.Lock(t.Context(), "lock", owner, ttl)
		must(t, err)
		return held
	}
	got := []bool{lock("a", time.Hour), lock("b", time.Hour), lock("b", 0), lock("b", time.Hour), lock("a", time.Hour), lock("a", 0), lock("b", 20*time.Millisecond)}
	if want := []bool{true, false, false, false, true, false, true}; !slices.Equal(got, want) {
		t.Errorf("Lock gave %v, want %v", got, want)
	}
	eventually(t, "the lock expires", func() bool { return lock("a", time.Hour) })
}

func testOrder(t *testing.T, s providers.Shared) {
	reader := join(t, s, "reader", time.Hour)
	var senders sync.WaitGroup
	for n := range providers.Slot(20) {
		senders.Go(func() {
			if _, err := s.Sync(t.Context(), providers.SyncRequest{Instance: "job", Slots: []providers.Slot{100 + n}}); err != nil {
				t.Error(err)
			}
		})
	}
	senders.Wait()
	before := reader.send()
	if seqs := slices.Compact(slices.Sorted(slices.Values(reader.versions[100:120]))); len(seqs) != 20 || seqs[0] != 1 || before.Seq != 20 {
		t.Errorf("20 invalidations got the numbers %v, and the feed ends at %d", seqs, before.Seq)
	}
	after := reader.send(7)
	if want := []providers.Invalidation{{Seq: 21, From: "reader", Slots: []providers.Slot{7}}}; !reflect.DeepEqual(after.Missed, want) {
		t.Errorf("Missed = %v, want %v", after.Missed, want)
	}
	if after.Clock < before.Clock || after.LongestLease < time.Hour {
		t.Errorf("the clock went from %v to %v, and the longest lease is %v", before.Clock, after.Clock, after.LongestLease)
	}
}

func testNewcomer(t *testing.T, s providers.Shared) {
	old := join(t, s, "old", time.Hour)
	old.send(2, 63, 64, providers.Slots-1)
	old.send(63)
	newcomer := join(t, s, "new", time.Hour)
	if !slices.Equal(newcomer.versions, old.versions) || newcomer.applied != old.applied || newcomer.versions[63] != 2 {
		t.Errorf("the newcomer, at %v, has other versions than the instance at %v", newcomer.applied, old.applied)
	}
}

func testFarBehind(t *testing.T, s providers.Shared) {
	reader, writer := join(t, s, "reader", time.Hour), join(t, s, "writer", time.Hour)
	var many []providers.Slot
	for n := range providers.Slot(1100) {
		writer.send(10 + n)
		many = append(many, 100*n)
	}
	for _, slots := range [][]providers.Slot{{5}, many} {
		writer.send(slots...)
		if reader.send(); !slices.Equal(reader.versions, writer.versions) {
			t.Errorf("the reader has other versions than the writer after a message of %d slots", len(slots))
		}
	}
}

func testEpoch(t *testing.T, s providers.Shared) {
	i := join(t, s, "a", time.Hour)
	for _, ahead := range []providers.Position{{Seq: 5}, {Epoch: 1 << 40}} {
		i.send(9)
		i.applied = providers.Position{Epoch: i.applied.Epoch + ahead.Epoch, Seq: i.applied.Seq + ahead.Seq}
		seen := i.applied
		if i.send(); i.applied.Epoch <= seen.Epoch || i.versions[9] != 0 {
			t.Errorf("after an instance had seen %v, the feed is at %v", seen, i.applied)
		}
	}
}

func testLapse(t *testing.T, s providers.Shared) {
	survivor := join(t, s, "survivor", time.Hour)
	join(t, s, "victim", 20*time.Millisecond)
	eventually(t, "the lapse is announced", func() bool { return survivor.send().Seq > 0 })
	survivor.send()
	for _, slot := range providers.Everything() {
		if survivor.versions[slot] != 1 || survivor.applied.Seq != 1 {
			t.Errorf("slot %d has version %d at %v, want everything invalidated once", slot, survivor.versions[slot], survivor.applied)
		}
	}
}

func testGoodbye(t *testing.T, s providers.Shared) {
	const lease = time.Second
	stayer, leaver := join(t, s, "stayer", time.Hour), join(t, s, "leaver", lease)
	leaver.lease = 0
	left := leaver.sync(providers.SyncRequest{Leave: true}).Clock
	eventually(t, "the lease would have run out", func() bool { return stayer.send().Clock > left+lease })
	if stayer.applied.Seq != 0 {
		t.Errorf("the feed has %d invalidations, want none", stayer.applied.Seq)
	}
}

func testAcknowledged(t *testing.T, s providers.Shared) {
	const first = 50 * time.Millisecond
	writer := join(t, s, "writer", first)
	writer.lease = time.Hour
	if reply := writer.sync(providers.SyncRequest{Slots: []providers.Slot{5}, Await: true}); reply.Clock < first && reply.Acknowledged > 0 {
		t.Error("an invalidation was acknowledged while leases from before the epoch could still run")
	}
	eventually(t, "the epoch has settled", func() bool { return writer.send().Acknowledged == 1 })

	reader := join(t, s, "reader", time.Hour)
	writer.sync(providers.SyncRequest{Slots: []providers.Slot{5}, Await: true})
	if reply := reader.send(); reply.Awaited != 2 || writer.send().Acknowledged > 1 {
		t.Errorf("before the reader has applied it: awaited %d, acknowledged %d", reply.Awaited, writer.send().Acknowledged)
	}
	if reader.send(); writer.send().Acknowledged != 2 {
		t.Error("an invalidation that every instance has applied is not acknowledged")
	}
}

func testVouches(t *testing.T, s providers.Shared) {
	follower, reader := join(t, s, "follower", time.Hour), join(t, s, "reader", time.Hour)
	vouch := func(until time.Duration, slots ...providers.Slot) []providers.Vouch {
		return []providers.Vouch{{Name: "wal1", Until: until, Slots: slots}}
	}
	for _, step := range []struct {
		request providers.SyncRequest
		want    []providers.Vouch
	}{
		{providers.SyncRequest{Vouches: vouch(0, 5)}, vouch(0, 5)},
		{providers.SyncRequest{Vouches: vouch(time.Minute, 5)}, vouch(time.Minute, 5)},
		{providers.SyncRequest{Vouches: vouch(time.Second, 5, 6)}, vouch(time.Minute, 5, 6)},
		{providers.SyncRequest{Withdrawn: []string{"wal1"}}, nil},
	} {
		follower.sync(step.request)
		if got := reader.send().Vouches; len(got)+len(step.want) > 0 && !reflect.DeepEqual(got, step.want) {
			t.Errorf("after %+v the vouches are %v, want %v", step.request, got, step.want)
		}
	}
	follower.applied = providers.Position{}
	if got := follower.sync(providers.SyncRequest{Vouches: vouch(time.Minute, 5)}).Vouches; !reflect.DeepEqual(got, vouch(0, 5)) {
		t.Errorf("a vouch by the clock of another epoch was stored as %v", got)
	}
}

func testWatch(t *testing.T, s providers.Shared) {
	writer := join(t, s, "writer", time.Hour)
	ctx, stop := context.WithCancel(t.Context())
	defer stop()
	notices, ended := make(chan providers.Notice, 16), make(chan error, 1)
	go func() { ended <- s.Watch(ctx, func(n providers.Notice) { notices <- n }) }()
	next := func() (n providers.Notice) {
		eventually(t, "a notice comes", func() bool { return len(notices) > 0 })
		return <-notices
	}
	if n := next(); n != (providers.Notice{}) {
		t.Errorf("the first notice is %v, want the zero one", n)
	}
	reply := writer.send(3, 4)
	if n := next(); n.Position != reply.Position || !reflect.DeepEqual(n.Appended, &reply.Missed[0]) {
		t.Errorf("got a notice of %v at %v, want %v at %v", n.Appended, n.Position, reply.Missed[0], reply.Position)
	}
	stop()
	eventually(t, "Watch returns", func() bool { return len(ended) > 0 })
}
