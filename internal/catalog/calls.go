package catalog

import (
	"fmt"
	"slices"

	"github.com/querycache/querycache/internal/analysis"
	"github.com/querycache/querycache/internal/probe"
)

// A callKey is a function together with all that decides what its body means.
type callKey struct {
	function *function
	scope    string
}

// expressions follows every way in which the facts can call a function.
func (r *resolver) expressions(f *analysis.Facts, sc scope) {
	for _, call := range f.Calls {
		r.callName(call, sc)
	}
	for _, cast := range f.Casts {
		if r.temps[cast.Type.Name] != 0 {
			r.refuse("it uses the row type of a temporary table", sc)
		}
		if r.temps[probe.TempType(cast.Type.Name)] != 0 {
			r.obscure("it uses a temporary type", sc)
		}
		types := find(&r.types, cast.Type, sc)
		if cast.Type.OID == 0 {
			r.binding(sc).addTypes(types, sc.exact)
		}
		for _, t := range types {
			r.castTo(t, cast.Operand, sc)
		}
	}
	for _, field := range f.Fields {
		r.field(field, sc)
	}
	for _, name := range f.Operators {
		for _, o := range find(&r.operators, name, sc) {
			r.operator(o, name.OID != 0, sc)
		}
	}
}

// operator follows one of the user's operators. A comparison for a type of the user's waits
// until that type turns up, so that it does not weigh on every "=".
func (r *resolver) operator(o *operator, certain bool, sc scope) {
	t := r.types.byOID[max(o.operands[0], o.operands[1])]
	takesBuiltin := min(o.operands[0], o.operands[1]) < firstUserOID // a literal on the other side is enough
	if certain || takesBuiltin || t == nil || t.category == categoryRow || len(t.parts) > 0 || !isComparison(o.name.Name) {
		r.callOID(o.function, sc)
		return
	}
	r.waiting = append(r.waiting, waitingOperator{o, sc})
}

func isComparison(symbol string) bool {
	return slices.Contains([]string{"=", "<>", "<", "<=", ">", ">="}, symbol)
}

type waitingOperator struct {
	*operator
	scope scope
}

// wakeOperators follows the waiting operators whose types have turned up.
func (r *resolver) wakeOperators() {
	for {
		i := slices.IndexFunc(r.waiting, func(w waitingOperator) bool { return r.uses(w.operands[0]) || r.uses(w.operands[1]) })
		if i < 0 {
			return
		}
		w := r.waiting[i]
		r.waiting = slices.Delete(r.waiting, i, i+1)
		r.callOID(w.function, w.scope)
	}
}

// field follows value.function and value.type. A column of the same name wins, but the facts do
// not say which row it is, so the user's functions are followed in any case.
func (r *resolver) field(field analysis.Field, sc scope) {
	name := analysis.Name{Name: field.Name}
	noColumn := field.Scalar && len(r.columnTypes(field.Name)) == 0
	var matches []*function
	for _, f := range find(&r.functions, name, sc) {
		if len(f.args) == 0 || !f.accepts(1) {
			continue
		}
		r.aggregates, r.sets = r.aggregates || f.aggregate, r.sets || f.returnsSet
		t := r.types.byOID[f.args[0]]
		takesRow := t == nil || t.category == categoryRow || t.category == categoryPseudo
		if noColumn || !f.builtin() && (takesRow || field.Scalar) {
			matches = append(matches, f)
			r.call(f, analysis.Call{}, sc)
		}
	}
	r.binding(sc).addFunctions(matches, matches)
	if noColumn && r.aliases[field.Name] == nil {
		for _, t := range find(&r.types, name, sc) {
			r.castTo(t, analysis.Operand{Computed: true}, sc)
		}
	}
}

// callName follows every overload that the call may resolve to.
func (r *resolver) callName(call analysis.Call, sc scope) {
	var candidates, matches []*function
	for _, f := range find(&r.functions, call.Name, sc) {
		if !f.accepts(call.Args) {
			continue
		}
		candidates = append(candidates, f)
		// Of two functions with the same arguments, the earlier on the path hides the later.
		// Procedures are told apart by their OUT arguments too, and CALL gives no count.
		hidden := sc.exact && !call.Named && call.Args != analysis.AnyArgs && slices.ContainsFunc(matches, func(m *function) bool {
			return slices.Equal(m.args, f.args) && m.variadic == f.variadic && m.optional >= f.optional
		})
		if !hidden {
			matches = append(matches, f)
		}
	}
	matches = r.narrowOverloads(matches, call, sc)
	if call.Name.OID == 0 {
		r.binding(sc).addFunctions(matches, candidates)
	}
	for _, f := range matches {
		if t := r.types.byOID[f.result]; t != nil && r.relations.byOID[t.relation] != nil && call.Name.OID == 0 {
			r.binding(sc).addRowsOf(r.relations.byOID[t.relation])
		}
		if r.presuming && !f.builtin() && call.Name.OID == 0 && sc.routine == 0 && f.extension == "" {
			r.obscure("it calls a function that may have been replaced", sc)
		}
		r.call(f, call, sc)
	}
	r.fillsRecord = r.fillsRecord || len(matches) > 0 && fillsRecord(matches[0].name.Name)
	r.checkTimeCall(matches, call, sc)
	var types []*dataType
	if call.Args == 1 { // a type's name, called, is a cast
		types = find(&r.types, call.Name, sc)
	}
	for _, t := range types {
		r.castTo(t, call.Operand, sc)
	}
	if len(matches)+len(types) == 0 {
		r.missing("function", call.Name, sc)
	}
}

func (r *resolver) callOID(oid uint32, sc scope) {
	r.callName(analysis.Call{Name: analysis.Name{OID: oid}, Args: analysis.AnyArgs}, sc)
}

func (r *resolver) call(f *function, call analysis.Call, sc scope) {
	r.aggregates, r.sets = r.aggregates || f.aggregate, r.sets || f.returnsSet
	if f.builtin() {
		r.callBuiltin(f, call, sc)
		return
	}
	inner := r.scopeOf(f, sc)
	key := callKey{f, inner.key()}
	if r.called[key] {
		return
	}
	r.called[key] = true

	inner.declared = r.declared(f, inner)
	r.effects.LeavesSettings = r.effects.LeavesSettings || f.setsCustom
	for _, setting := range extensionSettings[f.extension] {
		r.effects.Settings = append(r.effects.Settings, setting)
		if f.volatility == 'v' { // set_limit
			r.set(analysis.Set{Name: setting}, sc)
		}
	}
	if setsMode[f.extension+"."+f.name.Name] {
		r.effects.Change.Mode = true
	}
	r.effects.ChangesLiteralSettings = r.effects.ChangesLiteralSettings || f.setsReading
	if f.definer {
		r.owners[f.owner] = true
	}
	for _, oid := range append(slices.Concat(f.args, f.outputs), f.result) {
		r.useType(oid, true, sc)
	}
	caller := inner
	caller.immutable = sc.immutable // defaults are worked out before the call
	r.facts(f.defaults, caller)
	for _, oid := range f.support {
		r.callOID(oid, inner)
	}
	switch native := f.language == "c" || f.language == "internal"; {
	case f.body != nil:
		// The value of an IMMUTABLE function is kept in its caller's plan, whatever settings made it.
		r.effects.KeepsLiterals = r.effects.KeepsLiterals || f.volatility == 'i'
		r.facts(&f.body().Facts, inner)
	case inner.declared, tableFree[f.extension], tableFreeFunctions[f.extension+"."+f.name.Name], native && f.volatility == 'i':
	case f.volatility == 'v':
		r.obscure(fmt.Sprintf("it calls %s, whose effects are unknown: declare them in Config.Functions", f.name), sc)
	default:
		r.refuse(fmt.Sprintf("it calls %s, whose reads are unknown: declare them in Config.Functions", f.name), sc)
	}
	if f.volatility == 'v' {
		r.refuse("it calls the volatile function "+f.name.String(), sc)
	}
}

// scopeOf returns the scope of a function's body, when it is called from sc.
func (r *resolver) scopeOf(f *function, sc scope) scope {
	inner := sc.inside("function", f.name)
	inner.routine, inner.args = f.version, f.args
	// Every aggregate is marked IMMUTABLE, and an extension's own tables, such as spatial_ref_sys, hold still.
	if f.volatility == 'i' && !f.aggregate && f.extension == "" {
		inner.immutable = f.name.String()
	}
	switch {
	case r.anyPath, f.searchPath == "" && (f.definer || f.setsRole):
		inner = inner.anywhere()
	case f.searchPath == `""`:
		inner.path, inner.exact = []string{"pg_catalog"}, false
	case f.searchPath != "":
		path, _ := analysis.ParsePath(f.searchPath)
		inner.path, inner.exact = LoosePath(path), false
	}
	return inner
}

// declared applies what the user has declared of f, and reports whether there was anything.
func (r *resolver) declared(f *function, sc scope) (found bool) {
	for _, d := range r.declarations {
		if !d.Function.Covers(f.name) {
			continue
		}
		found = true
		r.effects.Settings = append(r.effects.Settings, d.Settings...)
		anywhere := scope{in: "the declaration of " + f.name.String(), routine: sc.routine}
		for _, name := range d.Reads {
			r.readName(analysis.Read{Name: name}, anywhere)
		}
		for _, name := range d.Writes {
			r.writeName(analysis.Write{Name: name, Op: analysis.Insert | analysis.Update | analysis.Delete | analysis.Truncate}, anywhere)
		}
	}
	return found
}

func (r *resolver) callBuiltin(f *function, call analysis.Call, sc scope) {
	name := f.name.Name
	if name == "current_setting" || readsRole[name] {
		r.varies("a setting or the role", sc)
	}
	switch {
	case f.volatility == 'i':
	case advisoryLocks[name] || transactionLocks[name]:
		change := &r.effects.Change
		change.Locks, change.TransactionLocks = change.Locks || advisoryLocks[name], change.TransactionLocks || transactionLocks[name]
		r.refuse("it calls the volatile function "+name, sc)
	case name == "pg_has_role" && !r.access.roles:
		r.refuse(ReasonHiddenRoles, sc)
	case name == "current_setting" && (call.Setting == "" || perTransaction[call.Setting]):
		if !sc.declared {
			r.refuse("it reads a setting that cannot be made part of the key", sc)
		}
	case name == "current_setting":
		r.effects.Settings = append(r.effects.Settings, call.Setting)
	case name == "set_config":
		r.set(analysis.Set{Name: call.Setting, Local: call.Local}, sc)
		r.refuse("it changes a setting", sc)
	case runsSQL[name]:
		r.obscure("it runs dynamic SQL in "+name, sc)
	case readsClock[name]:
		r.refuse(analysis.ReasonClock, sc)
	case f.volatility == 'v':
		r.refuse("it calls the volatile function "+name, sc)
	case !isSessionOnly(name):
		r.refuse("it calls "+name+", which reads the state of the server", sc)
	}
}
