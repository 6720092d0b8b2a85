package walfollow

import (
	"time"

	"github.com/querycache/querycache/internal/commit"
	"github.com/querycache/querycache/internal/follow"
	"github.com/querycache/querycache/internal/tablelease"
)

// A tableLease is this follower's part in the table lease on the published tables. The cache goes by
// whichever follower's ends last. It belongs to the candidate's goroutine.
type tableLease struct {
	target      follow.Target
	publication *publication
	name        string

	// until is the latest end that this follower has proved. At first it is zero, which has passed.
	until time.Duration
	// granted reports that the cache has been told of the table lease.
	granted bool
}

// grant puts the tables that are published now under the table lease, without extending it. If no
// follower has proved anything yet, that stops them from being served.
func (l *tableLease) grant() {
	l.granted = true
	l.target.TableLeases().Grant(tablelease.Lease{
		Name:  l.name,
		Until: l.until,
		Slots: l.publication.coverage().leaseSlots,
	})
}

// extend lets the published tables be served until then, or for as long as they already may be.
// The caller must have invalidated for every commit up to MaxLag before that time.
func (l *tableLease) extend(until time.Duration) {
	l.until = max(l.until, until)
	l.grant()
}

// inForce reports whether the published tables may be served, on any follower's proof.
func (l *tableLease) inForce() bool {
	return l.target.TableLeases().Allows(l.target.Now(), l.publication.coverage().leaseSlots, nil)
}

// release gives the tables back when the follower stops, unless another is looking after them.
func (l *tableLease) release(last role) {
	if !l.granted {
		return
	}
	leases := l.target.TableLeases()
	switch {
	case !l.inForce():
		// Commits may have been missed, and only the lapsed table lease keeps the entries that they
		// replaced from being served. So those go first.
		l.target.Invalidate(commit.Invalidation{Slots: l.publication.coverage().wholeSlots, Cause: causeGap})
		leases.Withdraw(l.name)
	case last == leader:
		leases.Withdraw(l.name)
	default:
		leases.Leave(l.name)
	}
}
