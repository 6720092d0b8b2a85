// Package version decides whether an entry is current. Everything that an entry can depend on
// hashes to a slot, which remembers when it was last invalidated. Invalidation therefore
// costs the same however many entries there are, and a collision only invalidates more.
//
// A Table is the only state here. The package knows nothing of SQL, connections or entries.
package version

import (
	"slices"

	"github.com/cespare/xxhash/v2"

	"github.com/querycache/querycache/providers"
)

// A Slot is a dependency. Instances tell each other slot numbers, so the way in which this
// file computes them is part of the message format.
type Slot = providers.Slot

const (
	// All is what every entry depends on.
	All Slot = iota
	// Schema is bumped when the catalog may have changed.
	Schema
	// AnyName is bumped with every Name. It stands in where a table has too many names.
	AnyName
	firstName
)

// Each kind has a range of its own, so that busy kinds do not disturb the others.
const (
	firstColumn = 1 << 13
	firstRows   = 1 << 14
	firstTable  = 1 << 15
	firstValue  = 1 << 16
	// Slots is the number of slots.
	Slots = providers.Slots
)

// AnyTable is bumped and made pending with every Table slot. It stands in where a table's own slot is not
// known. Each instance works it out for itself, so it is never sent or stored.
const AnyTable Slot = Slots

// IsTable reports a slot that Relation.Table gives.
func IsTable(s Slot) bool { return firstTable <= s && s < firstValue }

// Everything returns the slots to bump when nothing is known of what happened.
func Everything() []Slot { return providers.Everything() }

// within spreads n over a range. Neighbouring numbers never collide, and OIDs are neighbours.
func within(first, end Slot, n uint64) Slot { return first + Slot(n%uint64(end-first)) }

// A Relation identifies a table.
type Relation struct {
	Database uint64
	OID      uint32
}

// Table is bumped by every write to the table.
func (r Relation) Table() Slot { return within(firstTable, firstValue, r.Database+uint64(r.OID)) }

// Rows is bumped by a write that may have changed any row of the table.
func (r Relation) Rows() Slot { return within(firstRows, firstTable, r.Database+uint64(r.OID)) }

// A Column identifies a key column.
type Column uint64

// Column returns the column with this attnum. The next table is at least three OIDs away, which
// leaves room for the first 16 columns of each.
func (r Relation) Column(number int) Column {
	return Column(r.Database + 11*uint64(r.OID) + 2*uint64(number))
}

// Whole is bumped by a write that may have changed rows with any value in the column.
func (c Column) Whole() Slot { return within(firstColumn, firstRows, uint64(c)) }

// Inserts is bumped when rows with unknown values in the column are added.
func (c Column) Inserts() Slot { return within(firstColumn, firstRows, uint64(c)+1) }

// Value is bumped by a write to rows that have a value with this hash in the column. An integer
// is its own hash, so the ids of one table do not collide until there are 65,536 of them.
func (c Column) Value(hash uint64) Slot {
	const spread = 0x9E3779B97F4A7C15 // 2^64 over the golden ratio
	return within(firstValue, Slots, uint64(c)*spread>>32+hash)
}

// Name is bumped when a table is invalidated by name. The schema may be empty.
func Name(schema, name string) Slot {
	return within(firstName, firstColumn, xxhash.Sum64String(schema+"\x00"+name))
}

// Tag is bumped when the tag is invalidated.
func Tag(tag string) Slot { return within(firstValue, Slots, xxhash.Sum64String(tag)) }

// Tags returns the slots of some tags, sorted.
func Tags(tags []string) []Slot {
	slots := make([]Slot, len(tags))
	for i, tag := range tags {
		slots[i] = Tag(tag)
	}
	return Compact(slots)
}

// Compact sorts slots and drops repeats, in place.
func Compact(slots []Slot) []Slot {
	slices.Sort(slots)
	return slices.Compact(slots)
}
