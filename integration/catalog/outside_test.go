package catalog

import (
	"errors"
	"testing"
	"time"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgconn"

	"github.com/querycache/querycache/integration/harness"
)

func TestOutsideSchemaChangesAreNoticed(t *testing.T) {
	t.Parallel()
	d := harness.NewDatabase(t, `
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
	outside := d.Bare()
	// A prepared statement would not notice a new table that hides its own.
	p := harness.OpenPool(t, d.DSN()+"&search_path=s,public", harness.NewCache(t, harness.CheckingSchemaOften()),
		harness.LoggedInAs("reader1"), harness.InMode(pgx.QueryExecModeExec))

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
		probe := p.Probe(t, test.query)
		probe.EventuallyHits(test.before)
		harness.MustExec(t, outside, test.change)
		probe.EventuallyHits(test.after)
	}
}

func TestOutsideRevokeIsNoticed(t *testing.T) {
	// It is not parallel, since a change of membership invalidates every cache on the server.
	d := harness.NewDatabase(t)
	outside, role := d.Bare(), d.Name+"_member"
	harness.MustExec(t, outside, "CREATE ROLE "+role+" LOGIN")
	p := d.Wrapped(harness.CheckingSchemaOften(), harness.LoggedInAs(role))
	count := p.Probe(t, "SELECT count(id) FROM t")

	for _, privilege := range []string{"SELECT ON t", "SELECT (id) ON t", "pg_read_all_data"} {
		harness.MustExec(t, outside, "GRANT "+privilege+" TO "+role)
		// A change that is undone between two checks may leave no trace in the catalog.
		harness.CheckCatalogNow(t, p.Cache)
		count.EventuallyHits("3")
		harness.MustExec(t, outside, "REVOKE "+privilege+" FROM "+role)
		harness.Eventually(t, "the loss of "+privilege+" is noticed", func() bool {
			err := count.Try().Err
			serverErr, ok := errors.AsType[*pgconn.PgError](err)
			return ok && serverErr.Code == "42501"
		})
	}
}

// The write fires a trigger that the cache does not know of yet. When it learns of
// the trigger, it must drop what it has stored in the meantime.
func TestOutsideTriggerIsNoticed(t *testing.T) {
	t.Parallel()
	d := harness.NewDatabase(t, `CREATE FUNCTION f() RETURNS trigger LANGUAGE plpgsql AS $$BEGIN UPDATE u SET n = n + 1; RETURN NULL; END$$`)
	p := d.Wrapped(harness.CheckingSchemaOften())
	sum := p.Probe(t, "SELECT sum(n) FROM u")
	sum.EventuallyHits("30")

	harness.MustExec(t, d.Bare(), "CREATE TRIGGER g AFTER UPDATE ON t EXECUTE FUNCTION f()")
	harness.MustExec(t, p, "UPDATE t SET v = 'new'")
	sum.EventuallyHits("32")
	harness.MustExec(t, p, "UPDATE t SET v = 'new'")
	sum.Is("34")
}

func TestTableCreatedOutsideIsUsableAtOnce(t *testing.T) {
	t.Parallel()
	d := harness.NewDatabase(t)
	config := harness.CacheAll()
	config.SchemaInterval = time.Hour
	p := d.Wrapped(config)
	count := p.Probe(t, "SELECT count(*) FROM t")
	count.HitsOnSecondRead("3")

	harness.MustExec(t, d.Bare(), "CREATE VIEW w AS TABLE t")
	p.Probe(t, "SELECT count(*) FROM w").Is("3")
	harness.MustExec(t, p, "DELETE FROM w")
	p.Probe(t, "SELECT count(*) FROM w").Is("0")
	count.Is("0")
}

func TestEverydayWorkOutsideKeepsHits(t *testing.T) {
	t.Parallel()
	d := harness.NewDatabase(t, "CREATE MATERIALIZED VIEW m AS TABLE u; CREATE SEQUENCE counter")
	p := d.Wrapped(harness.CheckingSchemaOften())
	outside, count := d.Bare(), p.Probe(t, "SELECT count(*) FROM t")
	count.HitsOnSecondRead("3")
	loads := p.Cache.Stats().CatalogLoads

	for _, statement := range []string{
		"UPDATE u SET n = nextval('counter')", "CREATE TEMP TABLE x (id serial PRIMARY KEY)",
		"VACUUM FULL ANALYZE u", "REINDEX TABLE u", "TRUNCATE u", "REFRESH MATERIALIZED VIEW m",
	} {
		harness.MustExec(t, outside, statement)
	}
	harness.CheckCatalogNow(t, p.Cache)
	count.Hits("3")
	if now := p.Cache.Stats().CatalogLoads; now != loads {
		t.Errorf("the catalog was loaded %d more times", now-loads)
	}
}
