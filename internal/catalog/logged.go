package catalog

import (
	"github.com/querycache/querycache/internal/change"
	"github.com/querycache/querycache/internal/footprint"
	"github.com/querycache/querycache/internal/rowkey"
	"github.com/querycache/querycache/internal/version"
)

// Logged describes a table whose changes are read from the write-ahead log. Triggers and cascades need
// no following there, since each of their changes is logged too.
type Logged struct {
	// Slots are bumped by any change. They are the table's own and those of its partitions, whose changes
	// a publication may report under their root.
	Slots []version.Slot
	// Table is as change.Change.Table.
	Table version.Slot
	// Columns has each column by its name. It is nil if changes to the table cannot be described.
	Columns map[string]change.Columns
	// Fields are those to pin, with the most useful first.
	Fields []footprint.FieldPin
	// Share is as footprint.Table.Share.
	Share change.Pins
}

// Logged describes the table with this OID, whether or not the snapshot knows it.
func (s *Snapshot) Logged(oid uint32) Logged {
	rel, ok := s.relations.byOID[oid]
	if !ok {
		return Logged{Slots: []version.Slot{version.Relation{Database: s.Session.Database, OID: oid}.Table()}}
	}
	var logged Logged
	for _, member := range rel.withPartitions() {
		logged.Slots = append(logged.Slots, s.table(member).Table())
	}
	const only = true
	described := s.describe(rel, only)
	if described == nil || len(described.Tables) == 0 {
		return logged
	}

	table := &described.Tables[0]
	logged.Table, logged.Share = table.Slot, table.Share
	logged.Columns = map[string]change.Columns{}
	var pins []footprint.Pin
	for position, c := range described.Columns {
		logged.Columns[c.Name] = change.Column(table.Numbers[position])
		if c.Class != rowkey.None {
			pins = append(pins, footprint.Pin{Column: c.Name, Class: c.Class})
		}
		if c.Nullable {
			pins = append(pins, footprint.Pin{Column: c.Name, Class: rowkey.Nullness})
		}
	}
	logged.Fields = footprint.FieldPins(pins, described, table)
	return logged
}
