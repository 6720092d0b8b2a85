package harness

import (
	"context"
	"database/sql"
	"database/sql/driver"
	"testing"

	"github.com/querycache/querycache"
)

// A Side is one run of a test that must give the same answers on the bare driver and through the cache.
type Side struct {
	T     *testing.T
	Cache *querycache.Cache // nil on the bare side
}

// OnBothSides runs body on the bare driver, and then through a cache with this configuration.
func OnBothSides(t *testing.T, config querycache.Config, body func(t *testing.T, s Side)) {
	t.Run("bare", func(t *testing.T) { body(t, Side{T: t}) })
	t.Run("wrapped", func(t *testing.T) { body(t, Side{T: t, Cache: NewCache(t, config)}) })
}

// Open opens a pool on the connector, through the side's cache if it has one.
func (s Side) Open(connector driver.Connector) *sql.DB { return s.OpenWithCatalog(connector, nil) }

// OpenWithCatalog is like [Side.Open], with another connector for reading the catalog.
func (s Side) OpenWithCatalog(connector, catalog driver.Connector) *sql.DB {
	if s.Cache != nil {
		connector = s.Cache.ConnectorWithCatalog(connector, catalog)
	}
	db := sql.OpenDB(connector)
	s.T.Cleanup(func() { _ = db.Close() }) // connections that a test broke report errors
	return db
}

// Ask returns a probe that sends the query through q. On the bare side it checks only values.
func (s Side) Ask(ctx context.Context, q Querier, query string, args ...any) Probe {
	row := func(ctx context.Context) *sql.Row { return q.QueryRowContext(ctx, query, args...) }
	return Probe{Query: query, t: s.T, ctx: ctx, row: row, valueOnly: s.Cache == nil}
}

// WantFullInvalidations checks the count on the wrapped side.
func (s Side) WantFullInvalidations(want uint64) {
	s.T.Helper()
	if s.Cache != nil && s.Cache.Stats().FullInvalidations != want {
		s.T.Errorf("everything was invalidated %d times, want %d", s.Cache.Stats().FullInvalidations, want)
	}
}

// InvalidateAll invalidates everything on the wrapped side.
func (s Side) InvalidateAll() {
	if s.Cache != nil {
		Must(s.T, s.Cache.InvalidateAll(s.T.Context()))
	}
}
