package version

import (
	"math"
	"slices"
	"sync"
	"sync/atomic"

	"github.com/querycache/querycache/internal/change"
)

// pendingStamp is later than every real stamp, so nothing that depends on a pending slot is current.
// Readers then need only one atomic load for each slot.
const pendingStamp = math.MaxUint64

// A Table holds the version of every slot. A reader takes a Stamp before it sends its query,
// and the result is Current until one of its slots is bumped. It is safe for concurrent use,
// and readers take no lock unless they have many changes to catch up with.
type Table struct {
	// slots holds the stamp of each slot's last bump, or pendingStamp. It and now are written only under mu.
	slots [AnyTable + 1]atomic.Uint64
	now   atomic.Uint64
	// activity holds, by table, the stamp at which a change last became pending or was logged. It too
	// is written only under mu. Tables may share an item, which only costs a look at the log.
	activity [activityCount]atomic.Uint64
	// latest is replaced under mu at those same moments.
	latest atomic.Pointer[latestChanges]

	mu      sync.RWMutex
	pending map[Slot]pendingSlot
	log     *change.Log
	// generation counts the bumps of Schema that found commits in flight. The marks of the present
	// generation are counted by marks, and those of earlier ones by overtaken.
	generation       uint64
	marks, overtaken int
}

type pendingSlot struct {
	// marks is the number of commits that keep the slot pending.
	marks int
	// version is what the slot goes back to when the last of them is over.
	version uint64
}

// NewTable returns a table in which nothing has been bumped. Its log of changes takes about logBytes at most.
func NewTable(logBytes int) *Table {
	t := &Table{pending: map[Slot]pendingSlot{}, log: change.NewLog(logBytes)}
	t.latest.Store(new(latestChanges))
	return t
}

// Stamp returns the present moment.
func (t *Table) Stamp() uint64 { return t.now.Load() }

// Current reports whether none of the slots is pending or has been bumped since stamp.
func (t *Table) Current(slots []Slot, stamp uint64) bool {
	for _, s := range slots {
		// No slot is above AnyTable. Saying so spares the check of the index.
		if t.slots[min(s, AnyTable)].Load() > stamp {
			return false
		}
	}
	return true
}

// Pending reports whether one of the slots is pending.
func (t *Table) Pending(slots []Slot) bool { return !t.Current(slots, pendingStamp-1) }

// SchemaCurrent is Current for the Schema slot.
func (t *Table) SchemaCurrent(stamp uint64) bool { return t.slots[Schema].Load() <= stamp }

// SchemaPending is Pending for the Schema slot.
func (t *Table) SchemaPending() bool { return t.slots[Schema].Load() == pendingStamp }

// Bump invalidates whatever depends on the slots, or is affected by the changes. A Table slot needs
// either its Rows slot beside it, or all the changes to that table. The caller must not change those afterwards.
func (t *Table) Bump(slots []Slot, changes ...change.Change) {
	t.mu.Lock()
	defer t.mu.Unlock()
	t.bumpLocked(slots, changes, Mark{})
}

// bumpLocked also takes away the changes of a mark that has ended.
func (t *Table) bumpLocked(slots []Slot, changes []change.Change, ended Mark) {
	if slices.Contains(slots, Schema) && t.marks > 0 {
		// A commit in flight was planned for the old schema, and may now reach tables that it has
		// not marked. Until it is over, everything is pending.
		if t.overtaken == 0 {
			t.markLocked(All)
		}
		t.generation++
		t.overtaken += t.marks
		t.marks = 0
	}
	if len(changes) > 0 || ended.stamp != 0 {
		stamp := t.now.Load() + 1 // This is the one that the slots are about to get.
		t.log.Add(changes, stamp)
		t.publishLocked(t.latest.Load().withLogged(changes, stamp, ended.stamp), changes)
	}
	t.raiseLocked(slots)
}

// publishLocked makes a moment the latest, and has the watches on the tables of its new changes look again.
func (t *Table) publishLocked(latest *latestChanges, changes []change.Change) {
	t.latest.Store(latest)
	for i := range changes {
		t.activity[changes[i].Table%activityCount].Store(latest.stamp)
	}
}

// raiseLocked gives the slots a new stamp. They get it before Stamp can return it, so a reader who
// has the new stamp also sees them raised.
func (t *Table) raiseLocked(slots []Slot) {
	stamp := t.now.Load() + 1
	for _, s := range slots {
		t.raiseOneLocked(s, stamp)
	}
	if slices.ContainsFunc(slots, IsTable) {
		t.raiseOneLocked(AnyTable, stamp)
	}
	t.now.Store(stamp)
}

func (t *Table) raiseOneLocked(s Slot, stamp uint64) {
	if p, ok := t.pending[s]; ok {
		p.version = stamp
		t.pending[s] = p
		return
	}
	t.slots[s].Store(stamp)
}

// A Mark keeps slots pending while a commit is in flight.
//
// Bumping after the commit is not enough:
//
//  1. The server commits the write.
//  2. Reader A misses for some reason of its own, and gets the new row from the database.
//  3. Reader B, who has heard from A, hits, and gets the old row.
//  4. The writer gets the server's answer, and bumps.
//
// With the slots pending from before step 1 until step 4, B goes to the database too.
type Mark struct {
	slots      []Slot
	generation uint64
	// stamp is when its changes became pending, or zero if it has none.
	stamp uint64
}

// MarkPending makes the slots and the changes pending until EndPending. The caller must not change them.
func (t *Table) MarkPending(slots []Slot, changes ...change.Change) Mark {
	t.mu.Lock()
	defer t.mu.Unlock()
	for _, s := range slots {
		t.markLocked(s)
	}
	if slices.ContainsFunc(slots, IsTable) {
		t.markLocked(AnyTable)
	}
	t.marks++
	m := Mark{slots: slots, generation: t.generation}
	if len(changes) > 0 {
		m.stamp = t.now.Load() + 1
		t.publishLocked(t.latest.Load().withPending(changes, m.stamp), changes)
		t.now.Store(m.stamp)
	}
	return m
}

// EndPending takes a mark away and bumps what turned out to be written, in one step.
// If a schema change has overtaken the commit, it bumps All too.
func (t *Table) EndPending(m Mark, written []Slot, changes ...change.Change) {
	t.mu.Lock()
	defer t.mu.Unlock()
	if m.generation == t.generation {
		t.marks--
	} else {
		t.raiseLocked([]Slot{All})
		t.overtaken--
		if t.overtaken == 0 {
			t.unmarkLocked(All)
		}
	}
	t.bumpLocked(written, changes, m)
	for _, s := range m.slots {
		t.unmarkLocked(s)
	}
	if slices.ContainsFunc(m.slots, IsTable) {
		t.unmarkLocked(AnyTable)
	}
}

func (t *Table) markLocked(s Slot) {
	p := t.pending[s]
	if p.marks == 0 {
		p.version = t.slots[s].Load()
		t.slots[s].Store(pendingStamp)
	}
	p.marks++
	t.pending[s] = p
}

func (t *Table) unmarkLocked(s Slot) {
	p := t.pending[s]
	p.marks--
	if p.marks > 0 {
		t.pending[s] = p
		return
	}
	delete(t.pending, s)
	t.slots[s].Store(p.version)
}
