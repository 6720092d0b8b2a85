package change

import (
	"reflect"
	"testing"
)

func wantChanges(t *testing.T, what string, got []Change, want ...Change) {
	t.Helper()
	if !reflect.DeepEqual(got, want) {
		t.Errorf("%s = %+v, want %+v", what, got, want)
	}
}

func TestAddChangesNeitherACopyOfTheSetNorTheCallersSlice(t *testing.T) {
	first, second, spare := remove(where(id, 1)), remove(where(id, 2)), insert(nil)
	given := []Change{first, spare}
	var s Set
	s.Add(given[:1])
	before := s
	s.Add([]Change{second})
	wantChanges(t, "the set", s.Changes(), first, second)

	s.Add([]Change{remove(Pins{{Values: make([]uint64, maxWeight)}})})
	wantChanges(t, "its copy", before.Changes(), first)
	wantChanges(t, "the caller's slice", given, first, spare)
}

func TestAFullSetKeepsOnlyTablesAndColumns(t *testing.T) {
	var s Set
	s.Add([]Change{
		update(title, nil), update(score, nil),
		{Table: posts, Op: Insert, Unreferenced: true}, {Table: posts, Op: Insert}, {Table: posts, Op: Insert, Unreferenced: true},
		{Table: users, Op: Insert, Unreferenced: true},
	})
	// Each of these weighs two: one for itself, and one for its value.
	for n := range uint64(maxWeight-6) / 2 {
		s.Add([]Change{remove(where(id, n))})
	}
	wantChanges(t, "the first delete, while it fits", s.Changes()[6:7], remove(where(id, 0)))

	s.Add([]Change{remove(nil)})
	s.Add([]Change{remove(where(id, 1))})
	wantChanges(t, "the set", s.Changes(),
		Change{Table: posts, Op: Update, Columns: Column(title) | Column(score)},
		Change{Table: posts, Op: Insert},
		Change{Table: users, Op: Insert, Unreferenced: true},
		remove(nil),
		remove(where(id, 1)),
	)
}

func TestRepeatsDoNotFillASet(t *testing.T) {
	var s Set
	for n := range uint64(maxWeight/2 + 1) {
		s.Add([]Change{remove(where(id, n%2))})
	}
	wantChanges(t, "the set", s.Changes(), remove(where(id, 0)), remove(where(id, 1)))
}

func TestForgettingPinsSparesNoRead(t *testing.T) {
	for seed := range uint64(200) {
		g := newGenerator(seed, 3)
		changes := []Change{g.change(), g.change(), g.change()}
		merged := withoutPins(changes)
		for range 10 {
			reads := []Read{g.read()}
			if Affects(changes, reads) && !Affects(merged, reads) {
				t.Fatalf("seed %d: %+v affect %+v, and %+v do not", seed, changes, reads, merged)
			}
		}
	}
}
