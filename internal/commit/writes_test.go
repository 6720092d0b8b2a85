package commit

import (
	"slices"
	"testing"

	"github.com/querycache/querycache/internal/version"
)

func row(id uint64) version.Slot { return version.Column(1).Value(id) }

func writeRow(id uint64) Write {
	return Write{ByTable: []version.Slot{users}, ByRow: []version.Slot{row(id)}, Tables: []string{"users"}}
}

func TestWritesAreByRowUntilTheyMustBeByTable(t *testing.T) {
	var manyRows []Write
	for id := range uint64(2*maxRowSlots + 1) {
		manyRows = append(manyRows, writeRow(id))
	}
	for _, tt := range []struct {
		name   string
		writes []Write
		slots  []version.Slot
		tables []string
	}{
		{"two rows", []Write{writeRow(1), writeRow(2)}, []version.Slot{row(1), row(2)}, []string{"users"}},
		{"one row many times", slices.Repeat([]Write{writeRow(1)}, 3*maxRowSlots), []version.Slot{row(1)}, []string{"users"}},
		{"too many rows", manyRows, []version.Slot{users}, []string{"users"}},
		{"a row and then a table", []Write{writeRow(1), writeOrders}, []version.Slot{orders, users}, []string{"orders", "users"}},
		{"a table and then a row", []Write{writeOrders, writeRow(1)}, []version.Slot{orders, users}, []string{"orders", "users"}},
	} {
		var writes Writes
		for _, w := range tt.writes {
			writes.Add(w)
		}
		got := writes.invalidation()
		slots := version.Compact(got.Slots)
		if !slices.Equal(slots, tt.slots) || !slices.Equal(got.Tables, tt.tables) {
			t.Errorf("%s: they invalidate %v of %v, want %v of %v", tt.name, slots, got.Tables, tt.slots, tt.tables)
		}
	}
}

func TestAddChangesNeitherACopyNorAPlansSlots(t *testing.T) {
	plan := []version.Slot{row(1), row(9)}
	var writes Writes
	writes.Add(Write{ByRow: plan[:1]})
	before := writes
	writes.Add(writeRow(2))
	second := []version.Slot{row(2)}
	if !writes.Overlap(second) || before.Overlap(second) {
		t.Errorf("the writes have %v and their copy %v: only the former should have %v", writes.slots, before.slots, second)
	}
	if plan[1] != row(9) {
		t.Error("Add wrote past the end of the plan's slots")
	}
}

func TestASchemaChangeStaysKnownBesideOtherWrites(t *testing.T) {
	table := []version.Slot{version.Relation{OID: 1}.Table()}
	ordinary := Write{ByTable: table, ByRow: table}
	var w Writes
	w.Add(ordinary)
	if w.ChangeSchema() {
		t.Error("an ordinary write counts as a change of the schema")
	}
	w.Add(Write{ByTable: version.Everything(), ByRow: version.Everything(), Everything: "DDL"})
	w.Add(ordinary)
	if !w.ChangeSchema() {
		t.Error("the change of the schema was lost")
	}
}
