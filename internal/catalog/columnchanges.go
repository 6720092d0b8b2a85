package catalog

import (
	"slices"

	"github.com/querycache/querycache/internal/analysis"
	"github.com/querycache/querycache/internal/footprint"
)

// A columnSet holds the names of some columns, or stands for all of them.
type columnSet struct {
	names []string
	all   bool
}

func (c columnSet) mayInclude(name string) bool { return c.all || slices.Contains(c.names, name) }

func (c *columnSet) add(more columnSet) {
	for _, name := range more.names {
		if !slices.Contains(c.names, name) {
			c.names = append(slices.Clip(c.names), name) // The array may be a statement's or a relation's.
		}
	}
	c.all = c.all || more.all
}

// without returns those of the pins that are on other columns.
func (c columnSet) without(pins []footprint.Pin) []footprint.Pin {
	return slices.DeleteFunc(slices.Clone(pins), func(pin footprint.Pin) bool { return c.mayInclude(pin.Column) })
}

// columnChanges says how the rows that a write leaves may differ from what its text says.
type columnChanges struct {
	// overridden are the columns that may not get the values that it gives them: those that BEFORE triggers
	// assign, and those that are generated, if only in one partition.
	overridden columnSet
	// updated are all those in which an update may leave another value than the row had.
	updated columnSet
	// mayUndo reports a trigger that may give back the old row in place of the new one.
	mayUndo bool
	// mayLose reports that an update may take a row out of one partition, and a trigger keep it out of the next.
	mayLose bool
}

// changedColumns adds up what a write assigns, what BEFORE triggers do, and what is generated from those.
func changedColumns(snapshot *Snapshot, rel *relation, write analysis.Write) columnChanges {
	updates := write.Op.Has(analysis.Update)
	movesRows := updates && rel.kind == kindPartitioned
	events := write.Op & (analysis.Insert | analysis.Update)
	if movesRows {
		events |= analysis.Insert
	}

	var c columnChanges
	var byTriggers columnSet
	members := rel.withPartitions()
	for _, member := range members {
		for _, t := range member.triggers {
			if !t.beforeRow || !t.on.Has(events) {
				continue
			}
			assigned, returnsNew := assignedBy(snapshot, t, events)
			byTriggers.add(assigned)
			c.mayUndo = c.mayUndo || !returnsNew
			c.mayLose = c.mayLose || !returnsNew && movesRows && t.on.Has(analysis.Insert)
		}
		for _, column := range member.columns {
			if column.inputs != nil {
				c.overridden.add(columnSet{names: []string{column.name}})
			}
		}
	}
	c.overridden.add(byTriggers)
	if !updates {
		return c
	}

	// A column that the snapshot lacks has been added since, and a star may show it.
	isNew := func(name string) bool { return rel.column(name) == nil }
	c.updated = columnSet{names: write.Columns, all: !write.ColumnsKnown || slices.ContainsFunc(write.Columns, isNew)}
	c.updated.add(byTriggers)
	for _, member := range members {
		for _, column := range member.columns {
			follows := column.inputs != nil && (column.inputs.all || slices.ContainsFunc(column.inputs.names, c.updated.mayInclude))
			if follows && !c.updated.mayInclude(column.name) {
				c.updated.add(columnSet{names: []string{column.name}})
			}
		}
	}
	return c
}

// assignedBy returns the columns that a trigger may change in its row, and whether it always gives back that row.
func assignedBy(snapshot *Snapshot, t trigger, events analysis.Op) (_ columnSet, returnsNew bool) {
	f, ok := snapshot.functions.byOID[t.function]
	if !ok {
		return columnSet{all: true}, false
	}
	if f.body != nil {
		body := f.body()
		mayInsertOld := body.AssignsOld && (t.on & events).Has(analysis.Insert)
		return columnSet{names: body.Assigns, all: !body.AssignsKnown || mayInsertOld}, body.ReturnsNew
	}
	shipsWithServer := f.builtin() || tableFreeExtensions[f.extension]
	if shipsWithServer && setsFirstArg[f.name.Name] {
		return columnSet{names: []string{t.firstArg}}, true
	}
	return columnSet{all: true}, false
}
