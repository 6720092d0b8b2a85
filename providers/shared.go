package providers

import (
	"context"
	"time"
)

// Shared is the tier between instances. It stores entries, which it may drop at any time, and
// keeps the ordered feed of invalidations that tells which entries are current.
//
// An instance serves entries only under a lease, which it renews with each Sync. The same call sends
// its invalidations and fetches those of the others, so an instance with a lease is never far behind.
//
// A Shared must be safe for concurrent use. Its methods should return when their context ends.
type Shared interface {
	// Get returns the value under key, or nil if there is none. The caller owns it.
	Get(ctx context.Context, key string) ([]byte, error)
	// Set stores a value for at most ttl, which is positive.
	Set(ctx context.Context, key string, value []byte, ttl time.Duration) error
	// Lock takes or renews the named lock for ttl, and reports whether owner now holds it.
	// A ttl of zero gives it up, if owner holds it. Locks only save work, so one may be lost.
	Lock(ctx context.Context, name, owner string, ttl time.Duration) (bool, error)

	// Sync does all that the request asks in one atomic step, in this order:
	//
	//  1. It starts a new epoch if the feed may have lost anything: if its state is missing,
	//     was restored, or is behind what the request has seen. A new epoch has a higher number
	//     than the request's, an empty feed and no leases. If it is known to replace another, it
	//     appends [Everything] one lease later, for the leases that it has forgotten.
	//  2. It renews or ends the instance's lease, and notes how far the instance has applied.
	//  3. It ends the leases that have run out and, if there were any, appends [Everything].
	//  4. It appends the request's slots, if there are any.
	//  5. It drops the withdrawn table leases and stores the given ones.
	Sync(ctx context.Context, request SyncRequest) (SyncReply, error)
	// Watch calls notify after each Sync that appended to the feed or advanced Acknowledged,
	// until ctx ends or the connection fails. Once it is listening, and whenever it gets something
	// that it cannot read, it calls notify with the zero Notice. Notices only make things quick:
	// they may be lost or late.
	Watch(ctx context.Context, notify func(Notice)) error
}

// A Slot is something that entries depend on: tables, names and tags all hash to slots. A store
// need not know which is which. Slots are below [Slots].
type Slot uint32

// Slots is the number of slots.
const Slots = 1 << 17

// Everything returns the slots that invalidate every entry and every instance's catalog.
func Everything() []Slot { return []Slot{0, 1} }

// A Position is a place in the feed. An epoch is a stretch of the feed in which nothing has been lost,
// and its number is never zero. Invalidations are numbered from 1 in each epoch.
type Position struct {
	Epoch, Seq uint64
}

// An Invalidation is one item of the feed.
type Invalidation struct {
	Seq uint64
	// From is the instance that sent it, or empty if none did.
	From  string
	Slots []Slot
	// Detail is that of the request which appended it, whole, or else empty.
	Detail []byte
}

// A SyncRequest is what an instance has to say.
type SyncRequest struct {
	// Instance names the sender. It is made of letters and digits.
	Instance string
	// Applied is how far the instance has applied the feed. It is zero at first.
	Applied Position
	// Lease is how long from now the instance may serve entries. A request without a lease only
	// appends, and gets neither Missed nor Versions.
	Lease time.Duration
	// Leave ends the instance's lease without invalidating anything.
	Leave bool
	// Slots are to be appended as one invalidation.
	Slots []Slot
	// Await says that the instance will wait until the feed, as it ends after this request,
	// has been acknowledged.
	Await bool
	// Vouches are table leases to store. They replace the slots of those with the same names, and
	// extend them. Their Until counts only if Applied is in the current epoch, and is zero otherwise.
	Vouches []Vouch
	// Withdrawn are the names of table leases to drop.
	Withdrawn []string
	// Detail says which columns and rows of the Slots' tables were written. A store need not read it,
	// and may drop it at any time: an invalidation without it is one of those whole tables.
	Detail []byte
}

// A Vouch is a table lease: entries that depend on its slots may be served only until some time.
// A follower of the write-ahead log keeps extending it for as long as it is up to date. One that has
// lapsed stays, and keeps those entries from being served, until it is extended or withdrawn.
type Vouch struct {
	// Name identifies the table lease among all instances. It is made of letters and digits.
	Name string
	// Until is by the store's Clock.
	Until time.Duration
	// Slots are in ascending order, which the store must keep.
	Slots []Slot
}

// Progress is the state of the feed.
type Progress struct {
	// Position is the end of the feed.
	Position
	// Awaited is the furthest Seq that anyone waits for.
	Awaited uint64
	// Acknowledged is a Seq that every instance which can still serve has applied. It needs to
	// advance only as far as Awaited. An instance whose lease the feed has forgotten or ended may
	// still be serving by its own clock, so for one lease after either it must not advance.
	Acknowledged uint64
}

// A SyncReply brings an instance up to date.
type SyncReply struct {
	Progress
	// Clock is the store's own time, from any origin. Within an epoch it never goes back.
	Clock time.Duration
	// LongestLease is at least the longest lease that any instance holds.
	LongestLease time.Duration
	// Missed are all the invalidations after the request's Applied, in order. A store that no
	// longer has them, or whose epoch differs, gives Versions instead.
	Missed []Invalidation
	// Versions has, for each slot, the Seq of its last invalidation, or zero. It is nil or
	// has [Slots] items.
	Versions []uint64
	// Vouches are all the table leases that the store has.
	Vouches []Vouch
}

// A Notice tells of a change to the feed.
type Notice struct {
	Progress
	// Appended is the invalidation at the end of the feed, if it is new.
	Appended *Invalidation
}
