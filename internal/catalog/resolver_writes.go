package catalog

import (
	"slices"

	"github.com/querycache/querycache/internal/analysis"
	"github.com/querycache/querycache/internal/probe"
)

// writeName follows a write to every relation that a name may stand for.
func (r *resolver) writeName(write analysis.Write, sc scope) {
	match := r.lookUpRelation(write.Name, sc)
	switch {
	case match.isEmpty() && r.guessing: // a new table may have any triggers
		r.verdict.missingName("relation", write.Name, sc)
	case match.temp > probe.Plain:
		r.verdict.invalidateEverything("it writes a temporary relation that has rules, triggers or relatives", sc)
	case match.mayBeTemp():
		r.verdict.doNotCache("it writes a temporary table", sc)
	}
	for _, rel := range match.permanent {
		r.writeRelation(rel, write, sc)
	}
}

// writeRelation notes a write, and follows all that it sets off.
func (r *resolver) writeRelation(rel *relation, write analysis.Write, sc scope) {
	added := r.writes.add(rel, write, sc)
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
		r.writeView(rel, write, sc)
	}
	if write.Op.Has(analysis.Insert | analysis.Update) {
		r.followNewRows(rel, sc)
	}
	r.followPolicies(rel, sc)
	for _, rule := range rel.rules {
		if rule.on.Has(write.Op) {
			r.followFacts(rule.facts, sc.inside("a rule on", rel.name))
		}
	}
	r.followTriggers(rel, write.Op, sc)
	r.writeChildren(rel, write, sc)
	r.writeReferrers(rel, write, sc)
}

// writeView follows a write to an updatable view, or the refresh of a materialized one.
func (r *resolver) writeView(view *relation, write analysis.Write, sc scope) {
	if view.kind == kindMaterialized { // its query runs as its owner
		r.followFacts(&view.query.Facts, sc.inEverySchema().inside("view", view.name))
		return
	}
	r.followFacts(&view.query.Facts, sc.inside("view", view.name))

	// What no INSTEAD OF trigger takes over goes to the one relation under the view.
	op := write.Op
	for _, t := range view.triggers {
		if t.instead {
			op &^= t.on
		}
	}
	if op.Has(analysis.Insert) {
		op |= write.Op & analysis.Update // ON CONFLICT DO UPDATE happens in the table, past the view's triggers
	}
	if op != 0 && len(view.query.From) == 1 {
		r.writeName(analysis.Write{Name: view.query.From[0], Op: op}, sc)
	}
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
		if t.deferrable { // it may run at the commit, under the path of that moment
			inner = inner.inEverySchema()
		}
		r.followFacts(t.when, inner)
		r.callOID(t.function, inner)
	}
}

// writeChildren passes a write on to partitions and inheriting tables, without its pins.
func (r *resolver) writeChildren(rel *relation, write analysis.Write, sc scope) {
	partitioned := rel.kind == kindPartitioned
	// A partitioned table has no rows of its own, so a write to it is passed on even with ONLY.
	if write.Only && !partitioned {
		return
	}
	op := write.Op
	updates := op.Has(analysis.Update)
	switch {
	case partitioned && updates:
		op |= analysis.Insert | analysis.Delete // a row can move between partitions
	case !partitioned && !updates:
		op &^= analysis.Insert // an insert stays in a plain parent
	}
	if op == 0 {
		return
	}
	for _, child := range rel.children {
		r.writeRelation(child, analysis.Write{Op: op, Columns: write.Columns, ColumnsKnown: write.ColumnsKnown}, sc)
	}
}

// writeReferrers follows the actions of foreign keys, which run as the owner of the referring table.
func (r *resolver) writeReferrers(rel *relation, write analysis.Write, sc scope) {
	changed := changedColumns(r.snapshot, rel, write)
	for _, key := range rel.referrers {
		op := referringWrite(key, write.Op, changed)
		if op == 0 {
			continue
		}
		action := analysis.Write{Op: op, Columns: key.columns, ColumnsKnown: len(key.columns) > 0}
		r.writeRelation(key.from, action, sc.inEverySchema())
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
	changesKey := op.Has(analysis.Update) && slices.ContainsFunc(key.referenced, changed.mayInclude)
	if changesKey {
		switch key.onUpdate {
		case actionCascade, actionSetNull, actionSetDefault:
			result |= analysis.Update
		}
	}
	return result
}
