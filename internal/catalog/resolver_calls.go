package catalog

import (
	"fmt"
	"slices"

	"github.com/querycache/querycache/internal/analysis"
)

// A callKey is a function together with all that decides what its body means.
type callKey struct {
	function *function
	scope    string
}

// callOID follows a function that the catalog refers to, as that of a trigger or a cast.
func (r *resolver) callOID(oid uint32, sc scope) {
	r.callName(analysis.Call{Name: analysis.Name{OID: oid}}, sc)
}

// callName follows every overload that a call may resolve to. The server chooses one by the types of
// the arguments, which are mostly not known here.
func (r *resolver) callName(call analysis.Call, sc scope) {
	matches, candidates := r.overloads(call, sc)
	byName := !call.Name.HasOID()
	if byName {
		r.bindings.of(sc).addFunctions(matches, candidates)
	}
	for _, f := range matches {
		if byName {
			r.noteNamedCall(f, sc)
		}
		r.call(f, call, sc)
	}
	if len(matches) > 0 {
		first := matches[0]
		r.fillsRecord = r.fillsRecord || fillsRecord(first.name.Name)
		if r.inference.putsTimeOfDayInZone(first, call, sc) {
			r.verdict.doNotCache(reasonTimeOfDay, sc)
		}
	}

	var types []*dataType
	if call.ArgsKnown && call.Args == 1 { // a type's name, called, is a cast: date(x)
		types = r.snapshot.types.find(call.Name, sc)
	}
	for _, t := range types {
		r.castTo(t, call.Operand, sc)
	}
	if len(matches) == 0 && len(types) == 0 {
		r.verdict.missingName("function", call.Name, sc)
	}
}

// overloads returns the functions that a call may resolve to, and the candidates that they were chosen
// from: all with its name that take so many arguments.
func (r *resolver) overloads(call analysis.Call, sc scope) (matches, candidates []*function) {
	// Of two functions with the same arguments, the earlier on the path shadows the later. That says
	// nothing of a call by the arguments' names, nor of a CALL, which tells procedures apart by their
	// OUT arguments too.
	canShadow := sc.exact && call.ArgsKnown && !call.Named
	for _, f := range r.snapshot.functions.find(call.Name, sc) {
		if call.ArgsKnown && !f.accepts(call.Args) {
			continue
		}
		candidates = append(candidates, f)
		shadowed := canShadow && slices.ContainsFunc(matches, func(earlier *function) bool { return earlier.shadows(f) })
		if !shadowed {
			matches = append(matches, f)
		}
	}
	return r.inference.narrowOverloads(matches, call, sc), candidates
}

// noteNamedCall notes what matters only where SQL text calls a function by its name.
func (r *resolver) noteNamedCall(f *function, sc scope) {
	if t, ok := r.snapshot.types.byOID[f.result]; ok {
		if rel, ok := r.snapshot.relations.byOID[t.relation]; ok {
			r.bindings.of(sc).addReturnedRows(rel)
		}
	}
	replaceable := !f.builtin() && f.extension == ""
	if r.guessing && replaceable && !sc.inRoutine() {
		r.verdict.invalidateEverything("it calls a function that may have been replaced", sc)
	}
}

// call follows one function.
func (r *resolver) call(f *function, call analysis.Call, sc scope) {
	r.reads.addCall(f)
	if f.builtin() {
		r.callBuiltin(f, call, sc)
		return
	}
	inner := r.bodyScope(f, sc)
	key := callKey{function: f, scope: inner.key()}
	if r.followedCalls[key] {
		return
	}
	r.followedCalls[key] = true

	inner.declared = r.followDeclarations(f, inner)
	r.noteSessionUse(f, sc)
	for _, oid := range slices.Concat(f.args, f.allArgs, []uint32{f.result}) {
		r.useType(oid, asTarget, sc)
	}
	// Defaults are worked out before the call, so the function's own IMMUTABLE does not cover them.
	beforeCall := inner
	beforeCall.immutableCaller = sc.immutableCaller
	r.followFacts(f.defaults, beforeCall)
	for _, oid := range f.support {
		r.callOID(oid, inner)
	}

	if f.body != nil {
		// The value of an IMMUTABLE function is kept in its caller's plan, whatever settings made it.
		r.effects.KeepsLiterals = r.effects.KeepsLiterals || f.volatility == immutable
		r.followFacts(&f.body().Facts, inner)
	} else if !inner.declared {
		r.callWithoutBody(f, sc)
	}
	if f.volatility == volatile {
		r.verdict.doNotCache("it calls the volatile function "+f.name.String(), sc)
	}
}

// bodyScope returns the scope of a function's body, when it is called from sc.
func (r *resolver) bodyScope(f *function, sc scope) scope {
	inner := sc.inside("function", f.name)
	inner.routine = f.sourceHash
	inner.argTypes = f.args
	// Every aggregate is marked IMMUTABLE, and an extension's own tables, such as spatial_ref_sys, hold still.
	if f.volatility == immutable && !f.aggregate && f.extension == "" {
		inner.immutableCaller = f.name.String()
	}

	setsPath := f.searchPath != ""
	runsAsOtherRole := f.definer || f.setsRole
	switch {
	case r.anyPath, runsAsOtherRole && !setsPath:
		return inner.inEverySchema()
	case f.searchPath == `""`: // SET search_path = ''
		return inner.withLoosePath([]string{"pg_catalog"})
	case setsPath:
		path, _ := analysis.ParsePath(f.searchPath) // one that cannot be read gives every schema
		return inner.withLoosePath(LoosePath(path))
	default:
		return inner
	}
}

// followDeclarations follows what the user has declared of f, and reports whether there was anything.
func (r *resolver) followDeclarations(f *function, sc scope) (found bool) {
	for _, d := range r.declarations {
		if !d.Function.Covers(f.name) {
			continue
		}
		found = true
		r.effects.Settings = append(r.effects.Settings, d.Settings...)
		everySchema := scope{place: "the declaration of " + f.name.String(), routine: sc.routine}
		for _, name := range d.Reads {
			r.readName(analysis.Read{Name: name}, everySchema)
		}
		for _, name := range d.Writes {
			r.writeName(write{Write: analysis.Write{Name: name, Op: anyWrite}}, everySchema)
		}
	}
	return found
}

// noteSessionUse notes the settings and the role that a function reads or changes outside its body:
// through its SET clauses, SECURITY DEFINER, or the extension that it belongs to.
func (r *resolver) noteSessionUse(f *function, sc scope) {
	for _, setting := range extensionSettings[f.extension] {
		r.effects.Settings = append(r.effects.Settings, setting)
		if f.volatility == volatile { // as pg_trgm's set_limit is
			r.session.addSet(analysis.Set{Name: setting}, sc)
		}
	}
	if setsMode[f.nameInExtension()] {
		r.session.change.Mode = true
	}
	if f.setsCustomSetting {
		r.effects.LeavesSettings = true
	}
	if f.setsLiteralSetting {
		r.session.changesLiteralSettings = true
	}
	if f.definer {
		r.owners[f.owner] = true
	}
}

// callWithoutBody judges an undeclared function in a language that cannot be read, such as C or Python.
// Only a volatile one is taken to write.
func (r *resolver) callWithoutBody(f *function, sc scope) {
	compiled := f.language == "c" || f.language == "internal"
	knownHarmless := tableFreeExtensions[f.extension] || tableFreeFunctions[f.nameInExtension()]
	if knownHarmless || compiled && f.volatility == immutable {
		return
	}
	if f.volatility == volatile {
		r.verdict.invalidateEverything(fmt.Sprintf("it calls %s, whose effects are unknown: declare them in Config.Functions", f.name), sc)
		return
	}
	r.verdict.doNotCache(fmt.Sprintf("it calls %s, whose reads are unknown: declare them in Config.Functions", f.name), sc)
}

// callBuiltin judges a built-in function by its volatility and the lists in builtin.go.
func (r *resolver) callBuiltin(f *function, call analysis.Call, sc scope) {
	name := f.name.Name
	if name == "current_setting" || readsRole[name] {
		r.verdict.checkImmutable("a setting or the role", sc)
	}
	if f.volatility == immutable {
		return
	}
	switch {
	case sessionLocks[name]:
		r.session.change.Locks = true
		r.verdict.doNotCache("it calls the volatile function "+name, sc)
	case transactionLocks[name]:
		r.session.change.TransactionLocks = true
		r.verdict.doNotCache("it calls the volatile function "+name, sc)
	case name == "pg_has_role" && !r.snapshot.access.roles:
		r.verdict.doNotCache(ReasonHiddenRoles, sc)
	case name == "current_setting":
		r.readSetting(call.Setting, sc)
	case name == "set_config":
		r.session.addSet(analysis.Set{Name: call.Setting, Local: call.Local}, sc)
		r.verdict.doNotCache("it changes a setting", sc)
	case runsSQL[name]:
		r.verdict.invalidateEverything("it runs dynamic SQL in "+name, sc)
	case readsClock[name]:
		r.verdict.doNotCache(analysis.ReasonClock, sc)
	case f.volatility == volatile:
		r.verdict.doNotCache("it calls the volatile function "+name, sc)
	case !isSessionOnly(name):
		r.verdict.doNotCache("it calls "+name+", which reads the state of the server", sc)
	}
}

// readSetting makes a setting part of the key. The name is empty if it is not a constant.
func (r *resolver) readSetting(name string, sc scope) {
	fitsInKey := name != "" && !perTransaction[name]
	if fitsInKey {
		r.effects.Settings = append(r.effects.Settings, name)
	} else if !sc.declared {
		r.verdict.doNotCache("it reads a setting that cannot be made part of the key", sc)
	}
}

// followField follows a name after a dot, which may be a call or a cast as well as a column:
//
//	SELECT o.total FROM orders o    -- is total(o), if orders has no such column
//
// A column wins, but the facts do not say which row it is, so the user's functions are followed in any case.
func (r *resolver) followField(field analysis.Field, sc scope) {
	name := analysis.Name{Name: field.Name}
	cannotBeColumn := field.Scalar && len(r.inference.columnTypes(field.Name)) == 0
	var matches []*function
	for _, f := range r.snapshot.functions.find(name, sc) {
		if len(f.args) == 0 || !f.accepts(1) {
			continue
		}
		r.reads.addCall(f)
		argType, known := r.snapshot.types.byOID[f.args[0]]
		mayTakeRow := !known || argType.category == categoryRow || argType.isPseudo()
		userFunctionFits := !f.builtin() && (mayTakeRow || field.Scalar)
		if cannotBeColumn || userFunctionFits {
			matches = append(matches, f)
			r.call(f, analysis.Call{}, sc)
		}
	}
	r.bindings.of(sc).addFunctions(matches, matches)

	if cannotBeColumn && !r.inference.isAlias(field.Name) {
		for _, t := range r.snapshot.types.find(name, sc) {
			r.castTo(t, analysis.Operand{Computed: true}, sc)
		}
	}
}

// A deferredOperator is one that is followed only if the statement uses one of its types.
type deferredOperator struct {
	operator *operator
	scope    scope
}

// followOperator follows the user's operators of a name.
func (r *resolver) followOperator(name analysis.Name, sc scope) {
	for _, o := range r.snapshot.operators.find(name, sc) {
		if !name.HasOID() && r.canDefer(o) {
			r.deferredOperators = append(r.deferredOperators, deferredOperator{operator: o, scope: sc})
		} else {
			r.callOID(o.function, sc)
		}
	}
}

// canDefer reports a comparison of two of the user's own scalar types. It cannot run unless a value of
// such a type turns up, so it need not weigh on every "=" in every statement.
func (r *resolver) canDefer(o *operator) bool {
	if isBuiltin(o.left) || isBuiltin(o.right) { // a literal on the other side is enough
		return false
	}
	// A value can be coerced to a row, a domain or an array whose name is nowhere in sight.
	t, known := r.snapshot.types.byOID[max(o.left, o.right)]
	isScalar := known && t.category != categoryRow && len(t.bases) == 0
	return isScalar && o.isComparison()
}

// followDeferredOperators follows the operators whose types have turned up. Each may turn up more types.
func (r *resolver) followDeferredOperators() {
	for {
		i := slices.IndexFunc(r.deferredOperators, func(d deferredOperator) bool {
			return r.usesType(d.operator.left) || r.usesType(d.operator.right)
		})
		if i < 0 {
			return
		}
		next := r.deferredOperators[i]
		r.deferredOperators = slices.Delete(r.deferredOperators, i, i+1)
		r.callOID(next.operator.function, next.scope)
	}
}
