package connections

import (
	"database/sql"
	"os"
	"testing"

	"github.com/cespare/xxhash/v2"

	"github.com/querycache/querycache/integration/harness"
	"github.com/querycache/querycache/internal/probe"
	"github.com/querycache/querycache/providers/redisstore"
)

func TestPoolMovesToAPromotedStandby(t *testing.T) {
	t.Parallel()
	old := harness.StartPostgres(t, "CREATE VIEW w AS SELECT count(*) FROM t")
	promoted := harness.StartServer(t, old.StartStandby)
	outside := harness.OpenPool(t, promoted.DSN("postgres"), nil)
	harness.MustExec(t, outside, "SELECT pg_promote()")

	// open returns a pool that has been on the old server, and whose new connections lead to the other.
	open := func(t *testing.T, s harness.Side) (*sql.DB, harness.Probe, harness.Probe) {
		harness.MustExec(t, outside, "CREATE OR REPLACE VIEW w AS SELECT count(*) FROM t; TRUNCATE u; INSERT INTO u VALUES (1), (2)")
		proxy, dsn := harness.StartProxy(t, old, "postgres")
		db := s.Open(harness.PgxConnector(t, dsn))
		straggler := s.Ask(t.Context(), harness.Pin(t, db), "TABLE w")
		straggler.StaysUntilHit("3")
		proxy.Retarget(promoted.Addr())
		return db, s.Ask(t.Context(), db, "TABLE w"), straggler
	}
	t.Run("a change through the pool", func(t *testing.T) {
		harness.OnBothSides(t, checkingSchemaSeldom(), func(t *testing.T, s harness.Side) {
			db, view, straggler := open(t, s)
			harness.MustExec(t, db, "CREATE OR REPLACE VIEW w AS SELECT count(*) FROM u")
			view.HitsOnSecondRead("2")
			harness.MustExec(t, db, "DELETE FROM u")
			view.HitsOnSecondRead("0")
			straggler.Is("3")
			view.Hits("0")
		})
	})
	t.Run("a change outside, with nothing but hits", func(t *testing.T) {
		harness.OnBothSides(t, harness.CheckingSchemaOften(), func(t *testing.T, s harness.Side) {
			_, view, _ := open(t, s)
			harness.MustExec(t, outside, "CREATE OR REPLACE VIEW w AS SELECT count(*) FROM u")
			view.Becomes("2")
			view.StaysUntilHit("2")
		})
	})
}

func TestCopyOfACluster(t *testing.T) {
	t.Parallel()
	original := harness.StartPostgres(t)
	restored := harness.StartServer(t, original.StartCopy)
	harness.MustExec(t, harness.OpenPool(t, original.DSN("postgres"), nil), harness.SetT("not in the copy"))

	t.Run("beside its original", func(t *testing.T) {
		harness.OnBothSides(t, harness.CacheAll(), func(t *testing.T, s harness.Side) {
			first := s.Ask(t.Context(), s.Open(harness.PgxConnector(t, original.DSN("postgres"))), harness.ReadT)
			first.HitsOnSecondRead("not in the copy")
			s.Ask(t.Context(), s.Open(harness.PgxConnector(t, restored.DSN("postgres"))), harness.ReadT).HitsOnSecondRead("one")
			first.Hits("not in the copy")
		})
	})
	t.Run("in its place, after the program has restarted", func(t *testing.T) {
		client := harness.ConnectRedis(t, harness.StartRedis(t).Addr())
		run := func(dsn string) harness.Instance {
			return harness.OpenInstance(t, dsn, redisstore.New(client), []harness.Setting{harness.LongLease}).AwaitLease(t)
		}
		before := run(original.DSN("postgres"))
		before.Probe(t, harness.ReadT).MissesThenHits("not in the copy")
		harness.Must(t, before.Cache.Close())
		again := run(original.DSN("postgres"))
		again.HitsInRedis(again.Probe(t, harness.ReadT), "not in the copy")
		harness.Must(t, again.Cache.Close())
		run(restored.DSN("postgres")).Probe(t, harness.ReadT).MissesThenHits("one")
	})
}

func TestNamesOutsideASCII(t *testing.T) {
	t.Parallel()
	for _, encoding := range []string{"LATIN1", "SQL_ASCII"} {
		t.Run(encoding, func(t *testing.T) {
			harness.OnBothSides(t, harness.CacheAll(), func(t *testing.T, s harness.Side) {
				name := harness.NewDatabase(t).Name + "_encoded"
				harness.MustExec(t, harness.Admin, "CREATE DATABASE "+name+" TEMPLATE template0 ENCODING "+encoding)
				harness.DropAtEnd(t, name)
				const schema = "\"caf\xe9\""
				dsn := harness.Postgres.DSN(name) + "&client_encoding=" + encoding
				harness.MustExec(t, harness.OpenPool(t, dsn, nil), harness.StartingTables+"; CREATE SCHEMA "+schema+"; CREATE TABLE "+schema+".t AS SELECT 'old' AS v;"+
					"CREATE VIEW w AS TABLE "+schema+".t; ALTER DATABASE "+name+" SET search_path = "+schema+", public")

				db := s.Open(harness.NewConnector(t, dsn, nil))
				view, public := s.Ask(t.Context(), db, "TABLE w"), s.Ask(t.Context(), db, "SELECT min(v) FROM public.t")
				view.HitsOnSecondRead("old")
				public.HitsOnSecondRead("one")
				harness.MustExec(t, db, "UPDATE t SET v = 'new'")
				view.HitsOnSecondRead("new")
				public.Hits("one")

				s.Ask(t.Context(), db, "TABLE "+schema+".t").Is("new")
				if encoding == "LATIN1" {
					public.Hits("one")
					other := s.Open(harness.NewConnector(t, harness.Postgres.DSN(name)+"&client_encoding=UTF8", nil))
					spelled := s.Ask(t.Context(), other, `TABLE "café".t`)
					spelled.HitsOnSecondRead("new")
					harness.MustExec(t, db, "UPDATE t SET v = 'newer'")
					spelled.HitsOnSecondRead("newer")
				}
				harness.MustExec(t, db, "UPDATE "+schema+".t SET v = 'newest'")
				view.HitsOnSecondRead("newest")
			})
		})
	}
}

// A server recovers from the crash of one of its processes without a restart, and empties unlogged tables.
func TestCrashThatLosesRows(t *testing.T) {
	t.Parallel()
	server := harness.StartPostgres(t, "ALTER TABLE t SET UNLOGGED")
	s := harness.Side{T: t, Cache: harness.NewCache(t, harness.CheckingSchemaOften())}
	count := s.Ask(t.Context(), s.Open(harness.PgxConnector(t, server.DSN("postgres"))), "SELECT count(*) FROM t")
	count.StaysUntilHit("3")

	var pid int
	harness.Must(t, harness.OpenPool(t, server.DSN("postgres"), nil).QueryRow("SELECT pg_backend_pid()").Scan(&pid))
	backend, err := os.FindProcess(pid)
	harness.Must(t, err)
	harness.Must(t, backend.Kill())
	count.Becomes("0")
}

// Slots are made from this number, so every release must work it out alike.
func TestIdentifierOfADatabase(t *testing.T) {
	t.Parallel()
	d := harness.NewDatabase(t)
	conn, err := d.Connector(nil).Connect(t.Context())
	harness.Must(t, err)
	defer conn.Close()
	state, err := probe.Session(t.Context(), conn)
	harness.Must(t, err)
	harness.Must(t, state.Identify(t.Context(), conn))
	text, _ := d.Bare().Probe(t, "SELECT system_identifier || '/' || oid FROM pg_control_system(), pg_database WHERE datname = current_database()").Read()
	if want := xxhash.Sum64String(text); state.Database != want {
		t.Errorf("got %d, want %d", state.Database, want)
	}
}
