package catalog

import (
	"slices"

	"github.com/querycache/querycache/internal/analysis"
	"github.com/querycache/querycache/internal/change"
	"github.com/querycache/querycache/internal/footprint"
	"github.com/querycache/querycache/internal/rowkey"
)

// This file describes relations to package footprint. Readers, writers and log followers all get their
// description here, so that they agree.
//
// A partitioned table counts as one table. Changes to any partition are filed under the root, by the
// root's attnums. A table that inherits is one of its own, since it has its own keys and columns.

// describe returns a table or a view, or nil for a relation of which nothing can be said. With only, a
// table is without those that inherit from it.
func (s *Snapshot) describe(rel *relation, only bool) *footprint.Relation {
	if s.Anonymous() || rel.builtin() {
		return nil
	}
	d := &footprint.Relation{Name: rel.name}
	for i := range rel.columns {
		d.Columns = append(d.Columns, s.describeColumn(&rel.columns[i]))
	}
	if rel.kind == kindView {
		if rel.query == nil || rel.query.Outline == nil {
			return nil
		}
		d.View = rel.query.Outline
		return d
	}

	holders := []*relation{rel.root()}
	if rel.kind != kindPartitioned && !only {
		holders = append(holders, rel.descendants()...)
	}
	for _, holder := range holders {
		table, ok := s.tableOf(rel, holder)
		if !ok {
			return nil
		}
		d.Tables = append(d.Tables, table)
	}

	// An update through the root can move a row into a partition or out of it.
	filters := rel.policyColumns
	for below := rel; below != rel.root(); below = below.parents[0] {
		filters.add(below.parents[0].partitionKey)
	}
	d.Filters, d.FiltersByAny = rel.positions(filters.names), filters.all
	if len(holders) == 1 { // No key covers the tables that inherit.
		d.Unique = rel.unique
		d.ForeignKeys = s.checkedKeys(rel)
	}
	return d
}

func (s *Snapshot) describeColumn(c *column) footprint.Column {
	described := footprint.Column{Name: c.name, Number: c.number, NotNull: c.notNull, Key: c.key, HasDefault: c.hasDefault}
	t, ok := s.types.byOID[c.typ]
	if !ok {
		return described
	}
	isEnum := t.category == categoryEnum && len(t.bases) == 0
	// A row is NULL if all its fields are, and a cast of the user's may turn anything into NULL.
	hasOwnCast := slices.ContainsFunc(t.casts, func(c cast) bool { return c.automatic && c.target == t.name.OID })
	plainNull := (t.builtin() && t.category != categoryRow || isEnum) && !hasOwnCast
	described.Nullable = !c.notNull && plainNull && !s.hasOwnClock

	switch {
	case s.hasOwnEquality || t.hasOwnEquality || c.looseEquality:
	case t.builtin():
		described.Class = rowkey.ClassOf(t.name.Name)
	case isEnum && len(t.casts) == 0:
		described.Class, described.Enum = rowkey.Enum, t.name.Name
	}
	return described
}

// tableOf pairs the columns of rel with those of a table that holds some of its rows.
func (s *Snapshot) tableOf(rel, holder *relation) (_ footprint.Table, ok bool) {
	table := footprint.Table{Slot: s.table(holder).Table(), Share: shareOf(rel)}
	for i := range rel.columns {
		c := &rel.columns[i]
		if holder != rel {
			c = holder.column(c.name)
		}
		if c == nil {
			return footprint.Table{}, false
		}
		table.Numbers = append(table.Numbers, c.number)
	}
	return table, true
}

// shareOf describes the rows of a partition among those of its root. It is nil for any other relation.
func shareOf(rel *relation) change.Pins {
	const maxPartitions = 64
	members := rel.withPartitions()
	if rel.root() == rel || len(members) > maxPartitions {
		return nil
	}
	var oids []uint64
	for _, member := range members {
		oids = append(oids, uint64(member.name.OID))
	}
	return change.Pins{change.NewPin(change.Partition, oids)}
}

// checkedKeys returns the foreign keys that hold for every row of a table after every statement.
func (s *Snapshot) checkedKeys(rel *relation) (keys []footprint.ForeignKey) {
	skipsChecks := func(r *relation) bool {
		return slices.ContainsFunc(r.withPartitions(), func(member *relation) bool { return member.skipsKeyChecks })
	}
	for _, key := range rel.references {
		if key.checked && !skipsChecks(rel) && !skipsChecks(key.to) && !s.mayThwartAction(key) {
			keys = append(keys, footprint.ForeignKey{
				Columns: rel.positions(key.columns), OID: key.to.name.OID, Referenced: key.to.positions(key.referenced),
			})
		}
	}
	return keys
}

// mayThwartAction reports a trigger or a rule that may keep a key's action, such as ON DELETE CASCADE, from
// taking effect. The server does not check afterwards, so the row is left referring to nothing.
func (s *Snapshot) mayThwartAction(key foreignKey) bool {
	action := referringWrite(key, analysis.Update|analysis.Delete, columnChanges{updated: columnSet{all: true}})
	// A row that moves to another partition is deleted from its own.
	deletes := action.Has(analysis.Delete) || action.Has(analysis.Update) && key.from.kind == kindPartitioned
	for _, member := range key.from.withPartitions() {
		stopsDelete := deletes && slices.ContainsFunc(member.triggers, func(t trigger) bool { return t.beforeRow && t.on.Has(analysis.Delete) })
		if stopsDelete || slices.ContainsFunc(member.rules, func(r rule) bool { return r.on.Has(action) }) {
			return true
		}
	}
	changed := changedColumns(s, key.from, analysis.Write{Op: action & analysis.Update})
	return changed.mayUndo || slices.ContainsFunc(key.columns, changed.overridden.mayInclude)
}
