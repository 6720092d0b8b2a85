package testserver

import (
	"errors"
	"io/fs"
	"os"
	"testing"

	"github.com/jackc/pgx/v5/pgconn"
)

func TestPgBouncerSharesAServerProcessBetweenClients(t *testing.T) {
	t.Parallel()
	server, err := StartPostgres()
	must(t, err)
	defer server.Close()
	pooler, err := StartPgBouncer(server, "default_pool_size=1")
	must(t, err)
	defer pooler.Close()

	var pids [2]string
	for i := range pids {
		conn, err := pgconn.Connect(t.Context(), pooler.DSN("postgres"))
		must(t, err)
		defer conn.Close(t.Context())
		results, err := conn.Exec(t.Context(), "SELECT pg_backend_pid()").ReadAll()
		must(t, err)
		pids[i] = string(results[0].Rows[0][0])
	}
	if pids[0] != pids[1] {
		t.Errorf("two open clients were served by processes %v, want one for both", pids)
	}

	must(t, pooler.Close())
	if _, err := os.Stat(pooler.dir); !errors.Is(err, fs.ErrNotExist) {
		t.Errorf("after Close, looking for its directory gave %v", err)
	}
}
