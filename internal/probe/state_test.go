package probe

import (
	"testing"

	"github.com/querycache/querycache/internal/dbtest"
)

func TestEachSumChangesWithItsOwnSettingsOnly(t *testing.T) {
	type changed struct{ digest, literals, grammar bool }
	before := stateOf(t, dbtest.Connect(t))
	for sql, want := range map[string]changed{
		"SET work_mem = '7MB'":                  {},
		"SET app.tenant = 'a'":                  {},
		"DO 'BEGIN END'":                        {}, // This loads PL/pgSQL, whose settings then exist.
		"SET ROLE alice":                        {digest: true},
		"SET SESSION AUTHORIZATION alice":       {digest: true},
		"SET search_path = pg_catalog":          {digest: true},
		"SET TIME ZONE 'Asia/Tokyo'":            {digest: true, literals: true},
		"SET DateStyle = 'ISO, DMY'":            {digest: true, literals: true},
		"SET row_security = off":                {digest: true, literals: true},
		"SET transform_null_equals = on":        {digest: true, literals: true, grammar: true},
		"SET standard_conforming_strings = off": {digest: true, literals: true, grammar: true},
	} {
		after := stateOf(t, dbtest.Connect(t, sql))
		got := changed{after.Digest != before.Digest, after.Literals != before.Literals, after.Grammar != before.Grammar}
		dbtest.Equal(t, sql, got, want)
	}
}

func TestPathIsTheEffectiveOneInAnyEncoding(t *testing.T) {
	conn := dbtest.Connect(t, `SET search_path = missing, "Café au lait", public`)
	state := stateOf(t, conn)
	dbtest.Equal(t, "Path", state.Path, []string{"pg_catalog", "Café au lait", "public"})
	dbtest.Equal(t, "UTF8", state.UTF8, true)
	dbtest.Equal(t, "Recodes", state.Recodes, false)

	dbtest.Exec(t, conn, "CREATE TEMP TABLE scratch ()", "SET client_encoding = LATIN1")
	state = stateOf(t, conn)
	dbtest.Equal(t, "Path in LATIN1", state.Path, []string{"pg_temp", "pg_catalog", "Café au lait", "public"})
	dbtest.Equal(t, "UTF8 in LATIN1", state.UTF8, false)
	dbtest.Equal(t, "Recodes in LATIN1", state.Recodes, true)
}

func TestACatalogDescribesOnlyItsOwnServerAndItsStandbys(t *testing.T) {
	primary, anonymous := State{Server: "a", Database: 1}, State{Server: "a"}
	for name, test := range map[string]struct {
		session, catalog State
		want             bool
	}{
		"the same server":              {anonymous, primary, true},
		"its standby":                  {State{Server: "b", Database: 1, Standby: true}, primary, true},
		"a restarted server or a copy": {State{Server: "b", Database: 1}, primary, false},
		"another cluster's standby":    {State{Server: "b", Database: 2, Standby: true}, primary, false},
		"an unidentified standby":      {State{Server: "b", Standby: true}, anonymous, false},
	} {
		dbtest.Equal(t, name, test.session.SameDatabase(&test.catalog), test.want)
	}
}

func TestReplicaIsTheOnlyRoleThatSkipsKeyChecks(t *testing.T) {
	conn := dbtest.Connect(t)
	for role, want := range map[string]bool{"origin": false, "local": false, "replica": true} {
		dbtest.Exec(t, conn, "SET session_replication_role = "+role)
		dbtest.Equal(t, role, stateOf(t, conn).Replica, want)
	}
}
