package harness

import (
	"context"
	"database/sql/driver"
	"testing"

	"github.com/lib/pq"
)

// A Dialer makes one driver's connector for a DSN.
type Dialer func(t testing.TB, dsn string) driver.Connector

// PqConnector is the [Dialer] of lib/pq. It sends each query in one round trip, so that it works
// behind PgBouncer too.
func PqConnector(t testing.TB, dsn string) driver.Connector {
	t.Helper()
	connector, err := pq.NewConnector(dsn + "&binary_parameters=yes")
	Must(t, err)
	return connector
}

// PgxConnector is the [Dialer] of pgx. It names no prepared statement, so that it works behind
// PgBouncer too.
func PgxConnector(t testing.TB, dsn string) driver.Connector {
	t.Helper()
	return NewConnector(t, dsn+"&default_query_exec_mode=exec", nil)
}

// OnEachDriver makes t parallel, and runs body in parallel on pgx and on lib/pq.
func OnEachDriver(t *testing.T, body func(t *testing.T, dial Dialer)) {
	t.Parallel()
	for name, dial := range map[string]Dialer{"pgx": PgxConnector, "pq": PqConnector} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			body(t, dial)
		})
	}
}

// A ConnectorFunc is a connector of a type that the cache does not know, as a program might write.
type ConnectorFunc func(context.Context) (driver.Conn, error)

// Connect calls f.
func (f ConnectorFunc) Connect(ctx context.Context) (driver.Conn, error) { return f(ctx) }

// Driver returns a driver that nothing uses.
func (ConnectorFunc) Driver() driver.Driver { return pq.Driver{} }

// A hidingConn wraps pgx's connection as tracing libraries do, with no way to get at it.
type hidingConn struct {
	driver.Conn
	driver.QueryerContext
	driver.ExecerContext
	driver.ConnBeginTx
	driver.NamedValueChecker
	driver.SessionResetter
}

// HidingPgx wraps a connector of pgx so that the cache cannot tell which driver lies below.
func HidingPgx(inner driver.Connector) driver.Connector {
	return ConnectorFunc(func(ctx context.Context) (driver.Conn, error) {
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
