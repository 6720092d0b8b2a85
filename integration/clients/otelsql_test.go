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
	"github.com/querycache/querycache/integration/harness"
)

// tracedAbove opens a pool in which otelsql wraps the cache.
func tracedAbove(s *shop, option otelsql.Option) *sql.DB {
	db := otelsql.OpenDB(s.cache.Connector(s.pgx(s.DSN())), option)
	s.T.Cleanup(func() { harness.Must(s.T, db.Close()) })
	return db
}

// tracedBelow opens a pool in which the cache wraps otelsql.
func tracedBelow(s *shop, option otelsql.Option) *sql.DB {
	traced := otelsql.WrapDriver(stdlib.GetDefaultDriver(), option)
	connector, err := s.cache.Driver(traced).(driver.DriverContext).OpenConnector(s.DSN())
	harness.Must(s.T, err)
	return s.open(connector)
}

func TestOtelsql(t *testing.T) {
	for name, layout := range map[string]struct {
		open       func(*shop, otelsql.Option) *sql.DB
		tracesHits bool
	}{"above": {tracedAbove, true}, "below": {tracedBelow, false}} {
		t.Run(name, func(t *testing.T) {
			s := newShop(t)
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
			s.expect(querycache.EventMiss, count, "2")
			if !traced() {
				t.Error("a miss left no span")
			}
			s.hits(count, "2")
			if traced() != layout.tracesHits {
				t.Errorf("a hit left a span: %t", !layout.tracesHits)
			}

			conn, err := db.Conn(t.Context())
			harness.Must(t, err)
			defer conn.Close()
			harness.Must(t, conn.Raw(func(driverConn any) error {
				pg, err := querycache.PgxConn(t.Context(), driverConn)
				if err == nil {
					_, err = pg.CopyFrom(t.Context(), pgx.Identifier{"books"}, []string{"author_id", "title"}, pgx.CopyFromRows([][]any{{1, "Sanditon"}}))
				}
				return err
			}))
			harness.Must(t, s.cache.InvalidateTables(t.Context(), "books"))
			s.missesThenHits(count, "3")
			s.wantNoFallbacks()
		})
	}
}
