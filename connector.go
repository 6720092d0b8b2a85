package querycache

import (
	"context"
	"database/sql/driver"
	"io"
	"reflect"
	"slices"
	"strings"
	"sync"
	"sync/atomic"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/stdlib"

	"github.com/querycache/querycache/internal/catalog"
	"github.com/querycache/querycache/internal/session"
)

// A connector is one way to reach one database.
type connector struct {
	cache   *Cache
	inner   driver.Connector
	driver  driver.Driver
	catalog *catalog.Monitor
	spares  spares
	stopped atomic.Bool
	// pooled reports that inner borrows from a pgxpool. The cache's own connections must not, or
	// they would take its slots for good, so they are made from the direct configuration.
	pooled bool
	direct atomic.Pointer[pgx.ConnConfig]

	// alike reports that a new connection has started in the same session as the catalog's own,
	// and differ that one has not. While they are all alike, a connection's session is known
	// before it is made, so it need not be made until a statement needs the server.
	alike, differ atomic.Bool
	// consulted are the context keys that the driver and its hooks look up when they connect.
	consulted atomic.Pointer[[]any]
	isPgx     atomic.Bool
	// first is closed when the first attempt to connect is over.
	first     chan struct{}
	firstOnce sync.Once
}

// lazy reports whether a connection made under ctx is known to start in the catalog's own session.
func (k *connector) lazy(ctx context.Context) bool {
	if !k.alike.Load() || k.differ.Load() || k.cache.closed.Load() {
		return false
	}
	keys := k.consulted.Load()
	return keys != nil && !slices.ContainsFunc(*keys, func(key any) bool { return context.WithoutCancel(ctx).Value(key) != nil })
}

// source returns where a connection comes from, for the user or for the cache's own use.
func (k *connector) source(own bool) driver.Connector {
	if config := k.direct.Load(); own && config != nil {
		return stdlib.GetConnector(*config)
	}
	return k.inner
}

// connectOwn makes the catalog's connection.
func (k *connector) connectOwn(ctx context.Context) (driver.Conn, error) {
	spy := &spyContext{Context: ctx}
	conn, err := k.source(true).Connect(spy)
	if err == nil {
		spy.mu.Lock()
		defer spy.mu.Unlock()
		keys := slices.Clone(spy.keys)
		k.consulted.Store(&keys)
	}
	return conn, err
}

// A spyContext notes the keys that are looked up in it. A hook that takes a tenant from the
// context shows itself so.
type spyContext struct {
	context.Context
	mu   sync.Mutex
	keys []any
}

func (s *spyContext) Value(key any) any {
	value := s.Context.Value(key)
	if t := reflect.TypeOf(key); value == nil && t != nil && t.Comparable() && !strings.HasPrefix(t.PkgPath(), "go.opentelemetry.io/otel/trace") {
		s.mu.Lock()
		defer s.mu.Unlock()
		if !slices.Contains(s.keys, key) {
			s.keys = append(s.keys, key)
		}
	}
	return value
}

// isPgxPool reports a connector made by stdlib.GetPoolConnector, which has no method that says so.
func isPgxPool(inner driver.Connector) bool {
	v := reflect.ValueOf(inner)
	if v.Kind() != reflect.Struct || v.Type().PkgPath() != reflect.TypeFor[stdlib.Conn]().PkgPath() {
		return false
	}
	pool := v.FieldByName("pool")
	return pool.IsValid() && !pool.IsZero()
}

// connected notes that a user's connection has been made. pg is nil for other drivers.
func (k *connector) connected(pg *pgx.Conn) {
	if k.isPgx.Store(pg != nil); k.pooled && pg != nil {
		k.direct.Store(pg.Config())
	}
	k.catalog.Reachable()
}

// compare takes note of the session in which a connection started.
func (k *connector) compare(state *session.State, snapshot *catalog.Snapshot) {
	if state.Digest == snapshot.Session.Digest && len(state.Temps) == 0 {
		k.alike.Store(true)
	} else {
		k.differ.Store(true)
	}
}

// Connect implements [driver.Connector].
func (k *connector) Connect(ctx context.Context) (driver.Conn, error) {
	c := &conn{cache: k.cache, connector: k, checkout: ctx}
	leads := false
	k.firstOnce.Do(func() { k.first, leads = make(chan struct{}), true })
	if leads {
		defer close(k.first)
		if k.cache.feed != nil {
			k.cache.feed.Join(ctx)
		}
	} else {
		select { // so that a crowd on a cold pool does not connect all at once
		case <-k.first:
		case <-ctx.Done():
			return nil, ctx.Err()
		}
	}
	if k.lazy(ctx) {
		return c, nil
	}
	if _, err := c.ready(ctx); err != nil {
		return nil, err
	}
	if leads && !k.cache.closed.Load() {
		c.learnEarly(ctx)
	}
	return c, nil
}

// Driver implements [driver.Connector].
func (k *connector) Driver() driver.Driver { return k.driver }

// Close is called by [database/sql.DB.Close].
func (k *connector) Close() error {
	k.stop()
	if closer, ok := k.inner.(io.Closer); ok {
		return closer.Close()
	}
	return nil
}

func (k *connector) stop() {
	k.stopped.Store(true)
	k.catalog.Close()
	k.spares.close()
	k.cache.mu.Lock()
	defer k.cache.mu.Unlock()
	delete(k.cache.connectors, k)
}
