package connections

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
	"github.com/querycache/querycache/integration/harness"
	"github.com/querycache/querycache/internal/testserver"
)

// lib/pq hands a connection out again in the middle of a transaction, where pgx drops it.
func TestPqTransactionAcrossCheckouts(t *testing.T) {
	t.Parallel()
	harness.OnBothSides(t, harness.CacheAll(), func(t *testing.T, s harness.Side) {
		db := s.Open(harness.PqConnector(t, harness.NewDatabase(t).DSN()))
		db.SetMaxOpenConns(1)
		count := s.Ask(t.Context(), db, "SELECT count(*) FROM t")
		for _, end := range []struct{ statement, want string }{{"ROLLBACK", "3"}, {"COMMIT", "4"}} {
			count.HitsOnSecondRead("3")
			harness.MustExec(t, db, "BEGIN")
			harness.MustExec(t, db, "INSERT INTO t VALUES (4, 'four')")
			count.Answers(querycache.EventBypassed, "4")
			harness.MustExec(t, db, end.statement)
			count.HitsOnSecondRead(end.want)
		}
	})
}

func TestSyntaxErrorCostsNothing(t *testing.T) {
	harness.OnEachDriver(t, func(t *testing.T, dial harness.Dialer) {
		d := harness.NewDatabase(t, harness.SecondSchema)
		harness.OnBothSides(t, harness.CacheAll(), func(t *testing.T, s harness.Side) {
			db := s.Open(dial(t, d.DSN()))
			db.SetMaxOpenConns(1)
			harness.MustExec(t, db, "SET search_path = s")
			read := s.Ask(t.Context(), db, "SELECT min(v) FROM t")
			read.HitsOnSecondRead("other")
			for _, wrong := range []string{"SELECT v FROM t WHERE id IN ()", "SELECT 'unterminated", "BEGIN; DELETE FROM t WHERE; COMMIT", "CALL p(,)"} {
				if _, err := db.Exec(wrong); err == nil {
					t.Fatalf("%s succeeded", wrong)
				}
				read.Hits("other")
			}
			s.WantFullInvalidations(0)
		})
	})
}

// After a text that fails halfway, only the server knows whether a transaction is open.
func TestPqHitsAgainAfterAFailedScript(t *testing.T) {
	t.Parallel()
	harness.OnBothSides(t, harness.CacheAll(), func(t *testing.T, s harness.Side) {
		db := s.Open(harness.PqConnector(t, harness.NewDatabase(t).DSN()))
		db.SetMaxOpenConns(1)
		read := s.Ask(t.Context(), db, harness.ReadT)
		read.HitsOnSecondRead("one")
		if _, err := db.Exec("BEGIN;" + harness.SetT("new") + "; COMMIT; SELECT 1/0"); err == nil {
			t.Fatal("the script succeeded")
		}
		read.HitsOnSecondRead("new")
		if _, err := db.Exec("BEGIN;" + harness.SetT("lost") + "; SELECT 1/0; COMMIT"); err == nil {
			t.Fatal("the script succeeded")
		}
		if v := read.Try(); v.Err == nil {
			t.Errorf("got %+v in a failed transaction", v)
		}
		harness.MustExec(t, db, "ROLLBACK")
		read.HitsOnSecondRead("new")
	})
}

func TestReadsUnderAnAdvisoryLock(t *testing.T) {
	harness.OnEachDriver(t, func(t *testing.T, dial harness.Dialer) {
		d := harness.NewDatabase(t, `CREATE FUNCTION take() RETURNS void LANGUAGE sql AS 'SELECT pg_advisory_lock(1)'`)
		elsewhere := d.Bare()
		for _, take := range []string{
			"SELECT pg_advisory_lock(1)", "SELECT pg_try_advisory_lock_shared(1)", "SELECT take()",
			"DO $$BEGIN EXECUTE 'SELECT pg_advisory_lock(1)'; END$$", "BEGIN; SELECT pg_advisory_lock(1); ROLLBACK",
		} {
			harness.OnBothSides(t, harness.CacheAll(), func(t *testing.T, s harness.Side) {
				harness.MustExec(t, elsewhere, harness.SetT("one"))
				db := s.Open(dial(t, d.DSN()))
				holder := harness.Pin(t, db)
				read, unlocked := s.Ask(t.Context(), holder, harness.ReadT), s.Ask(t.Context(), db, harness.ReadT)
				read.HitsOnSecondRead("one")
				harness.MustExec(t, holder, take)
				unlocked.HitsOnSecondRead("one")
				harness.MustExec(t, elsewhere, harness.SetT("by the last holder"))
				read.Answers(querycache.EventBypassed, "by the last holder")
				harness.MustExec(t, holder, "SELECT pg_advisory_unlock(2)") // another lock
				read.Answers(querycache.EventBypassed, "by the last holder")
				harness.MustExec(t, holder, "SELECT pg_advisory_unlock_all()")
				s.Ask(t.Context(), holder, harness.ReadU).HitsOnSecondRead("10")
			})
		}
	})
}

func TestReadsUnderATransactionsAdvisoryLock(t *testing.T) {
	t.Parallel()
	harness.OnBothSides(t, harness.CacheAll(querycache.InTransactions(true)), func(t *testing.T, s harness.Side) {
		d := harness.NewDatabase(t)
		db := s.Open(d.Connector(nil))
		tx := harness.Begin(t, db)
		read := s.Ask(t.Context(), tx, harness.ReadT)
		read.HitsOnSecondRead("one")
		harness.MustExec(t, d.Bare(), harness.SetT("by the last holder"))
		harness.MustExec(t, tx, "SELECT pg_advisory_xact_lock(1)")
		read.Answers(querycache.EventBypassed, "by the last holder")
		harness.Must(t, tx.Commit())
		s.Ask(t.Context(), db, harness.ReadU).HitsOnSecondRead("10")
	})
}

func TestHeartbeatReachesTheServer(t *testing.T) {
	t.Parallel()
	d := harness.NewDatabase(t)
	harness.OnBothSides(t, harness.CacheAll(), func(t *testing.T, s harness.Side) {
		proxy, dsn := harness.StartProxy(t, harness.Postgres, d.Name)
		db := s.Open(harness.PgxConnector(t, dsn))
		conn := harness.Pin(t, db)
		heartbeats := []string{"SELECT 1", "select 1::int AS ok", "VALUES (1)", "SELECT 2 - 1", "SELECT '1'"}
		for _, query := range heartbeats {
			s.Ask(t.Context(), conn, query).Answers(querycache.EventBypassed, "1")
		}
		s.Ask(querycache.Cacheable(t.Context()), conn, "SELECT 2").HitsOnSecondRead("2")
		proxy.Cut()
		for _, q := range []harness.Querier{conn, db} {
			for _, query := range heartbeats {
				_ = s.Ask(t.Context(), q, query).Fails()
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
		dial harness.Dialer
		idle int
	}{"pgx": {harness.PgxConnector, 1}, "pq": {harness.PqConnector, 1}, "pgxpool": {hookedPool, 0}} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			proxy, dsn := harness.StartProxy(t, harness.Postgres, harness.NewDatabase(t).Name)
			s := harness.Side{T: t, Cache: harness.NewCache(t, checkingSchemaSeldom())}
			db := s.Open(test.dial(t, dsn))
			t.Cleanup(proxy.Cut) // a pgxpool waits for the silent connection to end
			db.SetMaxIdleConns(test.idle)
			read := s.Ask(t.Context(), db, harness.ReadT)
			read.HitsOnSecondRead("one")
			// The bare driver would have kept its connection busy. This one is idle, and a firewall forgets it.
			proxy.Silence()
			began := time.Now()
			harness.Eventually(t, "it has served only hits for a while", func() bool {
				read.Hits("one")
				return time.Since(began) > 600*time.Millisecond
			})
			harness.Must(t, harness.InBackground(t, func() error {
				_, err := db.Exec(harness.SetT("new"))
				return err
			})())
			read.HitsOnSecondRead("new")
		})
	}
}

func TestConnectionLimitOfThePoolsSize(t *testing.T) {
	harness.OnEachDriver(t, func(t *testing.T, dial harness.Dialer) {
		const size = 3
		harness.OnBothSides(t, harness.CacheAll(), func(t *testing.T, s harness.Side) {
			d := harness.NewDatabase(t, "GRANT ALL ON t TO PUBLIC")
			role := d.Name + "_limited"
			harness.MustExec(t, harness.Admin, fmt.Sprintf("CREATE ROLE %s LOGIN CONNECTION LIMIT %d", role, size))
			db := s.Open(dial(t, d.DSN()+"&user="+role))
			db.SetMaxOpenConns(size)
			read := s.Ask(t.Context(), db, harness.ReadT)
			read.HitsOnSecondRead("one")
			var open []*sql.Tx
			for range size {
				open = append(open, harness.Begin(t, db))
			}
			harness.MustExec(t, open[size-1], harness.SetT("new"))
			for _, tx := range open {
				harness.Must(t, tx.Commit())
			}
			read.Is("new")
			read.StaysUntilHit("new") // database/sql keeps two idle, which leaves room again
		})
	})
}

// oneTransaction is a test driver: all of its connections are one, in a transaction that is never committed.
type oneTransaction struct {
	driver.Conn
	mu sync.Mutex // held from the start of a statement until its rows are closed
}

func (*oneTransaction) Close() error { return nil }

func (c *oneTransaction) ExecContext(ctx context.Context, query string, args []driver.NamedValue) (driver.Result, error) {
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.Conn.(driver.ExecerContext).ExecContext(ctx, query, args)
}

func (c *oneTransaction) QueryContext(ctx context.Context, query string, args []driver.NamedValue) (driver.Rows, error) {
	c.mu.Lock()
	rows, err := c.Conn.(driver.QueryerContext).QueryContext(ctx, query, args)
	if err != nil {
		c.mu.Unlock()
		return nil, err
	}
	return unlockingRows{rows, sync.OnceFunc(c.mu.Unlock)}, nil
}

// closeShared closes the one real connection, once nothing is running on it.
func (c *oneTransaction) closeShared() {
	c.mu.Lock()
	defer c.mu.Unlock()
	_ = c.Conn.Close()
}

type unlockingRows struct {
	driver.Rows
	unlock func()
}

func (r unlockingRows) Close() error {
	defer r.unlock()
	return r.Rows.Close()
}

func TestDriverThatRunsEverythingInOneTransaction(t *testing.T) {
	harness.OnEachDriver(t, func(t *testing.T, dial harness.Dialer) {
		d := harness.NewDatabase(t)
		for _, invalidatesFirst := range []bool{false, true} {
			harness.OnBothSides(t, harness.CheckingSchemaOften(), func(t *testing.T, s harness.Side) {
				inner, err := dial(t, d.DSN()).Connect(t.Context())
				harness.Must(t, err)
				shared := &oneTransaction{Conn: inner}
				defer shared.closeShared()
				_, err = shared.ExecContext(t.Context(), "BEGIN", nil)
				harness.Must(t, err)
				db := s.Open(harness.ConnectorFunc(func(context.Context) (driver.Conn, error) { return shared, nil }))
				if invalidatesFirst && s.Cache != nil {
					harness.Must(t, s.Cache.InvalidateTables(t.Context(), "t"))
				}

				read := s.Ask(t.Context(), db, harness.ReadT)
				read.Answers(querycache.EventBypassed, "one")
				harness.MustExec(t, db, "SAVEPOINT test")
				harness.MustExec(t, db, harness.SetT("uncommitted"))
				read.Answers(querycache.EventBypassed, "uncommitted")
				d.Bare().Probe(t, harness.ReadT).Is("one")
				harness.MustExec(t, db, "ROLLBACK TO test")
				read.Answers(querycache.EventBypassed, "one")
				harness.Must(t, db.Close())
			})
		}
	})
}

func TestBadArgumentUnderAWrapperThatHidesPgx(t *testing.T) {
	t.Parallel()
	d := harness.NewDatabase(t)
	config := harness.CacheAll()
	config.CommitGrace = time.Hour
	harness.OnBothSides(t, config, func(t *testing.T, s harness.Side) {
		db := s.Open(harness.HidingPgx(d.Connector(nil)))
		for _, args := range [][]any{{struct{}{}}, {}} {
			if _, err := db.Exec("UPDATE t SET v = 'new' WHERE id = $1", args...); err == nil {
				t.Fatalf("the arguments %v were taken", args)
			}
			s.Ask(t.Context(), db, harness.ReadT).HitsOnSecondRead("one")
		}
	})
}

func TestFailSafeBehindPgBouncer(t *testing.T) {
	harness.OnEachDriver(t, func(t *testing.T, dial harness.Dialer) {
		server := harness.StartPostgres(t)
		pooler := harness.StartServer(t, func() (*testserver.PgBouncer, error) {
			return testserver.StartPgBouncer(server, "query_wait_timeout=0.2")
		})
		var clock harness.FakeClock
		config := harness.CacheAll(harness.FailingSafe()...)
		config.Now, config.SchemaInterval = clock.Now, 50*time.Millisecond
		s := harness.Side{T: t, Cache: harness.NewCache(t, config)}
		db := s.Open(dial(t, pooler.DSN("postgres")))
		read := s.Ask(t.Context(), db, harness.ReadT)
		read.StaysUntilHit("one")

		errorsBefore := s.Cache.Stats().Errors
		harness.Must(t, server.Stop())
		harness.Eventually(t, "the catalog's check has failed", func() bool { return s.Cache.Stats().Errors > errorsBefore })
		for range 3 { // on the connection that it had, and on new ones
			clock.Advance(time.Minute)
			read.Answers(querycache.EventStale, "one")
		}
	})
}

func TestFailSafeAfterAlterRoleSet(t *testing.T) {
	t.Parallel()
	d := harness.NewDatabase(t, "GRANT SELECT ON t TO reader1")
	fx := d.Fixture(t, harness.CacheAll(harness.FailingSafe()...), harness.LoggedInAs("reader1"))
	zone := fx.Ask("SELECT to_timestamp(0)::text FROM t WHERE id = 1")
	zone.HitsOnSecondRead("1970-01-01 00:00:00+00")
	fx.WriteOutside("ALTER ROLE reader1 IN DATABASE " + d.Name + " SET timezone = 'Asia/Tokyo'")
	harness.CheckCatalogNow(t, fx.Cache)
	zone.HitsOnSecondRead("1970-01-01 00:00:00+00") // the connection is older than the default
	fx.SetMaxIdleConns(0)
	zone.HitsOnSecondRead("1970-01-01 09:00:00+09")

	fx.Proxy.Cut()
	fx.Clock.Advance(time.Minute)
	zone.Answers(querycache.EventStale, "1970-01-01 09:00:00+09")
}
