package version

import (
	"slices"

	"github.com/querycache/querycache/internal/change"
)

// These bound the logged changes that a latestChanges keeps alive: how many bumps, and the weight of each.
const (
	maxLatest       = 64
	maxLatestWeight = 32
)

// A latestChanges is what the entries that are hit often need to know of a Table at one moment. It never
// changes, so they can be checked without a lock, which a writer may hold while it waits for a processor.
type latestChanges struct {
	// stamp is that moment.
	stamp   uint64
	pending []stampedChanges
	// logged has all the changes with a later stamp than from, oldest first.
	logged []stampedChanges
	from   uint64
}

type stampedChanges struct {
	stamp   uint64
	changes []change.Change
}

// withPending returns the next moment, at which some changes have become pending.
func (l latestChanges) withPending(changes []change.Change, stamp uint64) *latestChanges {
	l.stamp = stamp
	l.pending = append(slices.Clip(l.pending), stampedChanges{stamp, changes})
	return &l
}

// withLogged returns the next moment, at which some changes have been logged. Those that became pending
// at the stamp ended, if any, are so no longer.
func (l latestChanges) withLogged(changes []change.Change, stamp, ended uint64) *latestChanges {
	l.stamp = stamp
	before := l.pending
	l.pending = nil
	for _, p := range before {
		if p.stamp != ended {
			l.pending = append(l.pending, p)
		}
	}

	if change.Weight(changes) > maxLatestWeight {
		l.logged, l.from = nil, stamp
		return &l
	}
	if len(l.logged) == maxLatest {
		l.logged, l.from = l.logged[1:], l.logged[0].stamp
	}
	// This may write into the array of earlier moments, but only past the part that they see.
	l.logged = append(l.logged, stampedChanges{stamp, changes})
	return &l
}
