package catalog

import (
	"fmt"
	"slices"

	"github.com/cespare/xxhash/v2"

	"github.com/querycache/querycache/internal/analysis"
)

// A Binding sums up what the server settles when it prepares a statement, or first runs a function's
// body, and does not always settle again after a schema change. While it stays the same, a prepared
// statement means what a new one would. Here it does not, and p goes on reading public.orders:
//
//	PREPARE p AS SELECT * FROM orders;  -- with the path sales, public
//	CREATE TABLE sales.orders (...);
type Binding struct {
	// Routine identifies the function and its source, unless OfStatement reports true.
	Routine uint64
	// Declarations reports the binding of a function's variables. They are settled once on a
	// connection, where its statements are planned again under another search path.
	Declarations bool
	// Names sums up the tables, functions and types that its names stand for.
	Names uint64
	// Shadows reports that one of those names could stand for something else too. The server
	// plans again when an object changes or goes, but not when a new one comes to shadow it.
	Shadows bool
	// Types sums up the columns and functions that its parameters or variables may get their types
	// from, or is zero if it has none. They keep their first types for good.
	Types uint64
}

// ownStatement stands for the statement itself wherever a function is known by its sourceHash.
const ownStatement = 0

// OfStatement reports whether this is the binding of the statement itself, and not of a function that it runs.
func (b Binding) OfStatement() bool { return b.Routine == ownStatement }

// A bindingSet holds the bindings of a statement and its functions while they are gathered.
type bindingSet map[uint64]*bindingBuilder

func newBindingSet() bindingSet { return bindingSet{ownStatement: new(bindingBuilder)} }

// of returns the binding that the names in a scope belong to.
func (s bindingSet) of(sc scope) *bindingBuilder {
	b, ok := s[sc.routine]
	if !ok {
		b = new(bindingBuilder)
		s[sc.routine] = b
	}
	return b
}

// finish returns the bindings, with the statement's own first and the others in no order.
func (s bindingSet) finish() []Binding {
	bindings := make([]Binding, 0, len(s))
	bindings = append(bindings, s[ownStatement].finish(ownStatement))
	for routine, b := range s {
		if routine == ownStatement {
			continue
		}
		bindings = append(bindings, b.finish(routine))
		if len(b.variableTypes) > 0 {
			// The complement gives it an identity apart from that of the body.
			bindings = append(bindings, Binding{Routine: ^routine, Declarations: true, Types: b.variableTypes.sum()})
		}
	}
	return bindings
}

// A bindingBuilder gathers one Binding. Names that come as OIDs are not added, since nothing can shadow them.
type bindingBuilder struct {
	names   hashSet
	shadows bool

	// paramTypes describes all that parameters may get their types from. It counts only with hasParams.
	paramTypes hashSet
	hasParams  bool
	// relations are those whose columns may be among that.
	relations []*relation
	// variableTypes describes what a function's variables are declared by.
	variableTypes hashSet
}

func (b *bindingBuilder) addRelations(found []*relation, shadows bool) {
	b.shadows = b.shadows || shadows
	b.relations = append(b.relations, found...)
	for _, rel := range found {
		b.names.add("relation " + rel.name.String())
	}
}

// addReturnedRows notes a relation whose rows a function returns.
func (b *bindingBuilder) addReturnedRows(rel *relation) { b.relations = append(b.relations, rel) }

// addFunctions notes the functions that a call may resolve to, out of the candidates of its name.
func (b *bindingBuilder) addFunctions(matches, candidates []*function) {
	for _, f := range candidates {
		if f.builtin() {
			continue // these overload each other, but none is ever added
		}
		b.shadows = b.shadows || len(candidates) > 1
		b.paramTypes.add(fmt.Sprint(f.name.Name, f.args, f.allArgs, f.result))
		if slices.Contains(matches, f) {
			b.names.add(fmt.Sprint("function ", f.name, f.args))
		}
	}
}

func (b *bindingBuilder) addTypes(found []*dataType, sc scope) {
	b.shadows = b.shadows || len(found) > 1
	for _, t := range unshadowed(found, sc) {
		b.names.add("type " + t.name.String())
	}
}

// addColumns notes the columns that the facts mention, in the relations added so far.
func (b *bindingBuilder) addColumns(f *analysis.Facts) {
	if !f.HasParams {
		return
	}
	b.hasParams = true
	for _, rel := range b.relations {
		for i, c := range rel.columns {
			if i < f.Positional || slices.Contains(f.Columns, c.name) {
				b.paramTypes.add(fmt.Sprint(rel.name.Name, ".", c.name, " ", typeFamily(c.typ)))
			}
		}
	}
}

// addVariable notes the type that a variable copies from a column, or from a relation's rows.
func (b *bindingBuilder) addVariable(copied analysis.CopiedType, source *column) {
	b.variableTypes.add(fmt.Sprint(copied, source.typ, " ", source.modifier))
}

func (b *bindingBuilder) finish(routine uint64) Binding {
	binding := Binding{Routine: routine, Names: b.names.sum(), Shadows: b.shadows}
	if b.hasParams {
		binding.Types = 1 + b.paramTypes.sum() // so that it is not zero even if the set is empty
	}
	return binding
}

// typeFamily gives one OID to types that a parameter can be left with and still mean the same.
// So a migration from integer to bigint leaves a binding as it is.
func typeFamily(typ uint32) uint32 {
	switch typ {
	case oidInt2, oidInt4:
		return oidInt8
	case oidVarchar:
		return oidText
	}
	return typ
}

// A hashSet is a set of texts whose sum depends on neither order nor repeats. The zero set is empty.
type hashSet map[uint64]bool

func (s *hashSet) add(text string) {
	if *s == nil {
		*s = hashSet{}
	}
	(*s)[xxhash.Sum64String(text)] = true
}

func (s *hashSet) sum() uint64 {
	var total uint64
	for hash := range *s {
		total += hash
	}
	return total
}
