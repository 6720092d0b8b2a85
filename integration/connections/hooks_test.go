//nolint:rowserrcheck // harness.Observe checks rows.Err, which the linter cannot see from here
package connections

import (
	"cmp"
	"context"
	"database/sql/driver"
	"errors"
	"sync/atomic"
	"testing"
	"time"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgconn"
	"github.com/jackc/pgx/v5/pgtype"
	"github.com/jackc/pgx/v5/pgxpool"
	"github.com/jackc/pgx/v5/stdlib"

	"github.com/querycache/querycache"
	"github.com/querycache/querycache/integration/harness"
)

type tenantKey struct{}

// asTenant returns a context for which the hooks below run a statement.
func asTenant(ctx context.Context, statement string) context.Context {
	return context.WithValue(ctx, tenantKey{}, statement)
}

func enterTenant(ctx context.Context, conn *pgx.Conn) error {
	statement, _ := ctx.Value(tenantKey{}).(string)
	_, err := conn.Exec(ctx, "RESET ROLE; RESET search_path;"+statement)
	return err
}

func pgxConfig(t testing.TB, dsn string) pgx.ConnConfig {
	t.Helper()
	config, err := pgx.ParseConfig(dsn)
	harness.Must(t, err)
	return *config
}

// poolConnector returns a connector that borrows from a pgxpool of one connection.
func poolConnector(t testing.TB, dsn string, configure func(*pgxpool.Config)) (driver.Connector, *pgxpool.Pool) {
	t.Helper()
	config, err := pgxpool.ParseConfig(dsn + "&pool_max_conns=1")
	harness.Must(t, err)
	config.ShouldPing = func(context.Context, pgxpool.ShouldPingParams) bool { return false }
	configure(config)
	pool, err := pgxpool.NewWithConfig(t.Context(), config)
	harness.Must(t, err)
	t.Cleanup(pool.Close)
	return stdlib.GetPoolConnector(pool), pool
}

func noHooks(*pgxpool.Config) {}

func checkingSchemaSeldom(opts ...querycache.Option) querycache.Config {
	config := harness.CacheAll(opts...)
	config.SchemaInterval = time.Hour
	return config
}

func TestHooksThatSetATenant(t *testing.T) {
	t.Parallel()
	d := harness.NewDatabase(t, harness.SecondSchema, harness.TenantPolicy)
	prepareConn := func(c *pgxpool.Config) {
		c.PrepareConn = func(ctx context.Context, conn *pgx.Conn) (bool, error) { return true, enterTenant(ctx, conn) }
	}
	for name, test := range map[string]struct {
		idle      int
		connector func(*testing.T) driver.Connector
	}{
		"PrepareConn": {0, func(t *testing.T) driver.Connector {
			connector, _ := poolConnector(t, d.DSN(), prepareConn)
			return connector
		}},
		"PrepareConn under a wrapper": {0, func(t *testing.T) driver.Connector {
			connector, _ := poolConnector(t, d.DSN(), prepareConn)
			return harness.ConnectorFunc(connector.Connect)
		}},
		"BeforeAcquire": {0, func(t *testing.T) driver.Connector {
			connector, _ := poolConnector(t, d.DSN(), func(c *pgxpool.Config) {
				c.BeforeAcquire = func(ctx context.Context, conn *pgx.Conn) bool { return enterTenant(ctx, conn) == nil } //nolint:staticcheck // programs still use it
			})
			return connector
		}},
		"AfterConnect": {0, func(t *testing.T) driver.Connector {
			return stdlib.GetConnector(pgxConfig(t, d.DSN()), stdlib.OptionAfterConnect(enterTenant))
		}},
		"ResetSession": {1, func(t *testing.T) driver.Connector {
			return stdlib.GetConnector(pgxConfig(t, d.DSN()), stdlib.OptionResetSession(enterTenant))
		}},
		"ResetSession under a wrapper": {1, func(t *testing.T) driver.Connector {
			return harness.HidingPgx(stdlib.GetConnector(pgxConfig(t, d.DSN()), stdlib.OptionResetSession(enterTenant)))
		}},
	} {
		t.Run(name, func(t *testing.T) {
			harness.OnBothSides(t, harness.CacheAll(), func(t *testing.T, s harness.Side) {
				db := s.Open(test.connector(t))
				db.SetMaxIdleConns(test.idle)
				for range 2 {
					for _, tenant := range []struct{ enter, want string }{
						{"", "two"},
						{"SET ROLE reader1; SET app.tenant = 1", "one"},
						{"SET ROLE reader1; SET app.tenant = 3", "three"},
						{"SET search_path = s", "other"},
					} {
						s.Ask(asTenant(t.Context(), tenant.enter), db, "SELECT max(v) FROM t").StaysUntilHit(tenant.want)
					}
				}
			})
		})
	}
}

func TestPoolWithoutTenantHooksHitsWithoutARoundTrip(t *testing.T) {
	t.Parallel()
	d := harness.NewDatabase(t)
	for name, test := range map[string]struct {
		configure func(*pgxpool.Config)
		trust     bool
	}{
		"no hooks":     {configure: noHooks},
		"AfterConnect": {configure: func(c *pgxpool.Config) { c.AfterConnect = enterTenant }},
		"trusted PrepareConn": {trust: true, configure: func(c *pgxpool.Config) {
			c.PrepareConn = func(ctx context.Context, conn *pgx.Conn) (bool, error) { return true, conn.Ping(ctx) }
		}},
	} {
		t.Run(name, func(t *testing.T) {
			proxy, dsn := harness.StartProxy(t, harness.Postgres, d.Name)
			connector, _ := poolConnector(t, dsn, test.configure)
			config := checkingSchemaSeldom()
			config.TrustHooks = test.trust
			s := harness.Side{T: t, Cache: harness.NewCache(t, config)}
			db := s.Open(connector)
			db.SetMaxIdleConns(0)
			harness.MustExec(t, db, "CREATE OR REPLACE VIEW w AS TABLE t") // DDL may have changed the session, but did not
			read := s.Ask(t.Context(), db, harness.ReadT)
			read.HitsOnSecondRead("one")
			sent := proxy.BytesSent()
			read.Hits("one")
			if more := proxy.BytesSent() - sent; more != 0 {
				t.Errorf("a hit sent %d bytes", more)
			}
		})
	}
}

func TestSessionChangedOnABorrowedConnection(t *testing.T) {
	t.Parallel()
	d := harness.NewDatabase(t, harness.SecondSchema)
	harness.OnBothSides(t, harness.CacheAll(), func(t *testing.T, s harness.Side) {
		connector, _ := poolConnector(t, d.DSN(), noHooks)
		db := s.Open(connector)
		db.SetMaxIdleConns(0)
		read := s.Ask(t.Context(), db, "SELECT min(v) FROM t")
		read.HitsOnSecondRead("one")
		harness.MustExec(t, db, "SET search_path = s")
		read.HitsOnSecondRead("other")
		harness.MustExec(t, db, "RESET search_path")
		read.Hits("one")
	})
}

func TestBorrowedConnectionRemembersWhatItPrepared(t *testing.T) {
	t.Parallel()
	harness.OnBothSides(t, harness.CacheAll(), func(t *testing.T, s harness.Side) {
		d := harness.NewDatabase(t, "CREATE EXTENSION citext")
		connector, _ := poolConnector(t, d.DSN(), noHooks)
		old := s.Open(connector)
		old.SetMaxIdleConns(0)
		const query = "SELECT count(*) FROM t WHERE v = $1"
		s.Ask(t.Context(), old, query, "ONE").HitsOnSecondRead("0")
		harness.MustExec(t, old, "ALTER TABLE t ALTER v TYPE citext")
		s.Ask(t.Context(), old, query, "ONE").Is("0")
		s.Ask(t.Context(), s.Open(d.Connector(nil)), query, "ONE").HitsOnSecondRead("1")
	})
}

func TestConnectHookThatNeedsItsContext(t *testing.T) {
	t.Parallel()
	d := harness.NewDatabase(t)
	needsTenant := func(ctx context.Context) error {
		_ = ctx.Value(tenantKey{}).(string)
		return nil
	}
	for name, connector := range map[string]driver.Connector{
		"an option": stdlib.GetConnector(pgxConfig(t, d.DSN()), stdlib.OptionBeforeConnect(func(ctx context.Context, _ *pgx.ConnConfig) error {
			return needsTenant(ctx)
		})),
		"in the configuration": d.Connector(nil, func(c *pgx.ConnConfig) {
			c.AfterConnect = func(ctx context.Context, _ *pgconn.PgConn) error { return needsTenant(ctx) }
		}),
	} {
		t.Run(name, func(t *testing.T) {
			harness.OnBothSides(t, harness.CacheAll(), func(t *testing.T, s harness.Side) {
				db := s.Open(connector)
				if s.Cache != nil { // the catalog's connection is the first, so there is no context to lend it
					harness.Must(t, s.Cache.InvalidateTables(t.Context(), "t"))
				}
				s.Ask(asTenant(t.Context(), "shop"), db, harness.ReadT).StaysUntilHit("one")
			})
		})
	}
}

func TestCatalogTakesNoSlotOfAPgxpool(t *testing.T) {
	t.Parallel()
	d := harness.NewDatabase(t)
	for name, wrap := range map[string]func(driver.Connector) driver.Connector{
		"as it is":        func(c driver.Connector) driver.Connector { return c },
		"under a wrapper": func(c driver.Connector) driver.Connector { return harness.ConnectorFunc(c.Connect) },
	} {
		t.Run(name, func(t *testing.T) {
			connector, pool := poolConnector(t, d.DSN(), noHooks)
			s := harness.Side{T: t, Cache: harness.NewCache(t, checkingSchemaSeldom())}
			db := s.Open(wrap(connector))
			db.SetMaxIdleConns(0)
			harness.Must(t, s.Cache.InvalidateTables(t.Context(), "t"))
			if taken := pool.Stat().AcquiredConns(); taken != 0 {
				t.Fatalf("the cache holds %d of the pool's connections", taken)
			}
			s.Ask(t.Context(), db, harness.ReadT).HitsOnSecondRead("one")
		})
	}
}

// The test servers ask for no password, so the name of the role stands in for one.
func TestCatalogFollowsRotatedCredentials(t *testing.T) {
	t.Parallel()
	d := harness.NewDatabase(t, "GRANT SELECT ON t TO PUBLIC")
	harness.OnBothSides(t, harness.CacheAll(), func(t *testing.T, s harness.Side) {
		first, second := d.Name+"_first", d.Name+"_second"
		harness.MustExec(t, harness.Admin, "DROP ROLE IF EXISTS "+first+", "+second+"; CREATE ROLE "+first+" LOGIN; CREATE ROLE "+second+" LOGIN")
		var user atomic.Pointer[string]
		connector, _ := poolConnector(t, d.DSN(), func(c *pgxpool.Config) {
			c.BeforeConnect = func(_ context.Context, c *pgx.ConnConfig) error {
				c.User = *cmp.Or(user.Load(), &first)
				return nil
			}
		})
		db := s.Open(connector)
		db.SetMaxIdleConns(0)
		read := s.Ask(t.Context(), db, harness.ReadT)
		read.HitsOnSecondRead("one")

		user.Store(&second)
		harness.MustExec(t, harness.Admin, "ALTER ROLE "+first+" NOLOGIN")
		harness.MustExec(t, s.Open(d.Connector(nil)), "CREATE OR REPLACE VIEW w AS TABLE t") // the catalog is read on a new connection
		read.HitsOnSecondRead("one")
	})
}

func TestCatalogOnAConnectorOfItsOwn(t *testing.T) {
	t.Parallel()
	d := harness.NewDatabase(t, "GRANT ALL ON t TO reader1", "REVOKE SELECT ON pg_trigger FROM PUBLIC")
	proxy, dsn := harness.StartProxy(t, harness.Postgres, d.Name)
	var clock harness.FakeClock
	config := checkingSchemaSeldom(harness.FailingSafe()...)
	config.Now = clock.Now
	s := harness.Side{T: t, Cache: harness.NewCache(t, config)}
	db := s.OpenWithCatalog(harness.NewConnector(t, dsn, nil, harness.LoggedInAs("reader1")), d.Connector(nil))
	read := s.Ask(t.Context(), db, "SELECT v || ' ' || current_user FROM t WHERE id = 1")
	read.HitsOnSecondRead("one reader1")
	harness.MustExec(t, db, harness.SetT("new"))
	read.HitsOnSecondRead("new reader1")
	if dials := proxy.Dials(); dials != 1 {
		t.Errorf("the pool's connector made %d connections, want 1", dials)
	}

	db.SetMaxIdleConns(0)
	proxy.Cut()
	clock.Advance(time.Minute)
	read.Answers(querycache.EventStale, "new reader1")

	t.Run("that leads to another database", func(t *testing.T) {
		s := harness.Side{T: t, Cache: harness.NewCache(t, harness.CacheAll())}
		read := s.Ask(t.Context(), s.OpenWithCatalog(d.Connector(nil), harness.NewDatabase(t).Connector(nil)), harness.ReadT)
		read.Answers(querycache.EventBypassed, "new")
		read.Answers(querycache.EventBypassed, "new")
	})
}

func TestFailSafeOnAPoolWithHooks(t *testing.T) {
	t.Parallel()
	d := harness.NewDatabase(t)
	for _, trust := range []bool{false, true} {
		proxy, dsn := harness.StartProxy(t, harness.Postgres, d.Name)
		config := checkingSchemaSeldom(harness.FailingSafe()...)
		config.TrustHooks = trust
		s := harness.Side{T: t, Cache: harness.NewCache(t, config)}
		db := s.Open(stdlib.GetConnector(pgxConfig(t, dsn), stdlib.OptionAfterConnect(enterTenant)))
		read := s.Ask(t.Context(), db, harness.ReadT)
		read.HitsOnSecondRead("one")
		db.SetMaxIdleConns(0)
		proxy.Cut()
		if v := read.Try(); (v.Err == nil) != trust {
			t.Errorf("with TrustHooks %t and no server, got %+v", trust, v)
		}
	}
}

func TestHungFirstConnectBlocksNoOther(t *testing.T) {
	t.Parallel()
	d := harness.NewDatabase(t)
	harness.OnBothSides(t, waitingBriefly(), func(t *testing.T, s harness.Side) {
		hang := harness.NewGate(t)
		var hung atomic.Bool
		db := s.Open(harness.ConnectorFunc(func(ctx context.Context) (driver.Conn, error) {
			if hung.CompareAndSwap(false, true) {
				hang.Pass()
				return nil, errors.New("the first connection never came")
			}
			return d.Connector(nil).Connect(ctx)
		}))
		first := harness.InBackground(t, db.Ping)
		hang.Await()
		s.Ask(t.Context(), db, harness.ReadT).StaysUntilHit("one")
		hang.Open()
		if first() == nil {
			t.Error("the first connection succeeded")
		}
	})
}

func TestPoolsThatRegisterDifferentTypes(t *testing.T) {
	t.Parallel()
	const query = `SELECT m FROM moods`
	d := harness.NewDatabase(t, `CREATE TYPE mood AS ENUM ('low'); CREATE TABLE moods AS SELECT 'low'::mood AS m`)
	registering := stdlib.GetConnector(pgxConfig(t, d.DSN()), stdlib.OptionAfterConnect(func(ctx context.Context, conn *pgx.Conn) error {
		mood, err := conn.LoadType(ctx, "mood")
		if err == nil {
			conn.TypeMap().RegisterTypes([]*pgtype.Type{mood})
		}
		return err
	}))
	wrapped, bare := harness.Side{T: t, Cache: harness.NewCache(t, harness.CacheAll())}, harness.Side{T: t}
	for _, connector := range []driver.Connector{d.Connector(nil), registering, harness.HidingPgx(d.Connector(nil)), harness.HidingPgx(registering)} {
		db, hits := wrapped.Open(connector), wrapped.Cache.Stats().Hits
		for range 2 {
			harness.WantSame(t, query, harness.Observe(db.Query(query)), harness.Observe(bare.Open(connector).Query(query)))
		}
		if got := wrapped.Cache.Stats().Hits - hits; got != 1 {
			t.Errorf("%d of two reads were hits, want 1", got)
		}
	}
}

func TestStatementPreparedByName(t *testing.T) {
	t.Parallel()
	harness.OnBothSides(t, harness.CacheAll(), func(t *testing.T, s harness.Side) {
		db := s.Open(stdlib.GetConnector(pgxConfig(t, harness.NewDatabase(t).DSN()), stdlib.OptionAfterConnect(func(ctx context.Context, conn *pgx.Conn) error {
			_, readErr := conn.Prepare(ctx, "get", "SELECT v FROM t WHERE id = $1")
			_, writeErr := conn.Prepare(ctx, "put", "UPDATE t SET v = $2 WHERE id = $1")
			return errors.Join(readErr, writeErr)
		})))
		named, other := s.Ask(t.Context(), db, "get", 1), s.Ask(t.Context(), db, harness.ReadU)
		other.HitsOnSecondRead("10")
		named.HitsOnSecondRead("one")
		harness.MustExec(t, db, "put", 1, "new")
		named.HitsOnSecondRead("new")
		other.Hits("10")
		s.WantFullInvalidations(0)
	})
}
