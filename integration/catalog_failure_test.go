package integration

import (
	"context"
	"database/sql"
	"database/sql/driver"
	"errors"
	"io"
	"sync/atomic"
	"testing"

	"github.com/querycache/querycache"
)

func TestFailedCatalogLookup(t *testing.T) {
	t.Parallel()
	const catalogs = "pg_trigger, pg_rewrite"
	d := newDatabase(t, "GRANT ALL ON t, u TO reader1", "REVOKE SELECT ON "+catalogs+" FROM PUBLIC")
	var reported reportedErrors
	config := checkingSchemaOften()
	config.OnEvent = reported.onEvent
	p := d.wrapped(config, loggedInAs("reader1"))
	count := p.probe(t, "SELECT count(*) FROM t")

	count.passesThrough("3")
	tx, err := p.Begin()
	must(t, err)
	mustExec(t, tx, "DELETE FROM t WHERE id = 1")
	must(t, tx.Commit())
	count.passesThrough("2")
	if stats := p.cache.Stats(); stats.Errors == 0 || stats.Stores != 0 || stats.FullInvalidations == 0 || reported.joined() == nil {
		t.Errorf("got %+v and the error %v; want errors, full invalidations and no stores", stats, reported.joined())
	}

	mustExec(t, d.bare(), "GRANT SELECT ON "+catalogs+" TO PUBLIC")
	count.comesToHit("2")
}

func TestWriterWithoutACatalogConnection(t *testing.T) {
	t.Parallel()
	d := newDatabase(t, "ALTER TABLE u ADD FOREIGN KEY (id) REFERENCES t ON DELETE CASCADE; GRANT ALL ON t TO PUBLIC")
	role := d.name + "_limited"
	mustExec(t, admin, "CREATE ROLE "+role+" LOGIN CONNECTION LIMIT 1")
	reader := d.wrapped(cacheEverything())
	count := reader.probe(t, "SELECT count(*) FROM u")
	count.settles("2")

	writer := openPool(t, d.dsn(), reader.cache, loggedInAs(role))
	mustExec(t, writer, "DELETE FROM t")
	count.is("0")
}

func TestLostCatalogConnection(t *testing.T) {
	t.Parallel()
	d := newDatabase(t, "CREATE VIEW w AS SELECT id FROM t")
	p := d.wrapped(checkingSchemaOften())
	conn, err := p.Conn(t.Context())
	must(t, err)
	defer conn.Close()
	count := p.probe(t, "SELECT count(*) FROM w").on(conn)
	count.comesToHit("3")

	var ended int
	must(t, conn.QueryRowContext(t.Context(), `
		SELECT count(pg_terminate_backend(pid, 30000)) FROM pg_stat_activity
		WHERE datname = current_database() AND backend_type = 'client backend' AND pid <> pg_backend_pid()`,
	).Scan(&ended))
	if ended == 0 {
		t.Fatal("found no catalog connection to end")
	}
	mustExec(t, conn, "CREATE OR REPLACE VIEW w AS SELECT id FROM u")
	count.is("2")
	mustExec(t, conn, "DELETE FROM u")
	count.is("0")
	count.comesToHit("0")
}

// An alienDatabase is a driver for a database that knows one query, and counts its calls.
type alienDatabase struct{ calls atomic.Int64 }

const alienQuery = "SELECT calls FROM t"

var errAlien = errors.New("alien: not understood")

func (d *alienDatabase) Connect(context.Context) (driver.Conn, error) { return d, nil }
func (d *alienDatabase) Driver() driver.Driver                        { return d }
func (d *alienDatabase) Open(string) (driver.Conn, error)             { return d, nil }
func (d *alienDatabase) Begin() (driver.Tx, error)                    { return nil, errAlien }
func (d *alienDatabase) Close() error                                 { return nil }

func (d *alienDatabase) Prepare(query string) (driver.Stmt, error) {
	if query != alienQuery {
		return nil, errAlien
	}
	return alienStmt{d}, nil
}

type alienStmt struct{ *alienDatabase }

func (alienStmt) NumInput() int                              { return 0 }
func (alienStmt) Exec([]driver.Value) (driver.Result, error) { return driver.ResultNoRows, nil }

func (s alienStmt) Query([]driver.Value) (driver.Rows, error) {
	return &alienRows{left: []int64{s.calls.Add(1)}}, nil
}

type alienRows struct{ left []int64 }

func (*alienRows) Columns() []string { return []string{"calls"} }
func (*alienRows) Close() error      { return nil }

func (r *alienRows) Next(dest []driver.Value) error {
	if len(r.left) == 0 {
		return io.EOF
	}
	dest[0], r.left = r.left[0], r.left[1:]
	return nil
}

func TestDatabaseThatIsNotPostgreSQL(t *testing.T) {
	t.Parallel()
	var reported reportedErrors
	config := cacheEverything()
	config.OnEvent = reported.onEvent
	cache := newCache(t, config)
	db := sql.OpenDB(cache.Connector(&alienDatabase{}))
	defer db.Close()

	for want := 1; want <= 3; want++ {
		var calls int
		must(t, db.QueryRow(alienQuery).Scan(&calls))
		if calls != want {
			t.Fatalf("query %d was answered as call %d", want, calls)
		}
	}
	mustExec(t, db, alienQuery)
	if _, err := db.Exec("DELETE FROM t"); !errors.Is(err, errAlien) {
		t.Errorf("got %v, want the driver's own error", err)
	}

	conn, err := db.Conn(t.Context())
	must(t, err)
	defer conn.Close()
	_, err = querycache.Explain(t.Context(), conn, alienQuery)
	for _, err := range []error{err, cache.InvalidateTables(t.Context(), "t"), reported.joined()} {
		checkOwnError(t, err, querycache.ErrNotPostgreSQL, "PostgreSQL")
	}
}
