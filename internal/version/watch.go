package version

import (
	"sync/atomic"

	"github.com/querycache/querycache/internal/change"
)

const activityCount = 4096

// A Watch holds the reads of one result, and remembers when they were last found to be unaffected.
// So each change is compared with them once, and a hit costs the same however many rows they hold.
type Watch struct {
	Reads []change.Read
	// checked is a stamp at which no change affected the reads, be it logged or pending. It is zero
	// until the first check, since a change may have been pending when the result's stamp was taken.
	checked atomic.Uint64
}

// Unaffected is Current for the reads of a watch, which must always be given the same stamp.
func (t *Table) Unaffected(w *Watch, stamp uint64) bool {
	checked := w.checked.Load()
	for i := range w.Reads {
		if t.activity[w.Reads[i].Table%activityCount].Load() > checked {
			return t.check(w, max(checked, stamp))
		}
	}
	return true
}

func (t *Table) check(w *Watch, since uint64) bool {
	latest := t.latest.Load()
	if t.affected(latest, w.Reads, since) {
		return false
	}
	w.checked.Store(latest.stamp)
	return true
}

// Affected reports whether a change to one of the reads is pending, or has been logged since stamp.
func (t *Table) Affected(reads []change.Read, stamp uint64) bool {
	return len(reads) > 0 && t.affected(t.latest.Load(), reads, stamp)
}

// AffectedByPending reports whether a change to one of the reads is pending.
func (t *Table) AffectedByPending(reads []change.Read) bool { return t.Affected(reads, pendingStamp) }

func (t *Table) affected(latest *latestChanges, reads []change.Read, since uint64) bool {
	for i := range latest.pending {
		if change.Affects(latest.pending[i].changes, reads) {
			return true
		}
	}
	if since < latest.from {
		t.mu.RLock()
		defer t.mu.RUnlock()
		return t.log.Affects(reads, since)
	}
	for i := len(latest.logged) - 1; i >= 0 && latest.logged[i].stamp > since; i-- {
		if change.Affects(latest.logged[i].changes, reads) {
			return true
		}
	}
	return false
}
