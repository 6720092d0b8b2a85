package catalog

import (
	"reflect"
	"testing"

	"github.com/querycache/querycache/internal/analysis"
	"github.com/querycache/querycache/internal/probe"
)

func TestViews(t *testing.T) {
	checkOutcomes(t, publicPath, map[string]string{
		`TABLE named_users`:             "reads users",
		`TABLE noted_users`:             "reads notes users",
		`TABLE young_users`:             "reads users; uncacheable: it reads the clock (in view public.young_users)",
		`TABLE user_count`:              "reads user_count",
		`DELETE FROM noted_users`:       "reads notes users; writes users",
		`INSERT INTO inbox VALUES ('')`: "reads notes; writes audit",
		`DELETE FROM inbox`:             "reads notes; writes notes",
	})
}

// Before version 16 a stored query lists its own view as read, so only the writes are compared here.
func TestRefreshRunsTheQuery(t *testing.T) {
	for sql, want := range map[string]string{
		`REFRESH MATERIALIZED VIEW user_count`: "user_count",
		`REFRESH MATERIALIZED VIEW noted_once`: "noted_once notes",
	} {
		e := shop.Resolve(parse(sql), publicPath, nil)
		if tableNames(e.Writes) != want || e.Everything != "" {
			t.Errorf("%s\n got %s\nwant writes %s", sql, outcome(e), want)
		}
	}
}

func TestPartitionsAndChildren(t *testing.T) {
	checkOutcomes(t, publicPath, map[string]string{
		`TABLE events`:                     "reads events events_1 events_2",
		`TABLE events_1`:                   "reads events_1",
		`INSERT INTO events VALUES (1, 1)`: "writes events events_1 events_2",
		`DELETE FROM events_1`:             "writes events_1",
		// A row that moves out of events_2 fires its DELETE trigger.
		`UPDATE events SET kind = 1`:     "writes audit events events_1 events_2",
		`TABLE animals`:                  "reads animals cats",
		`TABLE ONLY animals`:             "reads animals",
		`INSERT INTO animals VALUES (1)`: "writes animals",
		`UPDATE animals SET id = 1`:      "writes animals cats",
		`DELETE FROM ONLY animals`:       "writes animals",
		`TRUNCATE animals`:               "writes animals cats",
	})
}

func TestForeignKeys(t *testing.T) {
	checkOutcomes(t, publicPath, map[string]string{
		`INSERT INTO teams VALUES (1)`: "writes teams",
		`DELETE FROM teams`:            "writes badges members teams",
		`DELETE FROM badges`:           "writes badges",
		`UPDATE teams SET name = ''`:   "writes teams",
		`UPDATE teams SET id = 1`:      "writes logos teams",
		`TRUNCATE teams`:               "writes teams",
		`TRUNCATE teams CASCADE`:       "writes badges contracts logos members teams",

		`INSERT INTO teams VALUES (1) ON CONFLICT (id) DO UPDATE SET id = 2`: "writes logos teams",
		`MERGE INTO teams USING notes ON true WHEN MATCHED THEN DELETE`:      "reads notes; writes badges members teams",
	})
}

func TestTriggersRulesAndDefaults(t *testing.T) {
	checkOutcomes(t, publicPath, map[string]string{
		`UPDATE audited SET id = 1`:      "writes audit audited",
		`TRUNCATE audited`:               "writes audit audited",
		`INSERT INTO audited VALUES (1)`: "writes audited",
		`DELETE FROM audited`:            "writes audited", // its trigger is disabled
		`INSERT INTO batches VALUES (1)`: "writes audit batches",
		`UPDATE ping SET n = 2`:          "writes ping pong",
		// The trigger may run after the search path has changed.
		`INSERT INTO deferred VALUES (1)`: "writes audit deferred sales.audit",

		`DELETE FROM ruled`:                    "reads audit ruled; writes audit ruled",
		`UPDATE ruled SET id = 1`:              "writes ruled",
		`INSERT INTO defaulted DEFAULT VALUES`: "writes defaulted notes",
		`DELETE FROM defaulted`:                "writes defaulted",
	})
}

func TestFunctions(t *testing.T) {
	checkOutcomes(t, publicPath, map[string]string{
		`SELECT count_notes()`:               "reads notes",
		`SELECT countdown(3)`:                "reads notes",
		`SELECT with_default()`:              "reads notes",
		`SELECT noted_sum(1)`:                "reads notes",
		`SELECT 1 ### 2`:                     "reads notes",
		`SELECT u.note_count FROM users u`:   "reads notes users",
		`SELECT add_note()`:                  "writes notes",
		`CALL clear_notes()`:                 "writes notes",
		`DO 'BEGIN PERFORM add_note(); END'`: "writes notes",

		`SELECT pick($1)`:              "reads notes teams",
		`SELECT pick($1::text)`:        "reads teams",
		`SELECT pick(id) FROM users`:   "reads notes users",
		`SELECT pick(ascii('a'))`:      "reads notes",
		`SELECT count_notes(1, 2)`:     "missing: function count_notes is not in the catalog",
		`SELECT plain_volatile()`:      "uncacheable: it calls the volatile function public.plain_volatile",
		`SELECT dynamic()`:             "everything: it runs dynamic SQL (in function public.dynamic)",
		`SELECT not_immutable()`:       "reads notes; uncacheable: public.not_immutable is declared IMMUTABLE but reads a table: declare it STABLE",
		`SELECT compiled_immutable(1)`: "",
		`SELECT compiled_stable(1)`:    "uncacheable: it calls public.compiled_stable, whose reads are unknown: declare them in Config.Functions",
		`SELECT compiled_volatile(1)`:  "everything: it calls public.compiled_volatile, whose effects are unknown: declare them in Config.Functions",
	})
}

func TestDeclarations(t *testing.T) {
	name := func(s string) analysis.Name { return analysis.Name{Name: s} }
	checkOutcomes(t, publicPath, map[string]string{
		`SELECT compiled_stable(1)`:   "reads orders sales.orders; settings app.region",
		`SELECT compiled_volatile(1)`: "writes audit audited sales.audit",
		`SELECT dynamic()`:            "uncacheable: it calls the volatile function public.dynamic",
		`SELECT count_notes()`:        "reads notes teams",
		`SELECT total()`:              "reads notes",
	},
		Declaration{Function: name("compiled_stable"), Reads: []analysis.Name{name("orders")}, Settings: []string{"app.region"}},
		Declaration{Function: name("compiled_volatile"), Writes: []analysis.Name{name("audited")}},
		Declaration{Function: name("dynamic")},
		Declaration{Function: name("count_notes"), Reads: []analysis.Name{name("teams")}},
		Declaration{Function: analysis.Name{Schema: "sales", Name: "total"}, Reads: []analysis.Name{name("users")}},
	)
}

func TestBuiltinFunctions(t *testing.T) {
	checkOutcomes(t, publicPath, map[string]string{
		`SELECT lower('A'), concat(1, 2), to_jsonb(1)`: "",
		`SELECT now()`:                                          "uncacheable: it reads the clock",
		`SELECT random()`:                                       "uncacheable: it calls the volatile function random",
		`SELECT pg_backend_pid()`:                               "uncacheable: it calls pg_backend_pid, which reads the state of the server",
		`SELECT query_to_xml($1, true, true, '')`:               "everything: it runs dynamic SQL in query_to_xml",
		`SELECT current_setting('B.b'), current_setting('a.a')`: "settings a.a b.b",
		`SELECT current_setting($1)`:                            "uncacheable: it reads a setting that cannot be made part of the key",
		`SELECT current_setting('transaction_isolation')`:       "uncacheable: it reads a setting that cannot be made part of the key",
	})
}

func TestHiddenReadsOfTheClock(t *testing.T) {
	const computed = "reads users; uncacheable: " + reasonComputedTime
	const timeOfDay = "reads users; uncacheable: " + reasonTimeOfDay
	checkOutcomes(t, publicPath, map[string]string{
		`SELECT born::timestamp, max(born)::date FROM users`:  "reads users",
		`SELECT name::date FROM users`:                        computed,
		`SELECT date(name) FROM users`:                        computed,
		`SELECT lower($1)::date FROM users`:                   computed,
		`SELECT max(name)::date FROM users`:                   computed,
		`SELECT d::date FROM (SELECT name AS d FROM users) u`: computed,
		`SELECT d::date FROM (SELECT born AS d FROM users) u`: "reads users",
		`SELECT jsonb_populate_record(u, $1) FROM users u`:    computed,
		`SELECT wakes AT TIME ZONE 'CET' FROM users`:          timeOfDay,
		`SELECT wakes::timetz FROM users`:                     timeOfDay,
		`SELECT (born + wakes) AT TIME ZONE 'CET' FROM users`: "reads users",
	})
}

func TestTypesAndPolicies(t *testing.T) {
	checkOutcomes(t, publicPath, map[string]string{
		`SELECT 1::note_number`:                 "reads notes",
		`TABLE bookmarks`:                       "reads bookmarks",
		`INSERT INTO bookmarks VALUES (1)`:      "reads notes; writes bookmarks",
		`SELECT 1::mood`:                        "reads teams",
		`SELECT FROM diary WHERE mood = 'calm'`: "reads diary notes",
		`SELECT FROM users WHERE id = 1`:        "reads users", // the "=" of mood cannot run here
		`SELECT 'users'::regclass`:              "uncacheable: it looks up a name in the system catalog",
		`TABLE secrets`:                         "reads secrets teams; settings app.team",
		`DELETE FROM secrets`:                   "reads teams; writes secrets; settings app.team",
	})
}

func TestRelationsThatAreNotFollowed(t *testing.T) {
	checkOutcomes(t, publicPath, map[string]string{
		`TABLE counter`:                "reads counter; uncacheable: it reads the sequence public.counter",
		`TABLE remote`:                 "reads remote; uncacheable: it reads the foreign table public.remote",
		`DELETE FROM remote`:           "writes remote; everything: it writes the foreign table public.remote",
		`TABLE pg_class`:               "reads pg_catalog.pg_class; uncacheable: it reads the system catalog pg_catalog.pg_class",
		`DELETE FROM pg_enum`:          "writes pg_catalog.pg_enum; everything: it writes the system catalog pg_catalog.pg_enum",
		`TABLE absent`:                 "missing: relation absent is not in the catalog",
		`SELECT dynamic() FROM absent`: "everything: it runs dynamic SQL (in function public.dynamic)",
	})
}

func TestSearchPath(t *testing.T) {
	checkOutcomes(t, publicPath, map[string]string{
		`TABLE orders`:            "reads orders",
		`TABLE sales.orders`:      "reads sales.orders",
		`SELECT callers_orders()`: "reads orders",
		`SELECT sales_orders()`:   "reads sales.orders",
		`SELECT owners_orders()`:  "reads orders sales.orders",

		`SET app.x = 1; DELETE FROM orders`:           "writes orders",
		`SET search_path = sales; DELETE FROM orders`: "writes orders sales.orders",
		`SET ROLE other; SELECT sales_orders()`:       "reads orders sales.orders; uncacheable: it is not a query",
	})
	checkOutcomes(t, exactPath("sales", "public"), map[string]string{
		`TABLE orders`:              "reads sales.orders",
		`SELECT callers_orders()`:   "reads sales.orders",
		`SELECT total()`:            "reads teams",
		`UPDATE audited SET id = 1`: "writes audited sales.audit",
	})
	checkOutcomes(t, exactPath("sales"), map[string]string{
		`TABLE users`: "missing: relation users is not in the catalog",
		// A view's names were resolved when it was created.
		`TABLE public.named_users`: "reads users",
	})
	for _, loose := range [][]string{nil, LoosePath([]string{"sales", "public"}), LoosePath([]string{"$user"})} {
		checkOutcomes(t, NewNames(loose, false, nil), map[string]string{
			`DELETE FROM orders`:  "writes orders sales.orders",
			`SELECT total()`:      "reads notes teams",
			`SELECT pick(1::int)`: "reads notes teams",
		})
	}
}

func TestTemporaryRelations(t *testing.T) {
	checkOutcomes(t, withTemp("notes", probe.Plain), map[string]string{
		`TABLE notes`:          "uncacheable: it reads a temporary table",
		`SELECT count_notes()`: "uncacheable: it reads a temporary table (in function public.count_notes)",
		`TABLE public.notes`:   "reads notes",
		`TABLE inbox`:          "reads notes",
		`DELETE FROM notes`:    "uncacheable: it writes a temporary table",
		`SELECT NULL::notes`:   "uncacheable: it uses the row type of a temporary table",
		`DROP TABLE notes`:     "uncacheable: it is not a query",
		`DROP TABLE users`:     "everything: it changes the schema",
	})
	checkOutcomes(t, withTemp("x", probe.Linked), map[string]string{
		`TABLE x`:       "uncacheable: it reads a temporary table",
		`DELETE FROM x`: "everything: it writes a temporary relation that has rules, triggers or relatives",
	})
	checkOutcomes(t, withTemp("x", probe.Active), map[string]string{
		`TABLE x`: "everything: it reads a temporary view that may call functions",
	})
	checkOutcomes(t, withTemp("x", probe.TriggeredChild), map[string]string{
		`TABLE notes`:       "reads notes",
		`DELETE FROM notes`: "writes notes; everything: a temporary table with triggers or rules inherits from a permanent one",
	})
	checkOutcomes(t, withTemp(probe.TempType("x"), probe.Active), map[string]string{
		`SELECT 1::x`: "everything: it uses a temporary type",
	})

	temps := map[string]probe.TempKind{"notes": probe.Plain}
	checkOutcomes(t, NewNames([]string{"pg_catalog", "public", "pg_temp"}, true, temps), map[string]string{
		`TABLE notes`: "reads notes",
	})
	checkOutcomes(t, NewNames(nil, false, temps), map[string]string{
		`DELETE FROM notes`: "writes notes",
		`DROP TABLE notes`:  "everything: it changes the schema",
	})
}

func TestKindOfANewTemporaryRelation(t *testing.T) {
	for sql, want := range map[string]probe.TempKind{
		`CREATE TEMP TABLE x (id int DEFAULT 1)`:          probe.Plain,
		`CREATE TEMP TABLE x (LIKE users)`:                probe.Plain,
		`SELECT * INTO TEMP x FROM users`:                 probe.Plain,
		`CREATE TEMP TABLE x (id int DEFAULT add_note())`: probe.Linked,
		`CREATE TEMP TABLE x (LIKE defaulted)`:            probe.Linked,
		`CREATE TEMP TABLE x () INHERITS (notes)`:         probe.Active,
		`CREATE TEMP VIEW x AS SELECT 1`:                  probe.Active,
	} {
		names := withTemp("other", probe.Plain)
		e := shop.Resolve(parse(sql), names, nil)
		if !reflect.DeepEqual(e.Change.Temps, map[string]probe.TempKind{"x": want}) || len(e.Invalidates) > 0 {
			t.Errorf("%s creates %v and invalidates %v, want x of kind %d and nothing", sql, e.Change.Temps, e.Invalidates, want)
		}
		if len(names.Temps) != 1 {
			t.Errorf("%s changed the caller's Names to %v", sql, names.Temps)
		}
	}
}

func TestChangesToTheSession(t *testing.T) {
	anySetting := []analysis.Set{{}}
	for _, test := range []struct {
		sql         string
		want        Change
		none, lasts bool
	}{
		{`TABLE users`, Change{Certain: true}, true, false},
		{`SET app.x = 1`, Change{Sets: []analysis.Set{{Name: "app.x"}}, Certain: true}, false, true},
		{`SELECT set_config('app.x', '', true)`, Change{Sets: []analysis.Set{{Name: "app.x", Local: true}}, Certain: true}, false, false},
		{`SELECT set_tenant()`, Change{Sets: []analysis.Set{{Name: "app.tenant"}}}, false, true},
		{`SELECT pg_advisory_lock(1)`, Change{Locks: true, Certain: true}, false, true},
		{`SELECT pg_advisory_xact_lock(1)`, Change{TransactionLocks: true, Certain: true}, false, false},
		{`DISCARD ALL`, Change{Sets: anySetting, TempsChange: true, Locks: true, Certain: true}, false, true},
		{`ALTER TABLE users ADD x int`, Change{Sets: anySetting, TempsChange: true}, false, true},
		{`SELECT dynamic()`, Change{Sets: anySetting, TempsChange: true, Locks: true, TransactionLocks: true}, false, true},
	} {
		got := shop.Resolve(parse(test.sql), publicPath, nil).Change
		if !reflect.DeepEqual(got, test.want) {
			t.Errorf("%s\n got %+v\nwant %+v", test.sql, got, test.want)
		}
		if got.None() != test.none || got.Lasts() != test.lasts {
			t.Errorf("%s: None = %t, Lasts = %t", test.sql, got.None(), got.Lasts())
		}
	}
}

func TestFlagsOfEffects(t *testing.T) {
	type flags struct{ ddl, constant, policies, leavesSettings, keepsLiterals, changesLiteralSettings bool }
	for sql, want := range map[string]flags{
		`SELECT 1, 'a'::text`:                       {constant: true},
		`SELECT $1`:                                 {},
		`SELECT '2024-03-01'::date`:                 {},
		`SELECT current_user`:                       {},
		`SELECT dynamic()`:                          {},
		`TABLE absent`:                              {},
		`TABLE users; CREATE TABLE x ()`:            {ddl: true},
		`TABLE users; CREATE INDEX ON notes (body)`: {ddl: true},
		`TABLE secrets`:                             {policies: true},
		`SELECT as_tenant()`:                        {leavesSettings: true},
		`SELECT launch()`:                           {keepsLiterals: true},
		`SELECT in_utc()`:                           {changesLiteralSettings: true},
		`SELECT set_config('TimeZone', $1, true)`:   {changesLiteralSettings: true},
	} {
		e := shop.Resolve(parse(sql), publicPath, nil)
		got := flags{e.IsDDL(), e.Constant, e.Policies, e.LeavesSettings, e.KeepsLiterals, e.ChangesLiteralSettings}
		if got != want {
			t.Errorf("%s\n got %+v\nwant %+v", sql, got, want)
		}
	}
}

// Event triggers and implicit casts weigh on every statement, so they need a database of their own.
func TestCodeThatRunsUnnamed(t *testing.T) {
	t.Parallel()
	snapshot := newDatabase(t, `
		CREATE TABLE rates (n int);
		CREATE FUNCTION to_int(date) RETURNS int STABLE LANGUAGE sql AS 'SELECT n FROM rates';
		CREATE CAST (date AS int) WITH FUNCTION to_int(date) AS IMPLICIT;
		CREATE FUNCTION on_ddl() RETURNS event_trigger LANGUAGE plpgsql AS 'BEGIN END';
		CREATE EVENT TRIGGER g ON ddl_command_end EXECUTE FUNCTION on_ddl()`).snapshot(t, superuser)
	for sql, want := range map[string]string{
		`SELECT 1`:                      "reads rates",
		`COMMENT ON TABLE rates IS 'a'`: "reads rates; everything: it may fire an event trigger",
		`CREATE TEMP TABLE x ()`:        "reads rates; everything: it may fire an event trigger",
	} {
		got := outcome(snapshot.Resolve(parse(sql), publicPath, nil))
		if got != want {
			t.Errorf("%s\n got %s\nwant %s", sql, got, want)
		}
	}
}
