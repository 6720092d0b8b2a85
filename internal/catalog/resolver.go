package catalog

import (
	"cmp"
	"maps"
	"slices"

	"github.com/querycache/querycache/internal/analysis"
	"github.com/querycache/querycache/internal/probe"
	"github.com/querycache/querycache/internal/version"
)

// resolverConfig is what a resolver is given, and does not change.
type resolverConfig struct {
	snapshot     *Snapshot
	declarations []Declaration
	// guessing reports that the snapshot may be out of date, so that a name which it lacks may be
	// a new table, and a function may have been replaced.
	guessing bool
	// anyPath makes names resolve in every schema, also in a function that sets its own path.
	anyPath bool
}

// A resolver follows one statement through all that it sets off. The package's documentation says
// which file follows what. A resolver is used once, by one goroutine.
type resolver struct {
	resolverConfig

	// These gather what is found.
	reads     readSet
	writes    writeSet
	verdict   verdict
	session   sessionEffects
	bindings  bindingSet
	inference typeInference
	// effects has the fields of the result that need no working out at the end.
	effects Effects
	// owners are the roles, other than the session's, that a part of the statement may run as.
	owners map[uint32]bool

	// These hold what has been followed, so that recursion ends.
	followedReads map[readKey]bool
	followedCalls map[callKey]bool
	followedTypes map[typeKey]bool

	// These are put off until all the types in the statement have been seen.
	deferredOperators []deferredOperator
	fillsRecord       bool
}

// newResolver returns a resolver for a session with these temporary relations, which it does not change.
func newResolver(config resolverConfig, temps map[string]probe.TempKind) *resolver {
	r := &resolver{
		resolverConfig: config,
		reads:          newReadSet(config.snapshot),
		writes:         newWriteSet(config.snapshot),
		session:        sessionEffects{temps: maps.Clone(temps)},
		bindings:       newBindingSet(),
		owners:         map[uint32]bool{},
		followedReads:  map[readKey]bool{},
		followedCalls:  map[callKey]bool{},
		followedTypes:  map[typeKey]bool{},
	}
	r.inference = newTypeInference(config.snapshot, &r.session)
	return r
}

// resolve works out the effects of a statement, in one walk or two.
func resolve(config resolverConfig, statement *analysis.Statement, names *Names) *Effects {
	top := scope{path: names.Path, exact: names.Exact}
	r := newResolver(config, names.Temps)
	r.followStatement(statement, top)

	// What one part does to the session changes what the names in the others mean:
	//
	//	SET search_path = sales; DELETE FROM orders
	//
	// The order in which the parts run is not known, so the second walk takes every meaning for each.
	changesNames := r.session.pathMayChange || r.session.change.TempsChange
	if changesNames && r.hasSeveralParts(statement) {
		top.exact = false
		if r.session.pathMayChange {
			config.anyPath = true
			top = top.inEverySchema()
		}
		r = newResolver(config, r.session.temps)
		r.followStatement(statement, top)
	}

	r.session.change.Certain = !r.hasSeveralParts(statement)
	r.effects.Narrow.OnlyWithRows = statement.CountsRows && !r.writes.uncounted
	r.effects.Constant = r.isConstant(statement)
	e := r.finish()
	if isPlainDDL(statement) {
		e.Change.Locks = false
		e.Change.TransactionLocks = false
	}
	return e
}

// isPlainDDL reports a text that is opaque for its DDL, and has no other part that could call a function.
// Such a text is taken to leave advisory locks alone.
func isPlainDDL(s *analysis.Statement) bool {
	runsQueries := len(s.Reads)+len(s.Writes)+len(s.Calls)+len(s.Executes) > 0
	return isDDLReason(s.Opaque) && !runsQueries && !s.Procedural && !s.Unlocks
}

// callsUserCode reports whether the walk has met a function that is not built in.
func (r *resolver) callsUserCode() bool { return len(r.followedCalls) > 0 }

// hasSeveralParts reports whether a text that has been followed is more than one plain statement.
func (r *resolver) hasSeveralParts(s *analysis.Statement) bool {
	return s.Count != 1 || s.Procedural || r.callsUserCode()
}

// isConstant works out Effects.Constant for a statement that has been followed.
func (r *resolver) isConstant(s *analysis.Statement) bool {
	namesSomething := len(s.Reads) > 0 || len(s.Calls) > 0
	if namesSomething || r.callsUserCode() || s.HasParams || s.ReadsRole {
		return false
	}
	// Other types are read by the session's settings or by a definition of the user's.
	for _, cast := range s.Casts {
		if cast.Array || !plainTypes[cast.Type.Name] {
			return false
		}
	}
	return true
}

// followStatement follows a statement's facts, and then the code that it may run without naming it.
func (r *resolver) followStatement(statement *analysis.Statement, top scope) {
	own := top
	own.outlined = statement.Outline != nil
	r.followFacts(&statement.Facts, own)
	for _, oid := range r.snapshot.implicitCalls {
		r.callOID(oid, top.inEverySchema()) // it may run in any function, under that one's path
	}
	r.followDeferredOperators()
	if r.fillsRecord {
		r.followFilledRecords(top)
	}
	// The snapshot has no temporary tables, so it cannot say whose child that one is.
	if !r.writes.isEmpty() && r.session.hasTriggeredChild() {
		r.verdict.invalidateEverything("a temporary table with triggers or rules inherits from a permanent one", top)
	}
	cacheable := r.writes.isEmpty() && r.verdict.uncacheable == "" && r.verdict.everything == ""
	if own.outlined && cacheable {
		r.reads.addOutline(statement.Outline, func(name analysis.Name) *relation { return r.certainRelation(name, top) })
	}
}

// followFacts follows a statement, a view, a function's body or any other piece of SQL. Relations come
// before expressions, whose types are inferred from the columns of the relations met so far.
func (r *resolver) followFacts(f *analysis.Facts, sc scope) {
	sc.facts = f
	if f.ReadsRole {
		r.verdict.checkImmutable("the role", sc)
	}
	if f.Uncacheable != "" {
		r.verdict.doNotCache(f.Uncacheable, sc)
	}
	if f.Opaque != "" {
		r.verdict.invalidateEverything(f.Opaque, sc)
	}
	if f.Dated {
		r.effects.KeepsLiterals = true
	}
	r.session.addFacts(f, sc)
	r.followDefinitions(f, sc)

	for _, read := range f.Reads {
		r.readName(read, sc)
	}
	for _, w := range f.Writes {
		r.writeName(write{Write: w, counted: sc.place == ""}, sc)
	}
	r.inference.addAliases(f.Aliases)

	for _, copied := range f.CopiedTypes {
		r.followCopiedType(copied, sc)
	}
	for _, call := range f.Calls {
		r.callName(call, sc)
	}
	for _, cast := range f.Casts {
		r.followCast(cast, sc)
	}
	for _, field := range f.Fields {
		r.followField(field, sc)
	}
	for _, name := range f.Operators {
		r.followOperator(name, sc)
	}
	r.bindings.of(sc).addColumns(f)
}

// A relationMatch is what the name of a relation may stand for.
type relationMatch struct {
	permanent []*relation
	// temp is the kind of the temporary relation, if it may stand for one.
	temp probe.TempKind
}

func (m relationMatch) mayBeTemp() bool { return m.temp != notTemp }
func (m relationMatch) isEmpty() bool   { return len(m.permanent) == 0 && !m.mayBeTemp() }

// isAmbiguous reports more than one relation, of which one may shadow the others.
func (m relationMatch) isAmbiguous() bool {
	return len(m.permanent) > 1 || len(m.permanent) == 1 && m.mayBeTemp()
}

// firstOn returns only the relation that comes first on an exact path.
func (m relationMatch) firstOn(path []string) relationMatch {
	if len(m.permanent) == 0 {
		return m
	}
	// A path without pg_temp gives -1, which is right: the server then searches that schema first.
	if m.mayBeTemp() && slices.Index(path, "pg_temp") < slices.Index(path, m.permanent[0].name.Schema) {
		return relationMatch{temp: m.temp}
	}
	return relationMatch{permanent: m.permanent[:1]}
}

// matchRelation returns all that a name may stand for, shadowed or not.
func (r *resolver) matchRelation(name analysis.Name, sc scope) relationMatch {
	match := relationMatch{permanent: r.snapshot.relations.find(name, sc)}
	searchesTemps := !name.HasOID() && (name.Schema == "" || name.Schema == "pg_temp")
	if searchesTemps {
		match.temp = r.session.temps[name.Name]
	}
	return match
}

// certainRelation returns the one permanent relation that a name stands for, or nil.
func (r *resolver) certainRelation(name analysis.Name, sc scope) *relation {
	match := r.matchRelation(name, sc)
	if sc.exact {
		match = match.firstOn(sc.path)
	}
	if len(match.permanent) != 1 || match.mayBeTemp() {
		return nil
	}
	return match.permanent[0]
}

// lookUpRelation returns what a name may stand for, and notes that the SQL mentions it.
func (r *resolver) lookUpRelation(name analysis.Name, sc scope) relationMatch {
	match := r.matchRelation(name, sc)
	// A guess takes an unknown name for a new table, which it is harmless to read.
	isTransition := name.Schema == "" && slices.Contains(sc.transitions, name.Name)
	if match.isEmpty() && !isTransition && !r.guessing {
		r.verdict.missingName("relation", name, sc)
	}

	shadows := match.isAmbiguous()
	if sc.exact {
		match = match.firstOn(sc.path)
	}
	if !name.HasOID() {
		r.bindings.of(sc).addRelations(match.permanent, shadows)
	}
	r.inference.addRelations(match.permanent)
	return match
}

// finish returns the effects of all that has been followed.
func (r *resolver) finish() *Effects {
	e := new(r.effects) // a copy, so that it keeps neither the resolver nor the snapshot alive
	r.reads.finish(e)
	r.writes.finish(e)
	e.Bindings = r.bindings.finish()
	e.Change = r.session.change
	e.ChangesLiteralSettings = r.session.changesLiteralSettings
	slices.Sort(e.Settings)
	e.Settings = slices.Compact(e.Settings)

	for owner := range r.owners {
		e.OwnersRights += r.snapshot.Rights(owner)
		if e.Policies && !r.snapshot.Watches(owner) {
			r.verdict.doNotCache(ReasonHiddenRoles, scope{})
		}
	}
	e.Uncacheable = r.verdict.uncacheable
	e.Everything = r.verdict.everything
	e.Missing = r.verdict.missing

	switch {
	case e.Everything != "":
		e.Uncacheable = e.Everything
		e.Invalidates = version.Everything()
		e.Narrow = Narrow{Invalidates: e.Invalidates}
		e.Change.includeAnything()
	case len(e.Writes) > 0:
		e.Uncacheable = "it writes " + r.writes.firstTable.name.String()
	case !e.Change.None():
		e.Uncacheable = cmp.Or(e.Uncacheable, "it changes the session")
	}
	return e
}
