package catalog

import (
	"testing"

	"github.com/querycache/querycache"
	"github.com/querycache/querycache/integration/harness"
)

// Nothing can be learnt from the bodies of these functions.
const opaqueFunctions = `
	CREATE VIEW w AS TABLE u;
	CREATE FUNCTION total() RETURNS int STABLE LANGUAGE plpgsql AS $$
		DECLARE x int;
		BEGIN
			EXECUTE 'SELECT sum(n) * coalesce(current_setting(''app.factor'', true)::int, 1) FROM w' INTO x;
			RETURN x;
		END$$;
	CREATE FUNCTION volatile_total() RETURNS int LANGUAGE plpgsql AS $$
		DECLARE x int; BEGIN EXECUTE 'SELECT sum(n) FROM u' INTO x; RETURN x; END$$;
	CREATE FUNCTION clear() RETURNS int LANGUAGE plpgsql AS $$
		BEGIN EXECUTE 'DELETE FROM w'; RETURN 0; END$$;
	CREATE FUNCTION clear_on_change() RETURNS trigger LANGUAGE plpgsql AS $$
		BEGIN EXECUTE 'DELETE FROM w'; RETURN NULL; END$$;
	CREATE VIEW report AS SELECT total()`

func declaring(functions map[string]querycache.Function) querycache.Config {
	config := harness.CacheAll()
	config.Functions = functions
	return config
}

func TestDeclaredReads(t *testing.T) {
	t.Parallel()
	for _, name := range []string{"total", "public.total"} {
		t.Run(name, func(t *testing.T) {
			d := harness.NewDatabase(t, opaqueFunctions)
			d.Wrapped(harness.CacheAll()).Probe(t, "SELECT total()").PassesThrough("30")

			p := d.Wrapped(declaring(map[string]querycache.Function{
				name:             {Reads: []string{"w"}, Settings: []string{"app.factor"}},
				"volatile_total": {Reads: []string{"u"}},
			}))
			p.SetMaxOpenConns(1)
			direct, behindView := p.Probe(t, "SELECT total()"), p.Probe(t, "TABLE report")
			direct.HitsOnSecondRead("30")
			behindView.HitsOnSecondRead("30")
			p.Probe(t, "SELECT volatile_total()").PassesThrough("30")

			harness.MustExec(t, p, "DELETE FROM t")
			direct.Hits("30")
			harness.MustExec(t, p, "DELETE FROM u WHERE id = 1")
			direct.HitsOnSecondRead("20")
			behindView.HitsOnSecondRead("20")
			harness.MustExec(t, p, "SET app.factor = 2")
			direct.HitsOnSecondRead("40")
		})
	}
}

func TestDeclaredWrites(t *testing.T) {
	t.Parallel()
	for _, write := range []string{"SELECT clear()", "INSERT INTO watched VALUES (1)"} {
		t.Run(write, func(t *testing.T) {
			d := harness.NewDatabase(t, opaqueFunctions, `
				CREATE TABLE watched (id int);
				CREATE TRIGGER clear AFTER INSERT ON watched EXECUTE FUNCTION clear_on_change();
				CREATE TABLE c (id int REFERENCES u ON DELETE CASCADE);
				INSERT INTO c VALUES (1)`)
			p := d.Wrapped(declaring(map[string]querycache.Function{
				"clear":           {Writes: []string{"w"}},
				"clear_on_change": {Writes: []string{"public.w"}},
			}))
			cascaded, unrelated := p.Probe(t, "SELECT count(*) FROM c"), p.Probe(t, "SELECT count(*) FROM t")
			cascaded.HitsOnSecondRead("1")
			unrelated.HitsOnSecondRead("3")

			harness.MustExec(t, p, write)
			cascaded.Is("0")
			unrelated.Hits("3")
		})
	}
}

func TestMistakenDeclarationsAreSafe(t *testing.T) {
	t.Parallel()
	for name, functions := range map[string]map[string]querycache.Function{
		"misspelled table": {"total": {Reads: []string{"uu"}}, "clear": {Writes: []string{"uu"}}},
		"another schema":   {"other.total": {}, "other.clear": {}},
	} {
		t.Run(name, func(t *testing.T) {
			p := harness.NewDatabase(t, opaqueFunctions).Wrapped(declaring(functions))
			p.Probe(t, "SELECT total()").PassesThrough("30")
			count := p.Probe(t, "SELECT count(*) FROM u")
			count.HitsOnSecondRead("2")
			harness.MustExec(t, p, "SELECT clear()")
			count.Is("0")
		})
	}
}

func TestDependsOnAddsTables(t *testing.T) {
	t.Parallel()
	d := harness.NewDatabase(t, `CREATE VIEW w AS TABLE u; CREATE TABLE "Other" AS SELECT 1 AS id; CREATE TABLE c AS SELECT 1 AS id`)
	p := d.Wrapped(querycache.Config{})
	plain := p.Probe(t, "SELECT count(*) FROM t").Under(querycache.Cacheable(t.Context()))
	dependent := plain.Under(querycache.Cacheable(t.Context(), querycache.DependsOn("w", `public."Other"`)))
	// An entry stored without the dependencies must not stand in for one with them.
	plain.HitsOnSecondRead("3")

	for _, write := range []string{"DELETE FROM u", `DELETE FROM "Other"`} {
		dependent.HitsOnSecondRead("3")
		harness.MustExec(t, p, write)
		dependent.Misses("3")
	}
	dependent.HitsOnSecondRead("3")
	harness.MustExec(t, p, "DELETE FROM c")
	dependent.Hits("3")
	harness.MustExec(t, p, "DELETE FROM t")
	dependent.Is("0")

	plain.Under(querycache.Cacheable(t.Context(), querycache.DependsOn("missing"))).PassesThrough("0")
}
