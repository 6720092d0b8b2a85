package catalog

import (
	"slices"

	"github.com/querycache/querycache/internal/analysis"
	"github.com/querycache/querycache/internal/probe"
	"github.com/querycache/querycache/internal/version"
)

// maxCovers bounds the views and parents by whose names a table's readers can be invalidated.
// Past it, they are invalidated by any name.
const maxCovers = 16

func (r *resolver) readName(read analysis.Read, sc scope) {
	found, temp := r.lookup(read.Name, sc)
	if temp >= probe.Active {
		r.obscure("it reads a temporary view that may call functions", sc)
	} else if temp != 0 {
		r.refuse("it reads a temporary table", sc)
	}
	for _, rel := range found {
		r.varies("a table", sc)
		if r.readByKey(rel, read) {
			r.follow(rel, true, sc)
		} else {
			r.readRelation(rel, read.Only, sc)
		}
	}
}

func (r *resolver) readRelation(rel *relation, only bool, sc scope) {
	r.whole[rel] = true
	r.follow(rel, only, sc)
}

// A followKey is a relation together with all that decides what reading it leads to.
type followKey struct {
	relation *relation
	only     bool
	scope    string
}

// follow finds what reading a relation leads to.
func (r *resolver) follow(rel *relation, only bool, sc scope) {
	key := followKey{rel, only, sc.key()}
	if r.followed[key] {
		return
	}
	r.followed[key], r.read[rel] = true, true
	if !only {
		for _, child := range rel.children {
			r.readRelation(child, false, sc)
		}
	}
	switch {
	case rel.system:
		r.refuse("it reads the system catalog "+rel.name.String(), sc)
	case rel.kind == kindSequence:
		r.refuse("it reads the sequence "+rel.name.String(), sc)
	case rel.kind == kindForeign:
		r.refuse("it reads the foreign table "+rel.name.String(), sc)
	case rel.kind == kindView && rel.query != nil:
		r.owners[rel.owner] = true
		r.facts(&rel.query.Facts, sc.inside("view", rel.name))
	}
	r.policies(rel, sc)
	r.useType(rel.rowType, false, sc)
}

func (r *resolver) policies(rel *relation, sc scope) {
	for _, policy := range rel.policies {
		r.effects.Policies = true
		r.facts(policy, sc.inside("a policy on", rel.name))
	}
}

func (sc scope) inside(kind string, name analysis.Name) scope {
	sc.in, sc.declared = kind+" "+name.String(), false
	return sc
}

func (r *resolver) finishReads(e *Effects) {
	rows := &e.byRow
	e.Dependencies = []version.Slot{version.All}
	for rel := range r.read {
		e.Relations, e.Dependencies = append(e.Relations, rel.name), append(e.Dependencies, nameSlots(rel)...)
	}
	rows.depends = slices.Clone(e.Dependencies)
	for rel := range r.read {
		if rel.kind == kindView {
			continue
		}
		t := r.table(rel)
		slot := t.Table()
		if r.Anonymous() {
			slot = version.AnyTable
		}
		e.Reads, e.Dependencies = append(e.Reads, t), append(e.Dependencies, slot)
		if r.whole[rel] {
			rows.depends = append(rows.depends, slot)
		}
	}
	for i := range rows.reads {
		read := &rows.reads[i]
		read.found, read.each = read.found && !r.aggregates, read.each && !r.sets
	}
	sortTables(e.Reads)
	e.Dependencies, rows.depends = slices.Clip(version.Compact(e.Dependencies)), version.Compact(rows.depends)
}

// nameSlots returns the slots of every name that covers rel: its own, and those of the views
// and parents above it. A process without a catalog can invalidate by these.
func nameSlots(rel *relation) []version.Slot {
	covers := []*relation{rel}
	for i := 0; i < len(covers); i++ {
		for _, above := range slices.Concat(covers[i].parents, covers[i].viewers) {
			if !slices.Contains(covers, above) {
				covers = append(covers, above)
			}
			if len(covers) > maxCovers {
				return []version.Slot{version.AnyName}
			}
		}
	}
	var slots []version.Slot
	for _, c := range covers {
		slots = append(slots, version.Name("", c.name.Name), version.Name(c.name.Schema, c.name.Name))
	}
	return slots
}

// Under returns the effects of reading the named relation, or nil if there is none.
// A bare name stands for that name in every schema.
func (s *Snapshot) Under(name analysis.Name) *Effects {
	known, _ := s.under.Load(name)
	if e, ok := known.(*Effects); ok {
		return e
	}
	r := s.newResolver(nil, nil)
	for _, rel := range find(&s.relations, name, scope{}) {
		r.readRelation(rel, false, scope{})
	}
	if len(r.read) == 0 {
		return nil
	}
	e := r.finish()
	s.under.Store(name, e)
	return e
}
