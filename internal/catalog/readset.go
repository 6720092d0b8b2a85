package catalog

import (
	"maps"
	"slices"

	"github.com/querycache/querycache/internal/analysis"
	"github.com/querycache/querycache/internal/version"
)

// maxCoveringNames bounds the views and parents by whose names a table's readers can be invalidated.
// Past it, they are invalidated by any name.
const maxCoveringNames = 16

// A readSet gathers the relations that a statement reads, and turns them into dependencies.
type readSet struct {
	snapshot *Snapshot
	// all holds every relation that is read, views included.
	all map[*relation]bool
	// whole holds those that are read at least once other than by a key.
	whole  map[*relation]bool
	pinned []pinnedRead

	// callsAggregate and callsSetFunction report calls that break the tie between the rows read and the
	// rows returned: the first makes a row out of none, and the second several out of one.
	callsAggregate, callsSetFunction bool
}

func newReadSet(snapshot *Snapshot) readSet {
	return readSet{snapshot: snapshot, all: map[*relation]bool{}, whole: map[*relation]bool{}}
}

// relations returns all that has been read so far, in no order.
func (s *readSet) relations() []*relation { return slices.Collect(maps.Keys(s.all)) }

// addWhole notes a read that any write to the relation can change.
func (s *readSet) addWhole(rel *relation) {
	s.all[rel] = true
	s.whole[rel] = true
}

// addByKey notes a read by the best key that it pins. If it pins none, it notes nothing and reports false.
func (s *readSet) addByKey(rel *relation, read analysis.Read) bool {
	readsChildren := len(rel.children) > 0 && !read.Only
	if readsChildren {
		return false
	}
	for _, key := range s.snapshot.keysOf(rel) {
		values, pinned := key.pinnedTo(read.Pins)
		if !pinned {
			continue
		}
		table := s.snapshot.table(rel)
		s.all[rel] = true
		s.pinned = append(s.pinned, pinnedRead{
			pinnedKey:       pinnedKey{column: table.Column(key.number), class: key.class, values: values, fallback: table.Table()},
			table:           table.Relation,
			rowProvesValue:  key.unique && read.Outermost,
			rowsAreDistinct: read.Sole,
		})
		return true
	}
	return false
}

// addCall notes a function that the statement may call.
func (s *readSet) addCall(f *function) {
	s.callsAggregate = s.callsAggregate || f.aggregate
	s.callsSetFunction = s.callsSetFunction || f.returnsSet
}

// finish sets the fields of e that concern reads.
func (s *readSet) finish(e *Effects) {
	byName := []version.Slot{version.All}
	for rel := range s.all {
		e.Relations = append(e.Relations, rel.name)
		byName = append(byName, nameSlots(rel)...)
	}

	byTable := slices.Clone(byName)
	byRow := byName
	for rel := range s.all {
		if rel.kind == kindView {
			continue
		}
		table := s.snapshot.table(rel)
		slot := table.Table()
		if s.snapshot.Anonymous() {
			slot = version.AnyTable
		}
		e.Reads = append(e.Reads, table)
		byTable = append(byTable, slot)
		if s.whole[rel] {
			byRow = append(byRow, slot)
		}
	}
	sortTables(e.Reads)
	e.Dependencies = slices.Clip(version.Compact(byTable))

	for i := range s.pinned {
		read := &s.pinned[i]
		read.rowProvesValue = read.rowProvesValue && !s.callsAggregate
		read.rowsAreDistinct = read.rowsAreDistinct && !s.callsSetFunction
	}
	e.rowReads = rowReads{always: version.Compact(byRow), pinned: s.pinned}
}

// nameSlots returns the slots of every name that covers rel: its own, and those of the views and parents
// above it, each with and without its schema. A process without a catalog can invalidate by these.
func nameSlots(rel *relation) []version.Slot {
	covering := []*relation{rel}
	for i := 0; i < len(covering); i++ {
		for _, above := range slices.Concat(covering[i].parents, covering[i].viewers) {
			if !slices.Contains(covering, above) {
				covering = append(covering, above)
			}
			if len(covering) > maxCoveringNames {
				return []version.Slot{version.AnyName}
			}
		}
	}
	var slots []version.Slot
	for _, c := range covering {
		slots = append(slots, version.Name("", c.name.Name), version.Name(c.name.Schema, c.name.Name))
	}
	return slots
}
