// Package commit takes a transaction's writes from the statement that made them to every instance:
//
//  1. [Writes] gathers them while the transaction is open. Nothing is invalidated yet.
//  2. [Invalidator.Begin] makes their slots pending, just before anything that may commit them is sent.
//  3. [Commit.Finish] bumps the slots, which is what invalidates the entries, and queues them for the
//     other instances. The caller waits for that with the feed.Announcement.
//
// [Invalidator.Invalidate] is step 3 alone, for a change that has been committed already. A [Reviewer]
// looks again at statements that ran without a catalog.
//
// Apart from the feed, which applies what other instances announce, this is the only package that
// changes the versions. It sends nothing to the database.
package commit

import (
	"context"
	"slices"

	"github.com/querycache/querycache/internal/catalog"
	"github.com/querycache/querycache/internal/change"
	"github.com/querycache/querycache/internal/event"
	"github.com/querycache/querycache/internal/feed"
	"github.com/querycache/querycache/internal/version"
)

// The causes of invalidation that arise here, as events give them.
const (
	causeWrite     = "a write"
	causeUnknown   = "a commit whose outcome was unknown"
	causeOvertaken = "a write during a schema change"
	causeReview    = "a statement that ran without a catalog did more than its text showed"
	causeRemote    = "another instance, or a lapse in touch with them"
)

// An Invalidation is what to bump, as version.Table.Bump takes it, with what events say of it.
type Invalidation struct {
	Slots   []version.Slot
	Changes []change.Change
	// Tables are sorted. There are none if they are not known.
	Tables []string
	Cause  string
}

// An Invalidator is the one way in which an instance invalidates. It is safe for concurrent use.
type Invalidator struct {
	Versions *version.Table
	// Feed is nil without a shared tier.
	Feed   *feed.Feed
	Events *event.Reporter
	// PerTable has Invalidate take whole tables in place of changes.
	PerTable bool
}

// Invalidate bumps slots for a change that has been committed already, and tells the other instances.
func (inv *Invalidator) Invalidate(ctx context.Context, i Invalidation) feed.Announcement {
	if inv.PerTable {
		i.Slots, i.Changes = version.WithRows(i.Slots), nil
	}
	var announcement feed.Announcement
	if inv.Feed != nil {
		// This comes first, so that the shared tier's old entries cannot refill the memory tier.
		announcement = inv.Feed.Announce(i.Slots, i.Changes...)
	}
	inv.Versions.Bump(i.Slots, i.Changes...)
	inv.report(ctx, i)
	return announcement
}

// ReportRemote reports slots that the feed has bumped for another instance.
func (inv *Invalidator) ReportRemote(ctx context.Context, slots []version.Slot) {
	inv.report(ctx, Invalidation{Slots: slots, Cause: causeRemote})
}

func (inv *Invalidator) report(ctx context.Context, i Invalidation) {
	all := slices.Contains(i.Slots, version.All)
	inv.Events.Invalidated(ctx, event.Invalidation{Tables: i.Tables, All: all, Cause: i.Cause})
}

// A Catalog gives the snapshot that is current, or nil. *catalog.Monitor is one.
type Catalog interface{ Current() *catalog.Snapshot }

// Begin is called before a statement that may commit the writes is sent. Until the Commit is ended,
// this instance serves and stores nothing that depends on them.
//
// In strict mode Begin returns an error if the other instances could not be told, and the statement
// must not be sent.
func (inv *Invalidator) Begin(ctx context.Context, writes *Writes, schema Catalog) (Commit, error) {
	c := Commit{invalidator: inv, written: writes.invalidation()}
	if inv.Feed != nil {
		shared, err := inv.Feed.Begin(ctx, c.written.Slots, c.written.Changes...)
		if err != nil {
			return Commit{}, err
		}
		c.shared = shared
	}
	c.mark = inv.Versions.MarkPending(c.written.Slots, c.written.Changes...)

	// A change of the schema may give the tables triggers that the plans do not know of. The versions
	// see to one that comes after the mark. So the catalog is looked at after marking, and not before.
	invalidatesAll := writes.everything != ""
	if !invalidatesAll && !writes.plannedUnder(schema.Current()) {
		c.widen()
	}
	return c, nil
}
