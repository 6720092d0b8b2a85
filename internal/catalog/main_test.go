package catalog

import (
	"context"
	"database/sql/driver"
	_ "embed"
	"fmt"
	"os"
	"slices"
	"strings"
	"sync/atomic"
	"testing"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgconn"
	"github.com/jackc/pgx/v5/stdlib"

	"github.com/querycache/querycache/internal/analysis"
	"github.com/querycache/querycache/internal/probe"
	"github.com/querycache/querycache/internal/testserver"
)

const superuser = "postgres"

//go:embed testdata/shop.sql
var shopSchema string

var (
	server *testserver.Postgres
	// shop is the snapshot of testdata/shop.sql.
	shop *Snapshot
	// lastID numbers the tests' databases and roles.
	lastID atomic.Int64
)

func TestMain(m *testing.M) {
	code, err := runWithServer(m)
	if err != nil {
		fmt.Fprintln(os.Stderr, err)
		code = 1
	}
	os.Exit(code)
}

func runWithServer(m *testing.M) (code int, err error) {
	server, err = testserver.StartPostgres("autovacuum=off")
	if err != nil {
		return 0, err
	}
	defer server.Close()
	db := database("postgres")
	if err := db.run(shopSchema); err != nil {
		return 0, err
	}
	shop, err = loadOnce(db.connector(superuser))
	if err != nil {
		return 0, err
	}
	return m.Run(), nil
}

// A database is the name of one on the test server.
type database string

func newDatabase(t *testing.T, schema string) database {
	t.Helper()
	db := database(fmt.Sprint("test_", lastID.Add(1)))
	database("postgres").exec(t, "CREATE DATABASE "+string(db))
	db.exec(t, schema)
	return db
}

// newRole returns the name of an ordinary role that may log in.
func newRole(t *testing.T) string {
	t.Helper()
	name := fmt.Sprint("role_", lastID.Add(1))
	database("postgres").exec(t, "CREATE ROLE "+name+" LOGIN")
	return name
}

// run runs a script as the superuser, on a connection of its own.
func (db database) run(script string) error {
	ctx := context.Background()
	conn, err := pgconn.Connect(ctx, server.DSN(string(db)))
	if err != nil {
		return err
	}
	defer conn.Close(ctx)
	return conn.Exec(ctx, script).Close()
}

func (db database) exec(t *testing.T, script string) {
	t.Helper()
	if err := db.run(script); err != nil {
		t.Fatalf("%s: %v", script, err)
	}
}

type connectFunc = func(context.Context) (driver.Conn, error)

func (db database) connector(role string) connectFunc {
	return func(ctx context.Context) (driver.Conn, error) {
		config, err := pgx.ParseConfig(server.DSN(string(db)))
		if err != nil {
			return nil, err
		}
		config.User = role
		return stdlib.GetConnector(*config).Connect(ctx)
	}
}

func (db database) snapshot(t *testing.T, role string) *Snapshot {
	t.Helper()
	snapshot, err := loadOnce(db.connector(role))
	if err != nil {
		t.Fatal(err)
	}
	return snapshot
}

func loadOnce(connect connectFunc) (*Snapshot, error) {
	r := refresher{link: newLink(connect)}
	defer r.link.release()
	return r.refresh(context.Background(), nil)
}

// publicPath is how a new session resolves names.
var publicPath = exactPath("public")

func exactPath(schemas ...string) *Names {
	return NewNames(append([]string{"pg_catalog"}, schemas...), true, nil)
}

// withTemp is publicPath in a session that has one temporary relation.
func withTemp(name string, kind probe.TempKind) *Names {
	return NewNames([]string{"pg_temp", "pg_catalog", "public"}, true, map[string]probe.TempKind{name: kind})
}

func parse(sql string) *analysis.Statement {
	text := analysis.Scan(sql)
	return analysis.Analyze(&text)
}

// tableNames lists tables in order, without the schema "public".
func tableNames(tables []Table) string {
	var names []string
	for _, table := range tables {
		names = append(names, strings.TrimPrefix(table.Name.String(), "public."))
	}
	return strings.Join(names, " ")
}

// outcome puts the tables of some effects in one line, with the reason why the statement invalidates
// everything or, if it writes no table, why it is not cached.
func outcome(e *Effects) string {
	var parts []string
	if len(e.Reads) > 0 {
		parts = append(parts, "reads "+tableNames(e.Reads))
	}
	if len(e.Writes) > 0 {
		parts = append(parts, "writes "+tableNames(e.Writes))
	}
	if len(e.Settings) > 0 {
		parts = append(parts, "settings "+strings.Join(e.Settings, " "))
	}
	switch {
	case e.Missing:
		parts = append(parts, "missing: "+e.Everything)
	case e.Everything != "":
		parts = append(parts, "everything: "+e.Everything)
	case e.Uncacheable != "" && len(e.Writes) == 0:
		parts = append(parts, "uncacheable: "+e.Uncacheable)
	}
	return strings.Join(parts, "; ")
}

// checkOutcomes resolves each statement against the shop, and compares its outcome.
func checkOutcomes(t *testing.T, names *Names, tests map[string]string, declarations ...Declaration) {
	t.Helper()
	for sql, want := range tests {
		e := shop.Resolve(parse(sql), names, declarations)
		got := outcome(e)
		if got != want {
			t.Errorf("%s\n got %s\nwant %s", sql, got, want)
		}
		if len(e.Invalidates) > 0 && e.Uncacheable == "" {
			t.Errorf("%s invalidates, and yet can be cached", sql)
		}
	}
}

// relationNamed returns a relation in the schema "public".
func relationNamed(t *testing.T, s *Snapshot, name string) *relation {
	t.Helper()
	i := slices.IndexFunc(s.relations.byName[name], func(rel *relation) bool { return rel.name.Schema == "public" })
	if i < 0 {
		t.Fatalf("there is no relation %q", name)
	}
	return s.relations.byName[name][i]
}
