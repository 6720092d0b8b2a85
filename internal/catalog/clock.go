package catalog

import (
	"maps"
	"slices"

	"github.com/querycache/querycache/internal/analysis"
)

// This file finds the ways to read the clock that call no function such as now().

const (
	reasonComputedTime = "it turns computed text into a time, and that text may be 'now'"
	reasonTimeOfDay    = analysis.ReasonClock + ": a time of day in a zone depends on today's date"
)

func isTemporal(t *dataType) bool  { return t.category == categoryTemporal }
func isString(t *dataType) bool    { return t.category == categoryString }
func isTimeOfDay(t *dataType) bool { return t.name.OID == oidTime || t.name.OID == oidTimetz }

func (sc scope) isVariable(name string) bool {
	return sc.facts != nil && slices.Contains(sc.facts.Variables, name)
}

// carriesText reports a type whose values can be turned into any text.
func carriesText(t *dataType) bool {
	return isString(t) || t.category == 'E' || t.category == 'U' && t.name.Name != "uuid"
}

// mayBeText reports whether a value may come from text that no check of literals and arguments
// sees. The aliases in visited have been looked at already.
func (r *resolver) mayBeText(operand analysis.Operand, sc scope, visited map[string]bool) bool {
	for _, name := range operand.Columns {
		types, sources := r.columnTypes(name), r.aliases[name]
		// An alias may be made of a column of its own name, as in SELECT key::text AS key.
		known := len(types) > 0 || slices.ContainsFunc(sources, func(source analysis.Operand) bool { return !slices.Contains(source.Columns, name) })
		if !known || sc.isVariable(name) || slices.ContainsFunc(types, func(oid uint32) bool { return r.holds(oid, carriesText) }) {
			return true
		}
		if visited[name] {
			continue
		}
		visited[name] = true
		if slices.ContainsFunc(sources, func(source analysis.Operand) bool { return r.mayBeText(source, sc, visited) }) {
			return true
		}
	}
	for _, call := range operand.Calls {
		overloads := find(&r.functions, call.Name, sc)
		// max and min give text only when they are given text, and to_char gives what it is told to.
		passesOn := call.Name.Name == "max" || call.Name.Name == "min" || call.Name.Name == "to_char"
		givesText := func(f *function) bool { return f.result == oidRecord || r.holds(f.result, carriesText) }
		if !passesOn && slices.ContainsFunc(overloads, givesText) {
			return true
		}
		if (passesOn || r.followsArguments(overloads)) && r.mayBeText(call.Arguments, sc, visited) {
			return true
		}
	}
	return operand.Computed
}

// followsArguments reports a call whose type may be that of an argument, as unnest's is. One that
// names no function is a cast.
func (r *resolver) followsArguments(overloads []*function) bool {
	return len(overloads) == 0 || slices.ContainsFunc(overloads, func(f *function) bool {
		return r.holds(f.result, func(t *dataType) bool { return t.category == categoryPseudo })
	})
}

// checkTimeCall refuses AT TIME ZONE on a time of day, which takes the zone's offset of today.
func (r *resolver) checkTimeCall(overloads []*function, call analysis.Call, sc scope) {
	if len(overloads) == 0 {
		return
	}
	f := overloads[0]
	if f.name.Name != "timezone" && f.name.Name != "timetz" {
		return
	}
	types := f.args // a stored tree names the very overload
	if call.Name.OID == 0 {
		types = r.sourceTypes(call.Operand, sc, map[string]bool{})
	} else if f.volatility == 'i' {
		return
	}
	// A date plus a time is a timestamp.
	if slices.ContainsFunc(types, func(oid uint32) bool { return r.holds(oid, isTimeOfDay) }) && !slices.Contains(types, oidDate) {
		r.refuse(reasonTimeOfDay, sc)
	}
}

// sourceTypes returns the types of all that a value may be made of.
func (r *resolver) sourceTypes(operand analysis.Operand, sc scope, visited map[string]bool) (types []uint32) {
	for _, name := range operand.Columns {
		if visited[name] {
			continue
		}
		visited[name] = true
		types = append(types, r.columnTypes(name)...)
		for _, source := range r.aliases[name] {
			types = append(types, r.sourceTypes(source, sc, visited)...)
		}
		if sc.isVariable(name) {
			types = append(types, sc.args...)
		}
	}
	for _, name := range operand.Casts {
		for _, t := range find(&r.types, name, sc) {
			types = append(types, t.name.OID)
		}
	}
	for _, call := range operand.Calls {
		overloads := find(&r.functions, call.Name, sc)
		if len(overloads) > 0 && !slices.ContainsFunc(overloads, func(f *function) bool { return f.result != overloads[0].result }) {
			types = append(types, overloads[0].result)
		}
		types = append(types, r.sourceTypes(call.Arguments, sc, visited)...)
	}
	return types
}

// checkFilledRecords follows a function that makes a row from text. The row may be of any type that
// has turned up, and coercing to it runs its domains' checks.
func (r *resolver) checkFilledRecords(top scope) {
	if !r.fillsRecord {
		return
	}
	for key := range maps.Clone(r.typesRun) {
		r.useType(key.oid, true, top)
		if key.oid >= firstUserOID && r.holds(key.oid, isTemporal) {
			r.refuse(reasonComputedTime, top)
		}
	}
}
