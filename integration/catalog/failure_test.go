package catalog

import (
	"context"
	"database/sql"
	"database/sql/driver"
	"errors"
	"io"
	"sync/atomic"
	"testing"

	"github.com/querycache/querycache"
	"github.com/querycache/querycache/integration/harness"
)

func TestFailedCatalogLookup(t *testing.T) {
	t.Parallel()
	const catalogs = "pg_trigger, pg_rewrite"
	d := harness.NewDatabase(t, "GRANT ALL ON t, u TO reader1", "REVOKE SELECT ON "+catalogs+" FROM PUBLIC")
	var reported harness.ErrorLog
	config := harness.CheckingSchemaOften()
	config.OnEvent = reported.OnEvent
	p := d.Wrapped(config, harness.LoggedInAs("reader1"))
	count := p.Probe(t, "SELECT count(*) FROM t")

	count.PassesThrough("3")
	tx, err := p.Begin()
	harness.Must(t, err)
	harness.MustExec(t, tx, "DELETE FROM t WHERE id = 1")
	harness.Must(t, tx.Commit())
	count.PassesThrough("2")
	if stats := p.Cache.Stats(); stats.Errors == 0 || stats.Stores != 0 || stats.FullInvalidations == 0 || reported.Err() == nil {
		t.Errorf("got %+v and the error %v; want errors, full invalidations and no stores", stats, reported.Err())
	}

	harness.MustExec(t, d.Bare(), "GRANT SELECT ON "+catalogs+" TO PUBLIC")
	count.EventuallyHits("2")
}

func TestWriterWithoutACatalogConnection(t *testing.T) {
	t.Parallel()
	d := harness.NewDatabase(t, "ALTER TABLE u ADD FOREIGN KEY (id) REFERENCES t ON DELETE CASCADE; GRANT ALL ON t TO PUBLIC")
	role := d.Name + "_limited"
	harness.MustExec(t, harness.Admin, "CREATE ROLE "+role+" LOGIN CONNECTION LIMIT 1")
	reader := d.Wrapped(harness.CacheAll())
	count := reader.Probe(t, "SELECT count(*) FROM u")
	count.HitsOnSecondRead("2")

	writer := harness.OpenPool(t, d.DSN(), reader.Cache, harness.LoggedInAs(role))
	harness.MustExec(t, writer, "DELETE FROM t")
	count.Is("0")
}

func TestLostCatalogConnection(t *testing.T) {
	t.Parallel()
	d := harness.NewDatabase(t, "CREATE VIEW w AS SELECT id FROM t")
	p := d.Wrapped(harness.CheckingSchemaOften())
	conn, err := p.Conn(t.Context())
	harness.Must(t, err)
	defer conn.Close()
	count := p.Probe(t, "SELECT count(*) FROM w").On(conn)
	count.EventuallyHits("3")

	var ended int
	harness.Must(t, conn.QueryRowContext(t.Context(), `
		SELECT count(pg_terminate_backend(pid, 30000)) FROM pg_stat_activity
		WHERE datname = current_database() AND backend_type = 'client backend' AND pid <> pg_backend_pid()`,
	).Scan(&ended))
	if ended == 0 {
		t.Fatal("found no catalog connection to end")
	}
	harness.MustExec(t, conn, "CREATE OR REPLACE VIEW w AS SELECT id FROM u")
	count.Is("2")
	harness.MustExec(t, conn, "DELETE FROM u")
	count.Is("0")
	count.EventuallyHits("0")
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
	var reported harness.ErrorLog
	config := harness.CacheAll()
	config.OnEvent = reported.OnEvent
	cache := harness.NewCache(t, config)
	db := sql.OpenDB(cache.Connector(&alienDatabase{}))
	defer db.Close()

	for want := 1; want <= 3; want++ {
		var calls int
		harness.Must(t, db.QueryRow(alienQuery).Scan(&calls))
		if calls != want {
			t.Fatalf("query %d was answered as call %d", want, calls)
		}
	}
	harness.MustExec(t, db, alienQuery)
	if _, err := db.Exec("DELETE FROM t"); !errors.Is(err, errAlien) {
		t.Errorf("got %v, want the driver's own error", err)
	}

	conn, err := db.Conn(t.Context())
	harness.Must(t, err)
	defer conn.Close()
	_, err = querycache.Explain(t.Context(), conn, alienQuery)
	for _, err := range []error{err, cache.InvalidateTables(t.Context(), "t"), reported.Err()} {
		harness.WantOwnError(t, err, querycache.ErrNotPostgreSQL, "PostgreSQL")
	}
}
