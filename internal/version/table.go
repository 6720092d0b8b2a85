package version

import (
	"math"
	"slices"
	"sync"
	"sync/atomic"
)

// pending is later than every stamp, so nothing that depends on a held slot is current.
const pending = math.MaxUint64

// A Table holds the version of every slot. A reader takes a Stamp before it sends its query,
// and the result is Current until one of its slots is bumped. It is safe for concurrent use,
// and readers take no lock.
type Table struct {
	slots [AnyTable + 1]atomic.Uint64 // the stamp of the last bump, or pending
	now   atomic.Uint64

	mu   sync.Mutex
	held map[Slot]heldSlot
	// Holds that were taken before the last bump of Schema are outdated.
	generation      uint64
	holds, outdated int
}

type heldSlot struct {
	count   int
	version uint64
}

// NewTable returns a table in which nothing has been bumped.
func NewTable() *Table { return &Table{held: map[Slot]heldSlot{}} }

// Stamp returns the present moment.
func (t *Table) Stamp() uint64 { return t.now.Load() }

// Current reports whether none of the slots is held or has been bumped since stamp.
func (t *Table) Current(slots []Slot, stamp uint64) bool {
	for _, s := range slots {
		if t.slots[min(s, AnyTable)].Load() > stamp {
			return false
		}
	}
	return true
}

// Pending reports whether one of the slots is held.
func (t *Table) Pending(slots []Slot) bool { return !t.Current(slots, pending-1) }

// Bump invalidates whatever depends on the slots.
func (t *Table) Bump(slots []Slot) {
	t.mu.Lock()
	defer t.mu.Unlock()
	t.bumpLocked(slots)
}

func (t *Table) bumpLocked(slots []Slot) {
	if slices.Contains(slots, Schema) && t.holds > 0 {
		// A write in flight was planned for the old schema, and may now reach tables
		// that it has not held. Until it is over, everything is.
		if t.outdated == 0 {
			t.pinLocked(All)
		}
		t.generation, t.outdated, t.holds = t.generation+1, t.outdated+t.holds, 0
	}
	t.raiseLocked(slots, t.now.Load()+1)
}

func (t *Table) raiseLocked(slots []Slot, stamp uint64) {
	for _, s := range slots {
		t.raiseOneLocked(s, stamp)
	}
	if slices.ContainsFunc(slots, IsTable) {
		t.raiseOneLocked(AnyTable, stamp)
	}
	t.now.Store(max(stamp, t.now.Load()))
}

func (t *Table) raiseOneLocked(s Slot, stamp uint64) {
	if h, ok := t.held[s]; ok {
		t.held[s] = heldSlot{h.count, max(h.version, stamp)}
	} else if t.slots[s].Load() < stamp {
		t.slots[s].Store(stamp)
	}
}

// A Mark keeps slots pending while a commit is in flight.
//
// Bumping after the commit is not enough. Between the commit and the bump, one reader could
// get the new row from the database, and a later one the old row from the cache.
type Mark struct {
	slots      []Slot
	generation uint64
}

// Mark makes the slots pending until Release. The caller must not change them.
func (t *Table) MarkPending(slots []Slot) Mark {
	t.mu.Lock()
	defer t.mu.Unlock()
	for _, s := range slots {
		t.pinLocked(s)
	}
	if slices.ContainsFunc(slots, IsTable) {
		t.pinLocked(AnyTable)
	}
	t.holds++
	return Mark{slots, t.generation}
}

// Release ends a hold and bumps the slots that turned out to be written, in one step.
func (t *Table) EndPending(h Mark, written []Slot) {
	t.mu.Lock()
	defer t.mu.Unlock()
	outdated := h.generation != t.generation
	if outdated {
		t.raiseLocked([]Slot{All}, t.now.Load()+1)
		if t.outdated--; t.outdated == 0 {
			t.unpinLocked(All)
		}
	} else {
		t.holds--
	}
	t.bumpLocked(written)
	for _, s := range h.slots {
		t.unpinLocked(s)
	}
	if slices.ContainsFunc(h.slots, IsTable) {
		t.unpinLocked(AnyTable)
	}
}

func (t *Table) pinLocked(s Slot) {
	h := t.held[s]
	if h.count++; h.count == 1 {
		h.version = t.slots[s].Load()
		t.slots[s].Store(pending)
	}
	t.held[s] = h
}

func (t *Table) unpinLocked(s Slot) {
	h := t.held[s]
	if h.count--; h.count > 0 {
		t.held[s] = h
		return
	}
	delete(t.held, s)
	t.slots[s].Store(h.version)
}
