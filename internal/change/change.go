// Package change decides whether a write can have changed a result.
//
// A [Change] says what a write did to some rows of one table, and a [Read] how a result was made from
// one. [Read.AffectedBy] is the rule that compares the two, and read.go has the argument for it. Both
// say only what is certain: whatever they leave out may be anything.
//
// A [Set] gathers the changes of a transaction or of a message, a [Log] remembers recent ones, and
// encoding.go is their format between instances. Package footprint makes them from statements.
//
// The package knows nothing of SQL, does no I/O, and takes no lock.
package change

import (
	"slices"

	"github.com/querycache/querycache/providers"
)

// Columns is a set of a table's columns. The first 31 have a bit each, and later ones share the
// others, which only invalidates more. The bits are part of the message format.
type Columns uint64

const (
	// Presence stands for the row itself. Every read uses it, even one that only counts rows.
	Presence Columns = 1 << 0
	// RowVersion stands for xmin, which every update changes.
	RowVersion Columns = 1 << 63
	// EveryColumn is what a whole-row reference uses, and what an unknown update may set.
	EveryColumn = ^Presence
)

// Column returns the set of the column with this attnum.
func Column(number int) Columns {
	const firstShared, shared = 32, 31
	if number < firstShared {
		return 1 << number
	}
	return 1 << (firstShared + (number-firstShared)%shared)
}

// Overlaps reports whether the two sets may have a column in common.
func (c Columns) Overlaps(other Columns) bool { return c&other != 0 }

// A Field is something that can be known of a row: a column's value, or only whether that is NULL.
type Field uint16

// Partition is the field for the OID of the partition that holds the row.
const Partition Field = 0

// ValueOf returns the field for the value of the column with this attnum.
func ValueOf(number int) Field { return Field(2 * number) }

// NullnessOf returns the field for whether that column is NULL.
func NullnessOf(number int) Field { return Field(2*number + 1) }

// A Pin says that a field has one of some values.
type Pin struct {
	Field Field
	// Values are the hashes that package rowkey gives, sorted and without repeats.
	Values []uint64
}

// NewPin returns a pin, and takes over the slice.
func NewPin(field Field, values []uint64) Pin {
	if len(values) > 1 {
		slices.Sort(values)
		values = slices.Compact(values)
	}
	return Pin{Field: field, Values: values}
}

// Pins describe the rows that satisfy all of them. No pins describe every row.
type Pins []Pin

// overlap reports whether some row may satisfy both.
func overlap(a, b Pins) bool {
	for i := range a {
		for j := range b {
			if a[i].Field == b[j].Field && !intersect(a[i].Values, b[j].Values) {
				return false
			}
		}
	}
	return true
}

func intersect(a, b []uint64) bool {
	if len(a) > len(b) {
		a, b = b, a
	}
	for _, value := range a {
		if _, found := slices.BinarySearch(b, value); found {
			return true
		}
	}
	return false
}

func (p Pins) values() (count int) {
	for i := range p {
		count += len(p[i].Values)
	}
	return count
}

// size returns the bytes of heap that the pins take, on a 64-bit machine.
func (p Pins) size() int {
	bytes := 32 * cap(p)
	for i := range p {
		bytes += 8 * cap(p[i].Values)
	}
	return bytes
}

// An Op is a way to change rows. The numbers are part of the message format.
type Op uint8

// The ways to change rows.
const (
	Insert Op = iota
	Update
	Delete
)

// A Change is an insert, an update or a delete of some rows. Its pins are shared, and never change.
type Change struct {
	// Table is the slot of the table or, for a partition, of the root above it. The columns are that table's.
	Table providers.Slot
	Op    Op
	// Unreferenced reports an insert of rows to which no foreign key can refer yet. That holds unless
	// they may take the place of others, as when one statement deletes a key and inserts it again.
	Unreferenced bool
	// Columns are those that an update may have set.
	Columns Columns
	// Old describes the rows before an update or a delete, and New after an insert or an update.
	Old, New Pins
}

func (c *Change) values() int { return c.Old.values() + c.New.values() }
