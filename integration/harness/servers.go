package harness

import (
	"testing"

	"github.com/redis/go-redis/v9"

	"github.com/querycache/querycache/internal/testserver"
)

// StartProxy returns a proxy in front of a server, and the DSN of a database through it.
func StartProxy(t testing.TB, server *testserver.Postgres, database string) (*testserver.Proxy, string) {
	t.Helper()
	proxy := startProxy(t, server.Addr())
	return proxy, testserver.PostgresDSN(proxy.Addr(), database)
}

func startProxy(t testing.TB, target string) *testserver.Proxy {
	t.Helper()
	proxy, err := testserver.StartProxy(target)
	Must(t, err)
	t.Cleanup(func() { _ = proxy.Close() }) // the test may have closed it already
	return proxy
}

// StartServer calls start, and closes the server when the test ends.
func StartServer[S interface{ Close() error }](t testing.TB, start func() (S, error)) S {
	t.Helper()
	server, err := start()
	Must(t, err)
	t.Cleanup(func() { Must(t, server.Close()) })
	return server
}

// StartEmptyPostgres starts a server of the test's own, with no tables.
func StartEmptyPostgres(t testing.TB) *testserver.Postgres {
	t.Helper()
	return StartServer(t, func() (*testserver.Postgres, error) { return testserver.StartPostgres() })
}

// StartPostgres starts a server of the test's own. It creates the [StartingTables] in the database
// "postgres", and runs setup there.
func StartPostgres(t testing.TB, setup ...string) *testserver.Postgres {
	t.Helper()
	server := StartEmptyPostgres(t)
	Must(t, execAll(server.DSN("postgres"), append([]string{StartingTables}, setup...)...))
	return server
}

// StartRedis starts a Redis of the test's own.
func StartRedis(t testing.TB) *testserver.Redis {
	t.Helper()
	return StartServer(t, func() (*testserver.Redis, error) { return testserver.StartRedis() })
}

// ConnectRedis returns a client that is closed when the test ends.
func ConnectRedis(t testing.TB, addr string) *redis.Client {
	return CloseAtEnd(t, redis.NewClient(&redis.Options{Addr: addr}))
}

// CloseAtEnd closes a client when the test ends.
func CloseAtEnd[C redis.UniversalClient](t testing.TB, client C) C {
	t.Cleanup(func() { _ = client.Close() })
	return client
}
