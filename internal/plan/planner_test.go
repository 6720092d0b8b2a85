package plan

import (
	"runtime"
	"strings"
	"testing"
	"weak"

	"github.com/querycache/querycache/internal/analysis"
	"github.com/querycache/querycache/internal/catalog"
	"github.com/querycache/querycache/internal/dbtest"
)

func TestTextsThatDifferInLiteralsShareAShapeAndAPlanButNoDigest(t *testing.T) {
	planner, snapshot := NewPlanner(testConfig()), loadSnapshot(t)
	first := planner.Statement("SELECT * FROM orders WHERE id = 1")
	second := planner.Statement("SELECT * FROM orders WHERE id = 2")
	other := planner.Statement("SELECT * FROM audit")
	planOf := func(s *Statement) *Plan { return planner.Plan(s, snapshot, onPath("public")) }

	dbtest.Equal(t, "same shape", first.Shape == second.Shape, true)
	dbtest.Equal(t, "same plan", planOf(first) == planOf(second), true)
	dbtest.Equal(t, "same digest", first.Digest == second.Digest, false)
	dbtest.Equal(t, "same hash", first.Hash == second.Hash, false)
	dbtest.Equal(t, "the tables of another shape", planOf(other).Tables, []string{"public.audit"})
}

func TestTextsWhoseLiteralsNameSettingsShareNoPlan(t *testing.T) {
	planner, snapshot := NewPlanner(testConfig()), loadSnapshot(t)
	for _, setting := range []string{"app.tenant", "app.user"} {
		s := planner.Statement("SELECT current_setting('" + setting + "')")
		dbtest.Equal(t, "Settings", planner.Plan(s, snapshot, onPath("public")).Settings, []string{setting})
	}
}

func TestAPlanKeepsNoParseAlive(t *testing.T) {
	planner := NewPlanner(testConfig())
	// The text is too long to be remembered, and its shape is not shared, so only the plan is kept.
	s := planner.Statement("SELECT current_setting('app.tenant') FROM orders" + strings.Repeat(" ", maxRemembered))
	parse := weak.Make(s.Shape.Statement)
	plan := planner.Plan(s, loadSnapshot(t), onPath("public"))
	runtime.GC()
	dbtest.Equal(t, "the parse is freed", parse.Value() == nil, true)
	runtime.KeepAlive(plan)
	runtime.KeepAlive(planner)
}

func TestAPlanIsNotSharedAcrossSearchPaths(t *testing.T) {
	planner, snapshot := NewPlanner(testConfig()), loadSnapshot(t)
	s := planner.Statement("SELECT * FROM orders")
	tables := func(in Session) []string { return planner.Plan(s, snapshot, in).Tables }
	const exact = false
	loose := Session{Names: catalog.NewNames(onPath("app", "public").Names.Path, exact, nil)}

	dbtest.Equal(t, "public first", tables(onPath("public", "app")), []string{"public.orders"})
	dbtest.Equal(t, "app first", tables(onPath("app", "public")), []string{"app.orders"})
	dbtest.Equal(t, "in doubt", tables(loose), []string{"app.orders", "public.orders"})
	dbtest.Equal(t, "public first again", tables(onPath("public", "app")), []string{"public.orders"})
}

func TestAPlanIsNotSharedAcrossSnapshots(t *testing.T) {
	planner, before := NewPlanner(testConfig()), loadSnapshot(t)
	conn := dbtest.Connect(t, "CREATE TABLE app.audit ()")
	defer dbtest.Exec(t, conn, "DROP TABLE app.audit")
	after := loadSnapshot(t)

	s, in := planner.Statement("SELECT * FROM audit"), onPath("app", "public")
	dbtest.Equal(t, "before", planner.Plan(s, before, in).Tables, []string{"public.audit"})
	dbtest.Equal(t, "after", planner.Plan(s, after, in).Tables, []string{"app.audit"})
}

func TestExecuteIsPlannedByWhatEachSessionHasPrepared(t *testing.T) {
	planner, snapshot := NewPlanner(testConfig()), loadSnapshot(t)
	execute := planner.Statement("EXECUTE clear")
	for _, table := range []string{"public.orders", "public.audit"} {
		in := onPath("public")
		in.Prepared = map[string]*analysis.Statement{"clear": planner.Statement("DELETE FROM " + table).Shape.Statement}
		dbtest.Equal(t, "Tables", planner.Plan(execute, snapshot, in).Tables, []string{table})
	}
}

func TestAGuessIsNeverReadOnlyNorRemembered(t *testing.T) {
	const cause = "there is no catalog"
	planner, snapshot, in := NewPlanner(testConfig()), loadSnapshot(t), onPath("public")
	for name, test := range map[string]struct {
		sql        string
		last       *catalog.Snapshot
		everything string
	}{
		"a plain read":                     {"SELECT * FROM orders", nil, ""},
		"a plain read, by an old snapshot": {"SELECT * FROM orders", snapshot, ""},
		"a write":                          {"DELETE FROM orders", nil, cause},
		"a function of the user's":         {"SELECT log_visit()", nil, cause},
		"a view that used to write":        {"SELECT * FROM visits", snapshot, cause},
	} {
		t.Run(name, func(t *testing.T) {
			s := planner.Statement(test.sql)
			guess := planner.Guess(s, test.last, in, cause)
			dbtest.Equal(t, "ReadOnly", guess.ReadOnly, false)
			dbtest.Equal(t, "Guessed", guess.Guessed, true)
			dbtest.Equal(t, "Uncacheable", guess.Uncacheable, cause)
			dbtest.Equal(t, "Everything", guess.Everything, test.everything)
			dbtest.Equal(t, "Guessed once there is a catalog", planner.Plan(s, snapshot, in).Guessed, false)
		})
	}
}
