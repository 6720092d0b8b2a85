package catalog

import (
	"slices"
	"testing"

	"github.com/querycache/querycache/internal/probe"
)

func TestBindingOfTheStatement(t *testing.T) {
	both := exactPath("sales", "public")
	for _, test := range []struct {
		sql                         string
		names                       *Names
		hasNames, shadows, hasTypes bool
	}{
		{`SELECT 1`, both, false, false, false},
		{`SELECT $1`, both, false, false, true},
		{`SELECT lower(name) FROM users`, both, true, false, false},
		{`TABLE orders`, publicPath, true, false, false},
		{`TABLE orders`, both, true, true, false},
		{`TABLE sales.orders`, both, true, false, false},
		{`SELECT total()`, both, true, true, false},
		{`SELECT NULL::orders`, both, true, true, false},
		{`TABLE notes`, withTemp("notes", probe.Plain), false, true, false},
	} {
		b := shop.Resolve(parse(test.sql), test.names, nil).Bindings[0]
		got := [...]bool{b.OfStatement(), b.Names != 0, b.Shadows, b.Types != 0}
		want := [...]bool{true, test.hasNames, test.shadows, test.hasTypes}
		if got != want {
			t.Errorf("%s on %q: OfStatement, Names, Shadows and Types are %v, want %v", test.sql, test.names.Path, got, want)
		}
	}
}

func TestBindingsOfFunctions(t *testing.T) {
	for _, test := range []struct {
		sql                  string
		bodies, declarations int
	}{
		{`SELECT lower('A')`, 0, 0},
		{`SELECT count_notes(), count_notes()`, 1, 0},
		{`SELECT countdown(1)`, 2, 0},
		{`UPDATE audited SET id = 1`, 1, 0},
		{`SELECT copies_type()`, 1, 1},
	} {
		var bodies, declarations int
		routines := map[uint64]bool{}
		for _, b := range shop.Resolve(parse(test.sql), publicPath, nil).Bindings[1:] {
			if b.OfStatement() || routines[b.Routine] {
				t.Errorf("%s: %+v has no identity of its own", test.sql, b)
			}
			routines[b.Routine] = true
			if b.Declarations {
				declarations++
			} else {
				bodies++
			}
		}
		if bodies != test.bodies || declarations != test.declarations {
			t.Errorf("%s has %d bindings of bodies and %d of declarations, want %d and %d", test.sql, bodies, declarations, test.bodies, test.declarations)
		}
	}
}

func TestBindingsAcrossSchemaChanges(t *testing.T) {
	t.Parallel()
	db := newDatabase(t, `
		CREATE SCHEMA first;
		CREATE TABLE t (id int, code text, other text);
		CREATE FUNCTION f() RETURNS int STABLE LANGUAGE plpgsql AS 'DECLARE c t.code%TYPE; BEGIN RETURN 1; END'`)
	statement := parse(`SELECT f() FROM t WHERE id = $1`)
	type sums struct{ names, types, routine, variables uint64 }
	read := func() sums {
		bindings := db.snapshot(t, superuser).Resolve(statement, exactPath("first", "public"), nil).Bindings
		body := slices.IndexFunc(bindings, func(b Binding) bool { return !b.OfStatement() && !b.Declarations })
		variables := slices.IndexFunc(bindings, func(b Binding) bool { return b.Declarations })
		return sums{bindings[0].Names, bindings[0].Types, bindings[body].Routine, bindings[variables].Types}
	}

	type changes struct{ names, types, routine, variables bool }
	before := read()
	for _, step := range []struct {
		ddl  string
		want changes
	}{
		{`ALTER TABLE t ALTER other TYPE uuid USING NULL, ALTER id TYPE bigint`, changes{}},
		{`ALTER TABLE t ALTER id TYPE text`, changes{types: true}},
		{`ALTER TABLE t ALTER code TYPE varchar(3)`, changes{variables: true}},
		{`CREATE TABLE first.t (LIKE t)`, changes{names: true}},
		{`CREATE OR REPLACE FUNCTION f() RETURNS int STABLE LANGUAGE plpgsql AS 'DECLARE c t.code%TYPE; BEGIN RETURN 2; END'`, changes{routine: true}},
	} {
		db.exec(t, step.ddl)
		after := read()
		got := changes{after.names != before.names, after.types != before.types, after.routine != before.routine, after.variables != before.variables}
		if got != step.want {
			t.Errorf("%s\nchanges %+v\n   want %+v", step.ddl, got, step.want)
		}
		before = after
	}
}
