package connections

import (
	"fmt"
	"strings"
	"testing"

	"github.com/jackc/pgx/v5"

	"github.com/querycache/querycache"
	"github.com/querycache/querycache/integration/harness"
	"github.com/querycache/querycache/providers/redisstore"
)

const (
	hideIdentifier = "REVOKE EXECUTE ON FUNCTION pg_control_system() FROM PUBLIC"
	hideRoles      = "REVOKE SELECT ON pg_roles, pg_auth_members FROM PUBLIC"
	openTables     = "GRANT ALL ON t, u TO reader1"
)

func TestHardenedServer(t *testing.T) {
	t.Parallel()
	revokes := []string{hideIdentifier}
	for _, catalog := range []string{"pg_database", "pg_roles", "pg_auth_members", "pg_db_role_setting"} {
		revokes = append(revokes, "REVOKE SELECT ON "+catalog+" FROM PUBLIC")
	}
	for _, revoke := range append(revokes, strings.Join(revokes, ";")) {
		t.Run(fmt.Sprintf("%.50s", revoke), func(t *testing.T) {
			d := harness.NewDatabase(t, openTables, revoke)
			p := d.Wrapped(harness.CacheAll(), harness.LoggedInAs("reader1"))
			owner := harness.OpenPool(t, d.DSN(), p.Cache)
			read, other, owners := p.Probe(t, harness.ReadT), p.Probe(t, harness.ReadU), owner.Probe(t, harness.ReadT)
			read.MissesThenHits("one")
			other.MissesThenHits("10")
			owners.MissesThenHits("one")

			harness.MustExec(t, p, harness.SetT("by the application"))
			read.MissesThenHits("by the application")
			owners.MissesThenHits("by the application")
			other.Hits("10")

			// The owner may know the cluster's identifier where the application does not.
			harness.MustExec(t, owner, harness.SetT("by the owner"))
			read.MissesThenHits("by the owner")
			if stats := p.Cache.Stats(); stats.FullInvalidations != 0 || stats.Errors != 0 {
				t.Errorf("got %+v, want no full invalidations and no errors", stats)
			}
		})
	}
}

func TestHiddenLocks(t *testing.T) {
	t.Parallel()
	d := harness.NewDatabase(t, openTables, "GRANT CREATE ON SCHEMA public TO reader1; REVOKE SELECT ON pg_locks FROM PUBLIC")
	s := harness.Side{T: t, Cache: harness.NewCache(t, harness.CacheAll())}
	conn := harness.Pin(t, s.Open(d.Connector(nil, harness.LoggedInAs("reader1"))))
	read := s.Ask(t.Context(), conn, harness.ReadT)
	harness.MustExec(t, conn, "CREATE TABLE x (); DROP TABLE x")
	read.HitsOnSecondRead("one")
	harness.MustExec(t, conn, "SELECT pg_advisory_lock(1)")
	read.Answers(querycache.EventBypassed, "one")
}

func TestHardenedInstanceInAFleet(t *testing.T) {
	t.Parallel()
	f := harness.NewFleet(harness.NewDatabase(t, openTables, hideIdentifier), harness.Strict)
	owner := f.Start()
	open := func() harness.Instance {
		return harness.OpenInstance(t, f.DSN(), redisstore.New(f.Redis), f.Settings, harness.LoggedInAs("reader1")).AwaitLease(t)
	}
	first, second := open(), open()
	harness.CheckCooperation(t, "one", owner, first, second)

	other := second.Probe(t, harness.ReadU)
	other.StaysUntilHit("10")
	harness.MustExec(t, first, harness.SetT("new"))
	other.Hits("10")
}

func TestReadsWithoutACatalogLeaveOtherInstancesAlone(t *testing.T) {
	t.Parallel()
	f := harness.NewFleet(harness.NewDatabase(t, openTables, "REVOKE SELECT ON pg_trigger FROM PUBLIC"), harness.Strict)
	read := f.Start().Probe(t, harness.ReadT)
	blind := harness.OpenInstance(t, f.DSN(), redisstore.New(f.Redis), f.Settings, harness.LoggedInAs("reader1"))
	read.StaysUntilHit("one")
	blind.Probe(t, "SELECT count(*) FROM t").PassesThrough("3")
	read.Hits("one")
	harness.MustExec(t, blind, harness.SetT("new"))
	read.Is("new")
}

func TestRightsWhereRolesAreHidden(t *testing.T) {
	// It is not parallel, since a change of membership invalidates every cache on the server.
	d := harness.NewDatabase(t, hideRoles)
	member, group, outside := d.Name+"_member", d.Name+"_group", d.Bare()
	harness.MustExec(t, outside, fmt.Sprintf(`
		CREATE ROLE %[2]s; CREATE ROLE %[1]s LOGIN IN ROLE %[2]s;
		GRANT SELECT ON t TO %[1]s; GRANT SELECT ON u TO %[2]s;
		ALTER TABLE t ENABLE ROW LEVEL SECURITY;
		CREATE POLICY first ON t TO %[2]s USING (id = 1)`, member, group))
	s := harness.Side{T: t, Cache: harness.NewCache(t, harness.CheckingSchemaOften())}
	db := s.Open(d.Connector(nil, harness.LoggedInAs(member), harness.InMode(pgx.QueryExecModeExec)))
	count, granted := s.Ask(t.Context(), db, "SELECT count(*) FROM t"), s.Ask(t.Context(), db, harness.ReadU)
	count.StaysUntilHit("1")
	granted.StaysUntilHit("10")

	// The catalog's connection cannot tell what another role may do.
	conn := harness.Pin(t, db)
	harness.MustExec(t, conn, "SET ROLE "+group)
	s.Ask(t.Context(), conn, harness.ReadU).Answers(querycache.EventBypassed, "10")

	harness.MustExec(t, outside, "REVOKE "+group+" FROM "+member)
	count.Becomes("0")
	harness.WantSQLState(t, granted.Fails(), "42501")
}

// PostgreSQL 15 goes on applying the old policies to a statement that was prepared before.
func TestPoliciesKeptAcrossAChangeOfMembership(t *testing.T) {
	// It is not parallel, since a change of membership invalidates every cache on the server.
	harness.OnBothSides(t, harness.CacheAll(), func(t *testing.T, s harness.Side) {
		d := harness.NewDatabase(t)
		member, group, owner := d.Name+"_member", d.Name+"_group", s.Open(d.Connector(nil))
		harness.MustExec(t, owner, fmt.Sprintf(`
			CREATE ROLE %[2]s; CREATE ROLE %[1]s LOGIN IN ROLE %[2]s;
			GRANT SELECT ON t TO %[1]s;
			ALTER TABLE t ENABLE ROW LEVEL SECURITY;
			CREATE POLICY first ON t TO %[2]s USING (id = 1)`, member, group))
		db := s.Open(d.Connector(nil, harness.LoggedInAs(member)))
		const query = "SELECT count(*) FROM t"
		old := s.Ask(t.Context(), harness.Pin(t, db), query)
		old.HitsOnSecondRead("1")
		harness.MustExec(t, owner, "REVOKE "+group+" FROM "+member)
		harness.Must(t, old.Try().Err)
		s.Ask(t.Context(), db, query).HitsOnSecondRead("0")
	})
}
