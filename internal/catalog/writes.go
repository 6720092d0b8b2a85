package catalog

import (
	"cmp"
	"slices"

	"github.com/querycache/querycache/internal/analysis"
	"github.com/querycache/querycache/internal/probe"
	"github.com/querycache/querycache/internal/version"
)

// written lists the ways in which a relation has been found to be written.
type written struct {
	ways []way
}

// A way is a write together with the search path that its triggers run under.
type way struct {
	write analysis.Write
	path  []string
	exact bool
}

func (a way) same(b way) bool {
	return len(a.write.Pins)+len(b.write.Pins) == 0 && a.write.Op == b.write.Op && a.write.Only == b.write.Only && a.exact == b.exact && slices.Equal(a.path, b.path) &&
		(a.write.Columns == nil) == (b.write.Columns == nil) && slices.Equal(a.write.Columns, b.write.Columns)
}

func (r *resolver) writeName(write analysis.Write, sc scope) {
	found, temp := r.lookup(write.Name, sc)
	if r.presuming && len(found) == 0 && temp == 0 {
		r.missing("relation", write.Name, sc)
	}
	if temp > probe.Plain {
		r.obscure("it writes a temporary relation that has rules, triggers or relatives", sc)
	} else if temp != 0 {
		r.refuse("it writes a temporary table", sc)
	}
	for _, rel := range found {
		r.writeRelation(rel, write, sc)
	}
}

func (r *resolver) writeRelation(rel *relation, write analysis.Write, sc scope) {
	w := r.written[rel]
	if w == nil {
		w = new(written)
		r.written[rel] = w
	}
	this := way{write, sc.path, sc.exact}
	if slices.ContainsFunc(w.ways, this.same) {
		return
	}
	w.ways = append(w.ways, this)
	sc.declared = false
	if rel.kind != kindView {
		r.firstWritten = cmp.Or(r.firstWritten, rel.name)
		r.writeByKey(rel, write)
	}

	switch {
	case rel.system:
		r.obscure("it writes the system catalog "+rel.name.String(), sc)
	case rel.kind == kindForeign:
		r.obscure("it writes the foreign table "+rel.name.String(), sc)
	case rel.query != nil:
		r.writeView(rel, write, sc)
	}
	if write.Op&(analysis.Insert|analysis.Update) != 0 {
		r.newRows(rel, sc)
	}
	if len(w.ways) == 1 {
		r.policies(rel, sc)
	}
	for _, rule := range rel.rules {
		if rule.op&write.Op != 0 {
			r.facts(rule.facts, sc.inside("a rule on", rel.name))
		}
	}
	r.triggers(rel, write.Op, sc)
	r.writeChildren(rel, write, sc)
	r.writeReferrers(rel, write, sc)
}

// writeView follows a write to an updatable view, or the refresh of a materialized one.
func (r *resolver) writeView(rel *relation, write analysis.Write, sc scope) {
	if rel.kind == kindMaterialized {
		r.facts(&rel.query.Facts, sc.anywhere().inside("view", rel.name))
		return
	}
	r.facts(&rel.query.Facts, sc.inside("view", rel.name))
	op := write.Op
	for _, t := range rel.triggers {
		if t.instead {
			op &^= t.op
		}
	}
	if op&analysis.Insert != 0 {
		op |= write.Op & analysis.Update // ON CONFLICT DO UPDATE happens in the table, past the view's triggers
	}
	if op != 0 && len(rel.query.From) == 1 {
		r.writeName(analysis.Write{Name: rel.query.From[0], Op: op}, sc)
	}
}

// newRows follows what runs for each new version of a row: defaults, checks and domains.
func (r *resolver) newRows(rel *relation, sc scope) {
	for _, facts := range rel.onWrite {
		r.facts(facts, sc.inside("a default or check of", rel.name))
	}
	r.useType(rel.rowType, true, sc)
}

func (r *resolver) triggers(rel *relation, op analysis.Op, sc scope) {
	for _, t := range rel.triggers {
		if t.op&op != 0 {
			inner := sc.inside("a trigger on", rel.name)
			if inner.transitions = t.transitions; t.deferrable {
				inner = inner.anywhere()
			}
			r.facts(t.when, inner)
			r.callOID(t.function, inner)
		}
	}
}

func (r *resolver) writeChildren(rel *relation, write analysis.Write, sc scope) {
	down := analysis.Write{Op: write.Op, Columns: write.Columns}
	switch {
	case rel.kind == kindPartitioned && write.Op&analysis.Update != 0:
		down.Op |= analysis.Insert | analysis.Delete // a row can move between partitions
	case rel.kind != kindPartitioned && write.Op&analysis.Update == 0:
		down.Op &^= analysis.Insert // an insert stays in a plain parent
	}
	if down.Op != 0 && (!write.Only || rel.kind == kindPartitioned) {
		for _, child := range rel.children {
			r.writeRelation(child, down, sc)
		}
	}
}

func (r *resolver) writeReferrers(rel *relation, write analysis.Write, sc scope) {
	const cascade, setNull, setDefault = 'c', 'n', 'd'
	changed := r.changedColumns(rel, write)
	for _, key := range rel.referrers {
		var op analysis.Op
		if write.Op&analysis.Cascade != 0 {
			op |= analysis.Truncate | analysis.Cascade
		}
		if write.Op&analysis.Delete != 0 && key.onDelete == cascade {
			op |= analysis.Delete
		}
		if write.Op&analysis.Delete != 0 && (key.onDelete == setNull || key.onDelete == setDefault) {
			op |= analysis.Update
		}
		if write.Op&analysis.Update != 0 && (key.onUpdate == cascade || key.onUpdate == setNull || key.onUpdate == setDefault) &&
			slices.ContainsFunc(key.keys, changed) {
			op |= analysis.Update
		}
		if op != 0 {
			r.writeRelation(key.from, analysis.Write{Op: op, Columns: key.columns}, sc.anywhere())
		}
	}
}

// changedColumns returns a test for whether a column can get a value other than the one it
// had or, in an insert, the one it was given.
func (r *resolver) changedColumns(rel *relation, write analysis.Write) func(string) bool {
	var changed []string
	known := true
	if write.Op&analysis.Update != 0 {
		changed, known = slices.Clone(write.Columns), write.Columns != nil
	}
	for _, t := range rel.triggers {
		if !t.beforeRow || t.op&write.Op&(analysis.Insert|analysis.Update) == 0 {
			continue
		}
		switch f := r.functions.byOID[t.function]; {
		case f != nil && f.body != nil:
			assigns := f.body().Assigns
			changed, known = append(changed, assigns...), known && assigns != nil
		case f != nil && setsFirstArg[f.name.Name] && (f.builtin() || tableFree[f.extension]):
			changed = append(changed, t.firstArg)
		default:
			known = false
		}
	}
	return func(name string) bool {
		c := rel.column(name)
		return !known || c == nil || c.generated || slices.Contains(changed, name)
	}
}

func (r *resolver) finishWrites(e *Effects) {
	for rel := range r.written {
		if rel.kind == kindView {
			continue
		}
		t := r.table(rel)
		e.Writes = append(e.Writes, t)
		if r.Anonymous() {
			e.Invalidates = append(e.Invalidates, version.Name(rel.name.Schema, rel.name.Name), version.AnyName)
		} else {
			e.Invalidates = append(e.Invalidates, t.Table(), t.Rows())
		}
	}
	sortTables(e.Writes)
	e.Invalidates, e.byRow.bumps = slices.Clip(version.Compact(e.Invalidates)), version.Compact(e.byRow.bumps)
}
