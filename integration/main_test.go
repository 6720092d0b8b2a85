package integration

import (
	"database/sql"
	"errors"
	"fmt"
	"os"
	"testing"

	"github.com/querycache/querycache/internal/testserver"
)

var (
	// postgres is the server that all tests share. A test that stops a server,
	// or changes its settings, starts one of its own.
	postgres *testserver.Postgres

	// admin creates and drops the tests' databases.
	admin *sql.DB
)

func TestMain(m *testing.M) {
	code, err := runWithPostgres(m)
	if err != nil {
		fmt.Fprintln(os.Stderr, err)
		code = 1
	}
	os.Exit(code)
}

func runWithPostgres(m *testing.M) (code int, err error) {
	if postgres, err = testserver.StartPostgres(); err != nil {
		return 0, err
	}
	defer func() { err = errors.Join(err, postgres.Close()) }()

	if admin, err = sql.Open("pgx", postgres.DSN("postgres")); err != nil {
		return 0, err
	}
	defer func() { err = errors.Join(err, admin.Close()) }()

	if _, err := admin.Exec(`CREATE ROLE reader1 LOGIN; CREATE ROLE reader2 LOGIN`); err != nil {
		return 0, err
	}
	return m.Run(), nil
}
