package catalog

import (
	"context"
	"fmt"
	"strconv"
	"testing"
	"time"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgconn"

	"github.com/querycache/querycache"
	"github.com/querycache/querycache/integration/harness"
)

func TestSettingsInTheDSN(t *testing.T) {
	t.Parallel()
	d := harness.NewDatabase(t, harness.SecondSchema, harness.TenantPolicy)
	for _, test := range []struct {
		name, query string
		answers     map[string]string // by the DSN's extra parameters
	}{
		{"search_path", "SELECT min(v) FROM t", map[string]string{
			"": "one", "&search_path=s": "other", "&options=-csearch_path%3Ds": "other",
		}},
		{"time zone", "SELECT to_timestamp(0)::text", map[string]string{
			"&timezone=UTC": "1970-01-01 00:00:00+00", "&timezone=Asia/Tokyo": "1970-01-01 09:00:00+09",
		}},
		{"role and tenant", "SELECT max(v) FROM t", map[string]string{
			"&app.tenant=1": "two", "&role=reader1&app.tenant=1": "one", "&user=reader1&options=-capp.tenant%3D3": "three",
		}},
	} {
		t.Run(test.name, func(t *testing.T) {
			cache := harness.NewCache(t, harness.CacheAll())
			for parameters, want := range test.answers {
				harness.OpenPool(t, d.DSN()+parameters, cache).Probe(t, test.query).HitsOnSecondRead(want)
			}
		})
	}
}

func TestWriteFollowsTheSearchPathInTheDSN(t *testing.T) {
	t.Parallel()
	d := harness.NewDatabase(t, harness.SecondSchema)
	reader := d.Wrapped(harness.CacheAll())
	hiding, hidden := reader.Probe(t, "SELECT min(v) FROM s.t"), reader.Probe(t, "SELECT min(v) FROM t")
	writer := harness.OpenPool(t, d.DSN()+"&search_path=s", reader.Cache)
	harness.Must(t, writer.Ping())
	hiding.HitsOnSecondRead("other")
	hidden.HitsOnSecondRead("one")

	harness.MustExec(t, writer, "UPDATE t SET v = 'new'")
	hiding.Is("new")
	hidden.Hits("one")
}

func TestSettingsOfARole(t *testing.T) {
	t.Parallel()
	d := harness.NewDatabase(t, harness.TenantPolicy)
	cache := harness.NewCache(t, harness.CacheAll())
	// Each default reaches only the connections that are opened after it.
	for i, want := range []string{"one", "two"} {
		harness.MustExec(t, harness.Admin, fmt.Sprintf("ALTER ROLE reader1 IN DATABASE %s SET app.tenant = %d", d.Name, i+1))
		harness.OpenPool(t, d.DSN(), cache, harness.LoggedInAs("reader1")).Probe(t, "SELECT v FROM t").HitsOnSecondRead(want)
	}
}

func TestSettingMadeWhileConnecting(t *testing.T) {
	t.Parallel()
	d := harness.NewDatabase(t, harness.SecondSchema)
	plain := d.Wrapped(harness.CacheAll())
	hooked := harness.OpenPool(t, d.DSN(), plain.Cache, func(c *pgx.ConnConfig) {
		c.AfterConnect = func(ctx context.Context, conn *pgconn.PgConn) error {
			return conn.Exec(ctx, "SET search_path = s").Close()
		}
	})
	plain.Probe(t, "SELECT min(v) FROM t").HitsOnSecondRead("one")
	hooked.Probe(t, "SELECT min(v) FROM t").HitsOnSecondRead("other")
}

func TestTwoDatabasesOnOneCache(t *testing.T) {
	t.Parallel()
	first := harness.NewDatabase(t, "CREATE VIEW w AS SELECT id FROM t").Wrapped(harness.CacheAll())
	second := harness.OpenPool(t, harness.NewDatabase(t, "CREATE VIEW w AS SELECT id FROM u").DSN(), first.Cache)
	const query = "SELECT count(*) FROM w"
	first.Probe(t, query).HitsOnSecondRead("3")
	second.Probe(t, query).HitsOnSecondRead("2")

	harness.MustExec(t, second, "DELETE FROM w WHERE id = 1")
	second.Probe(t, query).HitsOnSecondRead("1")
	harness.MustExec(t, second, "DELETE FROM t")
	first.Probe(t, query).Hits("3")
	second.Probe(t, query).Hits("1")
}

func TestOneDatabaseUnderTwoSpellings(t *testing.T) {
	t.Parallel()
	d := harness.NewDatabase(t)
	proxied, _ := d.Proxied(harness.CacheAll())
	direct := harness.OpenPool(t, d.DSN(), proxied.Cache)
	harness.Must(t, direct.Ping())
	const query = "SELECT count(*) FROM t"
	proxied.Probe(t, query).HitsOnSecondRead("3")
	direct.Probe(t, query).Hits("3")

	harness.MustExec(t, direct, "DELETE FROM t")
	proxied.Probe(t, query).Is("0")
}

func TestOrdinaryRoleOnOneConnection(t *testing.T) {
	t.Parallel()
	// The role can neither name nor read what lies behind the view and the trigger.
	d := harness.NewDatabase(t, `
		CREATE SCHEMA private;
		CREATE TABLE private.log (id int);
		CREATE FUNCTION private.log() RETURNS trigger SECURITY DEFINER LANGUAGE plpgsql
			AS $$BEGIN INSERT INTO private.log VALUES (NEW.id); RETURN NULL; END$$;
		CREATE TRIGGER log AFTER UPDATE ON t FOR EACH ROW EXECUTE FUNCTION private.log();
		CREATE VIEW changes AS SELECT count(*) FROM private.log;
		GRANT SELECT ON changes, u TO reader1;
		GRANT UPDATE ON t TO reader1`)
	var reported harness.ErrorLog
	config := harness.CacheAll()
	config.OnEvent = reported.OnEvent
	p := d.Wrapped(config, harness.LoggedInAs("reader1"))
	p.SetMaxOpenConns(1)

	// The very first statement is inside a transaction, which holds the only connection.
	update := func() {
		ctx, cancel := context.WithTimeout(t.Context(), harness.LongTimeout)
		defer cancel()
		tx, err := p.BeginTx(ctx, nil)
		harness.Must(t, err)
		_, err = tx.ExecContext(ctx, "UPDATE t SET v = 'new'")
		harness.Must(t, err)
		harness.Must(t, tx.Commit())
	}
	update()
	changes, unrelated := p.Probe(t, "TABLE changes"), p.Probe(t, "SELECT sum(n) FROM u")
	changes.HitsOnSecondRead("3")
	unrelated.HitsOnSecondRead("30")
	update()
	changes.Is("6")
	unrelated.Hits("30")
	harness.Must(t, reported.Err())
}

// A lookup inside the user's transaction would take its snapshot too early.
func TestLookupsLeaveTheTransactionAlone(t *testing.T) {
	t.Parallel()
	d := harness.NewDatabase(t)
	p := d.Wrapped(harness.CacheAll())
	conn, err := p.Conn(t.Context())
	harness.Must(t, err)
	defer conn.Close()

	harness.MustExec(t, conn, "BEGIN")
	harness.MustExec(t, conn, "SET LOCAL search_path = public")
	harness.MustExec(t, conn, "LOCK TABLE u")
	harness.MustExec(t, conn, "SET TRANSACTION ISOLATION LEVEL REPEATABLE READ") // fails after any query
	harness.MustExec(t, d.Bare(), "DELETE FROM t")
	p.Probe(t, "SELECT count(*) FROM t").On(conn).Is("0")
	harness.MustExec(t, conn, "COMMIT")
}

func TestTenantSetOnEveryCheckout(t *testing.T) {
	t.Parallel()
	d := harness.NewDatabase(t, harness.TenantPolicy, `
		CREATE SCHEMA s1; CREATE TABLE s1.t AS SELECT 'one' AS v;
		CREATE SCHEMA s2; CREATE TABLE s2.t AS SELECT 'two' AS v;
		GRANT USAGE ON SCHEMA s1, s2 TO reader1;
		GRANT SELECT ON s1.t, s2.t TO reader1`)
	for name, enter := range map[string]func(tenant string) (string, []any){
		"SET":         func(id string) (string, []any) { return "SET app.tenant = " + id, nil },
		"set_config":  func(id string) (string, []any) { return "SELECT set_config('app.tenant', $1, false)", []any{id} },
		"search_path": func(id string) (string, []any) { return "SET search_path = s" + id, nil },
		"RESET first": func(id string) (string, []any) { return "RESET ALL; SET app.tenant = " + id, nil },
	} {
		t.Run(name, func(t *testing.T) {
			config := harness.CacheAll()
			config.SchemaInterval = time.Hour
			p := d.Wrapped(config, harness.LoggedInAs("reader1"))
			serveBoth := func(check func(harness.Probe, string)) {
				for i, want := range []string{"one", "two"} {
					conn, err := p.Conn(t.Context())
					harness.Must(t, err)
					defer conn.Close() // late, so that the tenants take turns on two connections
					statement, args := enter(strconv.Itoa(i + 1))
					harness.MustExec(t, conn, statement, args...)
					check(p.Probe(t, "SELECT v FROM t").On(conn), want)
				}
			}

			serveBoth(harness.Probe.HitsOnSecondRead)
			loads := p.Cache.Stats().CatalogLoads
			for range 10 {
				serveBoth(harness.Probe.Hits)
			}
			if now := p.Cache.Stats().CatalogLoads; loads == 0 || now != loads {
				t.Errorf("catalog loads went from %d to %d, want some at first and none later", loads, now)
			}
		})
	}
}

func TestScopeSeparatesEntries(t *testing.T) {
	t.Parallel()
	p := harness.NewDatabase(t).Wrapped(harness.CacheAll())
	unscoped := p.Probe(t, "SELECT count(*) FROM t")
	probes := []harness.Probe{
		unscoped,
		unscoped.Under(querycache.Scope(t.Context(), "ann")),
		unscoped.Under(querycache.Scope(t.Context(), "bob")),
	}
	for _, probe := range probes {
		probe.Misses("3")
		probe.HitsOnSecondRead("3")
	}
	// Marking a query, before or after, does not lose its scope.
	unscoped.Under(querycache.Cacheable(querycache.Scope(t.Context(), "cat"))).Misses("3")
	unscoped.Under(querycache.Scope(querycache.Cacheable(t.Context()), "dan")).Misses("3")

	// A scope divides entries, not data: a write in one reaches all.
	_, err := p.ExecContext(querycache.Scope(t.Context(), "ann"), "DELETE FROM t")
	harness.Must(t, err)
	for _, probe := range probes {
		probe.Misses("0")
	}
}

func TestRoleMembershipTakesEffect(t *testing.T) {
	// It is not parallel, since a change of membership invalidates every cache on the server.
	d := harness.NewDatabase(t)
	// Roles belong to the server, so these are named after the database.
	member, group := d.Name+"_member", d.Name+"_group"
	owner := d.Wrapped(harness.CacheAll())
	harness.MustExec(t, owner, fmt.Sprintf(`
		CREATE ROLE %[2]s; CREATE ROLE %[1]s LOGIN IN ROLE %[2]s;
		GRANT SELECT ON t TO %[1]s;
		ALTER TABLE t ENABLE ROW LEVEL SECURITY;
		CREATE POLICY first ON t TO %[2]s USING (id = 1)`, member, group))
	// Some servers keep a prepared statement's policies after a change of membership.
	count := harness.OpenPool(t, d.DSN(), owner.Cache, harness.LoggedInAs(member), harness.InMode(pgx.QueryExecModeExec)).Probe(t, "SELECT count(*) FROM t")
	count.HitsOnSecondRead("1")

	harness.MustExec(t, owner, "REVOKE "+group+" FROM "+member)
	count.HitsOnSecondRead("0")
	harness.MustExec(t, owner, "ALTER ROLE "+member+" BYPASSRLS")
	count.HitsOnSecondRead("3")
}

// Connections of one connector need not start alike.
func TestSettingThatDiffersBetweenConnections(t *testing.T) {
	t.Parallel()
	type pathKey struct{}
	p := harness.NewDatabase(t, harness.SecondSchema).Wrapped(harness.CacheAll(), func(c *pgx.ConnConfig) {
		c.AfterConnect = func(ctx context.Context, conn *pgconn.PgConn) error {
			if path, ok := ctx.Value(pathKey{}).(string); ok {
				return conn.Exec(ctx, "SET search_path = "+path).Close()
			}
			return nil
		}
	})
	p.SetMaxIdleConns(0)
	first := p.Probe(t, "SELECT min(v) FROM t")
	first.HitsOnSecondRead("one")
	first.Under(context.WithValue(t.Context(), pathKey{}, "s")).Is("other")
}
