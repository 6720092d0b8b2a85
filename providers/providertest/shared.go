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
		{"keeps a detail whole or drops it", testDetail},
		{"gives a newcomer the versions", testNewcomer},
		{"catches up an instance that is far behind", testFarBehind},
		{"starts an epoch when it is behind an instance", testEpoch},
		{"invalidates everything when a lease lapses", testLapse},
		{"invalidates nothing at a goodbye", testGoodbye},
		{"acknowledges what every instance has applied", testAcknowledged},
		{"keeps table leases", testTableLeases},
		{"notifies", testWatch},
	} {
		t.Run(test.name, func(t *testing.T) { test.run(t, open(t)) })
	}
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
	replaced, missing := get("a"), get("c")
	if !bytes.Equal(replaced, value) || missing != nil {
		t.Errorf("Get = %q and %q, want %q and nil", replaced, missing, value)
	}
}

func testLocks(t *testing.T, s providers.Shared) {
	lock := func(owner string, ttl time.Duration) bool {
		held, err := s.Lock(t.Context(), "lock", owner, ttl)
		must(t, err)
		return held
	}
	for _, step := range []struct {
		what  string
		owner string
		ttl   time.Duration
		held  bool
	}{
		{"takes the free lock", "a", time.Hour, true},
		{"tries for the other's lock", "b", time.Hour, false},
		{"gives up the other's lock", "b", 0, false},
		{"tries again", "b", time.Hour, false},
		{"renews its lock", "a", time.Hour, true},
		{"gives up its lock", "a", 0, false},
		{"takes the lock briefly", "b", 20 * time.Millisecond, true},
	} {
		held := lock(step.owner, step.ttl)
		if held != step.held {
			t.Errorf("when %s %s, Lock = %t, want %t", step.owner, step.what, held, step.held)
		}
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
	before := reader.renew()
	seqs := slices.Compact(slices.Sorted(slices.Values(reader.versions[100:120])))
	if len(seqs) != 20 || seqs[0] != 1 || before.Seq != 20 {
		t.Errorf("20 invalidations got the numbers %v, and the feed ends at %d", seqs, before.Seq)
	}
	after := reader.send(7)
	want := []providers.Invalidation{{Seq: 21, From: "reader", Slots: []providers.Slot{7}}}
	if !reflect.DeepEqual(after.Missed, want) {
		t.Errorf("Missed = %v, want %v", after.Missed, want)
	}
	if after.Clock < before.Clock || after.LongestLease < time.Hour {
		t.Errorf("the clock went from %v to %v, and the longest lease is %v", before.Clock, after.Clock, after.LongestLease)
	}
}

// testDetail sends details of several lengths, with invalidations that have none between them.
func testDetail(t *testing.T, s providers.Shared) {
	reader := join(t, s, "reader", time.Hour)
	writer := join(t, s, "writer", time.Hour)
	sent := map[uint64][]byte{}
	check := func(items []providers.Invalidation) {
		t.Helper()
		for _, item := range items {
			if len(item.Detail) > 0 && !bytes.Equal(item.Detail, sent[item.Seq]) {
				t.Errorf("invalidation %d has a detail of %d bytes that is not the one of %d which was sent", item.Seq, len(item.Detail), len(sent[item.Seq]))
			}
			if item.From != "writer" || !slices.Equal(item.Slots, []providers.Slot{5}) {
				t.Errorf("invalidation %d is of %v from %q, want slot 5 from the writer", item.Seq, item.Slots, item.From)
			}
		}
	}
	for i, length := range []int{1, 0, 256, 256, 0, 0, 5000, 100_000, 0} {
		// Each byte value is among them, and no two are the same.
		detail := make([]byte, length)
		for j := range detail {
			detail[j] = byte(i + j)
		}
		// A detail without slots belongs to no invalidation.
		writer.sync(providers.SyncRequest{Detail: []byte("stray")})
		reply := writer.sync(providers.SyncRequest{Slots: []providers.Slot{5}, Detail: detail})
		sent[reply.Seq] = detail
		check(reply.Missed)
	}
	check(reader.renew().Missed)
}

func testNewcomer(t *testing.T, s providers.Shared) {
	old := join(t, s, "old", time.Hour)
	old.send(2, 63, 64, providers.Slots-1)
	old.send(63)
	newcomer := join(t, s, "new", time.Hour)
	sameMirror := slices.Equal(newcomer.versions, old.versions) && newcomer.applied == old.applied
	if !sameMirror || newcomer.versions[63] != 2 {
		t.Errorf("the newcomer, at %v, has other versions than the instance at %v", newcomer.applied, old.applied)
	}
}

// testFarBehind sends more messages, and then a longer one, than a store is likely to keep.
func testFarBehind(t *testing.T, s providers.Shared) {
	reader := join(t, s, "reader", time.Hour)
	writer := join(t, s, "writer", time.Hour)
	var many []providers.Slot
	for n := range providers.Slot(1100) {
		writer.send(10 + n)
		many = append(many, 100*n)
	}
	for _, slots := range [][]providers.Slot{{5}, many} {
		writer.send(slots...)
		reader.renew()
		if !slices.Equal(reader.versions, writer.versions) {
			t.Errorf("the reader has other versions than the writer after a message of %d slots", len(slots))
		}
	}
}

// testEpoch claims to have seen more than the store has, which is how a loss looks to the store.
func testEpoch(t *testing.T, s providers.Shared) {
	i := join(t, s, "a", time.Hour)
	for _, ahead := range []providers.Position{{Seq: 5}, {Epoch: 1 << 40}} {
		i.send(9)
		i.applied = providers.Position{Epoch: i.applied.Epoch + ahead.Epoch, Seq: i.applied.Seq + ahead.Seq}
		seen := i.applied
		i.renew()
		if i.applied.Epoch <= seen.Epoch || i.versions[9] != 0 {
			t.Errorf("after an instance had seen %v, the feed is at %v", seen, i.applied)
		}
	}
}

func testLapse(t *testing.T, s providers.Shared) {
	survivor := join(t, s, "survivor", time.Hour)
	join(t, s, "victim", 20*time.Millisecond)
	eventually(t, "the lapse is announced", func() bool { return survivor.renew().Seq > 0 })
	survivor.renew()
	for _, slot := range providers.Everything() {
		if survivor.versions[slot] != 1 || survivor.applied.Seq != 1 {
			t.Errorf("slot %d has version %d at %v, want everything invalidated once", slot, survivor.versions[slot], survivor.applied)
		}
	}
}

func testGoodbye(t *testing.T, s providers.Shared) {
	const lease = time.Second
	stayer := join(t, s, "stayer", time.Hour)
	leaver := join(t, s, "leaver", lease)
	leaver.lease = 0
	left := leaver.sync(providers.SyncRequest{Leave: true}).Clock
	eventually(t, "the lease would have run out", func() bool { return stayer.renew().Clock > left+lease })
	if stayer.applied.Seq != 0 {
		t.Errorf("the feed has %d invalidations, want none", stayer.applied.Seq)
	}
}

func testAcknowledged(t *testing.T, s providers.Shared) {
	const first = 50 * time.Millisecond
	writer := join(t, s, "writer", first)
	writer.lease = time.Hour
	reply := writer.sync(providers.SyncRequest{Slots: []providers.Slot{5}, Await: true})
	if reply.Clock < first && reply.Acknowledged > 0 {
		t.Error("an invalidation was acknowledged while leases from before the epoch could still run")
	}
	eventually(t, "the epoch has settled", func() bool { return writer.renew().Acknowledged == 1 })

	reader := join(t, s, "reader", time.Hour)
	writer.sync(providers.SyncRequest{Slots: []providers.Slot{5}, Await: true})
	// The reader fetches the invalidation with one request, and reports it as applied with the next.
	awaited := reader.renew().Awaited
	acknowledged := writer.renew().Acknowledged
	if awaited != 2 || acknowledged > 1 {
		t.Errorf("before the reader has applied it: awaited %d, acknowledged %d", awaited, acknowledged)
	}
	reader.renew()
	acknowledged = writer.renew().Acknowledged
	if acknowledged != 2 {
		t.Error("an invalidation that every instance has applied is not acknowledged")
	}
}

func testTableLeases(t *testing.T, s providers.Shared) {
	follower := join(t, s, "follower", time.Hour)
	reader := join(t, s, "reader", time.Hour)
	tableLease := func(until time.Duration, slots ...providers.Slot) []providers.Vouch {
		return []providers.Vouch{{Name: "wal1", Until: until, Slots: slots}}
	}
	for _, step := range []struct {
		request providers.SyncRequest
		want    []providers.Vouch
	}{
		{providers.SyncRequest{Vouches: tableLease(0, 5)}, tableLease(0, 5)},
		{providers.SyncRequest{Vouches: tableLease(time.Minute, 5)}, tableLease(time.Minute, 5)},
		{providers.SyncRequest{Vouches: tableLease(time.Second, 5, 6)}, tableLease(time.Minute, 5, 6)},
		{providers.SyncRequest{Withdrawn: []string{"wal1"}}, nil},
	} {
		follower.sync(step.request)
		got := reader.renew().Vouches
		bothEmpty := len(got) == 0 && len(step.want) == 0
		if !bothEmpty && !reflect.DeepEqual(got, step.want) {
			t.Errorf("after %+v the table leases are %v, want %v", step.request, got, step.want)
		}
	}
	follower.applied = providers.Position{}
	got := follower.sync(providers.SyncRequest{Vouches: tableLease(time.Minute, 5)}).Vouches
	if !reflect.DeepEqual(got, tableLease(0, 5)) {
		t.Errorf("a table lease by the clock of another epoch was stored as %v", got)
	}
}

func testWatch(t *testing.T, s providers.Shared) {
	writer := join(t, s, "writer", time.Hour)
	ctx, stop := context.WithCancel(t.Context())
	defer stop()
	notices := make(chan providers.Notice, 16)
	ended := make(chan error, 1)
	go func() { ended <- s.Watch(ctx, func(n providers.Notice) { notices <- n }) }()
	next := func() providers.Notice {
		eventually(t, "a notice comes", func() bool { return len(notices) > 0 })
		return <-notices
	}
	n := next()
	if n != (providers.Notice{}) {
		t.Errorf("the first notice is %v, want the zero one", n)
	}
	detail := []byte("\x00\xff detail")
	reply := writer.sync(providers.SyncRequest{Slots: []providers.Slot{3, 4}, Detail: detail})
	n = next()
	// The notice and the reply may each have dropped the detail.
	for _, item := range []*providers.Invalidation{n.Appended, &reply.Missed[0]} {
		if item != nil && (len(item.Detail) == 0 || bytes.Equal(item.Detail, detail)) {
			item.Detail = nil
		} else {
			t.Errorf("got %v, want an invalidation with the detail that was sent, or with none", item)
		}
	}
	if n.Position != reply.Position || !reflect.DeepEqual(n.Appended, &reply.Missed[0]) {
		t.Errorf("got a notice of %v at %v, want %v at %v", n.Appended, n.Position, reply.Missed[0], reply.Position)
	}
	stop()
	eventually(t, "Watch returns", func() bool { return len(ended) > 0 })
}
