package integration

import (
	"context"
	"database/sql"
	"database/sql/driver"
	"fmt"
	"sync"
	"testing"
	"time"

	"github.com/jackc/pgx/v5/pgxpool"

	"github.com/querycache/querycache"
	"github.com/querycache/querycache/internal/testserver"
)

// lib/pq hands a connection out again in the middle of a transaction, where pgx drops it.
func TestPqTransactionAcrossCheckouts(t *testing.T) {
	t.Parallel()
	onBothSides(t, cacheEverything(), func(t *testing.T, s side) {
		db := s.open(pqConnector(t, newDatabase(t).dsn()))
		db.SetMaxOpenConns(1)
		count := s.ask(t.Context(), db, "SELECT count(*) FROM t")
		for _, end := range []struct{ statement, want string }{{"ROLLBACK", "3"}, {"COMMIT", "4"}} {
			count.settles("3")
			mustExec(t, db, "BEGIN")
			mustExec(t, db, "INSERT INTO t VALUES (4, 'four')")
			count.answers(querycache.EventBypassed, "4")
			mustExec(t, db, end.statement)
			count.settles(end.want)
		}
	})
}

func TestSyntaxErrorCostsNothing(t *testing.T) {
	onEachDriver(t, func(t *testing.T, dial dialer) {
		d := newDatabase(t, secondSchema)
		onBothSides(t, cacheEverything(), func(t *testing.T, s side) {
			db := s.open(dial(t, d.dsn()))
			db.SetMaxOpenConns(1)
			mustExec(t, db, "SET search_path = s")
			read := s.ask(t.Context(), db, "SELECT min(v) FROM t")
			read.settles("other")
			for _, wrong := range []string{"SELECT v FROM t WHERE id IN ()", "SELECT 'unterminated", "BEGIN; DELETE FROM t WHERE; COMMIT", "CALL p(,)"} {
				if _, err := db.Exec(wrong); err == nil {
					t.Fatalf("%s succeeded", wrong)
				}
				read.hits("other")
			}
			s.wantFullInvalidations(0)
		})
	})
}

// After a text that fails halfway, only the server knows whether a transaction is open.
func TestPqHitsAgainAfterAFailedScript(t *testing.T) {
	t.Parallel()
	onBothSides(t, cacheEverything(), func(t *testing.T, s side) {
		db := s.open(pqConnector(t, newDatabase(t).dsn()))
		db.SetMaxOpenConns(1)
		read := s.ask(t.Context(), db, readT)
		read.settles("one")
		if _, err := db.Exec("BEGIN;" + setT("new") + "; COMMIT; SELECT 1/0"); err == nil {
			t.Fatal("the script succeeded")
		}
		read.settles("new")
		if _, err := db.Exec("BEGIN;" + setT("lost") + "; SELECT 1/0; COMMIT"); err == nil {
			t.Fatal("the script succeeded")
		}
		if v := read.probe.try(); v.err == nil {
			t.Errorf("got %+v in a failed transaction", v)
		}
		mustExec(t, db, "ROLLBACK")
		read.settles("new")
	})
}

func TestReadsUnderAnAdvisoryLock(t *testing.T) {
	onEachDriver(t, func(t *testing.T, dial dialer) {
		d := newDatabase(t, `CREATE FUNCTION take() RETURNS void LANGUAGE sql AS 'SELECT pg_advisory_lock(1)'`)
		elsewhere := d.bare()
		for _, take := range []string{
			"SELECT pg_advisory_lock(1)", "SELECT pg_try_advisory_lock_shared(1)", "SELECT take()",
			"DO $$BEGIN EXECUTE 'SELECT pg_advisory_lock(1)'; END$$", "BEGIN; SELECT pg_advisory_lock(1); ROLLBACK",
		} {
			onBothSides(t, cacheEverything(), func(t *testing.T, s side) {
				mustExec(t, elsewhere, setT("one"))
				db := s.open(dial(t, d.dsn()))
				holder := pin(t, db)
				read, unlocked := s.ask(t.Context(), holder, readT), s.ask(t.Context(), db, readT)
				read.settles("one")
				mustExec(t, holder, take)
				unlocked.settles("one")
				mustExec(t, elsewhere, setT("by the last holder"))
				read.answers(querycache.EventBypassed, "by the last holder")
				mustExec(t, holder, "SELECT pg_advisory_unlock(2)") // another lock
				read.answers(querycache.EventBypassed, "by the last holder")
				mustExec(t, holder, "SELECT pg_advisory_unlock_all()")
				s.ask(t.Context(), holder, readU).settles("10")
			})
		}
	})
}

func TestReadsUnderATransactionsAdvisoryLock(t *testing.T) {
	t.Parallel()
	onBothSides(t, cachingAll(querycache.InTransactions(true)), func(t *testing.T, s side) {
		d := newDatabase(t)
		db := s.open(d.connector(nil))
		tx := begin(t, db)
		read := s.ask(t.Context(), tx, readT)
		read.settles("one")
		mustExec(t, d.bare(), setT("by the last holder"))
		mustExec(t, tx, "SELECT pg_advisory_xact_lock(1)")
		read.answers(querycache.EventBypassed, "by the last holder")
		must(t, tx.Commit())
		s.ask(t.Context(), db, readU).settles("10")
	})
}

func TestHeartbeatReachesTheServer(t *testing.T) {
	t.Parallel()
	d := newDatabase(t)
	onBothSides(t, cacheEverything(), func(t *testing.T, s side) {
		proxy, dsn := startProxy(t, postgres, d.name)
		db := s.open(pgxConnector(t, dsn))
		conn := pin(t, db)
		heartbeats := []string{"SELECT 1", "select 1::int AS ok", "VALUES (1)", "SELECT 2 - 1", "SELECT '1'"}
		for _, query := range heartbeats {
			s.ask(t.Context(), conn, query).answers(querycache.EventBypassed, "1")
		}
		s.ask(querycache.Cacheable(t.Context()), conn, "SELECT 2").settles("2")
		proxy.Cut()
		for _, q := range []querier{conn, db} {
			for _, query := range heartbeats {
				_ = s.ask(t.Context(), q, query).probe.fails()
			}
		}
	})
}

func TestWriteAfterALongRunOfHits(t *testing.T) {
	t.Parallel()
	hookedPool := func(t testing.TB, dsn string) driver.Connector {
		connector, _ := poolConnector(t, dsn, func(c *pgxpool.Config) { c.MaxConns, c.AfterConnect = 2, enterTenant })
		return connector
	}
	for name, test := range map[string]struct {
		dial dialer
		idle int
	}{"pgx": {pgxConnector, 1}, "pq": {pqConnector, 1}, "pgxpool": {hookedPool, 0}} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			proxy, dsn := startProxy(t, postgres, newDatabase(t).name)
			s := side{t, newCache(t, checkingSchemaSeldom())}
			db := s.open(test.dial(t, dsn))
			t.Cleanup(proxy.Cut) // a pgxpool waits for the silent connection to end
			db.SetMaxIdleConns(test.idle)
			read := s.ask(t.Context(), db, readT)
			read.settles("one")
			// The bare driver would have kept its connection busy. This one is idle, and a firewall forgets it.
			proxy.Silence()
			began := time.Now()
			eventually(t, "it has served only hits for a while", func() bool {
				read.hits("one")
				return time.Since(began) > 600*time.Millisecond
			})
			must(t, inBackground(t, func() error {
				_, err := db.Exec(setT("new"))
				return err
			})())
			read.settles("new")
		})
	}
}

func TestConnectionLimitOfThePoolsSize(t *testing.T) {
	onEachDriver(t, func(t *testing.T, dial dialer) {
		const size = 3
		onBothSides(t, cacheEverything(), func(t *testing.T, s side) {
			d := newDatabase(t, "GRANT ALL ON t TO PUBLIC")
			role := d.name + "_limited"
			mustExec(t, admin, fmt.Sprintf("CREATE ROLE %s LOGIN CONNECTION LIMIT %d", role, size))
			db := s.open(dial(t, d.dsn()+"&user="+role))
			db.SetMaxOpenConns(size)
			read := s.ask(t.Context(), db, readT)
			read.settles("one")
			var open []*sql.Tx
			for range size {
				open = append(open, begin(t, db))
			}
			mustExec(t, open[size-1], setT("new"))
			for _, tx := range open {
				must(t, tx.Commit())
			}
			read.is("new")
			read.staysUntilHit("new") // database/sql keeps two idle, which leaves room again
		})
	})
}

// oneTransaction is a test driver: all of its connections are one, in a transaction that is never committed.
type oneTransaction struct {
	driver.Conn
	mu sync.Mutex
}

func (*oneTransaction) Close() error { return nil }

func (c *oneTransaction) QueryContext(ctx context.Context, query string, args []driver.NamedValue) (driver.Rows, error) {
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.Conn.(driver.QueryerContext).QueryContext(ctx, query, args)
}

func TestDriverThatRunsEverythingInOneTransaction(t *testing.T) {
	onEachDriver(t, func(t *testing.T, dial dialer) {
		d := newDatabase(t)
		for _, invalidatesFirst := range []bool{false, true} {
			onBothSides(t, checkingSchemaOften(), func(t *testing.T, s side) {
				inner, err := dial(t, d.dsn()).Connect(t.Context())
				must(t, err)
				defer inner.Close()
				_, err = inner.(driver.ExecerContext).ExecContext(t.Context(), "BEGIN", nil)
				must(t, err)
				shared := &oneTransaction{Conn: inner}
				db := s.open(connectorFunc(func(context.Context) (driver.Conn, error) { return shared, nil }))
				if invalidatesFirst && s.cache != nil {
					must(t, s.cache.InvalidateTables(t.Context(), "t"))
				}

				read := s.ask(t.Context(), db, readT)
				read.answers(querycache.EventBypassed, "one")
				mustExec(t, db, "SAVEPOINT test")
				mustExec(t, db, setT("uncommitted"))
				read.answers(querycache.EventBypassed, "uncommitted")
				d.bare().probe(t, readT).is("one")
				mustExec(t, db, "ROLLBACK TO test")
				read.answers(querycache.EventBypassed, "one")
				must(t, db.Close())
			})
		}
	})
}

func TestBadArgumentUnderAWrapperThatHidesPgx(t *testing.T) {
	t.Parallel()
	d := newDatabase(t)
	config := cacheEverything()
	config.CommitGrace = time.Hour
	onBothSides(t, config, func(t *testing.T, s side) {
		db := s.open(hidingPgx(d.connector(nil)))
		for _, args := range [][]any{{struct{}{}}, {}} {
			if _, err := db.Exec("UPDATE t SET v = 'new' WHERE id = $1", args...); err == nil {
				t.Fatalf("the arguments %v were taken", args)
			}
			s.ask(t.Context(), db, readT).settles("one")
		}
	})
}

func TestFailSafeBehindPgBouncer(t *testing.T) {
	onEachDriver(t, func(t *testing.T, dial dialer) {
		server := startOwnPostgres(t)
		pooler := started(t, func() (*testserver.PgBouncer, error) {
			return testserver.StartPgBouncer(server, "query_wait_timeout=0.2")
		})
		var clock fakeClock
		config := cachingAll(failingSafe()...)
		config.Now, config.SchemaInterval = clock.now, 50*time.Millisecond
		s := side{t, newCache(t, config)}
		db := s.open(dial(t, pooler.DSN("postgres")))
		read := s.ask(t.Context(), db, readT)
		read.staysUntilHit("one")

		errorsBefore := s.cache.Stats().Errors
		must(t, server.Stop())
		eventually(t, "the catalog's check has failed", func() bool { return s.cache.Stats().Errors > errorsBefore })
		for range 3 { // on the connection that it had, and on new ones
			clock.advance(time.Minute)
			read.answers(querycache.EventStale, "one")
		}
	})
}

func TestFailSafeAfterAlterRoleSet(t *testing.T) {
	t.Parallel()
	d := newDatabase(t, "GRANT SELECT ON t TO reader1")
	r := d.rig(t, cachingAll(failingSafe()...), loggedInAs("reader1"))
	zone := r.ask("SELECT to_timestamp(0)::text FROM t WHERE id = 1")
	zone.settles("1970-01-01 00:00:00+00")
	r.writeUnseen("ALTER ROLE reader1 IN DATABASE " + d.name + " SET timezone = 'Asia/Tokyo'")
	checkCatalogNow(t, r.cache)
	zone.settles("1970-01-01 00:00:00+00") // the connection is older than the default
	r.SetMaxIdleConns(0)
	zone.settles("1970-01-01 09:00:00+09")

	r.network.Cut()
	r.clock.advance(time.Minute)
	zone.answers(querycache.EventStale, "1970-01-01 09:00:00+09")
}
