package harness

import (
	"database/sql"
	"errors"
	"fmt"
	"io"
	"os"
	"testing"

	"github.com/querycache/querycache/internal/testserver"
)

// These are set by [Main], before any test runs.
var (
	// Postgres is the server that a package's tests share. Its roles reader1 and reader2 may log in
	// and have no privileges. A test that stops a server, or changes its settings, calls
	// [StartPostgres] instead.
	Postgres *testserver.Postgres

	// Admin is a superuser's pool on that server, in the database "postgres".
	Admin *sql.DB
)

// Main is the body of a package's TestMain. It starts [Postgres] and then any further servers,
// runs the tests, removes the servers and exits. A server that does not start fails the run.
func Main(m *testing.M, further ...func() (io.Closer, error)) {
	code, err := run(m, further)
	if err != nil {
		fmt.Fprintln(os.Stderr, err)
		code = 1
	}
	os.Exit(code)
}

func run(m *testing.M, further []func() (io.Closer, error)) (code int, err error) {
	closeServer := func(server io.Closer) { err = errors.Join(err, server.Close()) }

	Postgres, err = testserver.StartPostgres()
	if err != nil {
		return 0, err
	}
	defer closeServer(Postgres)

	Admin, err = sql.Open("pgx", Postgres.DSN("postgres"))
	if err != nil {
		return 0, err
	}
	defer closeServer(Admin)
	if err := createRolesAndTemplate(); err != nil {
		return 0, err
	}

	for _, start := range further {
		server, err := start()
		if err != nil {
			return 0, err
		}
		defer closeServer(server)
	}
	return m.Run(), nil
}

func createRolesAndTemplate() error {
	err := execAll(Postgres.DSN("postgres"), `CREATE ROLE reader1 LOGIN; CREATE ROLE reader2 LOGIN`, "CREATE DATABASE "+templateDatabase)
	if err != nil {
		return err
	}
	return execAll(Postgres.DSN(templateDatabase), StartingTables)
}
