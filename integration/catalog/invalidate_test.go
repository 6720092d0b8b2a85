package catalog

import (
	"slices"
	"testing"

	"github.com/querycache/querycache"
	"github.com/querycache/querycache/integration/harness"
)

func TestInvalidateTablesCoversWhatLiesUnder(t *testing.T) {
	t.Parallel()
	d := harness.NewDatabase(t, `
		CREATE VIEW inner_view AS TABLE t;
		CREATE VIEW outer_view AS SELECT id FROM inner_view JOIN u USING (id);
		CREATE TABLE p (id int) PARTITION BY LIST (id);
		CREATE TABLE p1 PARTITION OF p FOR VALUES IN (1);
		CREATE TABLE p2 PARTITION OF p DEFAULT;
		CREATE TABLE parent (id int);
		CREATE TABLE child () INHERITS (parent);
		CREATE MATERIALIZED VIEW m AS TABLE t;
		CREATE SCHEMA s;
		CREATE TABLE s."Odd.name" (id int);
		TRUNCATE t, u;
		REFRESH MATERIALIZED VIEW m`)
	p := d.Wrapped(harness.CacheAll())
	relations := []string{"t", "u", "inner_view", "outer_view", "p", "p1", "p2", "parent", "child", "m", `s."Odd.name"`}

	for name, dropped := range map[string][]string{
		"t":            {"t", "inner_view", "outer_view"},
		"PUBLIC.U":     {"u", "outer_view"},
		"outer_view":   {"t", "u", "inner_view", "outer_view"},
		"p":            {"p", "p1", "p2"},
		"p1":           {"p", "p1"},
		"parent":       {"parent", "child"},
		"child":        {"parent", "child"},
		"m":            {"m"},
		`s."Odd.name"`: {`s."Odd.name"`},
	} {
		t.Run(name, func(t *testing.T) {
			for _, relation := range relations {
				p.Probe(t, "SELECT count(*) FROM "+relation).HitsOnSecondRead("0")
			}
			harness.Must(t, p.Cache.InvalidateTables(t.Context(), name))
			for _, relation := range relations {
				hit := p.Probe(t, "SELECT count(*) FROM "+relation).Is("0")
				if want := !slices.Contains(dropped, relation); hit != want {
					t.Errorf("%s: hit = %t, want %t", relation, hit, want)
				}
			}
		})
	}
}

// A loader may create a table and announce it straight away.
func TestInvalidateTablesFindsANewTable(t *testing.T) {
	t.Parallel()
	d := harness.NewDatabase(t)
	p := d.Wrapped(harness.CacheAll())
	p.Probe(t, "SELECT count(*) FROM t").HitsOnSecondRead("3")
	harness.WantOwnError(t, p.Cache.InvalidateTables(t.Context(), "t", "loaded"), querycache.ErrUnknownTable, "loaded")

	harness.MustExec(t, d.Bare(), "CREATE TABLE loaded (id int)")
	harness.Must(t, p.Cache.InvalidateTables(t.Context(), "loaded"))
}

// A bare name has no session to give it a search_path, so it means every table of that name.
func TestInvalidateTablesByBareName(t *testing.T) {
	t.Parallel()
	d := harness.NewDatabase(t, harness.SecondSchema)
	p := d.Wrapped(harness.CacheAll())
	public, other := p.Probe(t, "SELECT count(*) FROM public.t"), p.Probe(t, "SELECT count(*) FROM s.t")
	public.HitsOnSecondRead("3")
	other.HitsOnSecondRead("1")

	harness.MustExec(t, d.Bare(), "TRUNCATE t, s.t")
	harness.Must(t, p.Cache.InvalidateTables(t.Context(), "t"))
	public.HitsOnSecondRead("0")
	other.HitsOnSecondRead("0")

	harness.Must(t, p.Cache.InvalidateTables(t.Context(), "s.t"))
	public.Hits("0")
	other.Misses("0")
}
