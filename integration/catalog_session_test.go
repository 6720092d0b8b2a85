package integration

import (
	"context"
	"fmt"
	"strconv"
	"testing"
	"time"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgconn"

	"github.com/querycache/querycache"
)

const (
	secondSchema = `CREATE SCHEMA s; CREATE TABLE s.t AS SELECT 1 AS id, 'other' AS v`

	tenantPolicy = `
		ALTER TABLE t ENABLE ROW LEVEL SECURITY;
		CREATE POLICY own ON t USING (id = current_setting('app.tenant')::int);
		GRANT ALL ON t TO reader1`
)

func TestSettingsInTheDSN(t *testing.T) {
	t.Parallel()
	d := newDatabase(t, secondSchema, tenantPolicy)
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
			cache := newCache(t, cacheEverything())
			for parameters, want := range test.answers {
				openPool(t, d.dsn()+parameters, cache).probe(t, test.query).settles(want)
			}
		})
	}
}

func TestWriteFollowsTheSearchPathInTheDSN(t *testing.T) {
	t.Parallel()
	d := newDatabase(t, secondSchema)
	reader := d.wrapped(cacheEverything())
	hiding, hidden := reader.probe(t, "SELECT min(v) FROM s.t"), reader.probe(t, "SELECT min(v) FROM t")
	writer := openPool(t, d.dsn()+"&search_path=s", reader.cache)
	must(t, writer.Ping())
	hiding.settles("other")
	hidden.settles("one")

	mustExec(t, writer, "UPDATE t SET v = 'new'")
	hiding.is("new")
	hidden.hits("one")
}

func TestSettingsOfARole(t *testing.T) {
	t.Parallel()
	d := newDatabase(t, tenantPolicy)
	cache := newCache(t, cacheEverything())
	// Each default reaches only the connections that are opened after it.
	for i, want := range []string{"one", "two"} {
		mustExec(t, admin, fmt.Sprintf("ALTER ROLE reader1 IN DATABASE %s SET app.tenant = %d", d.name, i+1))
		openPool(t, d.dsn(), cache, loggedInAs("reader1")).probe(t, "SELECT v FROM t").settles(want)
	}
}

func TestSettingMadeWhileConnecting(t *testing.T) {
	t.Parallel()
	d := newDatabase(t, secondSchema)
	plain := d.wrapped(cacheEverything())
	hooked := openPool(t, d.dsn(), plain.cache, func(c *pgx.ConnConfig) {
		c.AfterConnect = func(ctx context.Context, conn *pgconn.PgConn) error {
			return conn.Exec(ctx, "SET search_path = s").Close()
		}
	})
	plain.probe(t, "SELECT min(v) FROM t").settles("one")
	hooked.probe(t, "SELECT min(v) FROM t").settles("other")
}

func TestTwoDatabasesOnOneCache(t *testing.T) {
	t.Parallel()
	first := newDatabase(t, "CREATE VIEW w AS SELECT id FROM t").wrapped(cacheEverything())
	second := openPool(t, newDatabase(t, "CREATE VIEW w AS SELECT id FROM u").dsn(), first.cache)
	const query = "SELECT count(*) FROM w"
	first.probe(t, query).settles("3")
	second.probe(t, query).settles("2")

	mustExec(t, second, "DELETE FROM w WHERE id = 1")
	second.probe(t, query).settles("1")
	mustExec(t, second, "DELETE FROM t")
	first.probe(t, query).hits("3")
	second.probe(t, query).hits("1")
}

func TestOneDatabaseUnderTwoSpellings(t *testing.T) {
	t.Parallel()
	d := newDatabase(t)
	proxied, _ := d.proxied(cacheEverything())
	direct := openPool(t, d.dsn(), proxied.cache)
	must(t, direct.Ping())
	const query = "SELECT count(*) FROM t"
	proxied.probe(t, query).settles("3")
	direct.probe(t, query).hits("3")

	mustExec(t, direct, "DELETE FROM t")
	proxied.probe(t, query).is("0")
}

func TestOrdinaryRoleOnOneConnection(t *testing.T) {
	t.Parallel()
	// The role can neither name nor read what lies behind the view and the trigger.
	d := newDatabase(t, `
		CREATE SCHEMA private;
		CREATE TABLE private.log (id int);
		CREATE FUNCTION private.log() RETURNS trigger SECURITY DEFINER LANGUAGE plpgsql
			AS $$BEGIN INSERT INTO private.log VALUES (NEW.id); RETURN NULL; END$$;
		CREATE TRIGGER log AFTER UPDATE ON t FOR EACH ROW EXECUTE FUNCTION private.log();
		CREATE VIEW changes AS SELECT count(*) FROM private.log;
		GRANT SELECT ON changes, u TO reader1;
		GRANT UPDATE ON t TO reader1`)
	var reported reportedErrors
	config := cacheEverything()
	config.OnEvent = reported.onEvent
	p := d.wrapped(config, loggedInAs("reader1"))
	p.SetMaxOpenConns(1)

	// The very first statement is inside a transaction, which holds the only connection.
	update := func() {
		ctx, cancel := context.WithTimeout(t.Context(), patience)
		defer cancel()
		tx, err := p.BeginTx(ctx, nil)
		must(t, err)
		_, err = tx.ExecContext(ctx, "UPDATE t SET v = 'new'")
		must(t, err)
		must(t, tx.Commit())
	}
	update()
	changes, unrelated := p.probe(t, "TABLE changes"), p.probe(t, "SELECT sum(n) FROM u")
	changes.settles("3")
	unrelated.settles("30")
	update()
	changes.is("6")
	unrelated.hits("30")
	must(t, reported.joined())
}

// A lookup inside the user's transaction would take its snapshot too early.
func TestLookupsLeaveTheTransactionAlone(t *testing.T) {
	t.Parallel()
	d := newDatabase(t)
	p := d.wrapped(cacheEverything())
	conn, err := p.Conn(t.Context())
	must(t, err)
	defer conn.Close()

	mustExec(t, conn, "BEGIN")
	mustExec(t, conn, "SET LOCAL search_path = public")
	mustExec(t, conn, "LOCK TABLE u")
	mustExec(t, conn, "SET TRANSACTION ISOLATION LEVEL REPEATABLE READ") // fails after any query
	mustExec(t, d.bare(), "DELETE FROM t")
	p.probe(t, "SELECT count(*) FROM t").on(conn).is("0")
	mustExec(t, conn, "COMMIT")
}

func TestTenantSetOnEveryCheckout(t *testing.T) {
	t.Parallel()
	d := newDatabase(t, tenantPolicy, `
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
			config := cacheEverything()
			config.SchemaInterval = time.Hour
			p := d.wrapped(config, loggedInAs("reader1"))
			serveBoth := func(check func(probe, string)) {
				for i, want := range []string{"one", "two"} {
					conn, err := p.Conn(t.Context())
					must(t, err)
					defer conn.Close() // late, so that the tenants take turns on two connections
					statement, args := enter(strconv.Itoa(i + 1))
					mustExec(t, conn, statement, args...)
					check(p.probe(t, "SELECT v FROM t").on(conn), want)
				}
			}

			serveBoth(probe.settles)
			loads := p.cache.Stats().CatalogLoads
			for range 10 {
				serveBoth(probe.hits)
			}
			if now := p.cache.Stats().CatalogLoads; loads == 0 || now != loads {
				t.Errorf("catalog loads went from %d to %d, want some at first and none later", loads, now)
			}
		})
	}
}

func TestScopeSeparatesEntries(t *testing.T) {
	t.Parallel()
	p := newDatabase(t).wrapped(cacheEverything())
	unscoped := p.probe(t, "SELECT count(*) FROM t")
	probes := []probe{
		unscoped,
		unscoped.under(querycache.Scope(t.Context(), "ann")),
		unscoped.under(querycache.Scope(t.Context(), "bob")),
	}
	for _, probe := range probes {
		probe.misses("3")
		probe.settles("3")
	}
	// Marking a query, before or after, does not lose its scope.
	unscoped.under(querycache.Cacheable(querycache.Scope(t.Context(), "cat"))).misses("3")
	unscoped.under(querycache.Scope(querycache.Cacheable(t.Context()), "dan")).misses("3")

	// A scope divides entries, not data: a write in one reaches all.
	_, err := p.ExecContext(querycache.Scope(t.Context(), "ann"), "DELETE FROM t")
	must(t, err)
	for _, probe := range probes {
		probe.misses("0")
	}
}

func TestRoleMembershipTakesEffect(t *testing.T) {
	// It is not parallel, since a change of membership invalidates every cache on the server.
	d := newDatabase(t)
	// Roles belong to the server, so these are named after the database.
	member, group := d.name+"_member", d.name+"_group"
	owner := d.wrapped(cacheEverything())
	mustExec(t, owner, fmt.Sprintf(`
		CREATE ROLE %[2]s; CREATE ROLE %[1]s LOGIN IN ROLE %[2]s;
		GRANT SELECT ON t TO %[1]s;
		ALTER TABLE t ENABLE ROW LEVEL SECURITY;
		CREATE POLICY first ON t TO %[2]s USING (id = 1)`, member, group))
	// Some servers keep a prepared statement's policies after a change of membership.
	count := openPool(t, d.dsn(), owner.cache, loggedInAs(member), inMode(pgx.QueryExecModeExec)).probe(t, "SELECT count(*) FROM t")
	count.settles("1")

	mustExec(t, owner, "REVOKE "+group+" FROM "+member)
	count.settles("0")
	mustExec(t, owner, "ALTER ROLE "+member+" BYPASSRLS")
	count.settles("3")
}

// Connections of one connector need not start alike.
func TestSettingThatDiffersBetweenConnections(t *testing.T) {
	t.Parallel()
	type pathKey struct{}
	p := newDatabase(t, secondSchema).wrapped(cacheEverything(), func(c *pgx.ConnConfig) {
		c.AfterConnect = func(ctx context.Context, conn *pgconn.PgConn) error {
			if path, ok := ctx.Value(pathKey{}).(string); ok {
				return conn.Exec(ctx, "SET search_path = "+path).Close()
			}
			return nil
		}
	})
	p.SetMaxIdleConns(0)
	first := p.probe(t, "SELECT min(v) FROM t")
	first.settles("one")
	first.under(context.WithValue(t.Context(), pathKey{}, "s")).is("other")
}
