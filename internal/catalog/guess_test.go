package catalog

import (
	"reflect"
	"testing"

	"github.com/querycache/querycache/internal/analysis"
	"github.com/querycache/querycache/internal/probe"
)

const noCatalog = "there is no catalog"

func TestWithoutCatalog(t *testing.T) {
	creates := AnyChange()
	creates.Temps = map[string]probe.TempKind{"x": probe.Plain}
	anySetting := []analysis.Set{{}}
	for _, test := range []struct {
		sql, outcome, invalidates string
		change                    Change
	}{
		{`BEGIN`, "uncacheable: it is not a query", "", Change{Certain: true}},
		{`SET app.x = 1`, "uncacheable: it is not a query", "", Change{Sets: []analysis.Set{{Name: "app.x"}}, Certain: true}},
		{`CREATE TABLE x ()`, "everything: it changes the schema (CreateStmt)", "All Schema", Change{Sets: anySetting, TempsChange: true}},
		{`TABLE users`, "everything: " + noCatalog, "All", AnyChange()},
		{`DELETE FROM users`, "everything: " + noCatalog, "All", AnyChange()},
		{`DROP TABLE users`, "everything: " + noCatalog, "All Schema", AnyChange()},
		{`CREATE TEMP TABLE x ()`, "everything: " + noCatalog, "All", creates},
	} {
		e := WithoutCatalog(parse(test.sql), noCatalog)
		if outcome(e) != test.outcome || !reflect.DeepEqual(e.Change, test.change) {
			t.Errorf("%s\n got %s and %+v\nwant %s and %+v", test.sql, outcome(e), e.Change, test.outcome, test.change)
		}
		checkSlots(t, shop, test.sql, e.Invalidates, test.invalidates)
	}
}

func TestGuess(t *testing.T) {
	for _, test := range []struct {
		sql string
		// These say whether it looks read-only with the shop as the last snapshot, and with none.
		withLast, withNone bool
	}{
		{`SELECT count(*), lower(name), now() FROM users`, true, true},
		{`TABLE created_since`, true, true},
		{`SELECT cos(0)`, true, false},
		{`SELECT count_notes()`, false, false},
		{`TABLE noting`, false, true}, // only the catalog shows that this view writes
		{`SELECT created_since()`, false, false},
		{`DELETE FROM users`, false, false},
		{`DELETE FROM created_since`, false, false},
		{`DO 'BEGIN PERFORM FROM users; END'`, false, false},
	} {
		for last, readOnly := range map[*Snapshot]bool{shop: test.withLast, nil: test.withNone} {
			want, invalidates := "everything: "+noCatalog, "All"
			if readOnly {
				want, invalidates = "uncacheable: "+noCatalog, ""
			}
			e := Guess(last, parse(test.sql), publicPath, nil, noCatalog)
			if outcome(e) != want {
				t.Errorf("%s, with a last snapshot: %t\n got %s\nwant %s", test.sql, last != nil, outcome(e), want)
			}
			checkSlots(t, shop, test.sql, e.Invalidates, invalidates)
		}
	}
}

func TestGuessKeepsWhatTheLastSnapshotShows(t *testing.T) {
	statement := parse(`SELECT pg_advisory_lock(1) FROM users WHERE id = $1`)
	want := shop.Resolve(statement, publicPath, nil)
	got := Guess(shop, statement, publicPath, nil, noCatalog)
	if !reflect.DeepEqual(got.Change, want.Change) || !reflect.DeepEqual(got.Bindings, want.Bindings) {
		t.Errorf("got %+v and %+v, want %+v and %+v", got.Change, got.Bindings, want.Change, want.Bindings)
	}
}
