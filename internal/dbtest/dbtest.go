// Package dbtest is what the tests of the packages on a statement's way have in common: one
// PostgreSQL server for each test binary, pgx connections to it, and a few assertions.
package dbtest

import (
	"context"
	"database/sql/driver"
	"fmt"
	"os"
	"testing"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/stdlib"

	"github.com/querycache/querycache/internal/testserver"
)

// config leads to the server. Main sets it before any test runs.
var config *pgx.ConnConfig

// Main is a TestMain that runs the tests beside a new server with this schema. The tests share the
// server and may be repeated, so each must undo its own changes to the schema.
func Main(m *testing.M, schema string) {
	if err := run(m, schema); err != nil {
		fmt.Fprintln(os.Stderr, "dbtest:", err)
		os.Exit(1)
	}
}

func run(m *testing.M, schema string) error {
	server, err := testserver.StartPostgres()
	if err != nil {
		return err
	}
	defer server.Close()
	config, err = pgx.ParseConfig(server.DSN("postgres"))
	if err != nil {
		return err
	}
	db := stdlib.OpenDB(*config)
	_, err = db.Exec(schema)
	db.Close()
	if err != nil {
		return fmt.Errorf("creating the schema: %w", err)
	}
	m.Run() // The binary exits with this result when TestMain returns.
	return nil
}

// DSN returns a URL that connects to the server as the superuser.
func DSN() string { return config.ConnString() }

// Connector returns pgx's connector for the server.
func Connector(options ...stdlib.OptionOpenDB) driver.Connector {
	return stdlib.GetConnector(*config, options...)
}

// Connect returns a new connection, on which it has run the statements. It is closed with the test.
func Connect(t *testing.T, statements ...string) *stdlib.Conn {
	t.Helper()
	conn, err := Connector().Connect(t.Context())
	NoError(t, err)
	t.Cleanup(func() { conn.Close() })
	pgxConn := conn.(*stdlib.Conn)
	Exec(t, pgxConn, statements...)
	return pgxConn
}

// Exec runs statements that must succeed. It may be called in a test's clean-up.
func Exec(t *testing.T, conn driver.ExecerContext, statements ...string) {
	t.Helper()
	for _, sql := range statements {
		if _, err := conn.ExecContext(context.Background(), sql, nil); err != nil {
			t.Fatalf("%s: %v", sql, err)
		}
	}
}

// A Conn is a driver's connection that runs statements without preparing them.
type Conn interface {
	driver.Conn
	driver.ExecerContext
	driver.QueryerContext
}

// Hide wraps a connection so that the cache cannot tell whose it is. It then stands for any driver
// that does not report on its transaction.
func Hide(conn Conn) Conn { return hidden{conn} }

// The cache looks through a wrapper's exported fields, and this name makes the field unexported.
type inner = Conn

type hidden struct{ inner }
