package integration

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
	must(t, err)
	return *config
}

// poolConnector returns a connector that borrows from a pgxpool of one connection.
func poolConnector(t testing.TB, dsn string, configure func(*pgxpool.Config)) (driver.Connector, *pgxpool.Pool) {
	t.Helper()
	config, err := pgxpool.ParseConfig(dsn + "&pool_max_conns=1")
	must(t, err)
	config.ShouldPing = func(context.Context, pgxpool.ShouldPingParams) bool { return false }
	configure(config)
	pool, err := pgxpool.NewWithConfig(t.Context(), config)
	must(t, err)
	t.Cleanup(pool.Close)
	return stdlib.GetPoolConnector(pool), pool
}

func noHooks(*pgxpool.Config) {}

func checkingSchemaSeldom(opts ...querycache.Option) querycache.Config {
	config := cachingAll(opts...)
	config.SchemaInterval = time.Hour
	return config
}

func TestHooksThatSetATenant(t *testing.T) {
	t.Parallel()
	d := newDatabase(t, secondSchema, tenantPolicy)
	prepareConn := func(c *pgxpool.Config) {
		c.PrepareConn = func(ctx context.Context, conn *pgx.Conn) (bool, error) { return true, enterTenant(ctx, conn) }
	}
	for name, test := range map[string]struct {
		idle      int
		connector func(*testing.T) driver.Connector
	}{
		"PrepareConn": {0, func(t *testing.T) driver.Connector {
			connector, _ := poolConnector(t, d.dsn(), prepareConn)
			return connector
		}},
		"PrepareConn under a wrapper": {0, func(t *testing.T) driver.Connector {
			connector, _ := poolConnector(t, d.dsn(), prepareConn)
			return connectorFunc(connector.Connect)
		}},
		"BeforeAcquire": {0, func(t *testing.T) driver.Connector {
			connector, _ := poolConnector(t, d.dsn(), func(c *pgxpool.Config) {
				c.BeforeAcquire = func(ctx context.Context, conn *pgx.Conn) bool { return enterTenant(ctx, conn) == nil } //nolint:staticcheck // programs still use it
			})
			return connector
		}},
		"AfterConnect": {0, func(t *testing.T) driver.Connector {
			return stdlib.GetConnector(pgxConfig(t, d.dsn()), stdlib.OptionAfterConnect(enterTenant))
		}},
		"ResetSession": {1, func(t *testing.T) driver.Connector {
			return stdlib.GetConnector(pgxConfig(t, d.dsn()), stdlib.OptionResetSession(enterTenant))
		}},
		"ResetSession under a wrapper": {1, func(t *testing.T) driver.Connector {
			return hidingPgx(stdlib.GetConnector(pgxConfig(t, d.dsn()), stdlib.OptionResetSession(enterTenant)))
		}},
	} {
		t.Run(name, func(t *testing.T) {
			onBothSides(t, cacheEverything(), func(t *testing.T, s side) {
				db := s.open(test.connector(t))
				db.SetMaxIdleConns(test.idle)
				for range 2 {
					for _, tenant := range []struct{ enter, want string }{
						{"", "two"},
						{"SET ROLE reader1; SET app.tenant = 1", "one"},
						{"SET ROLE reader1; SET app.tenant = 3", "three"},
						{"SET search_path = s", "other"},
					} {
						s.ask(asTenant(t.Context(), tenant.enter), db, "SELECT max(v) FROM t").staysUntilHit(tenant.want)
					}
				}
			})
		})
	}
}

func TestPoolWithoutTenantHooksHitsWithoutARoundTrip(t *testing.T) {
	t.Parallel()
	d := newDatabase(t)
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
			proxy, dsn := startProxy(t, postgres, d.name)
			connector, _ := poolConnector(t, dsn, test.configure)
			config := checkingSchemaSeldom()
			config.TrustHooks = test.trust
			s := side{t, newCache(t, config)}
			db := s.open(connector)
			db.SetMaxIdleConns(0)
			mustExec(t, db, "CREATE OR REPLACE VIEW w AS TABLE t") // DDL may have changed the session, but did not
			read := s.ask(t.Context(), db, readT)
			read.settles("one")
			sent := proxy.BytesSent()
			read.hits("one")
			if more := proxy.BytesSent() - sent; more != 0 {
				t.Errorf("a hit sent %d bytes", more)
			}
		})
	}
}

func TestSessionChangedOnABorrowedConnection(t *testing.T) {
	t.Parallel()
	d := newDatabase(t, secondSchema)
	onBothSides(t, cacheEverything(), func(t *testing.T, s side) {
		connector, _ := poolConnector(t, d.dsn(), noHooks)
		db := s.open(connector)
		db.SetMaxIdleConns(0)
		read := s.ask(t.Context(), db, "SELECT min(v) FROM t")
		read.settles("one")
		mustExec(t, db, "SET search_path = s")
		read.settles("other")
		mustExec(t, db, "RESET search_path")
		read.hits("one")
	})
}

func TestBorrowedConnectionRemembersWhatItPrepared(t *testing.T) {
	t.Parallel()
	onBothSides(t, cacheEverything(), func(t *testing.T, s side) {
		d := newDatabase(t, "CREATE EXTENSION citext")
		connector, _ := poolConnector(t, d.dsn(), noHooks)
		old := s.open(connector)
		old.SetMaxIdleConns(0)
		const query = "SELECT count(*) FROM t WHERE v = $1"
		s.ask(t.Context(), old, query, "ONE").settles("0")
		mustExec(t, old, "ALTER TABLE t ALTER v TYPE citext")
		s.ask(t.Context(), old, query, "ONE").is("0")
		s.ask(t.Context(), s.open(d.connector(nil)), query, "ONE").settles("1")
	})
}

func TestConnectHookThatNeedsItsContext(t *testing.T) {
	t.Parallel()
	d := newDatabase(t)
	needsTenant := func(ctx context.Context) error {
		_ = ctx.Value(tenantKey{}).(string)
		return nil
	}
	for name, connector := range map[string]driver.Connector{
		"an option": stdlib.GetConnector(pgxConfig(t, d.dsn()), stdlib.OptionBeforeConnect(func(ctx context.Context, _ *pgx.ConnConfig) error {
			return needsTenant(ctx)
		})),
		"in the configuration": d.connector(nil, func(c *pgx.ConnConfig) {
			c.AfterConnect = func(ctx context.Context, _ *pgconn.PgConn) error { return needsTenant(ctx) }
		}),
	} {
		t.Run(name, func(t *testing.T) {
			onBothSides(t, cacheEverything(), func(t *testing.T, s side) {
				db := s.open(connector)
				if s.cache != nil { // the catalog's connection is the first, so there is no context to lend it
					must(t, s.cache.InvalidateTables(t.Context(), "t"))
				}
				s.ask(asTenant(t.Context(), "shop"), db, readT).staysUntilHit("one")
			})
		})
	}
}

func TestCatalogTakesNoSlotOfAPgxpool(t *testing.T) {
	t.Parallel()
	d := newDatabase(t)
	for name, wrap := range map[string]func(driver.Connector) driver.Connector{
		"as it is":        func(c driver.Connector) driver.Connector { return c },
		"under a wrapper": func(c driver.Connector) driver.Connector { return connectorFunc(c.Connect) },
	} {
		t.Run(name, func(t *testing.T) {
			connector, pool := poolConnector(t, d.dsn(), noHooks)
			s := side{t, newCache(t, checkingSchemaSeldom())}
			db := s.open(wrap(connector))
			db.SetMaxIdleConns(0)
			must(t, s.cache.InvalidateTables(t.Context(), "t"))
			if taken := pool.Stat().AcquiredConns(); taken != 0 {
				t.Fatalf("the cache holds %d of the pool's connections", taken)
			}
			s.ask(t.Context(), db, readT).settles("one")
		})
	}
}

// The test servers ask for no password, so the name of the role stands in for one.
func TestCatalogFollowsRotatedCredentials(t *testing.T) {
	t.Parallel()
	d := newDatabase(t, "GRANT SELECT ON t TO PUBLIC")
	onBothSides(t, cacheEverything(), func(t *testing.T, s side) {
		first, second := d.name+"_first", d.name+"_second"
		mustExec(t, admin, "DROP ROLE IF EXISTS "+first+", "+second+"; CREATE ROLE "+first+" LOGIN; CREATE ROLE "+second+" LOGIN")
		var user atomic.Pointer[string]
		connector, _ := poolConnector(t, d.dsn(), func(c *pgxpool.Config) {
			c.BeforeConnect = func(_ context.Context, c *pgx.ConnConfig) error {
				c.User = *cmp.Or(user.Load(), &first)
				return nil
			}
		})
		db := s.open(connector)
		db.SetMaxIdleConns(0)
		read := s.ask(t.Context(), db, readT)
		read.settles("one")

		user.Store(&second)
		mustExec(t, admin, "ALTER ROLE "+first+" NOLOGIN")
		mustExec(t, s.open(d.connector(nil)), "CREATE OR REPLACE VIEW w AS TABLE t") // the catalog is read on a new connection
		read.settles("one")
	})
}

func TestCatalogOnAConnectorOfItsOwn(t *testing.T) {
	t.Parallel()
	d := newDatabase(t, "GRANT ALL ON t TO reader1", "REVOKE SELECT ON pg_trigger FROM PUBLIC")
	proxy, dsn := startProxy(t, postgres, d.name)
	var clock fakeClock
	config := checkingSchemaSeldom(failingSafe()...)
	config.Now = clock.now
	s := side{t, newCache(t, config)}
	db := s.openWithCatalog(newConnector(t, dsn, nil, loggedInAs("reader1")), d.connector(nil))
	read := s.ask(t.Context(), db, "SELECT v || ' ' || current_user FROM t WHERE id = 1")
	read.settles("one reader1")
	mustExec(t, db, setT("new"))
	read.settles("new reader1")
	if dials := proxy.Dials(); dials != 1 {
		t.Errorf("the pool's connector made %d connections, want 1", dials)
	}

	db.SetMaxIdleConns(0)
	proxy.Cut()
	clock.advance(time.Minute)
	read.answers(querycache.EventStale, "new reader1")

	t.Run("that leads to another database", func(t *testing.T) {
		s := side{t, newCache(t, cacheEverything())}
		read := s.ask(t.Context(), s.openWithCatalog(d.connector(nil), newDatabase(t).connector(nil)), readT)
		read.answers(querycache.EventBypassed, "new")
		read.answers(querycache.EventBypassed, "new")
	})
}

func TestFailSafeOnAPoolWithHooks(t *testing.T) {
	t.Parallel()
	d := newDatabase(t)
	for _, trust := range []bool{false, true} {
		proxy, dsn := startProxy(t, postgres, d.name)
		config := checkingSchemaSeldom(failingSafe()...)
		config.TrustHooks = trust
		s := side{t, newCache(t, config)}
		db := s.open(stdlib.GetConnector(pgxConfig(t, dsn), stdlib.OptionAfterConnect(enterTenant)))
		read := s.ask(t.Context(), db, readT)
		read.settles("one")
		db.SetMaxIdleConns(0)
		proxy.Cut()
		if v := read.probe.try(); (v.err == nil) != trust {
			t.Errorf("with TrustHooks %t and no server, got %+v", trust, v)
		}
	}
}

func TestHungFirstConnectBlocksNoOther(t *testing.T) {
	t.Parallel()
	d := newDatabase(t)
	onBothSides(t, waitingBriefly(), func(t *testing.T, s side) {
		hang := newGate(t)
		var hung atomic.Bool
		db := s.open(connectorFunc(func(ctx context.Context) (driver.Conn, error) {
			if hung.CompareAndSwap(false, true) {
				hang.pass()
				return nil, errors.New("the first connection never came")
			}
			return d.connector(nil).Connect(ctx)
		}))
		first := inBackground(t, db.Ping)
		hang.await()
		s.ask(t.Context(), db, readT).staysUntilHit("one")
		if hang.open(); first() == nil {
			t.Error("the first connection succeeded")
		}
	})
}

func TestPoolsThatRegisterDifferentTypes(t *testing.T) {
	t.Parallel()
	const query = `SELECT m FROM moods`
	d := newDatabase(t, `CREATE TYPE mood AS ENUM ('low'); CREATE TABLE moods AS SELECT 'low'::mood AS m`)
	registering := stdlib.GetConnector(pgxConfig(t, d.dsn()), stdlib.OptionAfterConnect(func(ctx context.Context, conn *pgx.Conn) error {
		mood, err := conn.LoadType(ctx, "mood")
		if err == nil {
			conn.TypeMap().RegisterTypes([]*pgtype.Type{mood})
		}
		return err
	}))
	wrapped, bare := side{t, newCache(t, cacheEverything())}, side{t: t}
	for _, connector := range []driver.Connector{d.connector(nil), registering, hidingPgx(d.connector(nil)), hidingPgx(registering)} {
		db, hits := wrapped.open(connector), wrapped.cache.Stats().Hits
		for range 2 {
			wantSame(t, query, observe(db.Query(query)), observe(bare.open(connector).Query(query)))
		}
		if got := wrapped.cache.Stats().Hits - hits; got != 1 {
			t.Errorf("%d of two reads were hits, want 1", got)
		}
	}
}

func TestStatementPreparedByName(t *testing.T) {
	t.Parallel()
	onBothSides(t, cacheEverything(), func(t *testing.T, s side) {
		db := s.open(stdlib.GetConnector(pgxConfig(t, newDatabase(t).dsn()), stdlib.OptionAfterConnect(func(ctx context.Context, conn *pgx.Conn) error {
			_, readErr := conn.Prepare(ctx, "get", "SELECT v FROM t WHERE id = $1")
			_, writeErr := conn.Prepare(ctx, "put", "UPDATE t SET v = $2 WHERE id = $1")
			return errors.Join(readErr, writeErr)
		})))
		named, other := s.ask(t.Context(), db, "get", 1), s.ask(t.Context(), db, readU)
		other.settles("10")
		named.settles("one")
		mustExec(t, db, "put", 1, "new")
		named.settles("new")
		other.hits("10")
		s.wantFullInvalidations(0)
	})
}
