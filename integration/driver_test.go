package integration

import (
	"context"
	"database/sql"
	"database/sql/driver"
	"errors"
	"fmt"
	"io"
	"reflect"
	"sync/atomic"
	"testing"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/stdlib"
)

var optionalInterfaces = []reflect.Type{
	reflect.TypeFor[driver.DriverContext](),
	reflect.TypeFor[driver.ConnBeginTx](),
	reflect.TypeFor[driver.ConnPrepareContext](),
	reflect.TypeFor[driver.ExecerContext](),
	reflect.TypeFor[driver.QueryerContext](),
	reflect.TypeFor[driver.NamedValueChecker](),
	reflect.TypeFor[driver.Pinger](),
	reflect.TypeFor[driver.SessionResetter](),
	reflect.TypeFor[driver.Validator](),
	reflect.TypeFor[driver.StmtExecContext](),
	reflect.TypeFor[driver.StmtQueryContext](),
	reflect.TypeFor[driver.RowsColumnTypeDatabaseTypeName](),
	reflect.TypeFor[driver.RowsColumnTypeLength](),
	reflect.TypeFor[driver.RowsColumnTypeNullable](),
	reflect.TypeFor[driver.RowsColumnTypePrecisionScale](),
	reflect.TypeFor[driver.RowsColumnTypeScanType](),
	reflect.TypeFor[driver.RowsNextResultSet](),
}

// driverTypes returns the type of each object that a pool's driver hands out.
func driverTypes(t *testing.T, p *pool) map[string]reflect.Type {
	t.Helper()
	conn, err := p.Conn(t.Context())
	must(t, err)
	defer conn.Close()

	types := map[string]reflect.Type{"driver": reflect.TypeOf(p.Driver())}
	must(t, conn.Raw(func(driverConn any) error {
		types["conn"] = reflect.TypeOf(driverConn)
		for _, q := range []struct{ name, query string }{
			{"rows of a miss", readT},
			{"rows of a hit", readT},
			{"rows of a bypass", `SELECT random()`},
			{"rows of a write", `UPDATE u SET n = n RETURNING n`},
			{"rows past the entry limit", `SELECT repeat('x', 1000000) FROM t`},
		} {
			rows, err := driverConn.(driver.QueryerContext).QueryContext(t.Context(), q.query, nil)
			if err != nil {
				return err
			}
			types[q.name] = reflect.TypeOf(rows)
			if err := rows.Close(); err != nil {
				return err
			}
		}
		stmt, err := driverConn.(driver.Conn).Prepare(readT)
		if err != nil {
			return err
		}
		types["stmt"] = reflect.TypeOf(stmt)
		return stmt.Close()
	}))
	return types
}

func TestEveryOptionalInterfaceOfPgxIsKept(t *testing.T) {
	c := newDatabase(t).compare(t)
	wrapped := driverTypes(t, c.wrapped)
	for name, bare := range driverTypes(t, c.bare) {
		for _, optional := range optionalInterfaces {
			if bare.Implements(optional) && !wrapped[name].Implements(optional) {
				t.Errorf("%s: %v lacks %v", name, wrapped[name], optional)
			}
		}
	}
	if n := c.wrapped.server.count(readT); n != 1 {
		t.Errorf("the query reached the server %d times, want 1", n)
	}
}

func TestTransactionOptionsAreForwarded(t *testing.T) {
	c := newDatabase(t).compare(t)
	settings := func(p *pool, options sql.TxOptions) observation {
		tx, err := p.BeginTx(t.Context(), &options)
		if err != nil {
			return observe(nil, err)
		}
		defer func() { must(t, tx.Rollback()) }()
		return observe(tx.Query(`SELECT current_setting('transaction_isolation'), current_setting('transaction_read_only')`))
	}
	for _, options := range []sql.TxOptions{{}, {ReadOnly: true}, {Isolation: sql.LevelSerializable}, {Isolation: sql.LevelLinearizable}} {
		wantSame(t, fmt.Sprintf("a transaction with %+v", options), settings(c.wrapped, options), settings(c.bare, options))
	}
}

func TestPingReachesTheServer(t *testing.T) {
	p, proxy := newDatabase(t).proxied(cacheEverything())
	p.probe(t, readT).fills("one")
	must(t, p.Ping())
	p.probe(t, readT).hits("one")

	proxy.Cut()
	if p.Ping() == nil {
		t.Error("Ping succeeded without a server")
	}
}

func TestResetHookRunsBeforeAConnectionIsReused(t *testing.T) {
	d := newDatabase(t)
	config, err := pgx.ParseConfig(d.dsn())
	must(t, err)
	var resets atomic.Int64
	connector := stdlib.GetConnector(*config, stdlib.OptionResetSession(func(context.Context, *pgx.Conn) error {
		resets.Add(1)
		return nil
	}))
	db := sql.OpenDB(newCache(t, cacheEverything()).Connector(connector))
	defer db.Close()

	mustExec(t, db, `SELECT 1`)
	for range 3 {
		before := resets.Load()
		mustExec(t, db, `SELECT 1`)
		if resets.Load() == before {
			t.Error("a statement ran on a reused connection without the hook")
		}
	}
}

// pgx discards a connection that comes back to the pool inside a transaction.
func TestAbandonedTransactionIsDiscarded(t *testing.T) {
	p := newDatabase(t).wrapped(cacheEverything())
	p.SetMaxOpenConns(1)
	p.probe(t, readT).fills("one")
	mustExec(t, p, `BEGIN; UPDATE t SET v = 'abandoned'`)
	p.probe(t, readT).settles("one")
	p.probe(t, `SELECT v FROM t WHERE id = 2`).fills("two")
}

// With bare pgx the pool replaces a dead connection before handing it out, so
// a sql.Conn, which cannot retry, starts out working.
func TestDeadIdleConnectionIsReplaced(t *testing.T) {
	d := newDatabase(t)
	config, err := pgx.ParseConfig(d.dsn())
	must(t, err)
	alwaysPing := stdlib.OptionShouldPing(func(context.Context, stdlib.ShouldPingParams) bool { return true })
	db := sql.OpenDB(newCache(t, cacheEverything()).Connector(stdlib.GetConnector(*config, alwaysPing)))
	defer db.Close()

	var pid int
	must(t, db.QueryRow(`SELECT pg_backend_pid()`).Scan(&pid))
	mustExec(t, admin, `SELECT pg_terminate_backend($1)`, pid)
	eventually(t, "the backend is gone", func() bool { return countBackends(t, "pid = $1", pid) == 0 })

	conn, err := db.Conn(t.Context())
	must(t, err)
	defer conn.Close()
	mustExec(t, conn, `UPDATE t SET v = 'new' WHERE id = 1`)
	d.bare().probe(t, readT).is("new")
}

// countBackends counts the client connections that meet a condition on pg_stat_activity.
func countBackends(t testing.TB, condition string, args ...any) (n int) {
	t.Helper()
	query := `SELECT count(*) FROM pg_stat_activity WHERE backend_type = 'client backend' AND ` + condition
	must(t, admin.QueryRow(query, args...).Scan(&n))
	return n
}

func TestConnectErrorMatchesBarePgx(t *testing.T) {
	dsn := postgres.DSN("no_such_database")
	c := comparison{openPool(t, dsn, nil), openPool(t, dsn, newCache(t, cacheEverything()))}
	if want, _ := c.query(t, `SELECT 1`); !want.failed() {
		t.Error("connected to a database that does not exist")
	}
}

type closingConnector struct {
	driver.Connector
	io.Closer
}

type closerFunc func() error

func (f closerFunc) Close() error { return f() }

func TestConnectorCloseIsForwarded(t *testing.T) {
	d := newDatabase(t)
	errClosed, closes := errors.New("from the inner connector"), 0
	inner := closingConnector{d.connector(nil), closerFunc(func() error { closes++; return errClosed })}
	db := sql.OpenDB(newCache(t, cacheEverything()).Connector(inner))
	must(t, db.QueryRow(readT).Scan(new(string)))

	if err := db.Close(); !errors.Is(err, errClosed) || closes != 1 {
		t.Errorf("Close returned %v after %d inner calls, want the inner error after 1", err, closes)
	}
	eventually(t, "no connection is left", func() bool { return countBackends(t, "datname = $1", d.name) == 0 })
}

func TestRegisteredDriver(t *testing.T) {
	first, second := newDatabase(t), newDatabase(t, `UPDATE t SET v = 'other'`)
	cache := newCache(t, cacheEverything())
	name := "querycache_" + first.name
	sql.Register(name, cache.Driver(stdlib.GetDefaultDriver()))

	open := func(d *database) *pool {
		p := &pool{cache: cache, server: &tracer{}}
		config, err := pgx.ParseConfig(d.dsn())
		must(t, err)
		config.Tracer = p.server
		p.DB, err = sql.Open(name, stdlib.RegisterConnConfig(config))
		must(t, err)
		t.Cleanup(func() { must(t, p.Close()) })
		return p
	}
	reader, writer, elsewhere := open(first), open(first), open(second)

	reader.probe(t, readT).fills("one")
	elsewhere.probe(t, readT).fills("other")
	mustExec(t, writer, `UPDATE t SET v = 'new'`)
	reader.probe(t, readT).fills("new")
	elsewhere.probe(t, readT).hits("other")
}
