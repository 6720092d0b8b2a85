package catalog

import (
	"reflect"
	"slices"

	"github.com/querycache/querycache/internal/analysis"
	"github.com/querycache/querycache/internal/change"
	"github.com/querycache/querycache/internal/footprint"
	"github.com/querycache/querycache/internal/rowkey"
	"github.com/querycache/querycache/internal/version"
)

const (
	// rowWrites are the ways to write a table that a change.Change can describe.
	rowWrites = analysis.Insert | analysis.Update | analysis.Delete
	// anyWrite is what a function or a job is taken to do to a table that it is said to write.
	anyWrite = rowWrites | analysis.Truncate

	// maxPinnedWrites bounds the writes of one relation that keep their pins. Cascades can come to it
	// along any number of paths.
	maxPinnedWrites = 16
)

// A write is one that the statement makes, or one that that sets off.
type write struct {
	analysis.Write
	rows footprint.Rows
	// routed reports a partition's share of a write to its parent. The parent's changes cover it.
	routed bool
	// counted reports that its rows are among those that the server says the statement has changed.
	counted bool
}

// A writeSet gathers the relations that a statement writes, and turns them into slots and changes.
type writeSet struct {
	snapshot *Snapshot
	// byRelation holds the different writes of each relation, views included.
	byRelation map[*relation][]scopedWrite
	// firstTable is the table that a message names, or nil until one is written.
	firstTable *relation

	// changes describe the writes, except those of the tables in whole.
	changes []footprint.Write
	whole   map[*relation]bool
	// freesKeys has the slots of the tables in which a referenced key may be deleted or changed.
	freesKeys map[version.Slot]bool
	// uncounted reports a write that may happen even if the server says that no row was changed.
	uncounted bool
}

// A scopedWrite is a write together with the search path that its triggers run under.
type scopedWrite struct {
	write
	path          []string
	exact, perRow bool
}

// repeats reports whether w sets off nothing that other does not.
func (w scopedWrite) repeats(other scopedWrite) bool {
	sameKind := w.Op == other.Op && w.Only == other.Only && w.routed == other.routed
	sameColumns := w.ColumnsKnown == other.ColumnsKnown && slices.Equal(w.Columns, other.Columns)
	samePath := w.exact == other.exact && slices.Equal(w.path, other.path)
	sameCause := w.counted == other.counted && w.perRow == other.perRow
	return sameKind && sameColumns && samePath && sameCause && reflect.DeepEqual(w.rows, other.rows)
}

func newWriteSet(snapshot *Snapshot) writeSet {
	return writeSet{
		snapshot:   snapshot,
		byRelation: map[*relation][]scopedWrite{},
		whole:      map[*relation]bool{},
		freesKeys:  map[version.Slot]bool{},
	}
}

func (s *writeSet) isEmpty() bool { return len(s.byRelation) == 0 }

// add notes a write, and reports whether it is new. That ends the walk round triggers that fire each other.
// It takes from the write the pins that do not hold.
func (s *writeSet) add(rel *relation, w *write, changed columnChanges, sc scope) (added bool) {
	if len(s.byRelation[rel]) >= maxPinnedWrites {
		w.rows = footprint.Rows{}
	}
	if w.Op.Has(analysis.Insert) && len(w.rows.Old) > 0 {
		// An upsert finds its row by the values that it would insert, after the triggers have had them.
		w.rows.Old = changed.overridden.without(w.rows.Old)
	}
	if changed.mayLose || len(rel.rules) > 0 {
		w.rows.Returned = nil // A row that is lost is not returned, and a rule may return anything.
	}
	scoped := scopedWrite{write: *w, path: sc.path, exact: sc.exact, perRow: sc.perRow}
	if slices.ContainsFunc(s.byRelation[rel], scoped.repeats) {
		return false
	}
	s.byRelation[rel] = append(s.byRelation[rel], scoped)
	s.uncounted = s.uncounted || !sc.perRow && (!w.counted || changed.mayLose)
	if rel.kind == kindView {
		return true
	}
	if s.firstTable == nil {
		s.firstTable = rel
	}
	if w.Op&^rowWrites != 0 {
		s.whole[rel] = true
	} else if !w.routed {
		s.addChanges(rel, *w, changed)
	}
	return true
}

// addChanges describes a write to a table.
func (s *writeSet) addChanges(rel *relation, w write, changed columnChanges) {
	const only = true
	described := s.snapshot.describe(rel, only)
	if described == nil {
		s.whole[rel] = true
		return
	}
	table := &described.Tables[0]
	add := func(c footprint.Write, old, given []footprint.Pin) {
		c.Name, c.Table, c.Share = rel.name, table.Slot, table.Share
		c.Old, c.New = footprint.FieldPins(old, described, table), footprint.FieldPins(given, described, table)
		c.KeepsPins = reflect.DeepEqual(c.Old, c.New)
		isReturned := func(p footprint.FieldPin) bool { return p.Origin == footprint.Returned }
		if slices.ContainsFunc(c.Old, isReturned) || slices.ContainsFunc(c.New, isReturned) {
			c.Width = w.rows.Width
		}
		if !slices.ContainsFunc(s.changes, func(other footprint.Write) bool { return reflect.DeepEqual(c, other) }) {
			s.changes = append(s.changes, c)
		}
	}

	returned := w.rows.Returned
	if w.Op.Has(analysis.Insert) {
		add(footprint.Write{Op: change.Insert}, nil, withOthers(changed.overridden.without(w.rows.Inserted), returned))
	}
	if w.Op.Has(analysis.Update) {
		before := withOthers(w.rows.Old, changed.updated.without(returned))
		after := changed.updated.without(w.rows.Old)
		if !changed.mayUndo {
			after = append(after, changed.overridden.without(w.rows.Updated)...)
		}
		add(updateOf(changed.updated, described, table), before, withOthers(after, returned))
	}
	deletes := w.Op.Has(analysis.Delete) || changed.mayLose
	if deletes {
		add(footprint.Write{Op: change.Delete}, withOthers(w.rows.Old, returned), nil)
	}
	if deletes || mayChangeReferencedKey(rel.root(), changed.updated) {
		s.freesKeys[table.Slot] = true
	}
}

// withOthers adds to some pins those of more that are on other columns.
func withOthers(pins, more []footprint.Pin) []footprint.Pin {
	var pinned columnSet
	for _, pin := range pins {
		if pin.Class != rowkey.Nullness {
			pinned.names = append(pinned.names, pin.Column)
		}
	}
	return slices.Concat(pins, pinned.without(more))
}

func updateOf(updated columnSet, described *footprint.Relation, table *footprint.Table) footprint.Write {
	if updated.all {
		return footprint.Write{Op: change.Update, Columns: change.EveryColumn}
	}
	update := footprint.Write{Op: change.Update, Columns: change.RowVersion}
	for position, c := range described.Columns {
		if updated.mayInclude(c.Name) {
			update.Columns |= change.Column(table.Numbers[position])
			update.ColumnNames = append(update.ColumnNames, c.Name)
		}
	}
	return update
}

func mayChangeReferencedKey(root *relation, updated columnSet) bool {
	for _, member := range root.withPartitions() {
		for _, key := range member.referrers {
			if slices.ContainsFunc(key.referenced, updated.mayInclude) {
				return true
			}
		}
	}
	return false
}

// finish sets the fields of e that concern writes.
func (s *writeSet) finish(e *Effects) {
	var byTable, narrowed []version.Slot
	for rel := range s.byRelation {
		if rel.kind == kindView {
			continue
		}
		table := s.snapshot.table(rel)
		e.Writes = append(e.Writes, table)
		slots := []version.Slot{table.Table(), table.Rows()}
		if s.snapshot.Anonymous() {
			slots = []version.Slot{version.Name(rel.name.Schema, rel.name.Name), version.AnyName}
		}
		byTable = append(byTable, slots...)
		if s.whole[rel] || s.snapshot.Anonymous() {
			narrowed = append(narrowed, slots...)
		} else {
			narrowed = append(narrowed, table.Table())
		}
	}
	sortTables(e.Writes)
	e.Invalidates = slices.Clip(version.Compact(byTable))

	for i := range s.changes {
		c := &s.changes[i]
		c.Unreferenced = c.Op == change.Insert && !s.freesKeys[c.Table]
	}
	e.Narrow.Invalidates = slices.Clip(version.Compact(narrowed))
	e.Narrow.Writes = s.changes
}
