package session

import (
	"testing"

	"github.com/querycache/querycache/internal/catalog"
	"github.com/querycache/querycache/internal/dbtest"
	"github.com/querycache/querycache/internal/plan"
	"github.com/querycache/querycache/internal/probe"
)

const query = "SELECT * FROM orders"

// These are what a text means at first, and once a new table hides the one that it named.
var (
	original = catalog.Binding{Names: 1}
	shadowed = catalog.Binding{Names: 2, Shadows: true}
)

// bound returns a call whose plan has these bindings.
func bound(sql string, bindings ...catalog.Binding) *plan.Bound {
	return &plan.Bound{Statement: planner.Statement(sql), Plan: &plan.Plan{Effects: new(catalog.Effects)}, Bindings: bindings}
}

// send notes a call that the driver prepares, and what its cache then does with it.
func (f *fixture) send(b *plan.Bound, cache DriverCache) {
	note := f.Prepared.NoteSending(Sending{Bound: b, Prepares: true})
	if note != nil {
		f.Prepared.NoteSent(note, cache)
	}
}

func (f *fixture) changePath() {
	f.changeSetting(func(s *probe.State) { s.Path = []string{"pg_catalog", "app", "public"} })
}

func (f *fixture) createTemp() {
	f.apply(catalog.Change{TempsChange: true})
	f.probe()
}

func TestATextIsOutdatedOnceTheServerMayKeepAnEarlierMeaning(t *testing.T) {
	newSchema, newPath, newTemp := (*fixture).changeSchema, (*fixture).changePath, (*fixture).createTemp
	for name, test := range map[string]struct {
		then   catalog.Binding
		change func(*fixture)
		now    catalog.Binding
		want   bool
	}{
		"an unrelated schema change":            {shadowed, newSchema, shadowed, false},
		"a new table that hides its own":        {original, newSchema, shadowed, true},
		"a temporary table that hides its own":  {original, newTemp, shadowed, true},
		"its table, dropped and made again":     {original, newSchema, catalog.Binding{Names: 2}, false},
		"another path, which is looked up anew": {original, newPath, shadowed, false},
		"other types for its parameters":        {catalog.Binding{Types: 1}, newSchema, catalog.Binding{Types: 2}, true},
		"other types under another path":        {catalog.Binding{Types: 1}, newPath, catalog.Binding{Types: 2}, true},
		"a table hidden from its function": {
			catalog.Binding{Routine: 7, Names: 1}, newSchema, catalog.Binding{Routine: 7, Names: 2, Shadows: true}, true,
		},
	} {
		f := newFixture(t)
		f.send(bound(query, test.then), Kept)
		test.change(f)
		now := bound(query, test.now)
		dbtest.Equal(t, name, f.Prepared.Outdated(now), test.want)
		f.send(now, Kept)
		dbtest.Equal(t, name+", after it has run again", f.Prepared.Outdated(now), test.want)
	}
}

func TestATextPreparedAfterUncommittedDDLHasNoKnownMeaning(t *testing.T) {
	f, call := newFixture(t), bound(query, shadowed)
	f.Prepared.NoteSent(f.Prepared.NoteSending(Sending{Bound: call, Prepares: true, AfterDDL: true}), Kept)
	dbtest.Equal(t, "Outdated", f.Prepared.Outdated(call), true)
}

func TestExecuteIsAlwaysOutdated(t *testing.T) {
	dbtest.Equal(t, "Outdated", newFixture(t).Prepared.Outdated(bound("EXECUTE a")), true)
}

func TestOtherSettingsMatterOnlyToATextThatTheyGaveAMeaning(t *testing.T) {
	const dated = "SELECT * FROM orders WHERE at > '2024-03-01'"
	timeZone := func(s *probe.State) { s.Literals++ }
	for name, test := range map[string]struct {
		sql    string
		change func(*probe.State)
		want   bool
	}{
		"a date under another time zone":  {dated, timeZone, true},
		"no date under another time zone": {query, timeZone, false},
		"any text under another grammar":  {query, func(s *probe.State) { s.Grammar++ }, true},
		"a date under another role":       {dated, func(s *probe.State) { s.Role++ }, false},
	} {
		f, call := newFixture(t), bound(test.sql, original)
		first := f.server
		f.send(call, Kept)
		f.changeSetting(test.change)
		dbtest.Equal(t, name, f.Prepared.OtherSettings(call), test.want)

		// The server may have planned it again meanwhile, so going back does not help.
		f.send(call, Kept)
		f.server = first
		f.probe()
		dbtest.Equal(t, name+", and back", f.Prepared.OtherSettings(call), test.want)
	}
}

func TestOtherRightsMatterOnlyUnderRowSecurity(t *testing.T) {
	for _, policies := range []bool{false, true} {
		f, call := newFixture(t), bound(query, original)
		call.Plan.Policies = policies
		f.send(call, Kept)
		f.changeSchema()
		call.Plan.OwnersRights++
		dbtest.Equal(t, "OtherSettings", f.Prepared.OtherSettings(call), policies)
	}
}
