package integration

import (
	"fmt"
	"strings"
	"testing"

	"github.com/jackc/pgx/v5"

	"github.com/querycache/querycache"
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
			d := newDatabase(t, openTables, revoke)
			p := d.wrapped(cacheEverything(), loggedInAs("reader1"))
			owner := openPool(t, d.dsn(), p.cache)
			read, other, owners := p.probe(t, readT), p.probe(t, readU), owner.probe(t, readT)
			read.fills("one")
			other.fills("10")
			owners.fills("one")

			mustExec(t, p, setT("by the application"))
			read.fills("by the application")
			owners.fills("by the application")
			other.hits("10")

			// The owner may know the cluster's identifier where the application does not.
			mustExec(t, owner, setT("by the owner"))
			read.fills("by the owner")
			if stats := p.cache.Stats(); stats.FullInvalidations != 0 || stats.Errors != 0 {
				t.Errorf("got %+v, want no full invalidations and no errors", stats)
			}
		})
	}
}

func TestHiddenLocks(t *testing.T) {
	t.Parallel()
	d := newDatabase(t, openTables, "GRANT CREATE ON SCHEMA public TO reader1; REVOKE SELECT ON pg_locks FROM PUBLIC")
	s := side{t, newCache(t, cacheEverything())}
	conn := pin(t, s.open(d.connector(nil, loggedInAs("reader1"))))
	read := s.ask(t.Context(), conn, readT)
	mustExec(t, conn, "CREATE TABLE x (); DROP TABLE x")
	read.settles("one")
	mustExec(t, conn, "SELECT pg_advisory_lock(1)")
	read.answers(querycache.EventBypassed, "one")
}

func TestHardenedInstanceInAFleet(t *testing.T) {
	t.Parallel()
	f := newFleet(newDatabase(t, openTables, hideIdentifier), strict)
	owner := f.start()
	open := func() instance {
		return openInstance(t, f.dsn(), redisstore.New(f.redis), f.settings, loggedInAs("reader1")).awaitLease(t)
	}
	first, second := open(), open()
	checkCooperation(t, "one", owner, first, second)

	other := second.probe(t, readU)
	other.staysUntilHit("10")
	mustExec(t, first, setT("new"))
	other.hits("10")
}

func TestReadsWithoutACatalogLeaveOtherInstancesAlone(t *testing.T) {
	t.Parallel()
	f := newFleet(newDatabase(t, openTables, "REVOKE SELECT ON pg_trigger FROM PUBLIC"), strict)
	read := f.start().probe(t, readT)
	blind := openInstance(t, f.dsn(), redisstore.New(f.redis), f.settings, loggedInAs("reader1"))
	read.staysUntilHit("one")
	blind.probe(t, "SELECT count(*) FROM t").passesThrough("3")
	read.hits("one")
	mustExec(t, blind, setT("new"))
	read.is("new")
}

func TestRightsWhereRolesAreHidden(t *testing.T) {
	// It is not parallel, since a change of membership invalidates every cache on the server.
	d := newDatabase(t, hideRoles)
	member, group, outside := d.name+"_member", d.name+"_group", d.bare()
	mustExec(t, outside, fmt.Sprintf(`
		CREATE ROLE %[2]s; CREATE ROLE %[1]s LOGIN IN ROLE %[2]s;
		GRANT SELECT ON t TO %[1]s; GRANT SELECT ON u TO %[2]s;
		ALTER TABLE t ENABLE ROW LEVEL SECURITY;
		CREATE POLICY first ON t TO %[2]s USING (id = 1)`, member, group))
	s := side{t, newCache(t, checkingSchemaOften())}
	db := s.open(d.connector(nil, loggedInAs(member), inMode(pgx.QueryExecModeExec)))
	count, granted := s.ask(t.Context(), db, "SELECT count(*) FROM t"), s.ask(t.Context(), db, readU)
	count.staysUntilHit("1")
	granted.staysUntilHit("10")

	// The catalog's connection cannot tell what another role may do.
	conn := pin(t, db)
	mustExec(t, conn, "SET ROLE "+group)
	s.ask(t.Context(), conn, readU).answers(querycache.EventBypassed, "10")

	mustExec(t, outside, "REVOKE "+group+" FROM "+member)
	count.becomes("0")
	wantSQLState(t, granted.probe.fails(), "42501")
}

// PostgreSQL 15 goes on applying the old policies to a statement that was prepared before.
func TestPoliciesKeptAcrossAChangeOfMembership(t *testing.T) {
	// It is not parallel, since a change of membership invalidates every cache on the server.
	onBothSides(t, cacheEverything(), func(t *testing.T, s side) {
		d := newDatabase(t)
		member, group, owner := d.name+"_member", d.name+"_group", s.open(d.connector(nil))
		mustExec(t, owner, fmt.Sprintf(`
			CREATE ROLE %[2]s; CREATE ROLE %[1]s LOGIN IN ROLE %[2]s;
			GRANT SELECT ON t TO %[1]s;
			ALTER TABLE t ENABLE ROW LEVEL SECURITY;
			CREATE POLICY first ON t TO %[2]s USING (id = 1)`, member, group))
		db := s.open(d.connector(nil, loggedInAs(member)))
		const query = "SELECT count(*) FROM t"
		old := s.ask(t.Context(), pin(t, db), query)
		old.settles("1")
		mustExec(t, owner, "REVOKE "+group+" FROM "+member)
		must(t, old.probe.try().err)
		s.ask(t.Context(), db, query).settles("0")
	})
}
