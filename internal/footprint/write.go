package footprint

import (
	"slices"

	"github.com/querycache/querycache/internal/analysis"
	"github.com/querycache/querycache/internal/rowkey"
)

// Rows are what the text of a write says of the rows that it changes. Triggers may say otherwise.
type Rows struct {
	// Old describes the rows that it updates or deletes, as they were.
	Old []Pin
	// Inserted and Updated are the values that it gives to new rows, and to old ones.
	Inserted, Updated []Pin
	// Returned describes the rows as RETURNING shows them: as they were before a delete, and as any other
	// write has left them, whatever its triggers did. Width is the number of columns that it has.
	Returned []Pin
	Width    int
}

// OfWrite returns what the outline of a write says of its target's rows.
func OfWrite(m *analysis.Modification, target *Relation, schema Schema) Rows {
	var rows Rows
	b := newBinder(schema)
	b.target, b.targetRelation = m.Target, target
	it, _ := b.bindSource(m.Target, nil, namespace{})
	if b.failed {
		return rows
	}
	if m.Query != nil {
		b.bindBlock(m.Query, nil)
	}
	if b.failed {
		b.params = newParamClasses()
	}
	for _, a := range slices.Concat(m.Inserted, m.Updated) {
		if c := assignedColumn(it, a); c != nil {
			b.params.note(a.Values, c.class)
		}
	}

	// In an UPDATE or a DELETE, the query has bound the target anew. A row that fails its pins is not
	// changed, for the same reasons that a SELECT would not find it.
	if found := b.items[m.Target]; found != it && !b.failed {
		b.settlePins()
		flow(b.columns)
		for _, c := range found.columns {
			rows.Old = append(rows.Old, c.pins()...)
		}
	}
	for _, a := range m.Inserted {
		rows.Inserted = append(rows.Inserted, b.assignedPins(assignedColumn(it, a), a.Values)...)
	}
	rows.Inserted = append(rows.Inserted, omittedKeys(m, target)...)
	for _, a := range m.Updated {
		if a.Excluded {
			rows.Updated = append(rows.Updated, on(rows.Inserted, a.Column)...)
		} else {
			rows.Updated = append(rows.Updated, b.assignedPins(assignedColumn(it, a), a.Values)...)
		}
	}
	rows.Old = append(rows.Old, on(rows.Inserted, m.Conflict...)...)
	if m.Returning != nil {
		rows.Returned, rows.Width = returnedPins(m, target, schema)
	}
	return rows
}

// omittedKeys returns the pins of the keys that an INSERT leaves NULL, by leaving them out.
func omittedKeys(m *analysis.Modification, target *Relation) (pins []Pin) {
	if len(m.Listed) == 0 || target.View != nil {
		return nil
	}
	for _, c := range target.Columns {
		if c.Key && c.Nullable && !c.HasDefault && !slices.Contains(m.Listed, c.Name) {
			pins = append(pins, NullPins(c)...)
		}
	}
	return pins
}

// returnedPins returns pins for the target's keys that RETURNING shows, and the number of its columns.
func returnedPins(m *analysis.Modification, target *Relation, schema Schema) (pins []Pin, width int) {
	b := newBinder(schema)
	b.target, b.targetRelation = m.Target, target
	returning := b.bindBlock(m.Returning, nil)
	if b.failed || returning.hasUnknownWidth() || target.View != nil {
		return nil, 0
	}
	for i, o := range returning.outputs {
		c := o.expr.plain
		ofTarget := c != nil && c.item == b.items[m.Target]
		if ofTarget && target.Columns[c.position].Key && c.class != rowkey.None {
			pins = append(pins, Pin{Column: c.name, Class: c.class, Origin: Returned, Output: i})
		}
	}
	return pins, len(returning.outputs)
}

func assignedColumn(target *item, a analysis.Assignment) *column {
	for position, c := range target.columns {
		if a.Column == c.name || a.Column == "" && a.Position == position {
			return c
		}
	}
	return nil
}

func (b *binder) assignedPins(c *column, values []*analysis.Value) (pins []Pin) {
	if c == nil {
		return nil
	}
	settled, accepted := b.params.settle(values, c)
	if accepted {
		pins = append(pins, Pin{Column: c.name, Class: c.class, Values: settled, Origin: Assigned})
	}
	if c.nullable {
		pins = append(pins, Pin{Column: c.name, Class: rowkey.Nullness, Values: settled, Origin: Assigned})
	}
	return pins
}
