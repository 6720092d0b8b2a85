package probe

import (
	"context"
	"database/sql/driver"
	"slices"

	"github.com/querycache/querycache/internal/backend"
)

// TempKind says how far a statement on a temporary relation can reach. Each kind reaches further than
// the one before. A map gives zero for a name that is not temporary.
type TempKind uint8

// The kinds of temporary relation.
const (
	// Plain is one whose reads and writes touch nothing else.
	Plain TempKind = iota + 1
	// Linked is one whose writes may write other tables, through a trigger, a rule or a default.
	Linked
	// Active is one that may write other tables even when it is read, such as a view that calls a function.
	Active
	// TriggeredChild has triggers or rules, and a permanent parent. Writing that may write anything.
	TriggeredChild
)

// TempType returns the name under which a temporary type stands among the temporary relations.
// No relation's name holds a NUL.
func TempType(name string) string { return "type\x00" + name }

// tempRelationsQuery gives each temporary relation's name, and then whether it
//
//  1. has rules, triggers, children or row security,
//  2. has a parent,
//  3. has a permanent parent,
//  4. has row security, or is a view that calls a function or reads another view,
//  5. has a default or a constraint that calls a volatile function of the user's,
//  6. has a column of a user's type, in a database where some type calls such a function.
var tempRelationsQuery = `SELECT ` + hexName("c.relname") + `,
	c.relhasrules OR c.relhastriggers OR c.relhassubclass OR c.relrowsecurity, i.inhrelid IS NOT NULL,
	EXISTS (SELECT FROM pg_catalog.pg_class p WHERE p.oid = i.inhparent AND p.relpersistence <> 't'),
	c.relrowsecurity OR EXISTS (SELECT FROM pg_catalog.pg_rewrite r WHERE r.ev_class = c.oid AND r.ev_action::text ~ ':funcid 2078 |:relkind v [^}]*:inFromCl true')
		OR EXISTS (SELECT FROM pg_catalog.pg_rewrite r JOIN pg_catalog.pg_depend d ON d.classid = r.tableoid AND d.objid = r.oid
			WHERE r.ev_class = c.oid AND d.refclassid IN ('pg_catalog.pg_proc'::pg_catalog.regclass, 'pg_catalog.pg_operator'::pg_catalog.regclass)),
	EXISTS (SELECT FROM pg_catalog.pg_depend owned
		JOIN pg_catalog.pg_depend d ON d.classid = owned.classid AND d.objid = owned.objid
		JOIN pg_catalog.pg_proc f ON d.refclassid = f.tableoid AND d.refobjid = f.oid
		WHERE owned.refclassid = c.tableoid AND owned.refobjid = c.oid AND f.provolatile = 'v' AND f.probin IS NULL),
	EXISTS (SELECT FROM pg_catalog.pg_attribute a WHERE a.attrelid = c.oid AND a.atttypid >= 16384) AND EXISTS (
		SELECT FROM pg_catalog.pg_depend d LEFT JOIN pg_catalog.pg_constraint k ON d.classid = k.tableoid AND d.objid = k.oid
		JOIN pg_catalog.pg_proc f ON d.refclassid = f.tableoid AND d.refobjid = f.oid
		WHERE (k.contypid <> 0 OR d.classid = 'pg_catalog.pg_type'::pg_catalog.regclass) AND f.provolatile = 'v' AND f.probin IS NULL)
FROM pg_catalog.pg_class c LEFT JOIN pg_catalog.pg_inherits i ON i.inhrelid = c.oid
WHERE c.relnamespace = pg_catalog.pg_my_temp_schema() AND c.relkind NOT IN ('i', 'I')`

var tempTypesQuery = `SELECT ` + hexName("typname") + ` FROM pg_catalog.pg_type
WHERE typnamespace = pg_catalog.pg_my_temp_schema() AND typrelid = 0 AND typcategory <> 'A'`

// temporaryObjects returns a session's temporary relations and types, and whether one of them
// inherits from a permanent table.
func temporaryObjects(ctx context.Context, conn driver.Conn) (temps map[string]TempKind, child bool, err error) {
	relations, err := backend.Query(ctx, conn, tempRelationsQuery)
	if err != nil {
		return nil, false, err
	}
	temps = make(map[string]TempKind, len(relations))
	for _, row := range relations {
		triggered, permanentParent, active := row[1] == "t", row[3] == "t", row[4] == "t"
		kind := Plain
		switch {
		case triggered && permanentParent:
			kind = TriggeredChild
		case active:
			kind = Active
		case slices.Contains(row[1:], "t"):
			kind = Linked
		}
		name := fromHex(row[0])
		temps[name] = max(kind, temps[name]) // There is a row for each parent.
		child = child || permanentParent
	}
	types, err := backend.Query(ctx, conn, tempTypesQuery)
	for _, row := range types {
		temps[TempType(fromHex(row[0]))] = Active
	}
	return temps, child, err
}
