package tiers

import (
	"time"

	"github.com/querycache/querycache/internal/feed"
	"github.com/querycache/querycache/internal/tablelease"
	"github.com/querycache/querycache/internal/version"
	"github.com/querycache/querycache/providers"
)

// validity says whether entries can be trusted to be what the database would give.
type validity struct {
	clock    Clock
	versions *version.Table
	// feed is nil without a shared tier.
	feed        *feed.Feed
	tableLeases *tablelease.Set
}

// inStep reports whether the instance knows of the writes made elsewhere to a query's tables, as
// far as it has promised to. It also returns the time for lifetimes.
//
// Ask it before current. If it were asked after, this could happen:
//
//  1. The lease has run out, and another instance has written.
//  2. The reader finds its entry current, since that write has not arrived.
//  3. The feed catches up, bumps the versions, and extends the lease.
//  4. The reader finds the lease valid, and serves the entry.
//
// The feed bumps before it extends. So a reader who looks at the lease first, and finds that of
// step 3, also finds the bump.
func (v *validity) inStep(q *Query) (now time.Duration, ok bool) {
	leaseTime, now := v.clock.both()
	instanceLeased := v.feed == nil || v.feed.LeasedAt(leaseTime)
	return now, instanceLeased && v.tableLeases.Allows(leaseTime, q.TableSlots, q.Extra)
}

// current reports that nothing has invalidated the entry, for the caller who stored it or for q.
func (v *validity) current(e *entry, q *Query) bool {
	return v.versions.Current(e.dependencies, e.stamp) &&
		v.versions.Unaffected(&e.watch, e.stamp) &&
		v.versions.Current(e.extra, e.stamp) &&
		v.versions.Current(q.Extra, e.stamp)
}

// A stamp is one moment, in the instance's own versions and in the shared feed.
type stamp struct {
	local  uint64
	shared providers.Position
}

// stamp returns the present moment. A load takes it before it sends its query, so that any write
// which the query may have missed is later than the entry.
func (v *validity) stamp() stamp {
	var s stamp
	if v.feed != nil {
		s.shared = v.feed.Position()
	}
	s.local = v.versions.Stamp()
	return s
}
