package providertest

import (
	"testing"
	"time"

	"github.com/querycache/querycache/providers"
)

// An instance follows the feed as the cache does, and fails the test if a reply leaves a gap.
type instance struct {
	t     *testing.T
	store providers.Shared
	name  string
	// lease is what each request asks for. With none, the instance only sends.
	lease time.Duration

	// applied and versions are its mirror of the feed.
	applied  providers.Position
	versions []uint64
}

// join returns an instance that has taken its first lease.
func join(t *testing.T, store providers.Shared, name string, lease time.Duration) *instance {
	i := &instance{t: t, store: store, name: name, lease: lease}
	i.renew()
	return i
}

// sync adds the instance's name, position and lease to a request, sends it, and applies the reply.
func (i *instance) sync(r providers.SyncRequest) providers.SyncReply {
	i.t.Helper()
	r.Instance = i.name
	r.Applied = i.applied
	r.Lease = i.lease
	reply, err := i.store.Sync(i.t.Context(), r)
	must(i.t, err)
	if i.lease > 0 {
		i.apply(reply)
	}
	return reply
}

func (i *instance) apply(reply providers.SyncReply) {
	i.t.Helper()
	if reply.Versions != nil {
		i.applied = reply.Position
		i.versions = reply.Versions
	}
	for _, missed := range reply.Missed {
		i.applied.Seq++
		if missed.Seq != i.applied.Seq {
			i.t.Fatalf("%s got invalidation %d, want %d", i.name, missed.Seq, i.applied.Seq)
		}
		for _, slot := range missed.Slots {
			i.versions[slot] = missed.Seq
		}
	}
	upToDate := reply.Epoch != 0 && i.applied == reply.Position
	if !upToDate || len(i.versions) != providers.Slots {
		i.t.Fatalf("%s has reached %v with %d versions, and the feed ends at %v", i.name, i.applied, len(i.versions), reply.Position)
	}
}

// renew syncs with nothing to say.
func (i *instance) renew() providers.SyncReply {
	i.t.Helper()
	return i.sync(providers.SyncRequest{})
}

// send invalidates slots.
func (i *instance) send(slots ...providers.Slot) providers.SyncReply {
	i.t.Helper()
	return i.sync(providers.SyncRequest{Slots: slots})
}
