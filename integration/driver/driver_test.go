//nolint:rowserrcheck // harness.Observe checks rows.Err, which the linter cannot see from here
package driver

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

	"github.com/querycache/querycache/integration/harness"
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
func driverTypes(t *testing.T, p *harness.Pool) map[string]reflect.Type {
	t.Helper()
	conn, err := p.Conn(t.Context())
	harness.Must(t, err)
	defer conn.Close()

	types := map[string]reflect.Type{"driver": reflect.TypeOf(p.Driver())}
	harness.Must(t, conn.Raw(func(driverConn any) error {
		types["conn"] = reflect.TypeOf(driverConn)
		for _, q := range []struct{ name, query string }{
			{"rows of a miss", harness.ReadT},
			{"rows of a hit", harness.ReadT},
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
		stmt, err := driverConn.(driver.Conn).Prepare(harness.ReadT)
		if err != nil {
			return err
		}
		types["stmt"] = reflect.TypeOf(stmt)
		return stmt.Close()
	}))
	return types
}

func TestEveryOptionalInterfaceOfPgxIsKept(t *testing.T) {
	c := harness.NewDatabase(t).Compare(t)
	wrapped := driverTypes(t, c.Wrapped)
	for name, bare := range driverTypes(t, c.Bare) {
		for _, optional := range optionalInterfaces {
			if bare.Implements(optional) && !wrapped[name].Implements(optional) {
				t.Errorf("%s: %v lacks %v", name, wrapped[name], optional)
			}
		}
	}
	if n := c.Wrapped.Tracer.Count(harness.ReadT); n != 1 {
		t.Errorf("the query reached the server %d times, want 1", n)
	}
}

func TestTransactionOptionsAreForwarded(t *testing.T) {
	c := harness.NewDatabase(t).Compare(t)
	settings := func(p *harness.Pool, options sql.TxOptions) harness.Observation {
		tx, err := p.BeginTx(t.Context(), &options)
		if err != nil {
			return harness.Observe(nil, err)
		}
		defer func() { harness.Must(t, tx.Rollback()) }()
		return harness.Observe(tx.Query(`SELECT current_setting('transaction_isolation'), current_setting('transaction_read_only')`))
	}
	for _, options := range []sql.TxOptions{{}, {ReadOnly: true}, {Isolation: sql.LevelSerializable}, {Isolation: sql.LevelLinearizable}} {
		harness.WantSame(t, fmt.Sprintf("a transaction with %+v", options), settings(c.Wrapped, options), settings(c.Bare, options))
	}
}

func TestPingReachesTheServer(t *testing.T) {
	p, proxy := harness.NewDatabase(t).Proxied(harness.CacheAll())
	p.Probe(t, harness.ReadT).MissesThenHits("one")
	harness.Must(t, p.Ping())
	p.Probe(t, harness.ReadT).Hits("one")

	proxy.Cut()
	if p.Ping() == nil {
		t.Error("Ping succeeded without a server")
	}
}

func TestResetHookRunsBeforeAConnectionIsReused(t *testing.T) {
	d := harness.NewDatabase(t)
	config, err := pgx.ParseConfig(d.DSN())
	harness.Must(t, err)
	var resets atomic.Int64
	connector := stdlib.GetConnector(*config, stdlib.OptionResetSession(func(context.Context, *pgx.Conn) error {
		resets.Add(1)
		return nil
	}))
	db := sql.OpenDB(harness.NewCache(t, harness.CacheAll()).Connector(connector))
	defer db.Close()

	harness.MustExec(t, db, `SELECT 1`)
	for range 3 {
		before := resets.Load()
		harness.MustExec(t, db, `SELECT 1`)
		if resets.Load() == before {
			t.Error("a statement ran on a reused connection without the hook")
		}
	}
}

// pgx discards a connection that comes back to the pool inside a transaction.
func TestAbandonedTransactionIsDiscarded(t *testing.T) {
	p := harness.NewDatabase(t).Wrapped(harness.CacheAll())
	p.SetMaxOpenConns(1)
	p.Probe(t, harness.ReadT).MissesThenHits("one")
	harness.MustExec(t, p, `BEGIN; UPDATE t SET v = 'abandoned'`)
	p.Probe(t, harness.ReadT).HitsOnSecondRead("one")
	p.Probe(t, `SELECT v FROM t WHERE id = 2`).MissesThenHits("two")
}

// With bare pgx the pool replaces a dead connection before handing it out, so
// a sql.Conn, which cannot retry, starts out working.
func TestDeadIdleConnectionIsReplaced(t *testing.T) {
	d := harness.NewDatabase(t)
	config, err := pgx.ParseConfig(d.DSN())
	harness.Must(t, err)
	alwaysPing := stdlib.OptionShouldPing(func(context.Context, stdlib.ShouldPingParams) bool { return true })
	db := sql.OpenDB(harness.NewCache(t, harness.CacheAll()).Connector(stdlib.GetConnector(*config, alwaysPing)))
	defer db.Close()

	var pid int
	harness.Must(t, db.QueryRow(`SELECT pg_backend_pid()`).Scan(&pid))
	harness.MustExec(t, harness.Admin, `SELECT pg_terminate_backend($1)`, pid)
	harness.Eventually(t, "the backend is gone", func() bool { return harness.CountBackends(t, "pid = $1", pid) == 0 })

	conn, err := db.Conn(t.Context())
	harness.Must(t, err)
	defer conn.Close()
	harness.MustExec(t, conn, `UPDATE t SET v = 'new' WHERE id = 1`)
	d.Bare().Probe(t, harness.ReadT).Is("new")
}

func TestConnectErrorMatchesBarePgx(t *testing.T) {
	dsn := harness.Postgres.DSN("no_such_database")
	c := harness.Comparison{Bare: harness.OpenPool(t, dsn, nil), Wrapped: harness.OpenPool(t, dsn, harness.NewCache(t, harness.CacheAll()))}
	if want, _ := c.Query(t, `SELECT 1`); !want.Failed() {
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
	d := harness.NewDatabase(t)
	errClosed, closes := errors.New("from the inner connector"), 0
	inner := closingConnector{d.Connector(nil), closerFunc(func() error { closes++; return errClosed })}
	db := sql.OpenDB(harness.NewCache(t, harness.CacheAll()).Connector(inner))
	harness.Must(t, db.QueryRow(harness.ReadT).Scan(new(string)))

	if err := db.Close(); !errors.Is(err, errClosed) || closes != 1 {
		t.Errorf("Close returned %v after %d inner calls, want the inner error after 1", err, closes)
	}
	harness.Eventually(t, "no connection is left", func() bool { return harness.CountBackends(t, "datname = $1", d.Name) == 0 })
}

func TestRegisteredDriver(t *testing.T) {
	first, second := harness.NewDatabase(t), harness.NewDatabase(t, `UPDATE t SET v = 'other'`)
	cache := harness.NewCache(t, harness.CacheAll())
	name := "querycache_" + first.Name
	sql.Register(name, cache.Driver(stdlib.GetDefaultDriver()))

	open := func(d *harness.Database) *harness.Pool {
		p := &harness.Pool{Cache: cache, Tracer: &harness.Tracer{}}
		config, err := pgx.ParseConfig(d.DSN())
		harness.Must(t, err)
		config.Tracer = p.Tracer
		p.DB, err = sql.Open(name, stdlib.RegisterConnConfig(config))
		harness.Must(t, err)
		t.Cleanup(func() { harness.Must(t, p.Close()) })
		return p
	}
	reader, writer, elsewhere := open(first), open(first), open(second)

	reader.Probe(t, harness.ReadT).MissesThenHits("one")
	elsewhere.Probe(t, harness.ReadT).MissesThenHits("other")
	harness.MustExec(t, writer, `UPDATE t SET v = 'new'`)
	reader.Probe(t, harness.ReadT).MissesThenHits("new")
	elsewhere.Probe(t, harness.ReadT).Hits("other")
}
