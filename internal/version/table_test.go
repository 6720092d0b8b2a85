package version

import "testing"

func TestHolds(t *testing.T) {
	table, a, b := NewTable(1<<20), []Slot{Tag("a")}, []Slot{Tag("b")}
	want := func(when string, slots []Slot, stamp uint64, current bool) {
		t.Helper()
		if table.Current(slots, stamp) != current {
			t.Errorf("%s: current = %t", when, !current)
		}
	}
	before := table.Stamp()
	first, second := table.MarkPending(a), table.MarkPending(a)
	want("while held", a, table.Stamp(), false)
	want("another slot", b, before, true)
	table.EndPending(first, a)
	want("while held by another", a, table.Stamp(), false)
	table.EndPending(second, nil)
	want("read before the write", a, before, false)
	want("read after the write", a, table.Stamp(), true)

	table.EndPending(table.MarkPending(b), nil)
	want("after a write that was never sent", b, before, true)
}

func TestAWriteThatSpansASchemaChangeHoldsEverything(t *testing.T) {
	table, all := NewTable(1<<20), []Slot{All}
	write := table.MarkPending([]Slot{Tag("a")})
	table.EndPending(table.MarkPending(Everything()), Everything())
	if !table.Pending(all) {
		t.Error("entries can be served while the write may reach any table")
	}
	during := table.Stamp()
	table.EndPending(write, nil)
	if table.Current(all, during) || !table.Current(all, table.Stamp()) {
		t.Error("the write's end must invalidate everything, once")
	}
}

func TestAnyTableFollowsEveryTable(t *testing.T) {
	versions, anyTable := NewTable(1<<20), []Slot{AnyTable}
	stamp := versions.Stamp()
	versions.Bump([]Slot{Name("public", "t"), Tag("a")})
	if !versions.Current(anyTable, stamp) {
		t.Error("a name or a tag bumped it")
	}
	written := []Slot{Relation{Database: 1, OID: 20000}.Table()}
	hold := versions.MarkPending(written)
	if !versions.Pending(anyTable) {
		t.Error("it is not held with a table")
	}
	versions.EndPending(hold, written)
	if versions.Pending(anyTable) || versions.Current(anyTable, stamp) {
		t.Error("it is not released and bumped with a table")
	}
}

func TestSchemaCurrentAndSchemaPendingFollowOnlyTheSchemaSlot(t *testing.T) {
	versions, schema := NewTable(1<<20), []Slot{Schema}
	want := func(when string, stamp uint64, current, pending bool) {
		t.Helper()
		gotCurrent, gotPending := versions.SchemaCurrent(stamp), versions.SchemaPending()
		if gotCurrent != current || gotPending != pending {
			t.Errorf("%s: SchemaCurrent = %t and SchemaPending = %t, want %t and %t", when, gotCurrent, gotPending, current, pending)
		}
	}
	before := versions.Stamp()
	mark := versions.MarkPending([]Slot{All})
	want("while another slot is pending", before, true, false)
	versions.EndPending(mark, []Slot{All})
	want("after another slot is bumped", before, true, false)

	mark = versions.MarkPending(schema)
	want("while it is pending", versions.Stamp(), false, true)
	versions.EndPending(mark, schema)
	want("for a stamp from before its bump", before, false, false)
	want("for a stamp from after its bump", versions.Stamp(), true, false)
}
