package catalog

import (
	"slices"

	"github.com/querycache/querycache/internal/analysis"
	"github.com/querycache/querycache/internal/rowkey"
	"github.com/querycache/querycache/internal/version"
)

// This file narrows dependencies from tables to rows.
//
// A read that pins a key column to some values depends on those values, on the column, and on the
// table's Rows. A write bumps, for each key column, the values that it pins or else the whole
// column. An insert that does not pin a column bumps only that column's Inserts, on which a read
// stops depending once it has found its rows by a unique key. Anything else bumps Rows.

// A key is an indexed column whose equality is certain.
type key struct {
	name     string
	position int
	number   int
	class    rowkey.Class
	unique   bool
}

// A boundKey is a key column with the values that a statement pins it to.
type boundKey struct {
	column version.Column
	class  rowkey.Class
	values []analysis.Value
	// otherwise stands in if the values turn out not to be certain.
	otherwise version.Slot
}

type keyedRead struct {
	boundKey
	table version.Relation
	// found reports that a row in the result proves that a unique value exists, and each
	// that every row proves another.
	found, each bool
}

// byRow is how a statement's effects are narrowed.
type byRow struct {
	depends, bumps []version.Slot // whatever the values are
	reads          []keyedRead
	writes         []boundKey
}

func (s *Snapshot) keysOf(rel *relation) []key {
	if rel.kind != kindTable || s.ownEquality || s.Anonymous() {
		return nil
	}
	return rel.keys
}

func (r *resolver) bind(rel *relation, k key, pins []analysis.Pin) (_ boundKey, pinned bool) {
	b := boundKey{column: r.table(rel).Column(k.number), class: k.class}
	for _, pin := range pins {
		if (pin.Column == k.name || pin.Column == "" && pin.Position == k.position) && k.class.Accepts(pin.Values) {
			b.values = pin.Values
			return b, true
		}
	}
	return b, false
}

// readByKey notes a read by its best key, and reports false if it has none.
func (r *resolver) readByKey(rel *relation, read analysis.Read) bool {
	if len(rel.children) > 0 && !read.Only {
		return false
	}
	for _, k := range r.keysOf(rel) {
		if b, pinned := r.bind(rel, k, read.Pins); pinned {
			t := r.table(rel)
			b.otherwise = t.Table()
			r.effects.byRow.reads = append(r.effects.byRow.reads, keyedRead{b, t.Relation, k.unique && read.Outermost, read.Sole})
			return true
		}
	}
	return false
}

// writeByKey notes what one way of writing a table does to its keys.
func (r *resolver) writeByKey(rel *relation, write analysis.Write) {
	if r.Anonymous() {
		return
	}
	rows, t := &r.effects.byRow, r.table(rel)
	rows.bumps = append(rows.bumps, t.Table())
	inserts := write.Op == analysis.Insert
	if !inserts && (len(write.Pins) == 0 || write.Op != analysis.Update && write.Op != analysis.Delete) || len(r.keysOf(rel)) == 0 {
		rows.bumps = append(rows.bumps, t.Rows())
		return
	}
	changed := r.changedColumns(rel, write)
	for _, k := range r.keysOf(rel) {
		b, pinned := r.bind(rel, k, write.Pins)
		if b.otherwise = b.column.Whole(); inserts {
			b.otherwise = b.column.Inserts()
		}
		if pinned && (write.Op == analysis.Delete || !changed(k.name)) {
			rows.writes = append(rows.writes, b)
		} else {
			rows.bumps = append(rows.bumps, b.otherwise)
		}
	}
}

// ByRow reports whether RowDependencies can be narrower than Dependencies.
func (e *Effects) ByRow() bool { return len(e.byRow.reads) > 0 }

// RowDependencies is Dependencies for a statement with these values, whose result has so many rows.
// While that is not known, rows is zero.
func (e *Effects) RowDependencies(values rowkey.Values, rows int) []version.Slot {
	slots := append(make([]version.Slot, 0, len(e.byRow.depends)+4*len(e.byRow.reads)), e.byRow.depends...)
	for _, read := range e.byRow.reads {
		before := len(slots)
		var ok bool
		if slots, ok = read.appendSlots(slots, values); !ok {
			continue
		}
		count := len(slots) - before
		slots = append(slots, read.table.Rows(), read.column.Whole())
		if found := read.found && rows > 0 && (count == 1 || read.each && rows >= count); !found {
			slots = append(slots, read.column.Inserts())
		}
	}
	return slots
}

// RowInvalidates is Invalidates for a statement with these values.
func (e *Effects) RowInvalidates(values rowkey.Values) []version.Slot {
	if e.Everything != "" || len(e.byRow.bumps) == 0 {
		return e.Invalidates
	}
	slots := slices.Clip(e.byRow.bumps)
	for _, write := range e.byRow.writes {
		slots, _ = write.appendSlots(slots, values)
	}
	return slots
}

func (b *boundKey) appendSlots(slots []version.Slot, values rowkey.Values) (_ []version.Slot, certain bool) {
	var buffer [8]uint64
	hashes, certain := b.class.Hashes(buffer[:0], b.values, values)
	if !certain {
		return append(slots, b.otherwise), false
	}
	for _, hash := range hashes {
		slots = append(slots, b.column.Value(hash))
	}
	return slots, true
}
