package catalog

import (
	"context"
	"database/sql/driver"
	"fmt"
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
	`(oid, rolsuper, rolinherit, rolbypassrls)::text FROM pg_roles WHERE rolsuper OR rolbypassrls OR NOT rolinherit`,
	`m::text FROM pg_auth_members m`,
	`(oid, datname, datdba)::text FROM pg_database WHERE datname = current_database()`,
	`s::text FROM pg_db_role_setting s WHERE setdatabase IN (0, (SELECT oid FROM pg_database WHERE datname = current_database()))`,
}

var fingerprintQuery = `WITH schemas AS (SELECT oid FROM pg_namespace WHERE ` + lastingSchema + `),
	lasting AS (SELECT oid FROM pg_class WHERE relpersistence <> 't' AND relkind NOT IN ('i', 'I', 't'))
	SELECT count(*) || ':' || sum(hashtextextended(part, 0)), txid_current_snapshot()
	FROM (SELECT ` + strings.Join(fingerprintParts, " UNION ALL SELECT ") + `) parts (part)`

// fingerprint sums up the catalog. It also returns which transactions it saw: while no more
// have ended, it cannot have changed. It must run under inTransaction.
func fingerprint(ctx context.Context, conn driver.Conn) (sum, transactions string, err error) {
	row, err := backend.QueryRow(ctx, conn, fingerprintQuery, 2)
	if err != nil {
		return "", "", fmt.Errorf("reading the catalog: %w", err)
	}
	return row[0], row[1], nil
}
