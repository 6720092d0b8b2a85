package catalog

import (
	"fmt"
	"slices"

	"github.com/querycache/querycache/internal/analysis"
	"github.com/querycache/querycache/internal/session"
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
		for _, t := range find(&r.types, cast.Type, sc) {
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
	own := max(o.operands[0], o.operands[1])
	if t := r.types.byOID[own]; certain || own < firstUserOID || t == nil || t.category == categoryRow || len(t.parts) > 0 || !isComparison(o.name.Name) {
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

// field follows row.function. A column of the same name wins, but the facts do not say
// which row it is, so a function that takes a row is followed in any case.
func (r *resolver) field(field analysis.Field, sc scope) {
	for _, f := range find(&r.functions, analysis.Name{Name: field.Name}, sc) {
		if len(f.args) == 0 || !f.accepts(1) {
			continue
		}
		r.aggregates = r.aggregates || f.aggregate
		t := r.types.byOID[f.args[0]]
		takesRow := f.name.OID >= firstUserOID && (t == nil || t.category == categoryRow || t.category == categoryPseudo)
		if takesRow || field.Scalar && len(r.columnTypes(field.Name)) == 0 {
			r.call(f, analysis.Call{}, sc)
		}
	}
}

// callName follows every overload that the call may resolve to.
func (r *resolver) callName(call analysis.Call, sc scope) {
	var matches []*function
	for _, f := range find(&r.functions, call.Name, sc) {
		// Of two functions with the same arguments, the earlier on the path hides the later.
		hidden := sc.exact && !call.Named && slices.ContainsFunc(matches, func(m *function) bool {
			return slices.Equal(m.args, f.args) && m.variadic == f.variadic && m.optional >= f.optional
		})
		if f.accepts(call.Args) && !hidden {
			matches = append(matches, f)
			r.call(f, call, sc)
		}
	}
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
	if f.name.OID < firstUserOID {
		r.callBuiltin(f, call, sc)
		return
	}
	inner := sc.inside("function", f.name)
	if f.searchPath != "" {
		path, _ := analysis.ParsePath(f.searchPath)
		if inner.path, inner.exact = session.LoosePath(path), false; f.searchPath == `""` {
			inner.path = []string{"pg_catalog"}
		}
	} else if f.definer {
		inner = inner.anywhere()
	}
	key := callKey{f, fmt.Sprintf("%q %t %q", inner.path, inner.exact, inner.transitions)}
	if r.called[key] {
		return
	}
	r.called[key] = true

	inner.declared = r.declared(f)
	r.effects.LeavesSettings = r.effects.LeavesSettings || f.setsCustom
	for _, setting := range extensionSettings[f.extension] {
		r.effects.Settings = append(r.effects.Settings, setting)
		if f.volatility == 'v' { // set_limit
			r.set(analysis.Set{Name: setting}, sc)
		}
	}
	for _, oid := range append(slices.Clip(f.args), f.result) {
		r.useType(oid, true, sc)
	}
	r.facts(f.defaults, inner)
	for _, oid := range f.support {
		r.callOID(oid, inner)
	}
	switch native := f.language == "c" || f.language == "internal"; {
	case f.body != nil:
		r.facts(&f.body().Facts, inner)
	case inner.declared, tableFree[f.extension], native && f.volatility == 'i':
	case f.volatility == 'v':
		r.obscure(fmt.Sprintf("it calls %s, whose effects are unknown: declare them in Config.Functions", f.name), sc)
	default:
		r.refuse(fmt.Sprintf("it calls %s, whose reads are unknown: declare them in Config.Functions", f.name), sc)
	}
	if f.volatility == 'v' {
		r.refuse("it calls the volatile function "+f.name.String(), sc)
	}
}

// declared applies what the user has declared of f, and reports whether there was anything.
func (r *resolver) declared(f *function) (found bool) {
	for _, d := range r.declarations {
		if !d.Function.Covers(f.name) {
			continue
		}
		found = true
		r.effects.Settings = append(r.effects.Settings, d.Settings...)
		anywhere := scope{in: "the declaration of " + f.name.String()}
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
	switch name := f.name.Name; {
	case f.volatility == 'i':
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
