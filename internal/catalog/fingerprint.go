package catalog

import (
	"context"
	"database/sql/driver"
	"fmt"
	"slices"
	"strings"

	"github.com/querycache/querycache/internal/backend"
)

const lastingSchema = `nspname !~ '^pg_(toast_)?temp_'`

// fingerprintParts each give one text for every object that can change an answer. Most use the
// row's xmin. Those that TRUNCATE, VACUUM, REFRESH or REINDEX rewrite list their columns, and
// temporary objects are left out, so that everyday work leaves the fingerprint alone.
var fingerprintParts = []string{
	`(oid, xmin)::text FROM pg_namespace WHERE ` + lastingSchema,
	`(oid, relname, relnamespace, relkind, relowner, relacl, relrowsecurity, relforcerowsecurity, reloptions, relreplident)::text
		FROM pg_class WHERE oid IN (TABLE lasting)`,
	`(attrelid, attnum, xmin)::text FROM pg_attribute WHERE attnum > 0 AND attrelid >= 16384 AND attrelid IN (TABLE lasting)`,
	`(indrelid, indkey, indisunique, indisvalid, indisreplident, indexprs, indpred)::text FROM pg_index WHERE indrelid IN (TABLE lasting)`,
	`(inhrelid, xmin)::text FROM pg_inherits WHERE inhrelid IN (TABLE lasting)`,
	`(oid, xmin)::text FROM pg_rewrite WHERE ev_class IN (TABLE lasting)`,
	`(oid, xmin)::text FROM pg_trigger WHERE tgrelid IN (TABLE lasting)`,
	`(oid, xmin)::text FROM pg_policy WHERE polrelid IN (TABLE lasting)`,
	`(oid, xmin)::text FROM pg_attrdef WHERE adrelid IN (TABLE lasting)`,
	`(oid, xmin)::text FROM pg_constraint WHERE contype IN ('c', 'f') AND connamespace IN (TABLE schemas)`,
	`(oid, xmin)::text FROM pg_type WHERE typnamespace IN (TABLE schemas)`,
	`(oid, xmin)::text FROM pg_proc WHERE pronamespace IN (TABLE schemas)`,
	`(oid, xmin)::text FROM pg_operator WHERE oid >= 16384`,
	`(oid, xmin)::text FROM pg_collation WHERE oid >= 16384`,
	`(oid, xmin)::text FROM pg_cast`,
	`(oid, xmin)::text FROM pg_enum`,
	`(oid, xmin)::text FROM pg_event_trigger`,
	`(oid, xmin)::text FROM pg_ts_config`,
	`(oid, xmin)::text FROM pg_ts_dict`,
	`m::text FROM pg_ts_config_map m`,
	`(oid, xmin)::text FROM pg_opclass WHERE oid >= 16384`,
}

// roleParts show a change to the rights of any role.
var roleParts = []string{
	`(oid, rolsuper, rolinherit, rolbypassrls)::text FROM pg_roles WHERE rolsuper OR rolbypassrls OR NOT rolinherit`,
	`m::text FROM pg_auth_members m`,
}

// policyRights lists the policies that apply to the current role.
const policyRights = `(oid, row_security_active(polrelid), ARRAY(SELECT r FROM unnest(polroles) r WHERE r <> 0 AND pg_has_role(r, 'USAGE')))::text
	FROM pg_policy WHERE polrelid IN (TABLE lasting)`

// ownRightsParts stand in where the catalogs of roles are hidden. They ask what the current role may do.
var ownRightsParts = []string{
	`(oid, has_schema_privilege(oid, 'USAGE'))::text FROM schemas`,
	`(oid, has_table_privilege(oid, 'SELECT'))::text FROM lasting WHERE oid >= 16384`,
	`(attrelid, attnum, has_column_privilege(attrelid, attnum, 'SELECT'))::text FROM pg_attribute WHERE attacl IS NOT NULL AND attrelid IN (TABLE lasting)`,
	`(oid, has_function_privilege(oid, 'EXECUTE'))::text FROM pg_proc WHERE proacl IS NOT NULL AND pronamespace IN (TABLE schemas)`,
	policyRights,
}

// An access says which of the catalogs that hardened servers hide may be read.
type access struct{ roles, database, defaults bool }

// A header is what is read before the catalog itself.
type header struct {
	access access
	// transactions says which transactions have ended: while no more have, the catalog cannot have changed.
	transactions string
	// recovered is when a primary last reset its statistics, as it does after a crash. Before
	// version 15, reading that waits for another process.
	recovered string
}

func readHeader(ctx context.Context, conn driver.Conn) (header, error) {
	row, err := backend.QueryRow(ctx, conn, `SELECT
		pg_catalog.has_table_privilege('pg_catalog.pg_roles', 'SELECT') AND pg_catalog.has_table_privilege('pg_catalog.pg_auth_members', 'SELECT'),
		pg_catalog.has_table_privilege('pg_catalog.pg_database', 'SELECT'),
		pg_catalog.has_table_privilege('pg_catalog.pg_db_role_setting', 'SELECT'),
		pg_catalog.txid_current_snapshot(),
		CASE WHEN pg_catalog.current_setting('server_version_num')::pg_catalog.int4 OPERATOR(pg_catalog.>=) 150000 AND NOT pg_catalog.pg_is_in_recovery()
			THEN pg_catalog.date_part('epoch', pg_catalog.pg_stat_get_bgwriter_stat_reset_time())::pg_catalog.numeric END`, 5)
	if err != nil {
		return header{}, fmt.Errorf("reading the catalog: %w", err)
	}
	return header{access{roles: row[0] == "t", database: row[1] == "t", defaults: row[2] == "t"}, row[3], row[4]}, nil
}

// fingerprint sums up the catalog, and apart from that the defaults of new sessions.
// It must run under inTransaction.
func fingerprint(ctx context.Context, conn driver.Conn, may access, databaseOID uint32) (sum, defaults string, err error) {
	const databaseOwnerRole = 6171
	parts := slices.Concat(fingerprintParts, roleParts)
	switch {
	case !may.roles:
		parts = slices.Concat(fingerprintParts, ownRightsParts)
	case may.database:
		parts = append(parts, fmt.Sprintf(`datdba::text FROM pg_database WHERE oid = %d`, databaseOID))
	default:
		parts = append(parts, fmt.Sprintf(`oid::text FROM pg_roles WHERE NOT rolsuper AND pg_has_role(oid, %d::oid, 'MEMBER')`, databaseOwnerRole))
	}
	settings := `SELECT NULL`
	if may.defaults {
		settings = fmt.Sprintf(`SELECT sum(hashtextextended(s::text, 0)) FROM pg_db_role_setting s WHERE setdatabase IN (0, %d)`, databaseOID)
	}
	row, err := backend.QueryRow(ctx, conn, `WITH schemas AS (SELECT oid FROM pg_namespace WHERE `+lastingSchema+`),
		lasting AS (SELECT oid FROM pg_class WHERE relpersistence <> 't' AND relkind NOT IN ('i', 'I', 't'))
		SELECT count(*) || ':' || sum(hashtextextended(part, 0)), (`+settings+`)
		FROM (SELECT `+strings.Join(parts, " UNION ALL SELECT ")+`) parts (part)`, 2)
	if err != nil {
		return "", "", fmt.Errorf("reading the catalog: %w", err)
	}
	if !may.defaults {
		return row[0], row[0], nil // they may have changed with anything else
	}
	return row[0] + ":" + row[1], row[1], nil
}
