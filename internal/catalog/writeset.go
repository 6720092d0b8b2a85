package catalog

import (
	"slices"

	"github.com/querycache/querycache/internal/analysis"
	"github.com/querycache/querycache/internal/version"
)

// anyWrite is what a function or a job is taken to do to a table that it is said to write.
const anyWrite = analysis.Insert | analysis.Update | analysis.Delete | analysis.Truncate

// A writeSet gathers the relations that a statement writes, and turns them into the slots to bump.
type writeSet struct {
	snapshot *Snapshot
	// byRelation holds the different writes of each relation, views included.
	byRelation map[*relation][]scopedWrite
	// firstTable is the table that a message names, or nil until one is written.
	firstTable *relation
	rows       rowWrites
}

// A scopedWrite is a write together with the search path that its triggers run under.
type scopedWrite struct {
	analysis.Write
	path  []string
	exact bool
}

// repeats reports whether w sets off nothing that other does not. A write with pins is never a repeat.
// It stands in the statement itself, so no cycle of triggers can come back to it.
func (w scopedWrite) repeats(other scopedWrite) bool {
	hasPins := len(w.Pins) > 0 || len(other.Pins) > 0
	sameKind := w.Op == other.Op && w.Only == other.Only
	sameColumns := w.ColumnsKnown == other.ColumnsKnown && slices.Equal(w.Columns, other.Columns)
	samePath := w.exact == other.exact && slices.Equal(w.path, other.path)
	return !hasPins && sameKind && sameColumns && samePath
}

func newWriteSet(snapshot *Snapshot) writeSet {
	return writeSet{snapshot: snapshot, byRelation: map[*relation][]scopedWrite{}}
}

func (s *writeSet) isEmpty() bool { return len(s.byRelation) == 0 }

// add notes a write, and reports whether it is new. That ends the walk round triggers that fire each other.
func (s *writeSet) add(rel *relation, write analysis.Write, sc scope) (added bool) {
	scoped := scopedWrite{Write: write, path: sc.path, exact: sc.exact}
	if slices.ContainsFunc(s.byRelation[rel], scoped.repeats) {
		return false
	}
	s.byRelation[rel] = append(s.byRelation[rel], scoped)
	if rel.kind == kindView {
		return true
	}
	if s.firstTable == nil {
		s.firstTable = rel
	}
	if !s.snapshot.Anonymous() {
		s.addSlots(rel, write)
	}
	return true
}

// addSlots notes the slots that one write of a table bumps, by the rules in rows.go.
func (s *writeSet) addSlots(rel *relation, write analysis.Write) {
	table := s.snapshot.table(rel)
	s.rows.always = append(s.rows.always, table.Table())

	keys := s.snapshot.keysOf(rel)
	onlyInserts := write.Op == analysis.Insert
	changesPinnedRows := len(write.Pins) > 0 && (write.Op == analysis.Update || write.Op == analysis.Delete)
	byKey := len(keys) > 0 && (onlyInserts || changesPinnedRows)
	if !byKey {
		s.rows.always = append(s.rows.always, table.Rows())
		return
	}

	changed := changedColumns(s.snapshot, rel, write)
	for _, key := range keys {
		column := table.Column(key.number)
		anyValue := column.Whole()
		if onlyInserts {
			anyValue = column.Inserts()
		}
		values, pinned := key.pinnedTo(write.Pins)
		// UPDATE t SET id = 2 WHERE id = 1 pins id, but concerns another value as well.
		keepsValue := write.Op == analysis.Delete || !changed.mayInclude(key.name)
		if pinned && keepsValue {
			s.rows.pinned = append(s.rows.pinned, pinnedKey{column: column, class: key.class, values: values, fallback: anyValue})
		} else {
			s.rows.always = append(s.rows.always, anyValue)
		}
	}
}

// finish sets the fields of e that concern writes.
func (s *writeSet) finish(e *Effects) {
	var slots []version.Slot
	for rel := range s.byRelation {
		if rel.kind == kindView {
			continue
		}
		table := s.snapshot.table(rel)
		e.Writes = append(e.Writes, table)
		if s.snapshot.Anonymous() {
			slots = append(slots, version.Name(rel.name.Schema, rel.name.Name), version.AnyName)
		} else {
			slots = append(slots, table.Table(), table.Rows())
		}
	}
	sortTables(e.Writes)
	e.Invalidates = slices.Clip(version.Compact(slots))
	e.rowWrites = rowWrites{always: version.Compact(s.rows.always), pinned: s.rows.pinned}
}

// A columnChanges holds the columns in which a write can leave a value other than the one that the row
// had or, in an insert, the one that it was given.
type columnChanges struct {
	relation *relation
	names    []string
	// known reports that names is complete.
	known bool
}

// changedColumns adds up what a write assigns and what the relation's BEFORE triggers do.
func changedColumns(snapshot *Snapshot, rel *relation, write analysis.Write) columnChanges {
	changes := columnChanges{relation: rel, known: true}
	if write.Op.Has(analysis.Update) {
		changes.names = slices.Clone(write.Columns)
		changes.known = write.ColumnsKnown
	}
	makesRows := write.Op & (analysis.Insert | analysis.Update)
	for _, t := range rel.triggers {
		if !t.beforeRow || !t.on.Has(makesRows) {
			continue
		}
		names, known := assignedBy(snapshot, t)
		changes.names = append(changes.names, names...)
		changes.known = changes.known && known
	}
	return changes
}

// assignedBy returns the columns that a trigger may change in its row, and whether those are known.
func assignedBy(snapshot *Snapshot, t trigger) (columns []string, known bool) {
	f, ok := snapshot.functions.byOID[t.function]
	if !ok {
		return nil, false
	}
	if f.body != nil {
		body := f.body()
		return body.Assigns, body.AssignsKnown
	}
	shipsWithServer := f.builtin() || tableFreeExtensions[f.extension]
	if shipsWithServer && setsFirstArg[f.name.Name] {
		return []string{t.firstArg}, true
	}
	return nil, false
}

// mayInclude reports whether a column may change. A generated one may follow any other.
func (c columnChanges) mayInclude(name string) bool {
	column := c.relation.column(name)
	return !c.known || column == nil || column.generated || slices.Contains(c.names, name)
}
