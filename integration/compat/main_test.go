package compat

import (
	"context"
	"database/sql"
	"errors"
	"fmt"
	"os"
	"testing"

	_ "github.com/jackc/pgx/v5/stdlib"
	"github.com/redis/go-redis/v9"

	"github.com/querycache/querycache/internal/testserver"
)

// deafUser is a Redis user who may not subscribe, and so loses every notice.
const deafUser = "deaf"

// All tests share these. Each has a database and a Redis prefix of its own.
var (
	releases []build

	postgres *testserver.Postgres
	// postgresAdmin creates the tests' databases.
	postgresAdmin *sql.DB

	redisServer *testserver.Redis
	// redisAdmin reads and replaces entries without going through a cache.
	redisAdmin *redis.Client
)

func TestMain(m *testing.M) {
	code, err := runWithReleasesAndServers(m)
	if err != nil {
		fmt.Fprintln(os.Stderr, err)
		code = 1
	}
	os.Exit(code)
}

func runWithReleasesAndServers(m *testing.M) (code int, err error) {
	programs, err := os.MkdirTemp("", "querycache-compat-")
	if err != nil {
		return 0, err
	}
	defer func() { err = errors.Join(err, os.RemoveAll(programs)) }()
	releases, err = buildReleases(programs)
	if err != nil {
		return 0, err
	}

	postgres, err = testserver.StartPostgres()
	if err != nil {
		return 0, err
	}
	defer func() { err = errors.Join(err, postgres.Close()) }()
	postgresAdmin, err = sql.Open("pgx", postgres.DSN("postgres"))
	if err != nil {
		return 0, err
	}
	defer postgresAdmin.Close()

	redisServer, err = testserver.StartRedis()
	if err != nil {
		return 0, err
	}
	defer func() { err = errors.Join(err, redisServer.Close()) }()
	redisAdmin = redis.NewClient(&redis.Options{Addr: redisServer.Addr()})
	defer redisAdmin.Close()
	err = redisAdmin.ACLSetUser(context.Background(), deafUser, "on", "nopass", "allkeys", "allchannels", "+@all", "-subscribe").Err()
	if err != nil {
		return 0, err
	}

	return m.Run(), nil
}

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}
