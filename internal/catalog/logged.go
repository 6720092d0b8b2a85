package catalog

import (
	"github.com/querycache/querycache/internal/rowkey"
	"github.com/querycache/querycache/internal/version"
)

// A Logged table is one whose changes are read from the write-ahead log. Triggers and cascades
// need no following there, since each of their changes is logged too.
type Logged struct {
	// Table is bumped by any change, and Whole in place of the keys when rows are not known.
	Table version.Slot
	Whole []version.Slot
	// Keys is empty if the table is never invalidated by row.
	Keys []LoggedKey
}

// A LoggedKey is a key column.
type LoggedKey struct {
	Name   string
	Column version.Column
	Class  rowkey.Class
}

// Logged describes the table with this OID, whether or not the snapshot knows it.
func (s *Snapshot) Logged(oid uint32) Logged {
	t := version.Relation{Database: s.Session.Database, OID: oid}
	l := Logged{Table: t.Table(), Whole: []version.Slot{t.Table(), t.Rows()}}
	rel := s.relations.byOID[oid]
	if rel == nil {
		return l
	}
	for _, k := range s.keysOf(rel) {
		l.Keys = append(l.Keys, LoggedKey{k.name, t.Column(k.number), k.class})
	}
	if rel.kind == kindPartitioned { // published via its root
		for _, child := range rel.children {
			l.Whole = append(l.Whole, s.Logged(child.name.OID).Whole...)
		}
	}
	return l
}
