package catalog

import (
	"context"
	"database/sql/driver"
	"encoding/hex"
	"encoding/json"
	"fmt"
	"slices"
	"strings"
	"sync/atomic"

	"github.com/querycache/querycache/internal/analysis"
	"github.com/querycache/querycache/internal/backend"
	"github.com/querycache/querycache/internal/probe"
	"github.com/querycache/querycache/internal/rowkey"
)

// inTransaction runs lookups against one view of the catalog, with settings that end with it.
func inTransaction(ctx context.Context, conn driver.Conn, lookups func() error) error {
	for _, sql := range []string{
		"BEGIN ISOLATION LEVEL REPEATABLE READ READ ONLY",
		`SELECT pg_catalog.set_config('search_path', 'pg_catalog', true), pg_catalog.set_config('jit', 'off', true),
			pg_catalog.set_config('statement_timeout', '0', true), pg_catalog.set_config('quote_all_identifiers', 'off', true),
			pg_catalog.set_config('client_encoding', ` + probe.NameEncoding + `, true)`,
	} {
		if _, err := backend.Query(ctx, conn, sql); err != nil {
			return err
		}
	}
	if err := lookups(); err != nil {
		return err
	}
	_, err := backend.Query(ctx, conn, "COMMIT")
	return err
}

// A row is one row of a catalog query, read from left to right.
type row []string

func (r *row) text() (s string) {
	if len(*r) > 0 {
		s, *r = (*r)[0], (*r)[1:]
	}
	return s
}

func (r *row) flag() bool  { return r.text() == "t" }
func (r *row) char() byte  { return (r.text() + " ")[0] }
func (r *row) oid() uint32 { return probe.ParseOID(r.text()) }
func (r *row) int() int    { return int(r.oid()) }

// oids reads an array or a vector of numbers, without its zeros.
func (r *row) oids() (oids []uint32) {
	for field := range strings.FieldsFuncSeq(r.text(), func(c rune) bool { return c < '0' || c > '9' }) {
		if oid := probe.ParseOID(field); oid != 0 {
			oids = append(oids, oid)
		}
	}
	return oids
}

// texts reads a JSON array.
func (r *row) texts() (texts []string) {
	if s := r.text(); s != "" && json.Unmarshal([]byte(s), &texts) != nil {
		return nil
	}
	return texts
}

func (r *row) facts() *analysis.Facts { return &analysis.AnalyzeStored(r.text()).Facts }

type loader struct {
	*Snapshot
	schemas map[uint32]string
}

// object reads an OID, a name and a schema. It reports false for a temporary object.
func (l *loader) object(r *row) (object, bool) {
	name := analysis.Name{OID: r.oid(), Name: r.text(), Schema: l.schemas[r.oid()]}
	return object{name}, name.Schema != ""
}

// ofRelation adapts a step whose rows begin with a relation's OID.
func ofRelation(step func(*loader, *relation, *row)) func(*loader, *row) {
	return func(l *loader, r *row) {
		if rel := l.relations.byOID[r.oid()]; rel != nil {
			step(l, rel, r)
		}
	}
}

// A step is one query of the catalog, and what reads each of its rows.
type step struct {
	sql  string
	read func(*loader, *row)
}

var (
	rolesStep = step{`SELECT oid, 0, (oid, rolsuper, rolinherit, rolbypassrls)::text FROM pg_roles WHERE rolsuper OR rolbypassrls OR NOT rolinherit
		UNION ALL SELECT member, roleid, m::text FROM pg_auth_members m`, (*loader).role}
	ownRoleStep = step{`WITH lasting AS (SELECT oid FROM pg_class WHERE relpersistence <> 't')
		SELECT to_regrole(quote_ident(current_user))::oid, 0, ` + policyRights, (*loader).role}
)

var steps = []step{
	{`SELECT oid, nspname FROM pg_namespace WHERE ` + lastingSchema, func(l *loader, r *row) {
		oid := r.oid()
		l.schemas[oid] = r.text()
	}},
	{`SELECT oid, relname, relnamespace, relkind, reltype, relowner FROM pg_class WHERE relkind NOT IN ('i', 'I')`, (*loader).relation},
	{`SELECT attrelid, attname, attnum, atttypid, atttypmod, attgenerated <> '' FROM pg_attribute
		WHERE attrelid >= 16384 AND attnum > 0 AND NOT attisdropped ORDER BY attrelid, attnum`,
		ofRelation(func(_ *loader, rel *relation, r *row) {
			rel.columns = append(rel.columns, column{name: r.text(), number: r.int(), typ: r.oid(), modifier: r.text(), generated: r.flag()})
		})},
	{`SELECT indrelid, attnum, typname, bool_or(indisunique AND indimmediate AND indisvalid AND indnkeyatts = 1 AND indkey[0] = attnum AND indpred IS NULL) AS is_unique
		FROM pg_index JOIN pg_attribute ON attrelid = indrelid AND attnum = ANY (indkey) JOIN pg_type t ON t.oid = atttypid
		WHERE indrelid >= 16384 AND atttypid < 16384 AND attcollation NOT IN (SELECT oid FROM pg_collation WHERE NOT collisdeterministic)
		GROUP BY 1, 2, 3 ORDER BY is_unique DESC, bool_or(indisprimary) DESC, attnum DESC`, ofRelation((*loader).key)},
	{`SELECT inhrelid, inhparent FROM pg_inherits`, ofRelation(func(l *loader, child *relation, r *row) {
		if parent := l.relations.byOID[r.oid()]; parent != nil {
			child.parents, parent.children = append(child.parents, parent), append(parent.children, child)
		}
	})},
	{`SELECT ev_class, ev_type, ev_action, ev_qual FROM pg_rewrite WHERE ev_class >= 16384`, ofRelation((*loader).rule)},
	{`SELECT polrelid, concat(polqual, ' ', polwithcheck) FROM pg_policy JOIN pg_class c ON c.oid = polrelid WHERE relrowsecurity`,
		ofRelation(func(_ *loader, rel *relation, r *row) { rel.policies = append(rel.policies, r.facts()) })},
	{`SELECT adrelid, adbin::text FROM pg_attrdef UNION ALL SELECT conrelid, conbin::text FROM pg_constraint WHERE conrelid <> 0 AND contype = 'c'
		UNION ALL SELECT indrelid, concat(indexprs, ' ', indpred) FROM pg_index WHERE indexprs IS NOT NULL OR indpred IS NOT NULL`,
		ofRelation(func(_ *loader, rel *relation, r *row) { rel.onWrite = append(rel.onWrite, r.facts()) })},
	{`SELECT tgrelid, tgtype, tgfoid, tgdeferrable, encode(tgargs, 'hex'), tgqual, tgoldtable, tgnewtable FROM pg_trigger
		WHERE tgenabled <> 'D' AND NOT (tgisinternal AND tgfoid < 16384 AND tgconstraint <> 0)`, ofRelation((*loader).trigger)},
	{`SELECT confrelid, conrelid, conkey, confkey, confupdtype, confdeltype FROM pg_constraint WHERE contype = 'f'`, ofRelation((*loader).foreignKey)},
	{`SELECT t.oid, typname, typnamespace, typcategory, concat_ws(' ', typbasetype, typelem,
			(SELECT string_agg(rngsubtype::text, ' ') FROM pg_range g WHERE typcategory = 'R' AND t.oid::text IN (rngtypid::text, to_jsonb(g) ->> 'rngmultitypid'))),
			typrelid, typdefaultbin FROM pg_type t`, (*loader).dataType},
	{`SELECT contypid, conbin FROM pg_constraint WHERE contypid <> 0`, func(l *loader, r *row) {
		if t := l.types.byOID[r.oid()]; t != nil {
			t.checks = append(t.checks, r.facts())
		}
	}},
	{`SELECT castsource, casttarget, castfunc, castcontext FROM pg_cast WHERE oid >= 16384 AND castfunc <> 0`, (*loader).cast},
	{`SELECT oid, oprname, oprnamespace, oprcode::oid, oprleft, oprright FROM pg_operator WHERE oid >= 16384`, func(l *loader, r *row) {
		if o, ok := l.object(r); ok {
			op := &operator{object: o, function: r.oid(), operands: [2]uint32{r.oid(), r.oid()}}
			l.operators.add(op)
			onKeyType := l.isKeyType(op.operands[0]) || l.isKeyType(op.operands[1])
			l.ownEquality = l.ownEquality || o.name.Name == "=" && (onKeyType || max(op.operands[0], op.operands[1]) < firstUserOID)
		}
	}},
	{`SELECT opcintype, p.oid FROM pg_opclass c, LATERAL (
			SELECT amproc::oid FROM pg_amproc WHERE amprocfamily = opcfamily
			UNION SELECT oprcode::oid FROM pg_amop JOIN pg_operator o ON o.oid = amopopr WHERE amopfamily = opcfamily) used (function)
		JOIN pg_proc p ON p.oid = function JOIN pg_language l ON l.oid = prolang
		WHERE c.oid >= 16384 AND opcdefault AND p.oid >= 16384 AND lanname NOT IN ('c', 'internal')
			AND opcmethod IN (SELECT oid FROM pg_am WHERE amname IN ('btree', 'hash'))`, (*loader).comparison},
	{`SELECT p.oid, proname, pronamespace, prokind = 'a', proretset, provolatile, lanname, extname, prosecdef, proowner,
			proargtypes, proallargtypes, pronargdefaults, provariadic <> 0, prorettype,
			(SELECT substr(c, 13) FROM unnest(proconfig) c WHERE c LIKE 'search_path=%'),
			EXISTS (SELECT FROM unnest(proconfig) c WHERE c ~ '^[^=]*[.]'),
			EXISTS (SELECT FROM unnest(proconfig) c WHERE c ~ '^(role|session_authorization)='),
			EXISTS (SELECT FROM unnest(proconfig) c WHERE lower(split_part(c, '=', 1)) IN ('` + strings.Join(probe.LiteralSettings, "', '") + `')), proargdefaults,
			concat_ws(' ', aggtransfn::oid, aggfinalfn::oid, aggcombinefn::oid, aggmtransfn::oid, aggminvtransfn::oid, aggmfinalfn::oid),
			CASE WHEN p.oid >= 16384 THEN prosrc END, CASE WHEN p.oid >= 16384 THEN to_jsonb(p) ->> 'prosqlbody' END,
			CASE WHEN p.oid >= 16384 THEN to_json(proargnames) END
		FROM pg_proc p JOIN pg_language l ON l.oid = prolang
		LEFT JOIN pg_aggregate ON aggfnoid = p.oid
		LEFT JOIN (pg_depend d JOIN pg_extension e ON e.oid = refobjid AND deptype = 'e' AND classid = 'pg_proc'::regclass) ON objid = p.oid`,
		(*loader).function},
	{`SELECT 1 FROM pg_event_trigger WHERE evtenabled <> 'D'`, func(l *loader, _ *row) { l.eventTriggers = true }},
}

var lastSnapshot atomic.Uint64

// load reads the catalog over a connection whose session is as given.
func load(ctx context.Context, conn driver.Conn, state *probe.State, head header) (*Snapshot, error) {
	snapshot := &Snapshot{ID: lastSnapshot.Add(1), Session: state, Recovered: head.recovered, access: head.access, roles: map[uint32]*role{}}
	l, roles := loader{snapshot, map[uint32]string{}}, ownRoleStep
	if head.access.roles {
		roles = rolesStep
	}
	err := inTransaction(ctx, conn, func() (err error) {
		if l.Fingerprint, l.Defaults, err = fingerprint(ctx, conn, head.access, state.DatabaseOID); err != nil {
			return err
		}
		for _, step := range append(slices.Clip(steps), roles) {
			rows, err := backend.Query(ctx, conn, step.sql)
			if err != nil {
				return fmt.Errorf("reading the catalog: %w", err)
			}
			for _, r := range rows {
				step.read(&l, (*row)(&r))
			}
		}
		return nil
	})
	return l.Snapshot, err
}

func (l *loader) relation(r *row) {
	if o, ok := l.object(r); ok {
		l.relations.add(&relation{object: o, kind: r.char(), rowType: r.oid(), owner: r.oid(), system: o.name.OID < firstUserOID})
	}
}

func (l *loader) key(rel *relation, r *row) {
	k := key{number: r.int(), class: rowkey.ClassOf(r.text()), unique: r.flag()}
	k.position = slices.IndexFunc(rel.columns, func(c column) bool { return c.number == k.number })
	if k.class != rowkey.None && k.position >= 0 {
		k.name = rel.columns[k.position].name
		rel.keys = append(rel.keys, k)
	}
}

func (l *loader) rule(rel *relation, r *row) {
	event := r.char()
	if event != '1' {
		op := map[byte]analysis.Op{'2': analysis.Update, '3': analysis.Insert, '4': analysis.Delete}[event]
		rel.rules = append(rel.rules, rule{op, r.facts()}, rule{op, r.facts()})
		return
	}
	rel.query = analysis.AnalyzeStored(r.text())
	for _, read := range rel.query.Reads {
		if under := l.relations.byOID[read.Name.OID]; under != nil && under != rel && rel.kind == kindView {
			under.viewers = append(under.viewers, rel)
		}
	}
}

func (l *loader) trigger(rel *relation, r *row) {
	const perRow, before, instead = 1, 2, 64 // the bits of tgtype
	bits := r.int()
	t := trigger{beforeRow: bits&perRow != 0 && bits&before != 0, instead: bits&instead != 0, function: r.oid(), deferrable: r.flag()}
	for bit, op := range map[int]analysis.Op{4: analysis.Insert, 8: analysis.Delete, 16: analysis.Update, 32: analysis.Truncate} {
		if bits&bit != 0 {
			t.op |= op
		}
	}
	args, _ := hex.DecodeString(r.text())
	t.firstArg, _, _ = strings.Cut(string(args), "\x00")
	t.when, t.transitions = r.facts(), []string{r.text(), r.text()}
	rel.triggers = append(rel.triggers, t)
}

func (l *loader) foreignKey(rel *relation, r *row) {
	from := l.relations.byOID[r.oid()]
	if from == nil {
		return
	}
	names := func(of *relation) (names []string) {
		for _, number := range r.oids() {
			if c := of.columnNumbered(int(number)); c != nil {
				names = append(names, c.name)
			}
		}
		return names
	}
	rel.referrers = append(rel.referrers, foreignKey{from: from, columns: names(from), keys: names(rel), onUpdate: r.char(), onDelete: r.char()})
}

func (l *loader) dataType(r *row) {
	o, ok := l.object(r)
	if !ok {
		return
	}
	t := &dataType{object: o, category: r.char(), parts: r.oids(), relation: r.oid()}
	if initial := r.text(); initial != "" {
		t.checks = append(t.checks, &analysis.AnalyzeStored(initial).Facts)
	}
	l.types.add(t)
	l.ownEquality = l.ownEquality || o.name.OID >= firstUserOID && t.relation == 0 && rowkey.ClassOf(o.name.Name) != rowkey.None
}

func (l *loader) cast(r *row) {
	const jsonType = 114 // to_json applies a cast to json unasked
	source := r.oid()
	c := cast{target: r.oid(), function: r.oid()}
	c.automatic = r.char() != 'e' || c.target == jsonType
	if c.automatic && source < firstUserOID && c.target < firstUserOID {
		l.implicit = append(l.implicit, c.function)
	}
	for _, end := range []uint32{source, c.target} {
		if t := l.types.byOID[end]; t != nil {
			t.casts = append(t.casts, c)
		}
	}
}

func (l *loader) isKeyType(oid uint32) bool {
	t := l.types.byOID[oid]
	return t != nil && rowkey.ClassOf(t.name.Name) != rowkey.None
}

func (l *loader) comparison(r *row) {
	switch t, function := l.types.byOID[r.oid()], r.oid(); {
	case t == nil:
	case t.name.OID < firstUserOID:
		l.implicit = append(l.implicit, function)
	default:
		t.compares = append(t.compares, function)
	}
}

func (l *loader) function(r *row) {
	o, ok := l.object(r)
	if !ok {
		return
	}
	f := &function{
		object: o, aggregate: r.flag(), returnsSet: r.flag(), volatility: r.char(), language: r.text(), extension: r.text(),
		definer: r.flag(), owner: r.oid(), args: r.oids(), outputs: r.oids(), optional: r.int(), variadic: r.flag(), result: r.oid(),
		searchPath: r.text(), setsCustom: r.flag(), setsRole: r.flag(), setsReading: r.flag(),
	}
	if o.name.OID >= firstUserOID {
		f.defaults, f.support = r.facts(), r.oids()
		f.setBody(r.text(), r.text(), r.texts())
	}
	l.functions.add(f)
}
