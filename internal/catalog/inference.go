package catalog

import (
	"slices"

	"github.com/querycache/querycache/internal/analysis"
)

// A typeInference estimates the types of a statement's expressions. It is far rougher than the server:
// a column is known by its bare name, and may be that of any relation or alias met so far.
//
// It serves two purposes. It finds the ways to read the clock that call no function such as now(), and
// there it must err towards "may". And it rules out overloads, for which it must be certain.
type typeInference struct {
	snapshot *Snapshot
	// session is only read, for its temporary relations, whose columns and types are not known.
	session *sessionEffects
	// relations are those whose columns the SQL can name.
	relations []*relation
	// aliases holds the sources of the columns that the SQL makes itself, by name.
	aliases map[string][]analysis.Operand
}

func newTypeInference(snapshot *Snapshot, session *sessionEffects) typeInference {
	return typeInference{snapshot: snapshot, session: session, aliases: map[string][]analysis.Operand{}}
}

func (ti *typeInference) addRelations(relations []*relation) {
	ti.relations = append(ti.relations, relations...)
}

func (ti *typeInference) addAliases(aliases []analysis.Alias) {
	for _, alias := range aliases {
		ti.aliases[alias.Name] = append(ti.aliases[alias.Name], alias.Source)
	}
}

func (ti *typeInference) isAlias(name string) bool { return len(ti.aliases[name]) > 0 }

// columnTypes returns the types of the columns of that name in the relations met so far.
func (ti *typeInference) columnTypes(name string) []uint32 {
	var types []uint32
	for _, rel := range ti.relations {
		c := rel.column(name)
		if c != nil {
			types = append(types, c.typ)
		}
	}
	return types
}

// mayBeText reports whether a value may come from text that no check of literals and arguments sees.
// Such text may be 'now' when it is cast to a time.
func (ti *typeInference) mayBeText(operand analysis.Operand, sc scope) bool {
	return ti.operandMayBeText(operand, sc, map[string]bool{})
}

// operandMayBeText does the work of mayBeText. The aliases in visited have been looked at already.
func (ti *typeInference) operandMayBeText(operand analysis.Operand, sc scope, visited map[string]bool) bool {
	for _, name := range operand.Columns {
		if ti.columnMayBeText(name, sc, visited) {
			return true
		}
	}
	for _, call := range operand.Calls {
		if ti.callMayBeText(call, sc, visited) {
			return true
		}
	}
	return operand.Computed
}

func (ti *typeInference) columnMayBeText(name string, sc scope, visited map[string]bool) bool {
	types := ti.columnTypes(name)
	sources := ti.aliases[name]
	// An alias that is made of a column of its own name, as in SELECT key::text AS key, does not say
	// what that column is.
	madeOfOthers := slices.ContainsFunc(sources, func(source analysis.Operand) bool {
		return !slices.Contains(source.Columns, name)
	})
	known := len(types) > 0 || madeOfOthers
	if !known || sc.isVariable(name) || ti.snapshot.anyTypeHolds(types, (*dataType).carriesText) {
		return true
	}
	if visited[name] {
		return false
	}
	visited[name] = true
	return slices.ContainsFunc(sources, func(source analysis.Operand) bool {
		return ti.operandMayBeText(source, sc, visited)
	})
}

func (ti *typeInference) callMayBeText(call analysis.OperandCall, sc scope, visited map[string]bool) bool {
	switch call.Name.Name {
	case "max", "min", "to_char":
		// max and min give text only when they are given text, and to_char gives what it is told to.
		return ti.operandMayBeText(call.Arguments, sc, visited)
	}
	results := ti.resultTypes(call.Name, sc)
	if slices.Contains(results, oidRecord) || ti.snapshot.anyTypeHolds(results, (*dataType).carriesText) {
		return true
	}
	// A polymorphic result, such as unnest's, has the type of an argument. A call that names no function is a cast.
	followsArguments := len(results) == 0 || ti.snapshot.anyTypeHolds(results, (*dataType).isPseudo)
	return followsArguments && ti.operandMayBeText(call.Arguments, sc, visited)
}

// resultTypes returns the result type of each function that a name may stand for.
func (ti *typeInference) resultTypes(name analysis.Name, sc scope) []uint32 {
	var types []uint32
	for _, f := range ti.snapshot.functions.find(name, sc) {
		types = append(types, f.result)
	}
	return types
}

// namedTypes returns each type that a name may stand for.
func (ti *typeInference) namedTypes(name analysis.Name, sc scope) []uint32 {
	var types []uint32
	for _, t := range ti.snapshot.types.find(name, sc) {
		types = append(types, t.name.OID)
	}
	return types
}

// putsTimeOfDayInZone reports a call of f that takes a zone's offset of today, and so reads the clock:
//
//	SELECT opens_at AT TIME ZONE 'Europe/Paris' FROM shops    -- where opens_at is a time
func (ti *typeInference) putsTimeOfDayInZone(f *function, call analysis.Call, sc scope) bool {
	if f.name.Name != "timezone" && f.name.Name != "timetz" {
		return false
	}
	var types []uint32
	if call.Name.HasOID() { // a stored tree names the very overload
		if f.volatility == immutable {
			return false
		}
		types = f.args
	} else {
		types = ti.sourceTypes(call.Operand, sc)
	}
	// A date plus a time is a timestamp.
	return ti.snapshot.anyTypeHolds(types, (*dataType).isTimeOfDay) && !slices.Contains(types, oidDate)
}

// sourceTypes returns the types of all that a value may be made of.
func (ti *typeInference) sourceTypes(operand analysis.Operand, sc scope) []uint32 {
	return ti.appendSourceTypes(nil, operand, sc, map[string]bool{})
}

func (ti *typeInference) appendSourceTypes(types []uint32, operand analysis.Operand, sc scope, visited map[string]bool) []uint32 {
	for _, name := range operand.Columns {
		if visited[name] {
			continue
		}
		visited[name] = true
		types = append(types, ti.columnTypes(name)...)
		for _, source := range ti.aliases[name] {
			types = ti.appendSourceTypes(types, source, sc, visited)
		}
		if sc.isVariable(name) {
			types = append(types, sc.argTypes...)
		}
	}
	for _, name := range operand.Casts {
		types = append(types, ti.namedTypes(name, sc)...)
	}
	for _, call := range operand.Calls {
		result, certain := soleType(ti.resultTypes(call.Name, sc))
		if certain {
			types = append(types, result)
		}
		types = ti.appendSourceTypes(types, call.Arguments, sc, visited)
	}
	return types
}

// soleType returns the type that all in the list are. It reports false if they differ, or there are none.
func soleType(types []uint32) (oid uint32, ok bool) {
	if len(types) == 0 || slices.Min(types) != slices.Max(types) {
		return 0, false
	}
	return types[0], true
}

// uncertainType stands for the type of an argument that is not known. It is InvalidOid, and so equals no type.
const uncertainType = 0

// narrowOverloads leaves out the overloads that the types of a call's arguments rule out, so that
// a harmless function is not refused for a namesake. It uses two of the server's rules: a function
// that takes exactly those types wins, and only a row can be passed for a row.
func (ti *typeInference) narrowOverloads(overloads []*function, call analysis.Call, sc scope) []*function {
	// In a body, a name may be a variable, and a loose path may not lead to every overload.
	namesAreCertain := !sc.inRoutine() && sc.exact && sc.facts != nil
	if len(overloads) < 2 || len(call.Arguments) == 0 || !namesAreCertain {
		return overloads
	}
	types := make([]uint32, len(call.Arguments))
	for i, argument := range call.Arguments {
		types[i] = ti.argumentType(argument, sc)
	}

	var exact, possible []*function
	hasExactMatch := false
	for _, f := range overloads {
		linesUp := !f.variadic && len(f.args) >= len(types)
		if !linesUp { // nothing rules it out
			exact = append(exact, f)
			possible = append(possible, f)
			continue
		}
		if slices.Equal(f.args[:len(types)], types) {
			exact = append(exact, f)
			hasExactMatch = true
		}
		if ti.mayTake(f, types) {
			possible = append(possible, f)
		}
	}
	switch {
	case hasExactMatch:
		return exact
	case len(possible) > 0:
		return possible
	default:
		return overloads
	}
}

// mayTake reports false if f wants a row of any type where it is given a plain value.
func (ti *typeInference) mayTake(f *function, types []uint32) bool {
	for i, oid := range types {
		t, known := ti.snapshot.types.byOID[oid]
		if f.args[i] == oidRecord && known && t.category != categoryRow {
			return false
		}
	}
	return true
}

// argumentType returns the type of an argument, or uncertainType.
func (ti *typeInference) argumentType(argument analysis.Argument, sc scope) uint32 {
	hasTemps := len(ti.session.temps) > 0
	var types []uint32
	switch {
	case argument.Column != "":
		if !hasTemps && ti.isSurelyColumn(argument.Column, sc) {
			types = ti.columnTypes(argument.Column)
		}
	case argument.Cast.Name != "":
		if !hasTemps {
			types = ti.namedTypes(argument.Cast, sc)
		}
	case argument.Call.Name != "":
		mayBeCast := len(ti.namedTypes(argument.Call, sc)) > 0
		if !mayBeCast {
			types = ti.resultTypes(argument.Call, sc)
		}
	}

	oid, certain := soleType(types)
	t, known := ti.snapshot.types.byOID[oid]
	if !certain || !known || t.isPseudo() || t.category == categoryUnknown {
		return uncertainType
	}
	return oid
}

// isSurelyColumn reports whether a name can only be a column of a table or a view. It might otherwise be
// an alias, a whole row, or a function called as row.function.
func (ti *typeInference) isSurelyColumn(name string, sc scope) bool {
	mayBeRow := slices.Contains(sc.facts.Ranges, name)
	mayBeFunction := slices.ContainsFunc(ti.snapshot.functions.byName[name], func(f *function) bool { return !f.builtin() })
	return !sc.facts.Derived && !mayBeRow && !mayBeFunction
}
