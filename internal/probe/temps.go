package probe

import (
	"context"
	"database/sql/driver"
	"slices"

	"github.com/querycache/querycache/internal/backend"
)

// TempKind says how far a statement on a temporary relation can reach.
type TempKind uint8

// The kinds of temporary relation.
const (
	Plain  TempKind = iota + 1 // reading and writing it touch nothing else
	Linked                     // writing it may write other tables
	Active                     // even reading it may
	// TriggeredChild has triggers or rules, and a permanent parent. Writing that may write anything.
	TriggeredChild
)

// TempType returns the name under which a temporary type stands among the temporary relations.
// No relation's name holds a NUL.
func TempType(name string) string { return "type\x00" + name }

var probeTemps = `SELECT ` + hexName("c.relname") + `,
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

var probeTempTypes = `SELECT ` + hexName("typname") + ` FROM pg_catalog.pg_type
WHERE typnamespace = pg_catalog.pg_my_temp_schema() AND typrelid = 0 AND typcategory <> 'A'`

func (s *State) probeTemps(ctx context.Context, conn driver.Conn) error {
	relations, err := backend.Query(ctx, conn, probeTemps)
	if err != nil {
		return err
	}
	s.Temps = make(map[string]TempKind, len(relations))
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
		s.Temps[name] = max(kind, s.Temps[name]) // there is a row for each parent
		s.TempChild = s.TempChild || permanentParent
	}
	types, err := backend.Query(ctx, conn, probeTempTypes)
	for _, row := range types {
		s.Temps[TempType(fromHex(row[0]))] = Active
	}
	return err
}
