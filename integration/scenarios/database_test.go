package scenarios

import (
	"database/sql"
	"runtime"
	"strings"
	"testing"

	"github.com/jackc/pgx/v5"

	"github.com/querycache/querycache/integration/harness"
)

// A databaseShelf lends out databases, each to one borrower at a time, and
// empties them in between. That is several times quicker than CREATE DATABASE.
type databaseShelf chan shelvedDatabase

type shelvedDatabase struct {
	*harness.Database
	keeper *sql.DB // a single connection, which empties the database
}

func newDatabaseShelf(t testing.TB) databaseShelf {
	t.Helper()
	// Two borrowers to a core keep it busy while one of them waits for a server.
	shelf := make(databaseShelf, min(2*runtime.GOMAXPROCS(0), 8))
	for range cap(shelf) {
		d := harness.NewDatabase(t)
		keeper := d.Bare(harness.InMode(pgx.QueryExecModeExec)).DB // DISCARD ALL drops prepared statements
		keeper.SetMaxOpenConns(1)
		shelf <- shelvedDatabase{d, keeper}
	}
	return shelf
}

// lend calls use with a database as NewDatabase would return it. Whatever use
// registers with Cleanup on its testing.TB is cleaned up before lend returns.
func (shelf databaseShelf) lend(t testing.TB, setup []string, use func(t testing.TB, dsn string)) {
	t.Helper()
	d := <-shelf
	defer func() { shelf <- d }()
	d.empty(t)
	for _, statement := range setup {
		harness.MustExec(t, d.keeper, statement)
	}

	scope := &harness.CleanupScope{TB: t}
	defer scope.Close()
	use(scope, d.DSN())
}

const dropEverything = `
	DO $$DECLARE name text; BEGIN
		FOR name IN SELECT nspname FROM pg_namespace WHERE nspname !~ '^(pg_|information_schema$)' LOOP
			EXECUTE format('DROP SCHEMA IF EXISTS %I CASCADE', name);
		END LOOP;
		PERFORM lo_unlink(oid) FROM pg_largeobject_metadata;
	END$$;
	CREATE SCHEMA public;
	GRANT USAGE ON SCHEMA public TO PUBLIC;`

func (d shelvedDatabase) empty(t testing.TB) {
	t.Helper()
	// A backend drops its temporary tables after its client has gone.
	harness.Eventually(t, "the last borrower's backends are gone", func() (alone bool) {
		harness.Must(t, d.keeper.QueryRow(`
			SELECT count(*) = 0 FROM pg_stat_activity
			WHERE datname = current_database() AND backend_type = 'client backend' AND pid <> pg_backend_pid()`,
		).Scan(&alone))
		return alone
	})

	// A borrower that failed may have left prepared transactions, and their locks.
	var rollbacks string
	harness.Must(t, d.keeper.QueryRow(`
		SELECT coalesce(string_agg(format(E'ROLLBACK PREPARED %L\n', gid), ''), '')
		FROM pg_prepared_xacts WHERE database = current_database()`,
	).Scan(&rollbacks))
	for rollback := range strings.Lines(rollbacks) {
		harness.MustExec(t, d.keeper, rollback)
	}

	harness.MustExec(t, d.keeper, "DISCARD ALL")
	harness.MustExec(t, d.keeper, dropEverything+harness.StartingTables)
}
