package catalog

import (
	"encoding/hex"
	"slices"
	"strings"

	"github.com/querycache/querycache/internal/analysis"
	"github.com/querycache/querycache/internal/probe"
	"github.com/querycache/querycache/internal/rowkey"
)

// This file has each query of the catalog beside the method that reads its rows. The queries must work on
// every supported version, and take no lock on the user's tables. In them, 16384 is firstUserOID.
//
// A change to anything that is read here must also change the fingerprint, or it is never seen.

// A loader fills a Snapshot that nobody else has yet.
type loader struct {
	snapshot *Snapshot
	// schemas holds the names of the schemas that are not temporary, by OID.
	schemas map[uint32]string
}

// A loadStep is one query of the catalog, and what adds each of its rows to the snapshot.
type loadStep struct {
	query string
	add   func(*loader, *row)
}

// loadSteps returns the steps of a load. Each may refer to the objects of those before it.
func loadSteps(may access) []loadStep {
	roles := ownRoleQuery
	if may.roles {
		roles = rolesQuery
	}
	return []loadStep{
		{schemasQuery, (*loader).addSchema},
		{relationsQuery, (*loader).addRelation},
		{columnsQuery, ofRelation((*loader).addColumn)},
		{indexesQuery, ofRelation((*loader).addIndex)},
		{parentsQuery, ofRelation((*loader).addParent)},
		{partitionKeysQuery, ofRelation((*loader).addPartitionKey)},
		{rulesQuery, ofRelation((*loader).addRule)},
		{policiesQuery, ofRelation((*loader).addPolicy)},
		{rowExpressionsQuery, ofRelation((*loader).addRowExpression)},
		{triggersQuery, ofRelation((*loader).addTrigger)},
		{foreignKeysQuery, ofRelation((*loader).addForeignKey)},
		{typesQuery, (*loader).addType},
		{domainChecksQuery, (*loader).addDomainCheck},
		{castsQuery, (*loader).addCast},
		{operatorsQuery, (*loader).addOperator},
		{comparisonsQuery, (*loader).addComparison},
		{functionsQuery, (*loader).addFunction},
		{eventTriggersQuery, (*loader).addEventTrigger},
		{roles, (*loader).addRole},
	}
}

// ofRelation adapts a step whose rows begin with a relation's OID. It skips those of temporary relations.
func ofRelation(add func(*loader, *relation, *row)) func(*loader, *row) {
	return func(l *loader, r *row) {
		oid := r.oid()
		if rel, ok := l.snapshot.relations.byOID[oid]; ok {
			add(l, rel, r)
		}
	}
}

// readObject reads an OID, a name and a schema. It reports false for a temporary object.
func (l *loader) readObject(r *row) (o object, lasting bool) {
	o.name = analysis.Name{OID: r.oid(), Name: r.text(), Schema: l.schemas[r.oid()]}
	return o, o.name.Schema != ""
}

const schemasQuery = `SELECT oid, nspname FROM pg_namespace WHERE ` + lastingSchema

func (l *loader) addSchema(r *row) {
	oid := r.oid()
	l.schemas[oid] = r.text()
}

const relationsQuery = `SELECT oid, relname, relnamespace, relkind, reltype, relowner FROM pg_class WHERE relkind NOT IN ('i', 'I')`

func (l *loader) addRelation(r *row) {
	o, lasting := l.readObject(r)
	if lasting {
		l.snapshot.relations.add(&relation{object: o, kind: r.char(), rowType: r.oid(), owner: r.oid()})
	}
}

const columnsQuery = `SELECT attrelid, attname, attnum, atttypid, atttypmod, attnotnull, atthasdef,
		attcollation IN (SELECT oid FROM pg_collation WHERE NOT collisdeterministic), attgenerated <> ''
	FROM pg_attribute WHERE attrelid >= 16384 AND attnum > 0 AND NOT attisdropped ORDER BY attrelid, attnum`

func (*loader) addColumn(rel *relation, r *row) {
	c := column{
		name: r.text(), number: r.number(), typ: r.oid(), modifier: r.text(),
		notNull: r.flag(), hasDefault: r.flag(), looseEquality: r.flag(),
	}
	generated := r.flag()
	if generated {
		c.inputs = &columnSet{all: true} // addRowExpression says more.
	}
	rel.columns = append(rel.columns, c)
}

// indexesQuery gives each index's columns, without those of INCLUDE. It counts as unique only if it is
// valid, covers every row and cannot be deferred. The last column says whether a unique one may hold
// different values equal, so that ON CONFLICT finds a row by another value than its own.
const indexesQuery = `SELECT indrelid, (indkey::int2[])[0:indnkeyatts - 1],
		indisunique AND indimmediate AND indisvalid AND indpred IS NULL AND indexprs IS NULL,
		indisunique AND (16384 <= ANY (indclass) OR indcollation::oid[] && ARRAY(SELECT oid FROM pg_collation WHERE NOT collisdeterministic))
	FROM pg_index WHERE indrelid >= 16384`

func (*loader) addIndex(rel *relation, r *row) {
	positions := rel.positions(rel.columnNames(r.oids()))
	unique := r.flag()
	loose := r.flag()
	for _, position := range positions {
		c := &rel.columns[position]
		c.key = true
		c.looseEquality = c.looseEquality || loose
	}
	if unique && len(positions) > 0 {
		rel.unique = append(rel.unique, positions)
	}
}

const parentsQuery = `SELECT inhrelid, inhparent FROM pg_inherits`

func (l *loader) addParent(child *relation, r *row) {
	oid := r.oid()
	if parent, ok := l.snapshot.relations.byOID[oid]; ok {
		child.parents = append(child.parents, parent)
		parent.children = append(parent.children, child)
	}
}

// partitionKeysQuery needs no part in the fingerprint, since a table keeps its partition key for good.
const partitionKeysQuery = `SELECT partrelid, partattrs, partexprs FROM pg_partitioned_table`

func (*loader) addPartitionKey(rel *relation, r *row) {
	rel.partitionKey = columnSet{names: rel.columnNames(r.oids())}
	rel.partitionKey.add(rel.columnsOf(analysis.AnalyzeStored(r.text())))
}

const rulesQuery = `SELECT ev_class, ev_type, ev_action, ev_qual FROM pg_rewrite WHERE ev_class >= 16384`

// ruleOnSelect is the pg_rewrite.ev_type of the rule that defines a view. ruleEvents has the others.
const ruleOnSelect = '1'

var ruleEvents = map[byte]analysis.Op{'2': analysis.Update, '3': analysis.Insert, '4': analysis.Delete}

func (l *loader) addRule(rel *relation, r *row) {
	event := r.char()
	if event == ruleOnSelect {
		l.defineView(rel, analysis.AnalyzeStored(r.text()))
		return
	}
	action := rule{on: ruleEvents[event], facts: r.facts()}
	condition := rule{on: ruleEvents[event], facts: r.facts()}
	rel.rules = append(rel.rules, action, condition)
}

func (l *loader) defineView(view *relation, query *analysis.Stored) {
	view.query = query
	if view.kind != kindView { // a materialized view's name does not cover the tables that it is made from
		return
	}
	for _, read := range query.Reads {
		under, ok := l.snapshot.relations.byOID[read.Name.OID]
		if ok && under != view {
			under.viewers = append(under.viewers, view)
		}
	}
}

const policiesQuery = `SELECT polrelid, concat(polqual, ' ', polwithcheck) FROM pg_policy JOIN pg_class c ON c.oid = polrelid WHERE relrowsecurity`

func (*loader) addPolicy(rel *relation, r *row) {
	condition := analysis.AnalyzeStored(r.text())
	rel.policies = append(rel.policies, &condition.Facts)
	rel.policyColumns.add(rel.columnsOf(condition))
}

// rowExpressionsQuery finds what is computed for each new row. pg_attrdef holds generated columns too.
const rowExpressionsQuery = `SELECT adrelid, adbin::text, adnum FROM pg_attrdef
	UNION ALL SELECT conrelid, conbin::text, 0 FROM pg_constraint WHERE conrelid <> 0 AND contype = 'c'
	UNION ALL SELECT indrelid, concat(indexprs, ' ', indpred), 0 FROM pg_index WHERE indexprs IS NOT NULL OR indpred IS NOT NULL`

func (*loader) addRowExpression(rel *relation, r *row) {
	expression := analysis.AnalyzeStored(r.text())
	rel.onWrite = append(rel.onWrite, &expression.Facts)

	position, ofColumn := rel.position(r.number())
	if !ofColumn || rel.columns[position].inputs == nil {
		return
	}
	// A function of the user's may have been replaced, and then any update can give a new value.
	isUsers := func(call analysis.Call) bool { return !isBuiltin(call.Name.OID) }
	inputs := rel.columnsOf(expression)
	inputs.all = inputs.all || slices.ContainsFunc(expression.Calls, isUsers)
	rel.columns[position].inputs = &inputs
}

// triggersQuery leaves out the server's own triggers for constraints. foreignKeysQuery covers what those do.
const triggersQuery = `SELECT tgrelid, tgtype, tgfoid, tgdeferrable, encode(tgargs, 'hex'), tgqual, tgoldtable, tgnewtable FROM pg_trigger
	WHERE tgenabled <> 'D' AND NOT (tgisinternal AND tgfoid < 16384 AND tgconstraint <> 0)`

// The bits of pg_trigger.tgtype. triggerEvents has those for the kinds of write.
const (
	triggerPerRow  = 1
	triggerBefore  = 2
	triggerInstead = 64
)

var triggerEvents = map[int]analysis.Op{4: analysis.Insert, 8: analysis.Delete, 16: analysis.Update, 32: analysis.Truncate}

func (*loader) addTrigger(rel *relation, r *row) {
	bits := r.number()
	t := trigger{
		beforeRow:   bits&triggerPerRow != 0 && bits&triggerBefore != 0,
		afterRow:    bits&triggerPerRow != 0 && bits&(triggerBefore|triggerInstead) == 0,
		instead:     bits&triggerInstead != 0,
		function:    r.oid(),
		deferrable:  r.flag(),
		firstArg:    firstTriggerArg(r.text()),
		when:        r.facts(),
		transitions: []string{r.text(), r.text()},
	}
	for bit, op := range triggerEvents {
		if bits&bit != 0 {
			t.on |= op
		}
	}
	rel.triggers = append(rel.triggers, t)
}

// firstTriggerArg reads tgargs in hexadecimal. Each argument there ends with a NUL.
func firstTriggerArg(hexArgs string) string {
	args, _ := hex.DecodeString(hexArgs)
	first, _, _ := strings.Cut(string(args), "\x00")
	return first
}

const foreignKeysQuery = `SELECT confrelid, conrelid, conkey, confkey, confupdtype, confdeltype, convalidated AND NOT condeferrable,
		oid IN (SELECT tgconstraint FROM pg_trigger WHERE tgenabled IN ('D', 'R'))
	FROM pg_constraint WHERE contype = 'f'`

func (l *loader) addForeignKey(to *relation, r *row) {
	from, ok := l.snapshot.relations.byOID[r.oid()]
	if !ok {
		return
	}
	key := foreignKey{
		from:       from,
		columns:    from.columnNames(r.oids()),
		to:         to,
		referenced: to.columnNames(r.oids()),
		onUpdate:   r.char(),
		onDelete:   r.char(),
		checked:    r.flag(),
	}
	disabled := r.flag()
	if disabled {
		from.skipsKeyChecks, to.skipsKeyChecks = true, true
	}
	for _, name := range key.columns {
		from.column(name).key = true
	}
	to.referrers = append(to.referrers, key)
	from.references = append(from.references, key)
}

// typesQuery reads rngmultitypid through to_jsonb, since older servers lack that column.
const typesQuery = `SELECT t.oid, typname, typnamespace, typcategory, concat_ws(' ', typbasetype, typelem,
		(SELECT string_agg(rngsubtype::text, ' ') FROM pg_range g WHERE typcategory = 'R' AND t.oid::text IN (rngtypid::text, to_jsonb(g) ->> 'rngmultitypid'))),
		typrelid, typdefaultbin FROM pg_type t`

func (l *loader) addType(r *row) {
	o, lasting := l.readObject(r)
	if !lasting {
		return
	}
	t := &dataType{object: o, category: r.char(), bases: r.oids(), relation: r.oid()}
	defaultValue := r.text()
	if defaultValue != "" {
		t.checks = append(t.checks, &analysis.AnalyzeStored(defaultValue).Facts)
	}
	l.snapshot.types.add(t)

	// A pin takes the int8 in $1::int8 for the built-in type, which this one could shadow.
	isRowType := t.relation != 0
	if !t.builtin() && !isRowType && l.hasKeyTypeName(t.name.OID) {
		l.snapshot.hasOwnEquality = true
	}
}

func (l *loader) hasKeyTypeName(oid uint32) bool {
	t, ok := l.snapshot.types.byOID[oid]
	return ok && rowkey.ClassOf(t.name.Name) != rowkey.None
}

const domainChecksQuery = `SELECT contypid, conbin FROM pg_constraint WHERE contypid <> 0`

func (l *loader) addDomainCheck(r *row) {
	oid := r.oid()
	if t, ok := l.snapshot.types.byOID[oid]; ok {
		t.checks = append(t.checks, r.facts())
	}
}

const castsQuery = `SELECT castsource, casttarget, castfunc, castcontext FROM pg_cast WHERE oid >= 16384 AND castfunc <> 0`

func (l *loader) addCast(r *row) {
	const explicitOnly = 'e' // of pg_cast.castcontext
	source := r.oid()
	c := cast{target: r.oid(), function: r.oid()}
	context := r.char()
	c.automatic = context != explicitOnly || c.target == oidJSON // to_json applies any cast to json

	if c.automatic && isBuiltin(source) && isBuiltin(c.target) {
		l.snapshot.implicitCalls = append(l.snapshot.implicitCalls, c.function)
	}
	for _, end := range []uint32{source, c.target} {
		if t, ok := l.snapshot.types.byOID[end]; ok {
			t.casts = append(t.casts, c)
		}
	}
}

const operatorsQuery = `SELECT oid, oprname, oprnamespace, oprcode::oid, oprleft, oprright FROM pg_operator WHERE oid >= 16384`

func (l *loader) addOperator(r *row) {
	o, lasting := l.readObject(r)
	if !lasting {
		return
	}
	op := &operator{object: o, function: r.oid(), left: r.oid(), right: r.oid()}
	l.snapshot.operators.add(op)

	if op.name.Name != "=" {
		return
	}
	for _, operand := range []uint32{op.left, op.right} {
		if t, ok := l.snapshot.types.byOID[operand]; ok {
			t.hasOwnEquality = true
		}
	}
	onKeyType := l.hasKeyTypeName(op.left) || l.hasKeyTypeName(op.right)
	onBuiltinTypes := isBuiltin(op.left) && isBuiltin(op.right) // to which a key may be cast
	if onKeyType || onBuiltinTypes {
		l.snapshot.hasOwnEquality = true
	}
}

// comparisonsQuery finds the functions, other than those in C, of the user's default operator classes.
// ORDER BY, GROUP BY and DISTINCT call them without naming them.
const comparisonsQuery = `SELECT opcintype, p.oid FROM pg_opclass c, LATERAL (
		SELECT amproc::oid FROM pg_amproc WHERE amprocfamily = opcfamily
		UNION SELECT oprcode::oid FROM pg_amop JOIN pg_operator o ON o.oid = amopopr WHERE amopfamily = opcfamily) used (function)
	JOIN pg_proc p ON p.oid = function JOIN pg_language l ON l.oid = prolang
	WHERE c.oid >= 16384 AND opcdefault AND p.oid >= 16384 AND lanname NOT IN ('c', 'internal')
		AND opcmethod IN (SELECT oid FROM pg_am WHERE amname IN ('btree', 'hash'))`

func (l *loader) addComparison(r *row) {
	t, ok := l.snapshot.types.byOID[r.oid()]
	if !ok {
		return
	}
	function := r.oid()
	if t.builtin() {
		l.snapshot.implicitCalls = append(l.snapshot.implicitCalls, function)
	} else {
		t.comparisons = append(t.comparisons, function)
	}
}

// functionsQuery reads prosqlbody through to_jsonb, since older servers lack that column.
var functionsQuery = `SELECT p.oid, proname, pronamespace, prokind = 'a', proretset, provolatile, lanname, extname, prosecdef, proowner,
		proargtypes, proallargtypes, pronargdefaults, provariadic <> 0, prorettype,
		(SELECT substr(c, 13) FROM unnest(proconfig) c WHERE c LIKE 'search_path=%'),
		EXISTS (SELECT FROM unnest(proconfig) c WHERE c ~ '^[^=]*[.]'),
		EXISTS (SELECT FROM unnest(proconfig) c WHERE c ~ '^(role|session_authorization)='),
		EXISTS (SELECT FROM unnest(proconfig) c WHERE lower(split_part(c, '=', 1)) IN ('` + strings.Join(probe.LiteralSettings, "', '") + `')),
		proargdefaults,
		concat_ws(' ', aggtransfn::oid, aggfinalfn::oid, aggcombinefn::oid, aggmtransfn::oid, aggminvtransfn::oid, aggmfinalfn::oid),
		CASE WHEN p.oid >= 16384 THEN prosrc END,
		CASE WHEN p.oid >= 16384 THEN to_jsonb(p) ->> 'prosqlbody' END,
		CASE WHEN p.oid >= 16384 THEN to_json(proargnames) END
	FROM pg_proc p JOIN pg_language l ON l.oid = prolang
	LEFT JOIN pg_aggregate ON aggfnoid = p.oid
	LEFT JOIN (pg_depend d JOIN pg_extension e ON e.oid = refobjid AND deptype = 'e' AND classid = 'pg_proc'::regclass) ON objid = p.oid`

func (l *loader) addFunction(r *row) {
	o, lasting := l.readObject(r)
	if !lasting {
		return
	}
	f := &function{
		object:             o,
		aggregate:          r.flag(),
		returnsSet:         r.flag(),
		volatility:         r.char(),
		language:           r.text(),
		extension:          r.text(),
		definer:            r.flag(),
		owner:              r.oid(),
		args:               r.oids(),
		allArgs:            r.oids(),
		optional:           r.number(),
		variadic:           r.flag(),
		result:             r.oid(),
		searchPath:         r.text(),
		setsCustomSetting:  r.flag(),
		setsRole:           r.flag(),
		setsLiteralSetting: r.flag(),
	}
	if !f.builtin() {
		f.defaults = r.facts()
		f.support = r.oids()
		source := r.text()
		stored := r.text()
		argNames := r.texts()
		f.setBody(source, stored, argNames)
		l.snapshot.hasOwnClock = l.snapshot.hasOwnClock || slices.Contains(analysis.ClockFunctions, f.name.Name)
	}
	l.snapshot.functions.add(f)
}

const eventTriggersQuery = `SELECT 1 FROM pg_event_trigger WHERE evtenabled <> 'D'`

func (l *loader) addEventTrigger(*row) { l.snapshot.hasEventTriggers = true }

// Both of these give a role, a group that it belongs to or zero, and a text that changes with its rights.
// ownRoleQuery stands in where the catalogs of roles are hidden.
const (
	rolesQuery = `SELECT oid, 0, (oid, rolsuper, rolinherit, rolbypassrls)::text FROM pg_roles WHERE rolsuper OR rolbypassrls OR NOT rolinherit
		UNION ALL SELECT member, roleid, m::text FROM pg_auth_members m`
	ownRoleQuery = `WITH lasting AS (SELECT oid FROM pg_class WHERE relpersistence <> 't')
		SELECT to_regrole(quote_ident(current_user))::oid, 0, ` + policyRights
)

func (l *loader) addRole(r *row) {
	oid := r.oid()
	groups := r.oids()
	fact := r.text()
	l.snapshot.roles.add(oid, groups, fact)
}
