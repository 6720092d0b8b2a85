package catalog

import (
	"github.com/querycache/querycache/internal/analysis"
	"github.com/querycache/querycache/internal/rowkey"
	"github.com/querycache/querycache/internal/version"
)

// This file narrows dependencies from tables to rows.
//
// A read that pins a key column to some values depends on those values, on the column, and on the
// table's Rows. A write bumps, for each key column, the values that it pins and does not change, or
// else the whole column. An insert that does not pin a column bumps only that column's Inserts, on
// which a read stops depending once it has found its rows by a unique key. Anything else bumps Rows.
//
// With the keys id and email, and leaving out the table's own slot, which every write bumps:
//
//	SELECT * FROM t WHERE id = 7         depends on  id=7, id, Rows, and id's Inserts until it finds the row
//	UPDATE t SET name = '' WHERE id = 8  bumps       id=8, email
//	INSERT INTO t (email) VALUES ('a')   bumps       id's Inserts, email='a'
//	DELETE FROM t                        bumps       Rows
//
// readSet.addByKey and writeSet.addSlots choose the slots when a statement is resolved. The types here
// fill in the values each time that it runs.

// A keyColumn is an indexed column whose equality is certain.
type keyColumn struct {
	name string
	// position is its place among the table's columns, counted from zero, and number its attnum.
	position, number int
	class            rowkey.Class
	// unique reports that no two rows have the same value, at any moment of a transaction.
	unique bool
}

// pinnedTo returns the values of the first usable pin on the column.
func (k keyColumn) pinnedTo(pins []analysis.Pin) (values []analysis.Value, pinned bool) {
	for _, pin := range pins {
		if pin.IsOn(k.name, k.position) && k.class.Accepts(pin.Values) {
			return pin.Values, true
		}
	}
	return nil, false
}

// rowReads is what Effects.RowDependencies works from.
type rowReads struct {
	// always are the dependencies that the statement has whatever its values are.
	always []version.Slot
	pinned []pinnedRead
}

// rowWrites is what Effects.RowInvalidates works from.
type rowWrites struct {
	// always are the slots that the statement bumps whatever its values are.
	always []version.Slot
	pinned []pinnedKey
}

// A pinnedKey is a key column with the values that a statement pins it to.
type pinnedKey struct {
	column version.Column
	class  rowkey.Class
	values []analysis.Value
	// fallback stands in if the values turn out not to be certain.
	fallback version.Slot
}

// appendSlots appends the slot of each value. If they are not certain, it appends the fallback.
func (k *pinnedKey) appendSlots(slots []version.Slot, values rowkey.Values) (_ []version.Slot, certain bool) {
	var buffer [8]uint64
	hashes, certain := k.class.Hashes(buffer[:0], k.values, values)
	if !certain {
		return append(slots, k.fallback), false
	}
	for _, hash := range hashes {
		slots = append(slots, k.column.Value(hash))
	}
	return slots, true
}

// A pinnedRead is a table that is read by a key.
type pinnedRead struct {
	pinnedKey
	table version.Relation
	// rowProvesValue reports that a row in the result proves that one of the values exists, and that
	// it is unique.
	rowProvesValue bool
	// rowsAreDistinct reports that each row of the result proves that of another value.
	rowsAreDistinct bool
}

func (r *pinnedRead) appendDependencies(slots []version.Slot, values rowkey.Values, rows int) []version.Slot {
	before := len(slots)
	slots, certain := r.appendSlots(slots, values)
	if !certain {
		return slots
	}
	valueCount := len(slots) - before
	slots = append(slots, r.table.Rows(), r.column.Whole())

	// No insert can add a row with a unique value that exists already.
	rowForEachValue := valueCount == 1 || r.rowsAreDistinct && rows >= valueCount
	allExist := r.rowProvesValue && rows > 0 && rowForEachValue
	if !allExist {
		slots = append(slots, r.column.Inserts())
	}
	return slots
}
