package catalog

import (
	"github.com/querycache/querycache/internal/analysis"
	"github.com/querycache/querycache/internal/probe"
)

// A readKey is a relation together with all that decides what reading it leads to.
type readKey struct {
	relation *relation
	only     bool
	scope    string
}

// readName follows a read of every relation that a name may stand for.
func (r *resolver) readName(read analysis.Read, sc scope) {
	match := r.lookUpRelation(read.Name, sc)
	if match.temp >= probe.Active {
		r.verdict.invalidateEverything("it reads a temporary view that may call functions", sc)
	} else if match.mayBeTemp() {
		r.verdict.doNotCache("it reads a temporary table", sc)
	}
	for _, rel := range match.permanent {
		r.verdict.checkImmutable("a table", sc)
		r.readRelation(rel, read.Only, sc)
	}
}

// readInEverySchema follows a read of a name that comes from no session. It reports whether any
// relation has that name.
func (r *resolver) readInEverySchema(name analysis.Name) (found bool) {
	relations := r.snapshot.relations.find(name, scope{})
	for _, rel := range relations {
		r.readRelation(rel, false, scope{})
	}
	return len(relations) > 0
}

func (r *resolver) readRelation(rel *relation, only bool, sc scope) {
	r.reads.add(rel, sc)
	r.followRead(rel, only, sc)
}

// followRead finds what reading a relation leads to. A materialized view leads nowhere, since it holds
// its own rows until it is refreshed.
func (r *resolver) followRead(rel *relation, only bool, sc scope) {
	key := readKey{relation: rel, only: only, scope: sc.key()}
	if r.followedReads[key] {
		return
	}
	r.followedReads[key] = true

	if !only {
		for _, child := range rel.children {
			r.readRelation(child, false, sc)
		}
	}
	switch {
	case rel.builtin():
		r.verdict.doNotCache("it reads the system catalog "+rel.name.String(), sc)
	case rel.kind == kindSequence:
		r.verdict.doNotCache("it reads the sequence "+rel.name.String(), sc)
	case rel.kind == kindForeign:
		r.verdict.doNotCache("it reads the foreign table "+rel.name.String(), sc)
	case rel.kind == kindView && rel.query != nil:
		r.owners[rel.owner] = true
		inView := sc.inside("view", rel.name)
		inView.outlined = sc.outlined
		r.followFacts(&rel.query.Facts, inView)
	}
	r.followPolicies(rel, sc)
	r.useType(rel.rowType, asValue, sc)
}

// followPolicies follows all of a table's policies, whatever roles and commands they are for.
func (r *resolver) followPolicies(rel *relation, sc scope) {
	for _, policy := range rel.policies {
		r.effects.Policies = true
		r.followFacts(policy, sc.inside("a policy on", rel.name))
	}
}
