package commit

import (
	"slices"
	"testing"

	"github.com/querycache/querycache/internal/change"
	"github.com/querycache/querycache/internal/version"
)

func withID(id uint64) change.Pins {
	return change.Pins{change.NewPin(change.ValueOf(1), []uint64{id})}
}

// writeRow deletes one user.
func writeRow(id uint64) Write {
	deleted := change.Change{Table: users, Op: change.Delete, Old: withID(id)}
	return Write{Slots: []version.Slot{users}, Changes: []change.Change{deleted}, Tables: []string{"users"}, Snapshot: 1}
}

// usersWhere returns those of the users 1 to 3 for whose results affected reports true.
func usersWhere(affected func([]change.Read) bool) (ids []uint64) {
	for id := uint64(1); id <= 3; id++ {
		if affected([]change.Read{{Table: users, Held: withID(id)}}) {
			ids = append(ids, id)
		}
	}
	return ids
}

func usersWrittenBy(writes *Writes) []uint64 {
	changes := writes.invalidation().Changes
	return usersWhere(func(reads []change.Read) bool { return change.Affects(changes, reads) })
}

func TestWritesKeepTheirRowsUntilThereAreTooMany(t *testing.T) {
	var manyRows []Write
	for id := range uint64(5000) {
		manyRows = append(manyRows, writeRow(10+id))
	}
	for _, tt := range []struct {
		name   string
		writes []Write
		slots  []version.Slot
		tables []string
		ids    []uint64
	}{
		{"two rows", []Write{writeRow(1), writeRow(2)}, []version.Slot{users}, []string{"users"}, []uint64{1, 2}},
		{"one row many times", slices.Repeat([]Write{writeRow(1)}, 3072), []version.Slot{users}, []string{"users"}, []uint64{1}},
		{"too many rows", manyRows, []version.Slot{users}, []string{"users"}, []uint64{1, 2, 3}},
		{"a row and then a table", []Write{writeRow(1), writeOrders}, []version.Slot{orders, users}, []string{"orders", "users"}, []uint64{1}},
		{"a table and then a row", []Write{writeOrders, writeRow(1)}, []version.Slot{orders, users}, []string{"orders", "users"}, []uint64{1}},
	} {
		var writes Writes
		for _, w := range tt.writes {
			writes.Add(w)
		}
		got, ids := writes.invalidation(), usersWrittenBy(&writes)
		if !slices.Equal(got.Slots, tt.slots) || !slices.Equal(got.Tables, tt.tables) || !slices.Equal(ids, tt.ids) {
			t.Errorf("%s: they invalidate %v of %v and the users %v, want %v of %v and %v", tt.name, got.Slots, got.Tables, ids, tt.slots, tt.tables, tt.ids)
		}
	}
}

func TestAddChangesNeitherACopyNorAPlansSlots(t *testing.T) {
	plan := []version.Slot{orders, version.All}
	var writes Writes
	writes.Add(Write{Slots: plan[:1], Changes: writeRow(1).Changes})
	before := writes
	writes.Add(writeRow(2))
	second := []version.Slot{users}
	if !writes.Overlap(second) || before.Overlap(second) {
		t.Errorf("the writes have %v and their copy %v: only the former should have %v", writes.slots, before.slots, second)
	}
	inCopy := usersWrittenBy(&before)
	if !slices.Equal(inCopy, []uint64{1}) {
		t.Errorf("the copy has the users %v, want only the first", inCopy)
	}
	if plan[1] != version.All {
		t.Error("Add wrote past the end of the plan's slots")
	}
}

func TestASchemaChangeStaysKnownBesideOtherWrites(t *testing.T) {
	table := []version.Slot{version.Relation{OID: 1}.Table()}
	ordinary := Write{Slots: table}
	var w Writes
	w.Add(ordinary)
	if w.ChangeSchema() {
		t.Error("an ordinary write counts as a change of the schema")
	}
	w.Add(Write{Slots: version.Everything(), Everything: "DDL"})
	w.Add(ordinary)
	if !w.ChangeSchema() {
		t.Error("the change of the schema was lost")
	}
}
