package testserver

import (
	"os"
	"strings"
	"testing"

	"github.com/jackc/pgx/v5/pgconn"
)

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// askPostgres runs a script and returns the first value of its last statement.
func askPostgres(t *testing.T, p *Postgres, script string) string {
	t.Helper()
	conn, err := pgconn.Connect(t.Context(), p.DSN("postgres"))
	must(t, err)
	defer conn.Close(t.Context())
	results, err := conn.Exec(t.Context(), script).ReadAll()
	must(t, err)
	return string(results[len(results)-1].Rows[0][0])
}

func TestPostgresLifecycle(t *testing.T) {
	p, err := StartPostgres("max_connections=17")
	must(t, err)
	defer p.Close()

	for setting, want := range map[string]string{"max_connections": "17", "wal_level": "logical", "server_encoding": "UTF8"} {
		if got := askPostgres(t, p, "SHOW "+setting); got != want {
			t.Errorf("%s = %s, want %s", setting, got, want)
		}
	}
	askPostgres(t, p, "CREATE TABLE kept AS SELECT 42 AS n; TABLE kept")

	must(t, p.Stop())
	if _, err := pgconn.Connect(t.Context(), p.DSN("postgres")); err == nil {
		t.Error("a stopped server accepted a connection")
	}
	must(t, p.Start())
	if got := askPostgres(t, p, "TABLE kept"); got != "42" {
		t.Errorf("after a restart the table holds %s, want 42", got)
	}

	must(t, p.Close())
	if _, err := os.Stat(p.dir); !os.IsNotExist(err) {
		t.Errorf("after Close, the directory: %v", err)
	}
}

func TestMissingPostgresNamesTheRemedy(t *testing.T) {
	t.Setenv(postgresBinEnv, t.TempDir())
	if _, err := StartPostgres(); err == nil || !strings.Contains(err.Error(), postgresBinEnv) {
		t.Errorf("got %v, want an error that names %s", err, postgresBinEnv)
	}
}
