package integration

import (
	"testing"

	"github.com/querycache/querycache"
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
	config := cacheEverything()
	config.Functions = functions
	return config
}

func TestDeclaredReads(t *testing.T) {
	t.Parallel()
	for _, name := range []string{"total", "public.total"} {
		t.Run(name, func(t *testing.T) {
			d := newDatabase(t, opaqueFunctions)
			d.wrapped(cacheEverything()).probe(t, "SELECT total()").passesThrough("30")

			p := d.wrapped(declaring(map[string]querycache.Function{
				name:             {Reads: []string{"w"}, Settings: []string{"app.factor"}},
				"volatile_total": {Reads: []string{"u"}},
			}))
			p.SetMaxOpenConns(1)
			direct, behindView := p.probe(t, "SELECT total()"), p.probe(t, "TABLE report")
			direct.settles("30")
			behindView.settles("30")
			p.probe(t, "SELECT volatile_total()").passesThrough("30")

			mustExec(t, p, "DELETE FROM t")
			direct.hits("30")
			mustExec(t, p, "DELETE FROM u WHERE id = 1")
			direct.settles("20")
			behindView.settles("20")
			mustExec(t, p, "SET app.factor = 2")
			direct.settles("40")
		})
	}
}

func TestDeclaredWrites(t *testing.T) {
	t.Parallel()
	for _, write := range []string{"SELECT clear()", "INSERT INTO watched VALUES (1)"} {
		t.Run(write, func(t *testing.T) {
			d := newDatabase(t, opaqueFunctions, `
				CREATE TABLE watched (id int);
				CREATE TRIGGER clear AFTER INSERT ON watched EXECUTE FUNCTION clear_on_change();
				CREATE TABLE c (id int REFERENCES u ON DELETE CASCADE);
				INSERT INTO c VALUES (1)`)
			p := d.wrapped(declaring(map[string]querycache.Function{
				"clear":           {Writes: []string{"w"}},
				"clear_on_change": {Writes: []string{"public.w"}},
			}))
			cascaded, unrelated := p.probe(t, "SELECT count(*) FROM c"), p.probe(t, "SELECT count(*) FROM t")
			cascaded.settles("1")
			unrelated.settles("3")

			mustExec(t, p, write)
			cascaded.is("0")
			unrelated.hits("3")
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
			p := newDatabase(t, opaqueFunctions).wrapped(declaring(functions))
			p.probe(t, "SELECT total()").passesThrough("30")
			count := p.probe(t, "SELECT count(*) FROM u")
			count.settles("2")
			mustExec(t, p, "SELECT clear()")
			count.is("0")
		})
	}
}

func TestDependsOnAddsTables(t *testing.T) {
	t.Parallel()
	d := newDatabase(t, `CREATE VIEW w AS TABLE u; CREATE TABLE "Other" (id int); CREATE TABLE c (id int)`)
	p := d.wrapped(querycache.Config{})
	plain := p.probe(t, "SELECT count(*) FROM t").under(querycache.Cacheable(t.Context()))
	dependent := plain.under(querycache.Cacheable(t.Context(), querycache.DependsOn("w", `public."Other"`)))
	// An entry stored without the dependencies must not stand in for one with them.
	plain.settles("3")

	for _, write := range []string{"DELETE FROM u", `DELETE FROM "Other"`} {
		dependent.settles("3")
		mustExec(t, p, write)
		dependent.misses("3")
	}
	dependent.settles("3")
	mustExec(t, p, "DELETE FROM c")
	dependent.hits("3")
	mustExec(t, p, "DELETE FROM t")
	dependent.is("0")

	plain.under(querycache.Cacheable(t.Context(), querycache.DependsOn("missing"))).passesThrough("0")
}
