package clients

import (
	"context"
	"database/sql"
	"database/sql/driver"
	_ "embed"
	"fmt"
	"io"
	"sync"
	"testing"

	"github.com/querycache/querycache"
	"github.com/querycache/querycache/integration/harness"
	"github.com/querycache/querycache/internal/testserver"
)

//go:embed sqlcdb/schema.sql
var schema string

const startingRows = `
	INSERT INTO authors (name) VALUES ('Austen'), ('Borges');
	INSERT INTO books (author_id, title) VALUES (1, 'Emma'), (2, 'Ficciones')`

// pooler has one server process for each database, so that its clients are sure to share it.
var pooler *testserver.PgBouncer

func TestMain(m *testing.M) {
	harness.Main(m, func() (_ io.Closer, err error) {
		pooler, err = testserver.StartPgBouncer(harness.Postgres, "default_pool_size=1")
		return pooler, err
	})
}

// A shop is one test's database of authors and books, and a cache that takes every query.
type shop struct {
	*harness.Database
	cache *querycache.Cache
	bare  *sql.DB // goes around the cache and the pooler

	mu        sync.Mutex
	fallbacks []string // the errors and full invalidations so far
}

func newShop(t *testing.T) *shop {
	t.Helper()
	return newShopWith(t, harness.CacheAll())
}

func newShopWith(t *testing.T, config querycache.Config) *shop {
	t.Helper()
	s := &shop{Database: harness.NewDatabase(t, schema+startingRows)}
	config.OnEvent = func(_ context.Context, e querycache.Event) {
		if e.All || e.Err != nil {
			s.mu.Lock()
			defer s.mu.Unlock()
			s.fallbacks = append(s.fallbacks, fmt.Sprintf("%+v", e))
		}
	}
	s.cache = harness.NewCache(t, config)
	s.bare = s.Bare().DB
	return s
}

func (s *shop) pgx(dsn string) driver.Connector { return harness.NewConnector(s.T, dsn, nil) }

// open opens a pool that is closed when the test ends.
func (s *shop) open(connector driver.Connector) *sql.DB {
	db := sql.OpenDB(connector)
	s.T.Cleanup(func() { _ = db.Close() }) // connections that a test broke report errors
	return db
}

// wrap opens a pool through the cache.
func (s *shop) wrap(inner driver.Connector) *sql.DB { return s.open(s.cache.Connector(inner)) }

// wrapped opens a pool through the cache, on pgx.
func (s *shop) wrapped() *sql.DB { return s.wrap(s.pgx(s.DSN())) }

// A read runs one or more queries and returns what they found.
type read func(context.Context) (any, error)

// expect checks what r returns, and that the last of its queries is answered in the given way.
// For a hit, all of them must be.
func (s *shop) expect(kind querycache.EventKind, r read, want string) {
	s.T.Helper()
	var last querycache.Event
	onlyHits := true
	got, err := r(querycache.Observe(s.T.Context(), func(e querycache.Event) {
		if e.Kind == querycache.EventHit || e.Kind == querycache.EventMiss || e.Kind == querycache.EventBypassed {
			last, onlyHits = e, onlyHits && e.Kind == querycache.EventHit
		}
	}))
	harness.Must(s.T, err)
	if fmt.Sprint(got) != want || last.Kind != kind || kind == querycache.EventHit && !onlyHits {
		s.T.Fatalf("got %v, want %s as a %s; the last event was %+v", got, want, kind, last)
	}
}

func (s *shop) hits(r read, want string) {
	s.T.Helper()
	s.expect(querycache.EventHit, r, want)
}

// missesThenHits checks that r goes to the database once, and is then answered from the cache.
func (s *shop) missesThenHits(r read, want string) {
	s.T.Helper()
	s.expect(querycache.EventMiss, r, want)
	s.hits(r, want)
}

// wantNoFallbacks checks that the cache never had to invalidate everything, or work around a fault.
func (s *shop) wantNoFallbacks() {
	s.T.Helper()
	s.wantFullInvalidations(0)
}

// wantFullInvalidations is wantNoFallbacks for a test whose migrations have caused n.
func (s *shop) wantFullInvalidations(n uint64) {
	s.T.Helper()
	s.mu.Lock()
	defer s.mu.Unlock()
	if stats := s.cache.Stats(); stats.FullInvalidations != n || stats.Errors != 0 {
		s.T.Errorf("%d full invalidations and %d errors, want %d and 0: %q", stats.FullInvalidations, stats.Errors, n, s.fallbacks)
	}
}

// value returns the read of a query that gives one value.
func value(q harness.Querier, query string, args ...any) read {
	return func(ctx context.Context) (any, error) {
		var text string
		err := q.QueryRowContext(ctx, query, args...).Scan(&text)
		return text, err
	}
}
