package catalog

import (
	"slices"

	"github.com/querycache/querycache/internal/analysis"
	"github.com/querycache/querycache/internal/footprint"
	"github.com/querycache/querycache/internal/probe"
)

// writeName follows a write to every relation that a name may stand for.
func (r *resolver) writeName(w write, sc scope) {
	match := r.lookUpRelation(w.Name, sc)
	switch {
	case match.isEmpty() && r.guessing: // a new table may have any triggers
		r.verdict.missingName("relation", w.Name, sc)
	case match.temp > probe.Plain:
		r.verdict.invalidateEverything("it writes a temporary relation that has rules, triggers or relatives", sc)
	case match.mayBeTemp():
		r.verdict.doNotCache("it writes a temporary table", sc)
	}
	for _, rel := range match.permanent {
		if w.Outline != nil {
			w.rows = r.rowsOf(w, rel, sc)
		}
		r.writeRelation(rel, w, sc)
	}
}

// rowsOf returns what the outline of a write says of its rows, if its name stands for rel.
func (r *resolver) rowsOf(w write, rel *relation, sc scope) footprint.Rows {
	target := r.snapshot.describe(rel, w.Only)
	if target == nil {
		return footprint.Rows{}
	}
	return footprint.OfWrite(w.Outline, target, func(name analysis.Name, only bool) *footprint.Relation {
		other := r.certainRelation(name, sc)
		if other == nil {
			return nil
		}
		return r.snapshot.describe(other, only)
	})
}

// writeRelation notes a write, and follows all that it sets off.
func (r *resolver) writeRelation(rel *relation, w write, sc scope) {
	changed := changedColumns(r.snapshot, rel, w.Write)
	added := r.writes.add(rel, &w, changed, sc)
	if !added {
		return
	}
	sc.declared = false // a declaration says what a function writes, and not what that sets off

	switch {
	case rel.builtin():
		r.verdict.invalidateEverything("it writes the system catalog "+rel.name.String(), sc)
	case rel.kind == kindForeign:
		r.verdict.invalidateEverything("it writes the foreign table "+rel.name.String(), sc)
	case rel.query != nil:
		r.writeView(rel, w, sc)
	}
	if w.Op.Has(analysis.Insert | analysis.Update) {
		r.followNewRows(rel, sc)
	}
	r.followPolicies(rel, sc)
	for _, rule := range rel.rules {
		if rule.on.Has(w.Op) {
			r.followFacts(rule.facts, sc.inside("a rule on", rel.name))
		}
	}
	r.followTriggers(rel, w.Op, sc)
	r.writeChildren(rel, w, sc)
	r.writeReferrers(rel, w, changed, sc)
}

// writeView follows a write to an updatable view, or the refresh of a materialized one.
func (r *resolver) writeView(view *relation, w write, sc scope) {
	if view.kind == kindMaterialized { // its query runs as its owner
		r.followFacts(&view.query.Facts, sc.inEverySchema().inside("view", view.name))
		return
	}
	r.followFacts(&view.query.Facts, sc.inside("view", view.name))

	// What no INSTEAD OF trigger takes over goes to the one relation under the view.
	op := w.Op
	for _, t := range view.triggers {
		if t.instead {
			op &^= t.on
		}
	}
	if op.Has(analysis.Insert) {
		op |= w.Op & analysis.Update // ON CONFLICT DO UPDATE happens in the table, past the view's triggers
	}
	if op == 0 || len(view.query.From) != 1 {
		return
	}
	names := r.columnsUnder(view)
	under := write{Write: analysis.Write{Name: view.query.From[0], Op: op, ColumnsKnown: w.ColumnsKnown}, counted: w.counted}
	for _, column := range w.Columns {
		under.Columns = append(under.Columns, names[column])
		under.ColumnsKnown = under.ColumnsKnown && names[column] != ""
	}
	under.rows = footprint.Rows{
		Old: renamed(w.rows.Old, names), Inserted: renamed(w.rows.Inserted, names), Updated: renamed(w.rows.Updated, names),
	}
	r.writeName(under, sc)
}

// columnsUnder maps the columns of a view on one relation to those of the relation that they show.
func (r *resolver) columnsUnder(view *relation) map[string]string {
	outline := view.query.Outline
	under, ok := r.snapshot.relations.byOID[view.query.From[0].OID]
	if !ok || outline == nil || len(outline.From) != 1 || len(outline.Outputs) != len(view.columns) {
		return nil
	}
	names := map[string]string{}
	for i, output := range outline.Outputs {
		e := output.Expr
		position, found := under.position(int(e.Number))
		if found && e.Kind == analysis.ColumnExpr && e.Source == outline.From[0] && e.Source.Name == view.query.From[0] {
			names[view.columns[i].name] = under.columns[position].name
		}
	}
	return names
}

// renamed returns the pins whose columns have new names, under those.
func renamed(pins []footprint.Pin, names map[string]string) (kept []footprint.Pin) {
	for _, pin := range pins {
		pin.Column = names[pin.Column]
		if pin.Column != "" {
			kept = append(kept, pin)
		}
	}
	return kept
}

// followNewRows follows what runs for each new version of a row: defaults, checks and domains.
func (r *resolver) followNewRows(rel *relation, sc scope) {
	for _, facts := range rel.onWrite {
		r.followFacts(facts, sc.inside("a default or check of", rel.name))
	}
	r.useType(rel.rowType, asTarget, sc)
}

// followTriggers follows each trigger on this kind of write, whatever its WHEN and its column list say.
func (r *resolver) followTriggers(rel *relation, op analysis.Op, sc scope) {
	for _, t := range rel.triggers {
		if !t.on.Has(op) {
			continue
		}
		inner := sc.inside("a trigger on", rel.name)
		inner.transitions = t.transitions
		inner.perRow = sc.perRow || t.afterRow
		if t.deferrable { // it may run at the commit, under the path of that moment
			inner = inner.inEverySchema()
		}
		r.followFacts(t.when, inner)
		r.callOID(t.function, inner)
	}
}

// writeChildren passes a write on to partitions and inheriting tables, which have its columns by the same names.
func (r *resolver) writeChildren(rel *relation, w write, sc scope) {
	partitioned := rel.kind == kindPartitioned
	// A partitioned table has no rows of its own, so a write to it is passed on even with ONLY.
	if w.Only && !partitioned {
		return
	}
	updates := w.Op.Has(analysis.Update)
	switch {
	case partitioned && updates:
		w.Op |= analysis.Insert | analysis.Delete // a row can move between partitions
	case !partitioned && !updates:
		w.Op &^= analysis.Insert // an insert stays in a plain parent
	}
	if w.Op == 0 {
		return
	}
	w.Only, w.routed = false, partitioned
	for _, child := range rel.children {
		r.writeRelation(child, w, sc)
	}
}

// writeReferrers follows the actions of foreign keys, which run as the owner of the referring table.
func (r *resolver) writeReferrers(rel *relation, w write, changed columnChanges, sc scope) {
	sc = sc.inEverySchema()
	sc.perRow = true
	for _, key := range rel.referrers {
		op := referringWrite(key, w.Op, changed)
		if op == 0 {
			continue
		}
		action := write{Write: analysis.Write{Op: op, Columns: key.columns, ColumnsKnown: len(key.columns) > 0}}
		// The rows that it acts on have the key that the written row had.
		names := map[string]string{}
		for i, referenced := range key.referenced {
			names[referenced] = key.columns[i]
		}
		action.rows.Old = renamed(w.rows.Old, names)

		setsNull := w.Op == analysis.Delete && key.onDelete == actionSetNull && len(key.columns) == 1
		if setsNull {
			action.rows.Updated = footprint.NullPins(r.snapshot.describeColumn(key.from.column(key.columns[0])))
		}
		r.writeRelation(key.from, action, sc)
	}
}

// referringWrite returns what a foreign key does to its own table when the referenced one is written.
func referringWrite(key foreignKey, op analysis.Op, changed columnChanges) analysis.Op {
	var result analysis.Op
	if op.Has(analysis.Cascade) {
		result |= analysis.Truncate | analysis.Cascade
	}
	if op.Has(analysis.Delete) {
		switch key.onDelete {
		case actionCascade:
			result |= analysis.Delete
		case actionSetNull, actionSetDefault:
			result |= analysis.Update
		}
	}
	changesKey := op.Has(analysis.Update) && slices.ContainsFunc(key.referenced, changed.updated.mayInclude)
	if changesKey {
		switch key.onUpdate {
		case actionCascade, actionSetNull, actionSetDefault:
			result |= analysis.Update
		}
	}
	return result
}
