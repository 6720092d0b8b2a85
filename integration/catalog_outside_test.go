package integration

import (
	"errors"
	"testing"
	"time"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgconn"

	"github.com/querycache/querycache"
)

// checkingSchemaOften returns a Config under which outside DDL is soon noticed.
func checkingSchemaOften() querycache.Config {
	config := cacheEverything()
	config.SchemaInterval = 20 * time.Millisecond
	return config
}

// checkCatalogNow makes the cache check for outside changes, as it does for a name that it does not know.
func checkCatalogNow(t testing.TB, cache *querycache.Cache) {
	t.Helper()
	checkOwnError(t, cache.InvalidateTables(t.Context(), "missing"), querycache.ErrUnknownTable, "missing")
}

func TestOutsideSchemaChangesAreNoticed(t *testing.T) {
	t.Parallel()
	d := newDatabase(t, `
		CREATE SCHEMA s;
		CREATE VIEW w AS SELECT id FROM t;
		CREATE FUNCTION f() RETURNS bigint STABLE LANGUAGE sql AS $$SELECT count(*) FROM t$$;
		CREATE TYPE mood AS ENUM ('low');
		CREATE TABLE moods AS SELECT 'low'::mood AS m;
		CREATE TABLE p (id int) PARTITION BY LIST (id);
		CREATE TABLE p1 AS SELECT 1 AS id;
		CREATE TABLE guarded AS TABLE t;
		ALTER TABLE guarded ENABLE ROW LEVEL SECURITY;
		CREATE POLICY own ON guarded USING (id = 1);
		CREATE TABLE s.u AS SELECT 7 AS n;
		CREATE TABLE rewritten AS SELECT 1 AS n;
		GRANT SELECT ON ALL TABLES IN SCHEMA public, s TO reader1`)
	outside := d.bare()
	// A prepared statement would not notice a new table that hides its own.
	p := openPool(t, d.dsn()+"&search_path=s,public", newCache(t, checkingSchemaOften()),
		loggedInAs("reader1"), inMode(pgx.QueryExecModeExec))

	for _, test := range []struct{ query, before, change, after string }{
		{"SELECT count(*) FROM w", "3", "CREATE OR REPLACE VIEW w AS SELECT id FROM u", "2"},
		{"SELECT f()", "3", "CREATE OR REPLACE FUNCTION f() RETURNS bigint STABLE LANGUAGE sql AS 'SELECT 9'", "9"},
		{"SELECT m FROM moods", "low", "ALTER TYPE mood RENAME VALUE 'low' TO 'calm'", "calm"},
		{"SELECT count(*) FROM p", "0", "ALTER TABLE p ATTACH PARTITION p1 DEFAULT", "1"},
		{"SELECT min(id) FROM guarded", "1", "ALTER POLICY own ON guarded USING (id = 2)", "2"},
		{"SELECT min(n) FROM u", "10", "GRANT USAGE ON SCHEMA s TO reader1", "7"},
		{"SELECT n FROM rewritten", "1", "ALTER TABLE rewritten ALTER n TYPE int USING n + 1", "2"},
		{"SELECT count(*) FROM t", "3", "CREATE TABLE s.t (); GRANT SELECT ON s.t TO reader1", "0"},
	} {
		probe := p.probe(t, test.query)
		probe.comesToHit(test.before)
		mustExec(t, outside, test.change)
		probe.comesToHit(test.after)
	}
}

func TestOutsideRevokeIsNoticed(t *testing.T) {
	// It is not parallel, since a change of membership invalidates every cache on the server.
	d := newDatabase(t)
	outside, role := d.bare(), d.name+"_member"
	mustExec(t, outside, "CREATE ROLE "+role+" LOGIN")
	p := d.wrapped(checkingSchemaOften(), loggedInAs(role))
	count := p.probe(t, "SELECT count(id) FROM t")

	for _, privilege := range []string{"SELECT ON t", "SELECT (id) ON t", "pg_read_all_data"} {
		mustExec(t, outside, "GRANT "+privilege+" TO "+role)
		// A change that is undone between two checks may leave no trace in the catalog.
		checkCatalogNow(t, p.cache)
		count.comesToHit("3")
		mustExec(t, outside, "REVOKE "+privilege+" FROM "+role)
		eventually(t, "the loss of "+privilege+" is noticed", func() bool {
			err := count.row(t.Context()).Scan(new(string))
			serverErr, ok := errors.AsType[*pgconn.PgError](err)
			return ok && serverErr.Code == "42501"
		})
	}
}

// The write fires a trigger that the cache does not know of yet. When it learns of
// the trigger, it must drop what it has stored in the meantime.
func TestOutsideTriggerIsNoticed(t *testing.T) {
	t.Parallel()
	d := newDatabase(t, `CREATE FUNCTION f() RETURNS trigger LANGUAGE plpgsql AS $$BEGIN UPDATE u SET n = n + 1; RETURN NULL; END$$`)
	p := d.wrapped(checkingSchemaOften())
	sum := p.probe(t, "SELECT sum(n) FROM u")
	sum.comesToHit("30")

	mustExec(t, d.bare(), "CREATE TRIGGER g AFTER UPDATE ON t EXECUTE FUNCTION f()")
	mustExec(t, p, "UPDATE t SET v = 'new'")
	sum.comesToHit("32")
	mustExec(t, p, "UPDATE t SET v = 'new'")
	sum.is("34")
}

func TestTableCreatedOutsideIsUsableAtOnce(t *testing.T) {
	t.Parallel()
	d := newDatabase(t)
	config := cacheEverything()
	config.SchemaInterval = time.Hour
	p := d.wrapped(config)
	count := p.probe(t, "SELECT count(*) FROM t")
	count.settles("3")

	mustExec(t, d.bare(), "CREATE VIEW w AS TABLE t")
	p.probe(t, "SELECT count(*) FROM w").is("3")
	mustExec(t, p, "DELETE FROM w")
	p.probe(t, "SELECT count(*) FROM w").is("0")
	count.is("0")
}

func TestEverydayWorkOutsideKeepsHits(t *testing.T) {
	t.Parallel()
	d := newDatabase(t, "CREATE MATERIALIZED VIEW m AS TABLE u; CREATE SEQUENCE counter")
	p := d.wrapped(checkingSchemaOften())
	outside, count := d.bare(), p.probe(t, "SELECT count(*) FROM t")
	count.settles("3")
	loads := p.cache.Stats().CatalogLoads

	for _, statement := range []string{
		"UPDATE u SET n = nextval('counter')", "CREATE TEMP TABLE x (id serial PRIMARY KEY)",
		"VACUUM FULL ANALYZE u", "REINDEX TABLE u", "TRUNCATE u", "REFRESH MATERIALIZED VIEW m",
	} {
		mustExec(t, outside, statement)
	}
	checkCatalogNow(t, p.cache)
	count.hits("3")
	if now := p.cache.Stats().CatalogLoads; now != loads {
		t.Errorf("the catalog was loaded %d more times", now-loads)
	}
}
