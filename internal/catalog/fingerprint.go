package catalog

import (
	"context"
	"database/sql/driver"
	"fmt"
	"slices"
	"strings"

	"github.com/querycache/querycache/internal/backend"
)

// This file has the server sum up its catalog. The sum is far cheaper than a load, so the monitor can
// poll it. It is also part of every key in the shared store: a change to what goes into it makes
// instances of different releases miss each other's entries.

// lastingSchema is the condition for a row of pg_namespace that is not a session's temporary schema.
const lastingSchema = `nspname !~ '^pg_(toast_)?temp_'`

// fingerprintParts each give one text for every object that can change an answer. Most use the
// row's xmin. Those that TRUNCATE, VACUUM, REFRESH or REINDEX rewrite list their columns, and
// temporary objects are left out, so that everyday work leaves the fingerprint alone.
//
// Each is a query without its SELECT. It may use the OIDs in "schemas" and "lasting", which are the
// schemas and the relations that are not temporary. 16384 is firstUserOID.
var fingerprintParts = []string{
	`(oid, xmin)::text FROM pg_namespace WHERE ` + lastingSchema,
	`(oid, relname, relnamespace, relkind, relowner, relacl, relrowsecurity, relforcerowsecurity, reloptions, relreplident)::text
		FROM pg_class WHERE oid IN (TABLE lasting)`,
	`(attrelid, attnum, xmin)::text FROM pg_attribute WHERE attnum > 0 AND attrelid >= 16384 AND attrelid IN (TABLE lasting)`,
	`(indrelid, indkey, indisunique, indisvalid, indisreplident, indexprs, indpred)::text FROM pg_index WHERE indrelid IN (TABLE lasting)`,
	// This has a part of its own so that the sum of a schema without such indexes is the same as in older releases.
	`(indrelid, indkey, indnkeyatts, indcollation, indclass)::text FROM pg_index WHERE indisunique AND indrelid >= 16384
		AND (indnkeyatts <> indnatts OR 16384 <= ANY (indcollation) OR 16384 <= ANY (indclass)) AND indrelid IN (TABLE lasting)`,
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

// ownRightsParts stand in where the catalogs of roles are hidden. They list what the current role may do.
var ownRightsParts = []string{
	`(oid, has_schema_privilege(oid, 'USAGE'))::text FROM schemas`,
	`(oid, has_table_privilege(oid, 'SELECT'))::text FROM lasting WHERE oid >= 16384`,
	`(attrelid, attnum, has_column_privilege(attrelid, attnum, 'SELECT'))::text FROM pg_attribute WHERE attacl IS NOT NULL AND attrelid IN (TABLE lasting)`,
	`(oid, has_function_privilege(oid, 'EXECUTE'))::text FROM pg_proc WHERE proacl IS NOT NULL AND pronamespace IN (TABLE schemas)`,
	policyRights,
}

// An access says which of the catalogs that hardened servers hide may be read.
type access struct {
	roles    bool // pg_roles and pg_auth_members
	database bool // pg_database
	defaults bool // pg_db_role_setting
}

// A header is what is read before the catalog itself. Its cost does not grow with the schema.
type header struct {
	access access
	// transactions says which transactions have ended: while no more have, the catalog cannot have changed.
	transactions string
	// recovered is when a primary last reset its statistics, as it does after a crash. It is empty
	// before version 15, where reading that waits for another process.
	recovered string
}

// headerQuery runs under the session's own search path, so it qualifies every name.
const headerQuery = `SELECT
	pg_catalog.has_table_privilege('pg_catalog.pg_roles', 'SELECT') AND pg_catalog.has_table_privilege('pg_catalog.pg_auth_members', 'SELECT'),
	pg_catalog.has_table_privilege('pg_catalog.pg_database', 'SELECT'),
	pg_catalog.has_table_privilege('pg_catalog.pg_db_role_setting', 'SELECT'),
	pg_catalog.txid_current_snapshot(),
	CASE WHEN pg_catalog.current_setting('server_version_num')::pg_catalog.int4 OPERATOR(pg_catalog.>=) 150000 AND NOT pg_catalog.pg_is_in_recovery()
		THEN pg_catalog.date_part('epoch', pg_catalog.pg_stat_get_bgwriter_stat_reset_time())::pg_catalog.numeric END`

func readHeader(ctx context.Context, conn driver.Conn) (header, error) {
	columns, err := backend.QueryRow(ctx, conn, headerQuery, 5)
	if err != nil {
		return header{}, fmt.Errorf("reading the catalog: %w", err)
	}
	r := row(columns)
	return header{
		access:       access{roles: r.flag(), database: r.flag(), defaults: r.flag()},
		transactions: r.text(),
		recovered:    r.text(),
	}, nil
}

// A fingerprint holds the values of Snapshot.Fingerprint and Snapshot.Defaults.
type fingerprint struct{ whole, defaults string }

// readFingerprint sums up the catalog and the defaults of new sessions. It must run under inTransaction.
func readFingerprint(ctx context.Context, conn driver.Conn, may access, databaseOID uint32) (fingerprint, error) {
	parts := slices.Concat(fingerprintParts, rightsParts(may, databaseOID))
	defaultsQuery := `SELECT NULL`
	if may.defaults {
		defaultsQuery = fmt.Sprintf(`SELECT sum(hashtextextended(s::text, 0)) FROM pg_db_role_setting s WHERE setdatabase IN (0, %d)`, databaseOID)
	}
	columns, err := backend.QueryRow(ctx, conn, `WITH schemas AS (SELECT oid FROM pg_namespace WHERE `+lastingSchema+`),
		lasting AS (SELECT oid FROM pg_class WHERE relpersistence <> 't' AND relkind NOT IN ('i', 'I', 't'))
		SELECT count(*) || ':' || sum(hashtextextended(part, 0)), (`+defaultsQuery+`)
		FROM (SELECT `+strings.Join(parts, " UNION ALL SELECT ")+`) parts (part)`, 2)
	if err != nil {
		return fingerprint{}, fmt.Errorf("reading the catalog: %w", err)
	}
	objects := columns[0]
	if !may.defaults {
		return fingerprint{whole: objects, defaults: objects}, nil // they may have changed with anything else
	}
	defaults := columns[1]
	return fingerprint{whole: objects + ":" + defaults, defaults: defaults}, nil
}

// rightsParts returns the parts that show a change of rights, as far as the role may see them.
func rightsParts(may access, databaseOID uint32) []string {
	if !may.roles {
		return ownRightsParts
	}
	// The database's owner is a member of pg_database_owner without any row in pg_auth_members.
	const databaseOwnerRole = 6171
	owner := fmt.Sprintf(`oid::text FROM pg_roles WHERE NOT rolsuper AND pg_has_role(oid, %d::oid, 'MEMBER')`, databaseOwnerRole)
	if may.database {
		owner = fmt.Sprintf(`datdba::text FROM pg_database WHERE oid = %d`, databaseOID)
	}
	return append(slices.Clip(roleParts), owner)
}
