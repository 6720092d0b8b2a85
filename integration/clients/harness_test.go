package clients

import (
	"context"
	"database/sql"
	"database/sql/driver"
	_ "embed"
	"errors"
	"fmt"
	"os"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/stdlib"

	"github.com/querycache/querycache"
	"github.com/querycache/querycache/internal/testserver"
)

// patience bounds every wait for something that must happen.
const patience = 30 * time.Second

//go:embed sqlcdb/schema.sql
var schema string

const startingRows = `
	INSERT INTO authors (name) VALUES ('Austen'), ('Borges');
	INSERT INTO books (author_id, title) VALUES (1, 'Emma'), (2, 'Ficciones')`

var (
	server *testserver.Postgres
	// pooler has one server process for each database, so that its clients are sure to share it.
	pooler *testserver.PgBouncer
	admin  *sql.DB

	databaseCount atomic.Int64
)

func TestMain(m *testing.M) {
	code, err := runWithServers(m)
	if err != nil {
		fmt.Fprintln(os.Stderr, err)
		code = 1
	}
	os.Exit(code)
}

func runWithServers(m *testing.M) (code int, err error) {
	if server, err = testserver.StartPostgres(); err != nil {
		return 0, err
	}
	defer func() { err = errors.Join(err, server.Close()) }()
	if pooler, err = testserver.StartPgBouncer(server, "default_pool_size=1"); err != nil {
		return 0, err
	}
	defer func() { err = errors.Join(err, pooler.Close()) }()
	if admin, err = sql.Open("pgx", server.DSN("postgres")); err != nil {
		return 0, err
	}
	defer admin.Close()
	return m.Run(), nil
}

// createDatabase makes a database of authors and books, which goes with the server.
func createDatabase() (name string, err error) {
	name = fmt.Sprintf("test_%d", databaseCount.Add(1))
	if _, err := admin.Exec("CREATE DATABASE " + name); err != nil {
		return "", err
	}
	db, err := sql.Open("pgx", server.DSN(name))
	if err != nil {
		return "", err
	}
	defer db.Close()
	_, err = db.Exec(schema + startingRows)
	return name, err
}

// A site is one test's database, and a cache that takes every query.
type site struct {
	t        *testing.T
	database string
	cache    *querycache.Cache
	bare     *sql.DB // goes around the cache and the pooler

	mu     sync.Mutex
	upsets []string // the errors and full invalidations so far
}

func newSite(t *testing.T) *site {
	t.Helper()
	return newSiteWith(t, querycache.Config{Policy: querycache.CacheAll()})
}

func newSiteWith(t *testing.T, config querycache.Config) *site {
	t.Helper()
	s := &site{t: t}
	var err error
	s.database, err = createDatabase()
	must(t, err)
	config.OnEvent = func(_ context.Context, e querycache.Event) {
		if e.All || e.Err != nil {
			s.mu.Lock()
			defer s.mu.Unlock()
			s.upsets = append(s.upsets, fmt.Sprintf("%+v", e))
		}
	}
	config.CatalogWait = patience // on a busy machine the default could run out, and cost a hit
	s.cache, err = querycache.New(config)
	must(t, err)
	t.Cleanup(func() { must(t, s.cache.Close()) })
	s.bare = s.open(s.pgx(s.dsn()))
	return s
}

func (s *site) dsn() string { return server.DSN(s.database) }

func (s *site) pgx(dsn string) driver.Connector {
	s.t.Helper()
	config, err := pgx.ParseConfig(dsn)
	must(s.t, err)
	return stdlib.GetConnector(*config)
}

func (s *site) open(connector driver.Connector) *sql.DB {
	db := sql.OpenDB(connector)
	s.t.Cleanup(func() { _ = db.Close() }) // connections that a test broke report errors
	return db
}

// wrap opens a pool through the cache.
func (s *site) wrap(inner driver.Connector) *sql.DB { return s.open(s.cache.Connector(inner)) }

// wrapped opens a pool through the cache, on pgx.
func (s *site) wrapped() *sql.DB { return s.wrap(s.pgx(s.dsn())) }

// A read runs one or more queries and returns what they found.
type read func(context.Context) (any, error)

// expect checks what r returns, and that the last of its queries is answered in the given way.
// For a hit, all of them must be.
func (s *site) expect(kind querycache.EventKind, r read, want string) {
	s.t.Helper()
	var last querycache.Event
	onlyHits := true
	got, err := r(querycache.Observe(s.t.Context(), func(e querycache.Event) {
		if e.Kind == querycache.EventHit || e.Kind == querycache.EventMiss || e.Kind == querycache.EventBypassed {
			last, onlyHits = e, onlyHits && e.Kind == querycache.EventHit
		}
	}))
	must(s.t, err)
	if fmt.Sprint(got) != want || last.Kind != kind || kind == querycache.EventHit && !onlyHits {
		s.t.Fatalf("got %v, want %s as a %s; the last event was %+v", got, want, kind, last)
	}
}

func (s *site) hit(r read, want string) {
	s.t.Helper()
	s.expect(querycache.EventHit, r, want)
}

// missThenHit checks that r goes to the database once, and is then answered from the cache.
func (s *site) missThenHit(r read, want string) {
	s.t.Helper()
	s.expect(querycache.EventMiss, r, want)
	s.hit(r, want)
}

// wantNoFallbacks checks that the cache never had to invalidate everything, or work around a fault.
func (s *site) wantNoFallbacks() {
	s.t.Helper()
	s.wantFullInvalidations(0)
}

// wantFullInvalidations is wantNoFallbacks for a test whose migrations have caused n.
func (s *site) wantFullInvalidations(n uint64) {
	s.t.Helper()
	s.mu.Lock()
	defer s.mu.Unlock()
	if stats := s.cache.Stats(); stats.FullInvalidations != n || stats.Errors != 0 {
		s.t.Errorf("%d full invalidations and %d errors, want %d and 0: %q", stats.FullInvalidations, stats.Errors, n, s.upsets)
	}
}

// A querier is a sql.DB, sql.Conn or sql.Tx.
type querier interface {
	ExecContext(ctx context.Context, query string, args ...any) (sql.Result, error)
	QueryContext(ctx context.Context, query string, args ...any) (*sql.Rows, error)
	QueryRowContext(ctx context.Context, query string, args ...any) *sql.Row
}

// value returns the read of a query that gives one value.
func value(q querier, query string, args ...any) read {
	return func(ctx context.Context) (any, error) {
		var text string
		err := q.QueryRowContext(ctx, query, args...).Scan(&text)
		return text, err
	}
}

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func mustExec(t *testing.T, q querier, query string, args ...any) {
	t.Helper()
	if _, err := q.ExecContext(t.Context(), query, args...); err != nil {
		t.Fatalf("%s: %v", query, err)
	}
}

// eventually polls until condition holds.
func eventually(t *testing.T, what string, condition func() bool) {
	t.Helper()
	for deadline := time.Now().Add(patience); !condition(); time.Sleep(2 * time.Millisecond) {
		if time.Now().After(deadline) {
			t.Fatalf("gave up waiting until %s", what)
		}
	}
}
