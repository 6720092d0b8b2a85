package catalog

import (
	"maps"
	"slices"

	"github.com/querycache/querycache/internal/analysis"
	"github.com/querycache/querycache/internal/footprint"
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
	// whole holds those that are read at least once where the statement's outline does not show it.
	whole map[*relation]bool
	calls footprint.Calls

	// query is the statement's footprint, if it has one, and described are the relations that that covers.
	query     *footprint.Query
	described map[*relation]bool
}

func newReadSet(snapshot *Snapshot) readSet {
	return readSet{snapshot: snapshot, all: map[*relation]bool{}, whole: map[*relation]bool{}, described: map[*relation]bool{}}
}

// relations returns all that has been read so far, in no order.
func (s *readSet) relations() []*relation { return slices.Collect(maps.Keys(s.all)) }

func (s *readSet) add(rel *relation, sc scope) {
	s.all[rel] = true
	if !sc.outlined {
		s.whole[rel] = true
	}
}

// addCall notes a function that the statement may call.
func (s *readSet) addCall(f *function) {
	s.calls.Aggregate = s.calls.Aggregate || f.aggregate
	s.calls.SetFunction = s.calls.SetFunction || f.returnsSet
}

// addOutline works out the footprint of a query, all of whose calls have been noted. find returns the
// relation that a name stands for, or nil.
func (s *readSet) addOutline(outline *analysis.Query, find func(analysis.Name) *relation) {
	schema := func(name analysis.Name, only bool) *footprint.Relation {
		rel := find(name)
		if rel == nil {
			return nil
		}
		s.described[rel] = true
		if !only {
			for _, child := range rel.descendants() {
				s.described[child] = true
			}
		}
		return s.snapshot.describe(rel, only)
	}
	s.query = footprint.OfQuery(outline, schema, s.calls)
}

// finish sets the fields of e that concern reads.
func (s *readSet) finish(e *Effects) {
	byName := []version.Slot{version.All}
	for rel := range s.all {
		e.Relations = append(e.Relations, rel.name)
		byName = append(byName, nameSlots(rel)...)
	}

	byTable := slices.Clone(byName)
	narrowed := byName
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
		if s.query != nil && s.described[rel] && !s.whole[rel] {
			slot = table.Rows()
		}
		narrowed = append(narrowed, slot)
	}
	sortTables(e.Reads)
	e.Dependencies = slices.Clip(version.Compact(byTable))
	e.Narrow.Dependencies = slices.Clip(version.Compact(narrowed))
	e.Narrow.Query = s.query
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
