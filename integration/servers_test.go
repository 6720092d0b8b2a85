package integration

import (
	"database/sql"
	"os"
	"testing"

	"github.com/cespare/xxhash/v2"

	sessionprobe "github.com/querycache/querycache/internal/probe"
	"github.com/querycache/querycache/providers/redisstore"
)

func TestPoolMovesToAPromotedStandby(t *testing.T) {
	t.Parallel()
	old := startOwnPostgres(t, "CREATE VIEW w AS SELECT count(*) FROM t")
	promoted := started(t, old.StartStandby)
	outside := openPool(t, promoted.DSN("postgres"), nil)
	mustExec(t, outside, "SELECT pg_promote()")

	// open returns a pool that has been on the old server, and whose new connections lead to the other.
	open := func(t *testing.T, s side) (*sql.DB, sideProbe, sideProbe) {
		mustExec(t, outside, "CREATE OR REPLACE VIEW w AS SELECT count(*) FROM t; TRUNCATE u; INSERT INTO u VALUES (1), (2)")
		proxy, dsn := startProxy(t, old, "postgres")
		db := s.open(pgxConnector(t, dsn))
		straggler := s.ask(t.Context(), pin(t, db), "TABLE w")
		straggler.staysUntilHit("3")
		proxy.Retarget(promoted.Addr())
		return db, s.ask(t.Context(), db, "TABLE w"), straggler
	}
	t.Run("a change through the pool", func(t *testing.T) {
		onBothSides(t, checkingSchemaSeldom(), func(t *testing.T, s side) {
			db, view, straggler := open(t, s)
			mustExec(t, db, "CREATE OR REPLACE VIEW w AS SELECT count(*) FROM u")
			view.settles("2")
			mustExec(t, db, "DELETE FROM u")
			view.settles("0")
			straggler.is("3")
			view.hits("0")
		})
	})
	t.Run("a change outside, with nothing but hits", func(t *testing.T) {
		onBothSides(t, checkingSchemaOften(), func(t *testing.T, s side) {
			_, view, _ := open(t, s)
			mustExec(t, outside, "CREATE OR REPLACE VIEW w AS SELECT count(*) FROM u")
			view.becomes("2")
			view.staysUntilHit("2")
		})
	})
}

func TestCopyOfACluster(t *testing.T) {
	t.Parallel()
	original := startOwnPostgres(t)
	restored := started(t, original.StartCopy)
	mustExec(t, openPool(t, original.DSN("postgres"), nil), setT("not in the copy"))

	t.Run("beside its original", func(t *testing.T) {
		onBothSides(t, cacheEverything(), func(t *testing.T, s side) {
			first := s.ask(t.Context(), s.open(pgxConnector(t, original.DSN("postgres"))), readT)
			first.settles("not in the copy")
			s.ask(t.Context(), s.open(pgxConnector(t, restored.DSN("postgres"))), readT).settles("one")
			first.hits("not in the copy")
		})
	})
	t.Run("in its place, after the program has restarted", func(t *testing.T) {
		client := connectRedis(t, startRedis(t).Addr())
		run := func(dsn string) instance {
			return openInstance(t, dsn, redisstore.New(client), []setting{steady}).awaitLease(t)
		}
		before := run(original.DSN("postgres"))
		before.probe(t, readT).fills("not in the copy")
		must(t, before.cache.Close())
		again := run(original.DSN("postgres"))
		again.hitsInRedis(again.probe(t, readT), "not in the copy")
		must(t, again.cache.Close())
		run(restored.DSN("postgres")).probe(t, readT).fills("one")
	})
}

func TestNamesOutsideASCII(t *testing.T) {
	t.Parallel()
	for _, encoding := range []string{"LATIN1", "SQL_ASCII"} {
		t.Run(encoding, func(t *testing.T) {
			onBothSides(t, cacheEverything(), func(t *testing.T, s side) {
				name := newDatabase(t).name + "_encoded"
				mustExec(t, admin, "CREATE DATABASE "+name+" TEMPLATE template0 ENCODING "+encoding)
				dropAtEnd(t, name)
				const schema = "\"caf\xe9\""
				dsn := postgres.DSN(name) + "&client_encoding=" + encoding
				mustExec(t, openPool(t, dsn, nil), startingTables+"; CREATE SCHEMA "+schema+"; CREATE TABLE "+schema+".t AS SELECT 'old' AS v;"+
					"CREATE VIEW w AS TABLE "+schema+".t; ALTER DATABASE "+name+" SET search_path = "+schema+", public")

				db := s.open(newConnector(t, dsn, nil))
				view, public := s.ask(t.Context(), db, "TABLE w"), s.ask(t.Context(), db, "SELECT min(v) FROM public.t")
				view.settles("old")
				public.settles("one")
				mustExec(t, db, "UPDATE t SET v = 'new'")
				view.settles("new")
				public.hits("one")

				s.ask(t.Context(), db, "TABLE "+schema+".t").is("new")
				if encoding == "LATIN1" {
					public.hits("one")
					other := s.open(newConnector(t, postgres.DSN(name)+"&client_encoding=UTF8", nil))
					spelled := s.ask(t.Context(), other, `TABLE "café".t`)
					spelled.settles("new")
					mustExec(t, db, "UPDATE t SET v = 'newer'")
					spelled.settles("newer")
				}
				mustExec(t, db, "UPDATE "+schema+".t SET v = 'newest'")
				view.settles("newest")
			})
		})
	}
}

// A server recovers from the crash of one of its processes without a restart, and empties unlogged tables.
func TestCrashThatLosesRows(t *testing.T) {
	t.Parallel()
	server := startOwnPostgres(t, "ALTER TABLE t SET UNLOGGED")
	s := side{t, newCache(t, checkingSchemaOften())}
	count := s.ask(t.Context(), s.open(pgxConnector(t, server.DSN("postgres"))), "SELECT count(*) FROM t")
	count.staysUntilHit("3")

	var pid int
	must(t, openPool(t, server.DSN("postgres"), nil).QueryRow("SELECT pg_backend_pid()").Scan(&pid))
	backend, err := os.FindProcess(pid)
	must(t, err)
	must(t, backend.Kill())
	count.becomes("0")
}

// Slots are made from this number, so every release must work it out alike.
func TestIdentifierOfADatabase(t *testing.T) {
	t.Parallel()
	d := newDatabase(t)
	conn, err := d.connector(nil).Connect(t.Context())
	must(t, err)
	defer conn.Close()
	state, err := sessionprobe.Session(t.Context(), conn)
	must(t, err)
	must(t, state.Identify(t.Context(), conn))
	text, _ := d.bare().probe(t, "SELECT system_identifier || '/' || oid FROM pg_control_system(), pg_database WHERE datname = current_database()").read()
	if want := xxhash.Sum64String(text); state.Database != want {
		t.Errorf("got %d, want %d", state.Database, want)
	}
}
