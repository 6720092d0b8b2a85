package version

import "testing"

func TestHolds(t *testing.T) {
	table, a, b := NewTable(), []Slot{Tag("a")}, []Slot{Tag("b")}
	want := func(when string, slots []Slot, stamp uint64, current bool) {
		t.Helper()
		if table.Current(slots, stamp) != current {
			t.Errorf("%s: current = %t", when, !current)
		}
	}
	before := table.Stamp()
	first, second := table.Hold(a), table.Hold(a)
	want("while held", a, table.Stamp(), false)
	want("another slot", b, before, true)
	table.Release(first, a)
	want("while held by another", a, table.Stamp(), false)
	table.Release(second, nil)
	want("read before the write", a, before, false)
	want("read after the write", a, table.Stamp(), true)

	table.Release(table.Hold(b), nil)
	want("after a write that was never sent", b, before, true)
}

func TestAWriteThatSpansASchemaChangeHoldsEverything(t *testing.T) {
	table, all := NewTable(), []Slot{All}
	write := table.Hold([]Slot{Tag("a")})
	table.Release(table.Hold(Everything()), Everything())
	if !table.Held(all) {
		t.Error("entries can be served while the write may reach any table")
	}
	during := table.Stamp()
	table.Release(write, nil)
	if table.Current(all, during) || !table.Current(all, table.Stamp()) {
		t.Error("the write's end must invalidate everything, once")
	}
}

func TestAnyTableFollowsEveryTable(t *testing.T) {
	versions, anyTable := NewTable(), []Slot{AnyTable}
	stamp := versions.Stamp()
	versions.Bump([]Slot{Name("public", "t"), Tag("a")})
	if !versions.Current(anyTable, stamp) {
		t.Error("a name or a tag bumped it")
	}
	written := []Slot{Relation{Database: 1, OID: 20000}.Table()}
	hold := versions.Hold(written)
	if !versions.Held(anyTable) {
		t.Error("it is not held with a table")
	}
	versions.Release(hold, written)
	if versions.Held(anyTable) || versions.Current(anyTable, stamp) {
		t.Error("it is not released and bumped with a table")
	}
}
