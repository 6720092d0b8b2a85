package session

import (
	"testing"

	"github.com/querycache/querycache/internal/catalog"
	"github.com/querycache/querycache/internal/dbtest"
	"github.com/querycache/querycache/internal/probe"
)

func TestOnlyALocalSetEndsWithItsTransaction(t *testing.T) {
	for set, want := range map[string]bool{"SET LOCAL ROLE alice": true, "SET ROLE alice": false} {
		for _, end := range []string{"COMMIT", "ROLLBACK"} {
			f := newFixture(t)
			f.run("BEGIN", set)
			dbtest.Equal(t, "Known after "+set, f.Tracker.Known(), false)
			f.run(end)
			dbtest.Equal(t, "Known after "+set+" and "+end, f.Tracker.Known(), want)
		}
	}
}

func TestNamesGrowLooserWhileThePathIsInDoubt(t *testing.T) {
	var anySchema []string
	const set = "SET search_path = app"
	for name, test := range map[string]struct {
		statements []string
		path       []string
		exact      bool
	}{
		"a path of constants":              {[]string{set}, []string{"pg_catalog", "app"}, false},
		"a path that names the user":       {[]string{`SET search_path = "$user"`}, anySchema, false},
		"another role":                     {[]string{"SET ROLE alice"}, anySchema, false},
		"a path that may be undone":        {[]string{"SAVEPOINT s", set, "ROLLBACK TO s"}, anySchema, false},
		"a path after the transaction":     {[]string{set, "ROLLBACK"}, anySchema, false},
		"a savepoint with nothing to undo": {[]string{"SAVEPOINT s", "ROLLBACK TO s"}, []string{"pg_catalog", "public"}, true},
	} {
		f := newFixture(t)
		f.run("BEGIN")
		f.run(test.statements...)
		dbtest.Equal(t, name+": Path", f.Tracker.Names().Path, test.path)
		dbtest.Equal(t, name+": Exact", f.Tracker.Names().Exact, test.exact)
	}

	f := newFixture(t)
	f.run("BEGIN")
	f.follow(set, errRefused)
	dbtest.Equal(t, "a SET that has failed: Path", f.Tracker.Names().Path, anySchema)
}

func TestTemporaryTablesStayInTheNamesUntilAProbeShowsThemGone(t *testing.T) {
	type temps = map[string]probe.TempKind
	f := newFixture(t)
	f.changeSetting(func(s *probe.State) { s.Temps = temps{"old": probe.Active} })
	f.apply(catalog.Change{TempsChange: true, Temps: temps{"old": probe.Plain, "new": probe.Plain}})
	dbtest.Equal(t, "NamesKnown", f.Tracker.NamesKnown(), false)

	want := temps{"old": probe.Active, "new": probe.Plain}
	dbtest.Equal(t, "after the statement", f.Tracker.Names().Temps, want)
	f.EndTransaction(Idle)
	f.Tracker.Forget()
	dbtest.Equal(t, "with everything in doubt", f.Tracker.Names().Temps, want)
	f.changeSetting(func(s *probe.State) { s.Temps = nil })
	dbtest.Equal(t, "after a probe", f.Tracker.Names().Temps, nil)
}

func TestEachHiddenStateLastsForAsLongAsItCanOnTheServer(t *testing.T) {
	const lock, mode = "the session may hold an advisory lock", "an extension's function has changed how the session reads values"
	// The reasons are those at once, after the transaction and a probe, and once the server has shown no lock.
	for name, test := range map[string]struct {
		change catalog.Change
		want   [3]string
	}{
		"a transaction's lock": {catalog.Change{TransactionLocks: true}, [3]string{lock, "", ""}},
		"a session's lock":     {catalog.Change{Locks: true}, [3]string{lock, lock, ""}},
		"an extension's mode":  {catalog.Change{Mode: true}, [3]string{mode, mode, mode}},
	} {
		var got [3]string
		f := newFixture(t)
		f.apply(test.change)
		got[0] = f.Tracker.HiddenState()
		f.EndTransaction(Idle)
		f.probe()
		got[1] = f.Tracker.HiddenState()
		f.Tracker.RecordLocks(false)
		got[2] = f.Tracker.HiddenState()
		dbtest.Equal(t, name, got, test.want)
	}
}

func TestACheckoutPutsTheSessionInDoubtOnlyAfterALastingChange(t *testing.T) {
	for sql, want := range map[string]bool{"SET LOCAL ROLE alice": true, "SET ROLE alice": false, "SET app.tenant = 'a'": false} {
		f := newFixture(t)
		f.run(sql)
		f.probe()
		f.Tracker.Checkout()
		dbtest.Equal(t, "Known after "+sql, f.Tracker.Known(), want)
		f.probe()
		f.Tracker.Checkout()
		dbtest.Equal(t, "Known at the next checkout", f.Tracker.Known(), true)
	}
}

func TestAProbeHoldsOnlyUnderTheCatalogOfItsMoment(t *testing.T) {
	f := newFixture(t)
	f.Tracker.UseCatalog(f.snapshot)
	dbtest.Equal(t, "Known under the same catalog", f.Tracker.Known(), true)

	f.Start(new(f.server), nil)
	f.Tracker.UseCatalog(f.snapshot)
	dbtest.Equal(t, "Known after a probe without one", f.Tracker.Known(), false)

	f.probe()
	f.Tracker.UseCatalog(&catalog.Snapshot{ID: 2})
	dbtest.Equal(t, "NamesKnown under the next", f.Tracker.NamesKnown(), false)
	dbtest.Equal(t, "UTF8 under the next", f.Tracker.UTF8(), true)
}

func TestTheKeyPrefixCoversTheSettingsTheServerAndTheSchema(t *testing.T) {
	for name, test := range map[string]struct {
		change func(*fixture)
		same   bool
	}{
		"another process":         {func(f *fixture) { f.server.PID++ }, true},
		"the same schema, reread": {func(f *fixture) { f.snapshot.ID++ }, true},
		"other settings":          {func(f *fixture) { f.server.Digest[31]++ }, false},
		"another server":          {func(f *fixture) { f.server.Server = "copy" }, false},
		"a recovery from a crash": {func(f *fixture) { f.snapshot.Recovered = "today" }, false},
		"another schema":          {func(f *fixture) { f.snapshot.Fingerprint = "other" }, false},
	} {
		f := newFixture(t)
		before := *f.Tracker.KeyPrefix()
		test.change(f)
		f.probe()
		dbtest.Equal(t, name+": same prefix", *f.Tracker.KeyPrefix() == before, test.same)
	}
}

func TestASetForgetsTheUnkeyedSettingsThatItMayReach(t *testing.T) {
	settings := []probe.Setting{{Name: "app.tenant"}, {Name: "app.user"}, {Name: "work_mem"}}
	for sql, want := range map[string][]string{
		"SET app.tenant = 'a'": {"app.user", "work_mem"},
		"SET sort_mem = 8192":  {"app.tenant", "app.user"},
		"RESET ALL":            nil,
	} {
		f := newFixture(t)
		f.Tracker.RecordSettings(settings)
		f.run(sql)
		var kept []string
		for _, setting := range settings {
			if f.Tracker.HasSettings([]string{setting.Name}) {
				kept = append(kept, setting.Name)
			}
		}
		dbtest.Equal(t, sql, kept, want)
	}
}
