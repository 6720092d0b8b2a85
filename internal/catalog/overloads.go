package catalog

import (
	"slices"

	"github.com/querycache/querycache/internal/analysis"
)

// narrowOverloads leaves out the overloads that the types of a call's arguments rule out, so that
// a harmless function is not refused for a namesake. It uses two of the server's rules: a function
// that takes exactly those types wins, and only a row can be passed for a row.
func (r *resolver) narrowOverloads(overloads []*function, call analysis.Call, sc scope) []*function {
	// In a body, a name may be a variable, and a loose path may not lead to every overload.
	if len(overloads) < 2 || len(call.Arguments) == 0 || sc.routine != 0 || !sc.exact || sc.facts == nil {
		return overloads
	}
	types := make([]uint32, len(call.Arguments))
	for i, argument := range call.Arguments {
		types[i] = r.typeOf(argument, sc)
	}
	var exact, possible []*function
	for _, f := range overloads {
		if f.variadic || len(f.args) < len(types) {
			exact, possible = append(exact, f), append(possible, f) // its arguments do not line up with the call's
			continue
		}
		if slices.Equal(f.args[:len(types)], types) {
			exact = append(exact, f)
		}
		if r.mayTake(f, types) {
			possible = append(possible, f)
		}
	}
	switch {
	case slices.ContainsFunc(exact, func(f *function) bool { return !f.variadic && len(f.args) >= len(types) }):
		return exact
	case len(possible) > 0:
		return possible
	}
	return overloads
}

// mayTake reports false if f wants a row of any type where it is given a plain value.
func (r *resolver) mayTake(f *function, types []uint32) bool {
	for i, oid := range types {
		t := r.types.byOID[oid]
		if f.args[i] == oidRecord && t != nil && t.category != categoryRow {
			return false
		}
	}
	return true
}

// typeOf returns the type of an argument, or zero if it is not certain.
func (r *resolver) typeOf(argument analysis.Argument, sc scope) uint32 {
	var types []uint32
	switch {
	case argument.Column != "":
		// The name may also be a whole row's, or that of a function called as row.function.
		isFunction := slices.ContainsFunc(r.functions.byName[argument.Column], func(f *function) bool { return !f.builtin() })
		if !sc.facts.Derived && len(r.temps) == 0 && !slices.Contains(sc.facts.Ranges, argument.Column) && !isFunction {
			types = r.columnTypes(argument.Column)
		}
	case argument.Cast.Name != "" && len(r.temps) == 0:
		for _, t := range find(&r.types, argument.Cast, sc) {
			types = append(types, t.name.OID)
		}
	case argument.Call.Name != "" && len(find(&r.types, argument.Call, sc)) == 0:
		for _, f := range find(&r.functions, argument.Call, sc) {
			types = append(types, f.result)
		}
	}
	if len(slices.Compact(types)) != 1 {
		return 0
	}
	if t := r.types.byOID[types[0]]; t == nil || t.category == categoryPseudo || t.category == categoryUnknown {
		return 0
	}
	return types[0]
}
