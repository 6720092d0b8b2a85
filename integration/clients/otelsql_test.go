package clients

import (
	"database/sql"
	"database/sql/driver"
	"slices"
	"testing"

	"github.com/XSAM/otelsql"
	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/stdlib"
	sdktrace "go.opentelemetry.io/otel/sdk/trace"
	"go.opentelemetry.io/otel/sdk/trace/tracetest"

	"github.com/querycache/querycache"
)

// tracedAbove opens a pool in which otelsql wraps the cache.
func tracedAbove(s *site, option otelsql.Option) *sql.DB {
	db := otelsql.OpenDB(s.cache.Connector(s.pgx(s.dsn())), option)
	s.t.Cleanup(func() { must(s.t, db.Close()) })
	return db
}

// tracedBelow opens a pool in which the cache wraps otelsql.
func tracedBelow(s *site, option otelsql.Option) *sql.DB {
	traced := otelsql.WrapDriver(stdlib.GetDefaultDriver(), option)
	connector, err := s.cache.Driver(traced).(driver.DriverContext).OpenConnector(s.dsn())
	must(s.t, err)
	return s.open(connector)
}

func TestOtelsql(t *testing.T) {
	for name, layout := range map[string]struct {
		open       func(*site, otelsql.Option) *sql.DB
		tracesHits bool
	}{"above": {tracedAbove, true}, "below": {tracedBelow, false}} {
		t.Run(name, func(t *testing.T) {
			s := newSite(t)
			spans := tracetest.NewSpanRecorder()
			db := layout.open(s, otelsql.WithTracerProvider(sdktrace.NewTracerProvider(sdktrace.WithSpanProcessor(spans))))
			checkEveryday(s, plainClient{db})

			traced := func() bool {
				defer spans.Reset()
				return slices.ContainsFunc(spans.Ended(), func(span sdktrace.ReadOnlySpan) bool {
					return span.Name() == string(otelsql.MethodConnQuery)
				})
			}
			spans.Reset()
			count := value(db, `SELECT count(*) FROM books WHERE author_id = ANY($1)`, []int64{1, 2})
			if s.expect(querycache.EventMiss, count, "2"); !traced() {
				t.Error("a miss left no span")
			}
			if s.hit(count, "2"); traced() != layout.tracesHits {
				t.Errorf("a hit left a span: %t", !layout.tracesHits)
			}

			conn, err := db.Conn(t.Context())
			must(t, err)
			defer conn.Close()
			must(t, conn.Raw(func(driverConn any) error {
				pg, err := querycache.PgxConn(t.Context(), driverConn)
				if err == nil {
					_, err = pg.CopyFrom(t.Context(), pgx.Identifier{"books"}, []string{"author_id", "title"}, pgx.CopyFromRows([][]any{{1, "Sanditon"}}))
				}
				return err
			}))
			must(t, s.cache.InvalidateTables(t.Context(), "books"))
			s.missThenHit(count, "3")
			s.wantNoFallbacks()
		})
	}
}
