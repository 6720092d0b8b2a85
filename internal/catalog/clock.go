package catalog

import (
	"maps"
	"slices"

	"github.com/querycache/querycache/internal/analysis"
)

// This file finds the ways to read the clock that call no function such as now().

const reasonComputedTime = "it turns computed text into a time, and that text may be 'now'"

func isTemporal(t *dataType) bool  { return t.category == categoryTemporal }
func isString(t *dataType) bool    { return t.category == categoryString }
func isTimeOfDay(t *dataType) bool { return t.name.OID == oidTime || t.name.OID == oidTimetz }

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
		if !known || slices.ContainsFunc(types, func(oid uint32) bool { return r.holds(oid, carriesText) }) {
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
	for _, name := range operand.Calls {
		// max and min give text only when they are given text.
		if slices.ContainsFunc(find(&r.functions, name, sc), func(f *function) bool {
			return (f.result == oidRecord || r.holds(f.result, isString)) && name.Name != "max" && name.Name != "min" && name.Name != "to_char"
		}) {
			return true
		}
	}
	return operand.Computed
}

// times gathers what is harmless by itself, and reads the clock in combination. The facts do not
// say which value goes where, so it is enough that both stand in one statement.
type times struct {
	// A time of day that is given a zone gets that zone's offset of today.
	timeOfDay, shiftsZone bool
	// columns are those that the statement mentions, and unnamedColumns reports that it may use others.
	columns        []string
	unnamedColumns bool
	// fillsRecord reports a function that turns text into the types of a row's columns.
	fillsRecord bool
}

func (t *times) noteCast(target uint32, operand analysis.Operand) {
	t.timeOfDay = t.timeOfDay || target == oidTime || target == oidTimetz
	t.shiftsZone = t.shiftsZone || target == oidTimetz && len(operand.Columns)+len(operand.Calls) > 0
}

func (t *times) noteCall(overloads []*function, call analysis.Call) {
	if len(overloads) == 0 {
		return
	}
	name := overloads[0].name.Name
	givesOther := func(f *function) bool { return f.result != oidTime && f.result != oidTimetz }
	t.timeOfDay = t.timeOfDay || !slices.ContainsFunc(overloads, givesOther)
	t.fillsRecord = t.fillsRecord || fillsRecord(name)
	// A stored tree names the very overload, which may be one that needs no date.
	if name == "timezone" || name == "timetz" {
		t.shiftsZone = t.shiftsZone || call.Name.OID == 0 || overloads[0].result == oidTimetz && overloads[0].volatility != 'i'
	}
}

func (r *resolver) checkTimes(top scope) {
	if r.times.fillsRecord {
		// The row may be of any type that has turned up. Coercing to it runs its domains' checks.
		for key := range maps.Clone(r.typesRun) {
			r.useType(key.oid, true, top)
			if key.oid >= firstUserOID && r.holds(key.oid, isTemporal) {
				r.refuse(reasonComputedTime, top)
			}
		}
	}
	if r.times.shiftsZone && (r.times.timeOfDay || r.mentionsTimeOfDay()) {
		r.refuse(analysis.ReasonClock+": a time of day in a zone depends on today's date", top)
	}
}

func (r *resolver) mentionsTimeOfDay() bool {
	for _, rel := range r.mentioned {
		for _, c := range rel.columns {
			if (r.times.unnamedColumns || slices.Contains(r.times.columns, c.name)) && r.holds(c.typ, isTimeOfDay) {
				return true
			}
		}
	}
	return false
}
