package change

import (
	"slices"

	"github.com/querycache/querycache/providers"
)

// maxWeight bounds the Weight of a Set.
const maxWeight = 8192

// A Set gathers changes in bounded memory. When it is full it forgets their pins, and keeps only
// their tables and columns. The zero Set is empty, and a copy keeps the changes that it had.
// Adding to that copy may overwrite those that the original has gained since.
type Set struct {
	changes []Change
	// weight counts what has been added since the pins were last forgotten.
	weight int
}

// Add adds changes. It does not write into the slice, which it may keep.
func (s *Set) Add(changes []Change) {
	if len(s.changes) == 0 {
		s.changes = slices.Clip(changes)
	} else {
		s.changes = append(s.changes, changes...)
	}
	s.weight += Weight(changes)
	if s.weight <= maxWeight {
		return
	}
	// Repeats are dropped only now, so that most calls need not look for them.
	s.changes = withoutRepeats(s.changes)
	s.weight = Weight(s.changes)
	if s.weight > maxWeight/2 {
		s.changes = withoutPins(s.changes)
		s.weight = 0
	}
}

// Weight measures changes. Each counts as one, and so does each of its values.
func Weight(changes []Change) (weight int) {
	for i := range changes {
		weight += 1 + changes[i].values()
	}
	return weight
}

func withoutRepeats(changes []Change) (distinct []Change) {
	seen := map[string]bool{}
	var encoded []byte
	for i := range changes {
		encoded = appendChange(encoded[:0], &changes[i])
		if !seen[string(encoded)] {
			seen[string(encoded)] = true
			distinct = append(distinct, changes[i])
		}
	}
	return distinct
}

// Changes returns the changes, which the caller must not write into.
func (s *Set) Changes() []Change { return slices.Clip(s.changes) }

// withoutPins returns one change for each table and op, which affects all that the given ones do.
func withoutPins(changes []Change) []Change {
	type key struct {
		table providers.Slot
		op    Op
	}
	var merged []Change
	places := map[key]int{}
	for _, c := range changes {
		i, known := places[key{c.Table, c.Op}]
		if !known {
			i = len(merged)
			places[key{c.Table, c.Op}] = i
			merged = append(merged, Change{Table: c.Table, Op: c.Op, Unreferenced: c.Unreferenced})
		}
		merged[i].Columns |= c.Columns
		merged[i].Unreferenced = merged[i].Unreferenced && c.Unreferenced
	}
	return merged
}
