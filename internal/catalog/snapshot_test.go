package catalog

import (
	"fmt"
	"reflect"
	"slices"
	"strings"
	"testing"

	"github.com/querycache/querycache/internal/analysis"
	"github.com/querycache/querycache/internal/probe"
	"github.com/querycache/querycache/internal/rowkey"
	"github.com/querycache/querycache/internal/version"
)

func mustParseName(t *testing.T, spelled string) analysis.Name {
	t.Helper()
	name, err := analysis.ParseName(spelled)
	if err != nil {
		t.Fatal(err)
	}
	return name
}

func TestUnder(t *testing.T) {
	for name, want := range map[string][]string{
		"orders":       {"public.orders", "sales.orders"},
		"sales.orders": {"sales.orders"},
		"events":       {"public.events", "public.events_1", "public.events_2"},
		"noted_users":  {"public.named_users", "public.noted_users", "public.notes", "public.users"},
	} {
		e := shop.Under(mustParseName(t, name))
		var got []string
		for _, relation := range e.Relations {
			got = append(got, relation.String())
		}
		slices.Sort(got)
		if !slices.Equal(got, want) {
			t.Errorf("under %s: got %v, want %v", name, got, want)
		}
		if shop.Under(mustParseName(t, name)) != e {
			t.Errorf("the effects of %s are not remembered", name)
		}
	}
	for _, name := range []string{"absent", "sales.users"} {
		e := shop.Under(mustParseName(t, name))
		if e != nil {
			t.Errorf("under %s: got %s, want nil", name, outcome(e))
		}
	}
}

func TestCover(t *testing.T) {
	for _, test := range []struct {
		name, writes string
		found        bool
	}{
		{"orders", "orders sales.orders", true},
		{"noted_users", "notes users", true},
		{"teams", "badges logos members teams", true},
		{"audited", "audit audited sales.audit", true},
		{"animals", "animals cats", true},
		{"remote", "", true},
		{"pg_class", "", true},
		{"absent", "", false},
	} {
		coverage := shop.Cover(Job{Relation: mustParseName(t, test.name)}, nil)
		e, found := coverage.Effects, coverage.HasRelation
		writes := tableNames(e.Writes)
		if writes != test.writes || found != test.found || e.Everything != "" {
			t.Errorf("%s: got %q and found = %t, want writes %q and %t", test.name, outcome(e), found, test.writes, test.found)
		}
	}
}

func TestLogged(t *testing.T) {
	for _, test := range []struct{ table, slots, filedUnder, fields string }{
		{"notes", "notes", "notes", "body body?"},
		{"users", "users", "users", "id email name email? name? born? wakes?"},
		{"visits", "visits", "visits", "user_id token user_id? token? at?"},
		{"animals", "animals", "animals", "id"},
		{"events", "events events_1 events_2", "events", "id kind id? kind?"},
		{"events_1", "events_1", "events", "id kind id? kind?"},
	} {
		got := shop.Logged(relationNamed(t, shop, test.table).name.OID)
		checkSlots(t, shop, test.table, got.Slots, test.slots)
		checkSlots(t, shop, test.table, []version.Slot{got.Table}, test.filedUnder)
		var fields []string
		for _, field := range got.Fields {
			if field.Class == rowkey.Nullness {
				field.Column += "?"
			}
			fields = append(fields, field.Column)
		}
		if strings.Join(fields, " ") != test.fields {
			t.Errorf("%s has the fields %v, want %s", test.table, fields, test.fields)
		}
	}

	unknown := version.Relation{Database: shop.Session.Database, OID: 1 << 30}
	got := shop.Logged(unknown.OID)
	want := Logged{Slots: []version.Slot{unknown.Table()}}
	if !reflect.DeepEqual(got, want) {
		t.Errorf("an unknown table gives %v, want %v", got, want)
	}
}

func TestNamesIDs(t *testing.T) {
	distinct := func() []*Names {
		return []*Names{
			NewNames(nil, false, nil), NewNames([]string{"pg_catalog", "a"}, false, nil), exactPath("a"), exactPath("a", "b"),
			exactPath("b", "a"), exactPath("a b"), withTemp("x", probe.Plain), withTemp("x", probe.Linked), withTemp("y", probe.Plain),
		}
	}
	for i, a := range distinct() {
		for j, b := range distinct() {
			if (a.ID == b.ID) != (i == j) {
				t.Errorf("names %d and %d: equal IDs = %t", i, j, i != j)
			}
			if a.Exact && b.Exact && (a.PathID == b.PathID) != slices.Equal(a.Path, b.Path) {
				t.Errorf("%q and %q: equal PathIDs = %t", a.Path, b.Path, a.PathID == b.PathID)
			}
		}
		if (a.PathID != 0) != a.Exact {
			t.Errorf("names %d: PathID = %d with Exact = %t", i, a.PathID, a.Exact)
		}
	}
}

// The tests from here on change roles or compare fingerprints. Roles belong to the whole server, and
// are in every database's fingerprint, so these tests do not run in parallel.

func TestFingerprint(t *testing.T) {
	role := newRole(t)
	db := newDatabase(t, `
		CREATE TABLE t (id int PRIMARY KEY, n int);
		CREATE MATERIALIZED VIEW m AS SELECT id FROM t;
		CREATE FUNCTION f() RETURNS trigger LANGUAGE plpgsql AS 'BEGIN RETURN NULL; END'`)
	r := refresher{link: newLink(db.connector(superuser))}
	defer r.link.release()
	old, err := r.refresh(t.Context(), nil)
	if err != nil {
		t.Fatal(err)
	}
	for _, step := range []struct {
		sql     string
		changes bool
	}{
		{`INSERT INTO t VALUES (1, 1); ANALYZE t; REFRESH MATERIALIZED VIEW m; TRUNCATE t`, false},
		{`VACUUM FULL t`, false},
		{`CREATE TEMP TABLE x (id int PRIMARY KEY DEFAULT 1); COMMENT ON TABLE t IS 'a'`, false},
		{`ALTER TABLE t ALTER n TYPE bigint`, true},
		{`CREATE INDEX ON t (n)`, true},
		{`CREATE TRIGGER g AFTER INSERT ON t EXECUTE FUNCTION f()`, true},
		{`CREATE OR REPLACE FUNCTION f() RETURNS trigger LANGUAGE plpgsql AS 'BEGIN RETURN NEW; END'`, true},
		{`GRANT SELECT ON t TO ` + role, true},
		{`ALTER ROLE ` + role + ` BYPASSRLS`, true},
		{`ALTER DATABASE ` + string(db) + ` SET app.x = 1`, true},
	} {
		db.exec(t, step.sql)
		now, err := r.refresh(t.Context(), old)
		if err != nil {
			t.Fatal(err)
		}
		reloaded := now != old
		changed := now.Fingerprint != old.Fingerprint
		if reloaded != step.changes || changed != step.changes {
			t.Errorf("%s: reloaded = %t and changed = %t, want %t", step.sql, reloaded, changed, step.changes)
		}
		old = now
	}
	if db.snapshot(t, superuser).Fingerprint != old.Fingerprint {
		t.Error("another connection finds another fingerprint")
	}
}

func TestRightsFollowMemberships(t *testing.T) {
	member, group, outer := newRole(t), newRole(t), newRole(t)
	db := database("postgres")
	rights := func() (ofMember, ofOuter uint64) {
		s := db.snapshot(t, member)
		return s.Rights(s.Session.Role), s.Rights(db.snapshot(t, outer).Session.Role)
	}
	db.exec(t, fmt.Sprintf("GRANT %s TO %s", group, member))
	memberBefore, outerBefore := rights()
	db.exec(t, fmt.Sprintf("GRANT %s TO %s", outer, group))
	memberAfter, outerAfter := rights()
	if memberAfter == memberBefore {
		t.Error("a role's rights stayed the same when its group joined another")
	}
	if outerAfter != outerBefore {
		t.Error("a role's rights changed when it gained a member")
	}
}

func TestHardenedServer(t *testing.T) {
	role := newRole(t)
	s := newDatabase(t, `
		CREATE TABLE t (id int PRIMARY KEY);
		CREATE TABLE guarded (id int);
		ALTER TABLE guarded ENABLE ROW LEVEL SECURITY;
		CREATE POLICY p ON guarded USING (true);
		CREATE VIEW of_another_owner AS TABLE guarded;
		REVOKE SELECT ON pg_roles, pg_auth_members, pg_database, pg_db_role_setting FROM PUBLIC;
		REVOKE EXECUTE ON FUNCTION pg_control_system() FROM PUBLIC`).snapshot(t, role)

	otherRole := shop.Session.Role
	if !s.Watches(s.Session.Role) || s.Watches(otherRole) || !shop.Watches(s.Session.Role) {
		t.Error("a snapshot must watch its own role, and the others just if it may read pg_roles")
	}
	for sql, want := range map[string]string{
		`TABLE guarded`:                    "reads guarded",
		`TABLE of_another_owner`:           "reads guarded; uncacheable: " + ReasonHiddenRoles,
		`SELECT pg_has_role($1, 'MEMBER')`: "uncacheable: " + ReasonHiddenRoles,
	} {
		got := outcome(s.Resolve(parse(sql), publicPath, nil))
		if got != want {
			t.Errorf("%s\n got %s\nwant %s", sql, got, want)
		}
	}

	if !s.Anonymous() || shop.Anonymous() {
		t.Error("a snapshot must be anonymous just if it may not read the cluster's identifier")
	}
	const read, write = `SELECT FROM t WHERE id = 1`, `DELETE FROM t WHERE id = 1`
	checkSlots(t, s, read, s.Resolve(parse(read), publicPath, nil).Narrow.Dependencies, "All AnyTable @t @public.t")
	checkSlots(t, s, write, s.Resolve(parse(write), publicPath, nil).Narrow.Invalidates, "AnyName @public.t")
}
