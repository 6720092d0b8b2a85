package catalog

import (
	"cmp"
	"fmt"
	"maps"
	"slices"
	"strings"

	"github.com/querycache/querycache/internal/analysis"
	"github.com/querycache/querycache/internal/probe"
	"github.com/querycache/querycache/internal/version"
)

// Effects are all that a statement reads and writes. They keep no Snapshot alive.
type Effects struct {
	// Reads and Writes are sorted by name.
	Reads, Writes []Table
	// Relations are the names of Reads and of the views on the way to them.
	Relations []analysis.Name
	// Dependencies are the slots that its result depends on, and Invalidates those that it invalidates.
	Dependencies, Invalidates []version.Slot
	// Settings are the unkeyed settings that its result depends on.
	Settings []string
	// Bindings are what the server settles when it first plans the statement and the functions that
	// it runs. The statement's own comes first.
	Bindings []Binding
	// KeepsLiterals reports that a function of it may keep what it made of the session's settings.
	KeepsLiterals bool
	// ChangesLiteralSettings reports that a part of it may run under other such settings than the session's.
	ChangesLiteralSettings bool
	// Policies reports row security, and OwnersRights sums up the rights of the other roles for
	// whom it may be applied: the owners of views and of SECURITY DEFINER functions.
	Policies     bool
	OwnersRights uint64
	// Constant reports a statement made only of constants, which asks the server nothing but whether it is there.
	Constant bool
	// LeavesSettings reports that it may give an empty value to settings that had none.
	LeavesSettings bool
	// Uncacheable says why its result cannot be kept.
	Uncacheable string
	// Everything says why it invalidates everything.
	Everything string
	// Missing reports that the only cause of that is a name which the catalog lacks.
	Missing bool
	Change  Change

	byRow byRow
}

// A Declaration is what the user says that a function does.
type Declaration struct {
	Function      analysis.Name
	Reads, Writes []analysis.Name
	Settings      []string
}

// A scope is how names resolve at some place: in the statement, or in a function's body.
type scope struct {
	path  []string // nil for any schema
	exact bool
	// transitions are the names of a trigger's transition tables.
	transitions []string
	// declared reports a function whose unknown parts the user has vouched for.
	declared bool
	// in names the view or function, for messages.
	in string
	// routine is the version of the function whose body this is, or zero in the statement itself.
	routine uint64
	// immutable names the IMMUTABLE function that this is in, or is called from.
	immutable string
	// facts are those of the SQL at hand, and args the types of its function's arguments.
	facts *analysis.Facts
	args  []uint32
}

// key is the same for scopes in which the same SQL has the same effects.
func (sc scope) key() string {
	return fmt.Sprintf("%q %t %q %t", sc.path, sc.exact, sc.transitions, sc.immutable != "")
}

type resolver struct {
	*Snapshot
	declarations []Declaration
	temps        map[string]probe.TempKind
	effects      Effects

	read     map[*relation]bool
	whole    map[*relation]bool // read other than by a key
	followed map[followKey]bool
	written  map[*relation]*written
	called   map[callKey]bool
	typesRun map[typeKey]bool
	waiting  []waitingOperator
	// mentioned are the relations whose columns the SQL can name.
	mentioned []*relation
	// pathMoved reports that the search path may change while the statement runs.
	pathMoved bool
	// anyPath makes names resolve in every schema, also in a function that sets its own path.
	anyPath bool
	// aggregates and sets report calls that break the tie between rows read and rows returned.
	aggregates, sets bool
	firstWritten     analysis.Name
	aliases          map[string][]analysis.Operand
	bindings         map[uint64]*binding // by routine
	owners           map[uint32]bool
	// fillsRecord reports a function that turns text into the types of a row's columns.
	fillsRecord bool
	// presuming reports that the snapshot is out of date, so that a name which it lacks may be
	// a new table, and a function may have been replaced.
	presuming bool
}

// Resolve works out the effects of a statement in a session.
func (s *Snapshot) Resolve(statement *analysis.Statement, names *Names, declarations []Declaration) *Effects {
	return s.resolve(statement, names, declarations, false)
}

func (s *Snapshot) resolve(statement *analysis.Statement, names *Names, declarations []Declaration, presuming bool) *Effects {
	top := scope{path: names.Path, exact: names.Exact}
	r := s.newResolver(names.Temps, declarations)
	r.presuming = presuming
	r.statement(statement, top)
	// What one part does to the session changes what the names in the others mean.
	compound := statement.Count != 1 || len(r.called) > 0 || statement.Procedural
	if compound && (r.pathMoved || r.effects.Change.TempsChange) {
		first := r
		r = s.newResolver(first.temps, declarations)
		r.presuming, r.anyPath, top.exact = presuming, first.pathMoved, false
		if r.anyPath {
			top = top.anywhere()
		}
		r.statement(statement, top)
	}
	r.effects.Change.Certain = statement.Count == 1 && len(r.called) == 0 && !statement.Procedural
	r.effects.Constant = r.constant(statement)
	e := r.finish()
	if isPlainDDL(statement) {
		e.Change.Locks, e.Change.TransactionLocks = false, false
	}
	return e
}

// isPlainDDL reports a text with nothing but DDL in it that could call a function.
func isPlainDDL(s *analysis.Statement) bool {
	runs := len(s.Reads)+len(s.Writes)+len(s.Calls)+len(s.Executes) > 0 || s.Procedural || s.Unlocks
	return strings.HasPrefix(s.Opaque, analysis.ReasonDDL) && !runs
}

func (r *resolver) constant(s *analysis.Statement) bool {
	if len(s.Reads)+len(s.Calls)+len(r.called) > 0 || s.HasParams || s.ReadsRole {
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

func (s *Snapshot) newResolver(temps map[string]probe.TempKind, declarations []Declaration) *resolver {
	return &resolver{
		Snapshot: s, declarations: declarations, temps: maps.Clone(temps),
		read: map[*relation]bool{}, whole: map[*relation]bool{}, followed: map[followKey]bool{},
		aliases: map[string][]analysis.Operand{}, bindings: map[uint64]*binding{0: {}}, owners: map[uint32]bool{},
		written: map[*relation]*written{}, called: map[callKey]bool{}, typesRun: map[typeKey]bool{},
	}
}

func (r *resolver) statement(statement *analysis.Statement, top scope) {
	r.facts(&statement.Facts, top)
	for _, oid := range r.implicit {
		r.callOID(oid, top)
	}
	r.wakeOperators()
	r.checkFilledRecords(top)
	if len(r.written) > 0 && slices.Contains(slices.Collect(maps.Values(r.temps)), probe.TriggeredChild) {
		r.obscure("a temporary table with triggers or rules inherits from a permanent one", top)
	}
}

// Cover works out what a bulk job on the named relation may have changed, and whether there
// is such a relation. A bare name stands for that name in every schema.
func (s *Snapshot) Cover(name analysis.Name, declarations []Declaration) (effects *Effects, found bool) {
	r := s.newResolver(nil, declarations)
	for _, rel := range find(&s.relations, name, scope{}) {
		found = true
		r.readRelation(rel, false, scope{})
	}
	for _, rel := range slices.Collect(maps.Keys(r.read)) {
		if rel.kind != kindView && rel.kind != kindForeign && !rel.system {
			r.writeRelation(rel, analysis.Write{Op: analysis.Insert | analysis.Update | analysis.Delete | analysis.Truncate}, scope{})
		}
	}
	return r.finish(), found
}

// find returns the objects that a name may stand for, in the order of the path.
func find[T named](x *index[T], name analysis.Name, sc scope) (found []T) {
	if name.OID != 0 {
		if item, ok := x.byOID[name.OID]; ok {
			found = append(found, item)
		}
		return found
	}
	path := sc.path
	if name.Schema != "" {
		path = []string{name.Schema}
	} else if path == nil {
		return x.byName[name.Name]
	}
	for _, schema := range path {
		for _, item := range x.byName[name.Name] {
			if item.identity().Schema == schema {
				found = append(found, item)
			}
		}
	}
	return found
}

// lookup returns the permanent relations that a name may stand for, and the kind of the
// temporary one, if it may stand for that.
func (r *resolver) lookup(name analysis.Name, sc scope) (found []*relation, temp probe.TempKind) {
	found = find(&r.relations, name, sc)
	if name.OID == 0 && (name.Schema == "" || name.Schema == "pg_temp") {
		temp = r.temps[name.Name]
	}
	shadows := len(found) > 1 || len(found) == 1 && temp != 0
	switch {
	case len(found) == 0 && temp == 0:
		if !r.presuming && (name.Schema != "" || !slices.Contains(sc.transitions, name.Name)) {
			r.missing("relation", name, sc)
		}
	case !sc.exact || len(found) == 0:
	case temp != 0 && slices.Index(sc.path, "pg_temp") < slices.Index(sc.path, found[0].name.Schema):
		found = nil
	default:
		found, temp = found[:1], 0
	}
	if name.OID == 0 {
		r.binding(sc).addRelations(found, shadows)
	}
	r.mentioned = append(r.mentioned, found...)
	return found, temp
}

func (r *resolver) refuse(reason string, sc scope) {
	if r.effects.Uncacheable == "" {
		r.effects.Uncacheable = sc.explain(reason)
	}
}

// anywhere is for code that runs later, or as an owner, for whom "$user" and the right to use
// a schema differ.
func (sc scope) anywhere() scope {
	sc.path, sc.exact = nil, false
	return sc
}

func (sc scope) explain(reason string) string {
	if sc.in == "" {
		return reason
	}
	return fmt.Sprintf("%s (in %s)", reason, sc.in)
}

// obscure notes that the statement may do anything.
func (r *resolver) obscure(reason string, sc scope) {
	if !sc.declared && (r.effects.Everything == "" || r.effects.Missing) {
		r.effects.Everything, r.effects.Missing = sc.explain(reason), false
	}
}

func (r *resolver) missing(kind string, name analysis.Name, sc scope) {
	if !sc.declared && r.effects.Everything == "" {
		r.effects.Everything, r.effects.Missing = sc.explain(fmt.Sprintf("%s %s is not in the catalog", kind, name)), true
	}
}

func (r *resolver) facts(f *analysis.Facts, sc scope) {
	sc.facts = f
	if f.ReadsRole {
		r.varies("the role", sc)
	}
	if f.Uncacheable != "" {
		r.refuse(f.Uncacheable, sc)
	}
	if f.Opaque != "" {
		r.obscure(f.Opaque, sc)
	}
	r.session(f, sc)
	for _, read := range f.Reads {
		r.readName(read, sc)
	}
	for _, write := range f.Writes {
		r.writeName(write, sc)
	}
	for _, alias := range f.Aliases {
		r.aliases[alias.Name] = append(r.aliases[alias.Name], alias.Source)
	}
	r.effects.KeepsLiterals = r.effects.KeepsLiterals || f.Dated
	for _, copied := range f.CopiedTypes {
		r.copyType(copied, sc)
	}
	r.expressions(f, sc)
	r.binding(sc).addColumns(f)
}

// varies notes that the statement reads something that can change. An IMMUTABLE function promises
// not to, so the server may call it once and keep the value in a plan for as long as the connection lasts.
func (r *resolver) varies(what string, sc scope) {
	if sc.immutable != "" {
		r.refuse(fmt.Sprintf("%s is declared IMMUTABLE but reads %s: declare it STABLE", sc.immutable, what), scope{})
	}
}

// session notes what the facts do to settings and temporary relations.
func (r *resolver) session(f *analysis.Facts, sc scope) {
	for _, set := range f.Sets {
		r.set(set, sc)
	}
	change := &r.effects.Change
	change.TempsChange, change.Locks = change.TempsChange || f.TempsChange, change.Locks || f.Unlocks
	if r.eventTriggers && (f.Defines || len(f.Temps) > 0 || len(f.Alters) > 0) {
		r.obscure("it may fire an event trigger", sc)
	}
	for _, temp := range f.Temps {
		if change.Temps == nil {
			change.Temps = map[string]probe.TempKind{}
		}
		if r.temps == nil {
			r.temps = map[string]probe.TempKind{}
		}
		kind := max(r.tempKind(temp, sc), r.temps[temp.Name])
		change.Temps[temp.Name], r.temps[temp.Name] = kind, kind
	}
	for _, name := range f.Alters {
		if found, temp := r.lookup(name, sc); len(found) > 0 || temp == 0 {
			r.obscure(analysis.ReasonDDL, sc)
		}
	}
}

func (r *resolver) set(set analysis.Set, sc scope) {
	r.effects.Change.Sets = append(r.effects.Change.Sets, set)
	r.effects.ChangesLiteralSettings = r.effects.ChangesLiteralSettings || set.Name == "" || slices.Contains(probe.LiteralSettings, set.Name)
	switch {
	case set.Name == "", probe.ResolvesNames(set.Name):
		r.pathMoved = true
	case set.Name == analysis.Undo:
		r.pathMoved = r.pathMoved || !sc.exact
	}
}

// tempKind judges a temporary relation by what its defaults and constraints would do.
func (r *resolver) tempKind(temp analysis.Temp, sc scope) probe.TempKind {
	if temp.Linked {
		return probe.Active
	}
	trial := r.newResolver(r.temps, r.declarations)
	trial.called = maps.Clone(r.called)
	if temp.Defaults != nil {
		trial.facts(temp.Defaults, sc)
	}
	for _, name := range temp.Like {
		found, like := trial.lookup(name, sc)
		if like > probe.Plain {
			return probe.Linked
		}
		for _, rel := range found {
			trial.newRows(rel, sc)
		}
	}
	if len(trial.written) > 0 || trial.effects.Everything != "" || !trial.effects.Change.None() {
		return probe.Linked
	}
	return probe.Plain
}

func (r *resolver) finish() *Effects {
	e := r.effects
	r.finishReads(&e)
	r.finishWrites(&e)
	r.finishBindings(&e)
	slices.Sort(e.Settings)
	e.Settings = slices.Compact(e.Settings)
	switch {
	case e.Everything != "":
		e.Uncacheable, e.Invalidates = e.Everything, version.Everything()
		e.Change.Sets, e.Change.TempsChange, e.Change.Certain = append(e.Change.Sets, analysis.Set{}), true, false
		e.Change.Locks, e.Change.TransactionLocks = true, true
	case len(e.Writes) > 0:
		e.Uncacheable = "it writes " + r.firstWritten.String()
	case !e.Change.None():
		e.Uncacheable = cmp.Or(e.Uncacheable, "it changes the session")
	}
	return &e
}

func sortTables(tables []Table) {
	slices.SortFunc(tables, func(a, b Table) int {
		return cmp.Or(cmp.Compare(a.Name.Schema, b.Name.Schema), cmp.Compare(a.Name.Name, b.Name.Name))
	})
}
