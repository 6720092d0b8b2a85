package integration

import (
	"context"
	"database/sql"
	"database/sql/driver"
	"testing"

	"github.com/lib/pq"

	"github.com/querycache/querycache"
	"github.com/querycache/querycache/internal/testserver"
)

// A side is one run of a test that must give the same answers on the bare driver and through the cache.
type side struct {
	t     *testing.T
	cache *querycache.Cache // nil on the bare side
}

// onBothSides runs body on the bare driver, and then through a cache with this configuration.
func onBothSides(t *testing.T, config querycache.Config, body func(t *testing.T, s side)) {
	t.Run("bare", func(t *testing.T) { body(t, side{t: t}) })
	t.Run("wrapped", func(t *testing.T) { body(t, side{t, newCache(t, config)}) })
}

func (s side) open(connector driver.Connector) *sql.DB { return s.openWithCatalog(connector, nil) }

func (s side) openWithCatalog(connector, catalog driver.Connector) *sql.DB {
	if s.cache != nil {
		connector = s.cache.ConnectorWithCatalog(connector, catalog)
	}
	db := sql.OpenDB(connector)
	s.t.Cleanup(func() { _ = db.Close() }) // connections that a test broke report errors
	return db
}

// ask returns a probe that tells hits by the cache's own account, for any driver.
func (s side) ask(ctx context.Context, q querier, query string, args ...any) sideProbe {
	row := func(ctx context.Context) *sql.Row { return q.QueryRowContext(ctx, query, args...) }
	return sideProbe{probe{t: s.t, ctx: ctx, row: row, query: query}, s.cache != nil}
}

// A sideProbe asserts answers on both sides, and how they were answered on the wrapped one.
type sideProbe struct {
	probe   probe
	wrapped bool
}

func (p sideProbe) is(want string) verdict {
	p.probe.t.Helper()
	v := p.probe.try()
	v.want(p.probe.t, v.kind, want)
	return v
}

func (p sideProbe) answers(kind querycache.EventKind, want string) {
	p.probe.t.Helper()
	if v := p.is(want); p.wrapped {
		v.want(p.probe.t, kind, want)
	}
}

func (p sideProbe) hits(want string) {
	p.probe.t.Helper()
	p.answers(querycache.EventHit, want)
}

// settles wants a hit on the second read, whatever the first was.
func (p sideProbe) settles(want string) {
	p.probe.t.Helper()
	p.is(want)
	p.hits(want)
}

// staysUntilHit wants the value from every read, and waits for one to be a hit.
func (p sideProbe) staysUntilHit(want string) {
	p.probe.t.Helper()
	eventually(p.probe.t, p.probe.query+" hits", func() bool { return p.is(want).kind == querycache.EventHit || !p.wrapped })
}

// becomes waits for the value.
func (p sideProbe) becomes(want string) {
	p.probe.t.Helper()
	eventually(p.probe.t, p.probe.query+" gives "+want, func() bool { return p.probe.try().value == want })
}

// wantFullInvalidations checks the count on the wrapped side.
func (s side) wantFullInvalidations(want uint64) {
	s.t.Helper()
	if s.cache != nil && s.cache.Stats().FullInvalidations != want {
		s.t.Errorf("everything was invalidated %d times, want %d", s.cache.Stats().FullInvalidations, want)
	}
}

// A dialer makes one driver's connector for a DSN.
type dialer func(t testing.TB, dsn string) driver.Connector

func pqConnector(t testing.TB, dsn string) driver.Connector {
	t.Helper()
	connector, err := pq.NewConnector(dsn + "&binary_parameters=yes")
	must(t, err)
	return connector
}

// pgxConnector names no prepared statement, so that it works behind PgBouncer too.
func pgxConnector(t testing.TB, dsn string) driver.Connector {
	t.Helper()
	return newConnector(t, dsn+"&default_query_exec_mode=exec", nil)
}

// onEachDriver runs body in parallel on pgx and on lib/pq.
func onEachDriver(t *testing.T, body func(t *testing.T, dial dialer)) {
	t.Parallel()
	for name, dial := range map[string]dialer{"pgx": pgxConnector, "pq": pqConnector} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			body(t, dial)
		})
	}
}

// A connectorFunc is a connector of the user's own.
type connectorFunc func(context.Context) (driver.Conn, error)

func (f connectorFunc) Connect(ctx context.Context) (driver.Conn, error) { return f(ctx) }
func (connectorFunc) Driver() driver.Driver                              { return pq.Driver{} }

// A hidingConn wraps pgx's connection as tracing libraries do, with no way to get at it.
type hidingConn struct {
	driver.Conn
	driver.QueryerContext
	driver.ExecerContext
	driver.ConnBeginTx
	driver.NamedValueChecker
	driver.SessionResetter
}

func hidingPgx(inner driver.Connector) driver.Connector {
	return connectorFunc(func(ctx context.Context) (driver.Conn, error) {
		conn, err := inner.Connect(ctx)
		if err != nil {
			return nil, err
		}
		return hidingConn{
			conn, conn.(driver.QueryerContext), conn.(driver.ExecerContext), conn.(driver.ConnBeginTx),
			conn.(driver.NamedValueChecker), conn.(driver.SessionResetter),
		}, nil
	})
}

// startProxy returns a proxy before a server, and the DSN of a database through it.
func startProxy(t testing.TB, server *testserver.Postgres, database string) (*testserver.Proxy, string) {
	t.Helper()
	proxy, err := testserver.StartProxy(server.Addr())
	must(t, err)
	t.Cleanup(func() { _ = proxy.Close() })
	return proxy, testserver.PostgresDSN(proxy.Addr(), database)
}

// started closes a server of the test's own when the test ends.
func started[S interface{ Close() error }](t testing.TB, start func() (S, error)) S {
	t.Helper()
	server, err := start()
	must(t, err)
	t.Cleanup(func() { must(t, server.Close()) })
	return server
}

func startEmptyPostgres(t testing.TB) *testserver.Postgres {
	t.Helper()
	return started(t, func() (*testserver.Postgres, error) { return testserver.StartPostgres() })
}

// startOwnPostgres starts a server with the starting tables in its database "postgres".
func startOwnPostgres(t testing.TB, setup ...string) *testserver.Postgres {
	t.Helper()
	server := startEmptyPostgres(t)
	db := sql.OpenDB(pgxConnector(t, server.DSN("postgres")))
	defer db.Close()
	for _, statement := range append([]string{startingTables}, setup...) {
		mustExec(t, db, statement)
	}
	return server
}

func pin(t testing.TB, db *sql.DB) *sql.Conn {
	t.Helper()
	conn, err := db.Conn(t.Context())
	must(t, err)
	t.Cleanup(func() { _ = conn.Close() })
	return conn
}

func begin(t testing.TB, db *sql.DB) *sql.Tx {
	t.Helper()
	tx, err := db.BeginTx(t.Context(), nil)
	must(t, err)
	return tx
}
