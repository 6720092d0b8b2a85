package harness

import (
	"database/sql"
	"database/sql/driver"
	"fmt"
	"sync/atomic"
	"testing"

	"github.com/querycache/querycache"
	"github.com/querycache/querycache/internal/testserver"
)

// templateDatabase holds the StartingTables. Every database of [Postgres] starts as a copy of it.
const templateDatabase = "starting_tables"

var databaseCount atomic.Int64

// A Database belongs to one test. The pools that its methods open are closed when T ends.
type Database struct {
	T      testing.TB
	Server *testserver.Postgres
	Name   string
}

// NewDatabase creates a database on [Postgres] with the [StartingTables], and then runs setup on a
// bare connection that it closes again.
func NewDatabase(t testing.TB, setup ...string) *Database {
	t.Helper()
	name, err := CreateDatabase(setup...)
	Must(t, err)
	DropAtEnd(t, name)
	return &Database{T: t, Server: Postgres, Name: name}
}

// CreateDatabase is [NewDatabase] for an example, which has no testing.T. The database lasts as
// long as the server.
func CreateDatabase(setup ...string) (name string, err error) {
	name = newDatabaseName()
	if _, err := Admin.Exec("CREATE DATABASE " + name + " TEMPLATE " + templateDatabase); err != nil {
		return "", err
	}
	return name, execAll(Postgres.DSN(name), setup...)
}

func newDatabaseName() string { return fmt.Sprintf("test_%d", databaseCount.Add(1)) }

// execAll runs statements in turn on a connection of their own.
func execAll(dsn string, statements ...string) error {
	db, err := sql.Open("pgx", dsn)
	if err != nil {
		return err
	}
	defer db.Close()
	for _, statement := range statements {
		if _, err := db.Exec(statement); err != nil {
			return fmt.Errorf("%.200s: %w", statement, err)
		}
	}
	return nil
}

// DropAtEnd drops a database of [Postgres] when the test ends.
func DropAtEnd(t testing.TB, name string) {
	t.Cleanup(func() {
		if _, err := Admin.Exec("DROP DATABASE " + name + " WITH (FORCE)"); err != nil {
			t.Errorf("dropping %s: %v", name, err)
		}
	})
}

// DSN returns a URL that connects as the superuser. More parameters may be appended after "&".
func (d *Database) DSN() string { return d.Server.DSN(d.Name) }

// Connector returns pgx's own connector. The tracer may be nil.
func (d *Database) Connector(tr *Tracer, opts ...ConnOption) driver.Connector {
	d.T.Helper()
	return NewConnector(d.T, d.DSN(), tr, opts...)
}

// Bare opens a pool on pgx alone.
func (d *Database) Bare(opts ...ConnOption) *Pool {
	d.T.Helper()
	return OpenPool(d.T, d.DSN(), nil, opts...)
}

// Wrapped opens a pool through a new cache.
func (d *Database) Wrapped(config querycache.Config, opts ...ConnOption) *Pool {
	d.T.Helper()
	return OpenPool(d.T, d.DSN(), NewCache(d.T, config), opts...)
}

// Proxied opens a pool through a new cache, with a proxy in front of the server.
func (d *Database) Proxied(config querycache.Config, opts ...ConnOption) (*Pool, *testserver.Proxy) {
	d.T.Helper()
	proxy, dsn := StartProxy(d.T, d.Server, d.Name)
	return OpenPool(d.T, dsn, NewCache(d.T, config), opts...), proxy
}

// CountBackends counts the client connections that meet a condition on pg_stat_activity.
func CountBackends(t testing.TB, condition string, args ...any) (n int) {
	t.Helper()
	query := `SELECT count(*) FROM pg_stat_activity WHERE backend_type = 'client backend' AND ` + condition
	Must(t, Admin.QueryRow(query, args...).Scan(&n))
	return n
}
