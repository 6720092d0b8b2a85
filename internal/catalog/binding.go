package catalog

import (
	"fmt"
	"slices"

	"github.com/cespare/xxhash/v2"

	"github.com/querycache/querycache/internal/analysis"
)

// A Binding sums up what the server settles when it prepares a statement, or first runs a function's
// body, and does not always settle again after a schema change. While it stays the same, a plan that
// a connection has kept means what a new one would.
type Binding struct {
	// Routine identifies the function and its source, or is zero for the statement itself.
	Routine uint64
	// Declarations reports the binding of a function's variables. They are settled once on a
	// connection, where its statements are planned again under another search path.
	Declarations bool
	// Names sums up the tables, functions and types that its names stand for.
	Names uint64
	// Shadows reports that one of those names could stand for something else too. The server
	// plans again when an object changes or goes, but not when a new one comes to hide it.
	Shadows bool
	// Types sums up the columns and functions that its parameters or variables may get their types
	// from, or is zero if it has none. They keep their first types for good.
	Types uint64
}

// A binding is a Binding in the making. Its sets hold hashes.
type binding struct {
	names, types, declared map[uint64]bool
	shadows, hasParams     bool
	relations              []*relation
}

func (r *resolver) binding(sc scope) *binding {
	if r.bindings[sc.routine] == nil {
		r.bindings[sc.routine] = new(binding)
	}
	return r.bindings[sc.routine]
}

func with(set map[uint64]bool, text string) map[uint64]bool {
	if set == nil {
		set = map[uint64]bool{}
	}
	set[xxhash.Sum64String(text)] = true
	return set
}

func (b *binding) addRelations(found []*relation, shadows bool) {
	b.shadows, b.relations = b.shadows || shadows, append(b.relations, found...)
	for _, rel := range found {
		b.names = with(b.names, "relation "+rel.name.String())
	}
}

// addRowsOf notes a relation whose rows a function returns.
func (b *binding) addRowsOf(rel *relation) { b.relations = append(b.relations, rel) }

// addFunctions notes the functions that a call may resolve to, out of those of its name.
func (b *binding) addFunctions(matches, candidates []*function) {
	for _, f := range candidates {
		if f.builtin() {
			continue // these overload each other, but none is ever added
		}
		b.shadows = b.shadows || len(candidates) > 1
		b.types = with(b.types, fmt.Sprint(f.name.Name, f.args, f.outputs, f.result))
		if slices.Contains(matches, f) {
			b.names = with(b.names, fmt.Sprint("function ", f.name, f.args))
		}
	}
}

func (b *binding) addTypes(found []*dataType, exact bool) {
	b.shadows = b.shadows || len(found) > 1
	if exact && len(found) > 1 {
		found = found[:1]
	}
	for _, t := range found {
		b.names = with(b.names, "type "+t.name.String())
	}
}

// addColumns notes the columns that the facts mention, in the relations added so far.
func (b *binding) addColumns(f *analysis.Facts) {
	if !f.HasParams {
		return
	}
	b.hasParams = true
	for _, rel := range b.relations {
		for i, c := range rel.columns {
			if i < f.Positional || slices.Contains(f.Columns, c.name) {
				b.types = with(b.types, fmt.Sprint(rel.name.Name, ".", c.name, " ", family(c.typ)))
			}
		}
	}
}

// copyType follows a variable that is declared with %TYPE or %ROWTYPE.
func (r *resolver) copyType(copied analysis.CopiedType, sc scope) {
	if r.temps[copied.Relation.Name] != 0 {
		r.refuse("it uses the row type of a temporary table", sc)
	}
	found := find(&r.relations, copied.Relation, sc)
	if sc.exact && len(found) > 1 {
		found = found[:1]
	}
	b := r.binding(sc)
	for _, rel := range found {
		c := &column{typ: rel.rowType}
		if copied.Column != "" {
			c = rel.column(copied.Column)
		}
		if c != nil {
			r.useType(c.typ, true, sc)
			b.declared = with(b.declared, fmt.Sprint(copied, c.typ, " ", c.modifier))
		}
	}
}

// family gives one OID to types that a parameter can be left with and still mean the same.
func family(typ uint32) uint32 {
	switch typ {
	case oidInt2, oidInt4:
		return oidInt8
	case oidVarchar:
		return oidText
	}
	return typ
}

func sum(set map[uint64]bool) (total uint64) {
	for hash := range set {
		total += hash
	}
	return total
}

func (r *resolver) finishBindings(e *Effects) {
	e.Bindings = make([]Binding, 1, len(r.bindings))
	for routine, b := range r.bindings {
		finished := Binding{Routine: routine, Names: sum(b.names), Shadows: b.shadows}
		if b.hasParams {
			finished.Types = 1 + sum(b.types)
		}
		if routine == 0 {
			e.Bindings[0] = finished
		} else {
			e.Bindings = append(e.Bindings, finished)
		}
		if routine != 0 && b.declared != nil {
			e.Bindings = append(e.Bindings, Binding{Routine: ^routine, Declarations: true, Types: sum(b.declared)})
		}
	}
	for owner := range r.owners {
		e.OwnersRights += r.Rights(owner)
		if e.Policies && !r.Watches(owner) && e.Uncacheable == "" {
			e.Uncacheable = ReasonHiddenRoles
		}
	}
}

// ReasonHiddenRoles is why a query is not cached if it depends on a role that is not watched.
const ReasonHiddenRoles = "it depends on the rights of another role than the catalog's, which may not read pg_roles and pg_auth_members"
