// Package version decides whether an entry is current. Everything that an entry can depend on
// hashes to a slot, which remembers when it was last invalidated. Invalidation therefore
// costs the same however many entries there are, and a collision only invalidates more.
//
// Every write bumps the Table slot of its table. It also bumps the Rows slot, unless it can say what it
// changed. An entry that can say what it read depends on Rows and not on Table, and is compared with
// those changes (watch.go, and package change).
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

// Each kind has a range of its own, so that busy kinds do not disturb the others. Older releases bump
// slots between endOfNames and firstRows, on which nothing here depends.
const (
	endOfNames = 1 << 13
	firstRows  = 1 << 14
	firstTable = 1 << 15
	firstTag   = 1 << 16
	// Slots is the number of slots.
	Slots = providers.Slots
)

// AnyTable is bumped and made pending with every Table slot. It stands in where a table's own slot is not
// known. Each instance works it out for itself, so it is never sent or stored.
const AnyTable Slot = Slots

// IsTable reports a slot that Relation.Table gives.
func IsTable(s Slot) bool { return firstTable <= s && s < firstTag }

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
func (r Relation) Table() Slot { return within(firstTable, firstTag, r.Database+uint64(r.OID)) }

// Rows is bumped by a write that may have changed any row of the table.
func (r Relation) Rows() Slot { return RowsOf(r.Table()) }

// RowsOf returns the Rows slot that goes with a Table slot.
func RowsOf(table Slot) Slot { return within(firstRows, firstTable, uint64(table-firstTable)) }

// WithRows returns a copy of the slots with the Rows of each table among them, sorted. Bumping those
// invalidates all that was read from the tables.
func WithRows(slots []Slot) []Slot {
	whole := slices.Clone(slots)
	for _, s := range slots {
		if IsTable(s) {
			whole = append(whole, RowsOf(s))
		}
	}
	return Compact(whole)
}

// Name is bumped when a table is invalidated by name. The schema may be empty.
func Name(schema, name string) Slot {
	return within(firstName, endOfNames, xxhash.Sum64String(schema+"\x00"+name))
}

// Tag is bumped when the tag is invalidated.
func Tag(tag string) Slot { return within(firstTag, Slots, xxhash.Sum64String(tag)) }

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
