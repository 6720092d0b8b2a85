package commit

import (
	"cmp"
	"slices"

	"github.com/querycache/querycache/internal/catalog"
	"github.com/querycache/querycache/internal/change"
	"github.com/querycache/querycache/internal/version"
)

// A Write is what one statement invalidates.
type Write struct {
	// Slots are sorted. They and Changes are as version.Table.Bump takes them.
	Slots   []version.Slot
	Changes []change.Change
	// Tables are the names of the tables, sorted.
	Tables []string
	// Snapshot is the ID of the snapshot that it was planned under.
	Snapshot uint64
	// Everything says why it invalidates everything, if it does.
	Everything string
}

// Writes are what a connection has written and not yet committed. The zero Writes are empty.
// A copy keeps the slots as they were, so that a statement that did nothing can be taken back. It may
// share later guesses, which only costs their review.
type Writes struct {
	// slots and changes are what a commit would bump. The slots are sorted.
	slots   []version.Slot
	changes change.Set
	tables  []string
	// everything says why they invalidate everything, if they do.
	everything string

	// snapshot is the ID of the one that the first write was planned under. mixed reports that a later
	// one had another.
	snapshot uint64
	mixed    bool

	// incomplete reports that the transaction may have written something that slots lack.
	incomplete bool
	guesses    Guesses
}

// Add notes a statement's writes.
func (w *Writes) Add(write Write) {
	if w.Empty() {
		w.snapshot = write.Snapshot
	} else if w.snapshot != write.Snapshot {
		w.mixed = true
	}
	w.everything = cmp.Or(w.everything, write.Everything)
	w.tables = union(w.tables, write.Tables)
	w.slots = union(w.slots, write.Slots)
	w.changes.Add(write.Changes)
}

// Skip notes a write that the user has asked to invalidate nothing.
func (w *Writes) Skip() { w.incomplete = true }

// AddGuess notes a statement that runs without a catalog.
func (w *Writes) AddGuess(g Guess) {
	w.guesses.add(g)
	w.incomplete = true
}

// Guesses returns the statements that have run without a catalog.
func (w *Writes) Guesses() Guesses { return w.guesses }

// Empty reports that a commit would invalidate nothing.
func (w *Writes) Empty() bool { return len(w.slots) == 0 }

// Complete reports that Overlap knows of all that the transaction has written.
func (w *Writes) Complete() bool { return !w.incomplete }

// Overlap reports whether a commit would bump one of the slots.
func (w *Writes) Overlap(slots []version.Slot) bool {
	return slices.ContainsFunc(slots, func(s version.Slot) bool { return slices.Contains(w.slots, s) })
}

// ChangeSchema reports that the transaction may have changed the schema.
func (w *Writes) ChangeSchema() bool {
	_, found := slices.BinarySearch(w.slots, version.Schema)
	return found
}

func (w *Writes) invalidation() Invalidation {
	// Other goroutines read the changes from now on. If the writes go back to an earlier copy,
	// the next Add writes into the array that they have now.
	changes := slices.Clone(w.changes.Changes())
	return Invalidation{Slots: slices.Clip(w.slots), Changes: changes, Tables: w.tables, Cause: w.everything}
}

// plannedUnder reports that every write was planned under this snapshot, which may be nil.
func (w *Writes) plannedUnder(snapshot *catalog.Snapshot) bool {
	return snapshot != nil && !w.mixed && w.snapshot == snapshot.ID
}

// union merges sorted sets. It changes neither, and may return either.
func union[T cmp.Ordered](a, b []T) []T {
	if len(a) == 0 {
		return b
	}
	isNew := func(item T) bool {
		_, found := slices.BinarySearch(a, item)
		return !found
	}
	if !slices.ContainsFunc(b, isNew) {
		return a
	}
	both := slices.Concat(a, b)
	slices.Sort(both)
	return slices.Clip(slices.Compact(both))
}
