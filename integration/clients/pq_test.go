package clients

import (
	"context"
	"database/sql"
	"database/sql/driver"
	"errors"
	"fmt"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/lib/pq"

	"github.com/querycache/querycache"
	"github.com/querycache/querycache/integration/harness"
)

func (s *shop) pq(dsn string) driver.Connector {
	s.T.Helper()
	connector, err := pq.NewConnector(dsn)
	harness.Must(s.T, err)
	return connector
}

const firstName = `SELECT name FROM authors WHERE id = 1`

func TestPq(t *testing.T) {
	t.Run("Connector", func(t *testing.T) {
		s := newShop(t)
		checkEveryday(s, plainClient{s.wrap(s.pq(s.DSN()))})
	})
	t.Run("Driver", func(t *testing.T) {
		s := newShop(t)
		sql.Register(s.Name, s.cache.Driver(&pq.Driver{}))
		db, err := sql.Open(s.Name, s.DSN())
		harness.Must(t, err)
		defer db.Close()
		checkEveryday(s, plainClient{db})
	})
}

// lib/pq does not tell whether a transaction is open, so the cache has to follow the SQL.
func TestPqTransactionsInPlainSQL(t *testing.T) {
	const rename = `UPDATE authors SET name = 'new' WHERE id = 1`
	for name, test := range map[string]struct {
		begin, fails, end, want string
	}{
		"commit":         {"BEGIN; " + rename, "", "COMMIT", "new"},
		"other words":    {"START TRANSACTION; " + rename, "", "END", "new"},
		"rollback":       {"BEGIN; " + rename, "", "ROLLBACK", "Austen"},
		"failed":         {"BEGIN; " + rename, "SELECT 1/0", "COMMIT", "Austen"},
		"savepoint":      {"BEGIN; " + rename + "; SAVEPOINT p", "SELECT 1/0", "ROLLBACK TO p; COMMIT", "new"},
		"chain":          {"BEGIN; COMMIT AND CHAIN; " + rename, "", "COMMIT", "new"},
		"error after it": {"BEGIN; " + rename, "COMMIT; SELECT 1/0", "ROLLBACK", "new"},
	} {
		t.Run(name, func(t *testing.T) {
			s := newShop(t)
			db := s.wrap(s.pq(s.DSN()))
			conn, err := db.Conn(t.Context())
			harness.Must(t, err)
			defer conn.Close()
			outside, inside := value(db, firstName), value(conn, firstName)
			s.missesThenHits(outside, "Austen")

			for statement := range strings.SplitSeq(test.begin, "; ") {
				harness.MustExec(t, conn, statement)
			}
			s.expect(querycache.EventBypassed, inside, "new")
			s.hits(outside, "Austen")
			if test.fails != "" {
				if _, err := conn.ExecContext(t.Context(), test.fails); err == nil {
					t.Fatalf("%s succeeded", test.fails)
				}
			}
			harness.MustExec(t, conn, test.end)

			if got, err := outside(t.Context()); err != nil || got != test.want {
				t.Fatalf("afterwards got %v, %v; want %s", got, err, test.want)
			}
			s.hits(inside, test.want)
			s.wantNoFallbacks()
		})
	}
}

func TestPqCopyIn(t *testing.T) {
	s := newShop(t)
	db := s.wrap(s.pq(s.DSN()))
	count, author := value(db, `SELECT count(*) FROM books WHERE author_id = 1`), value(db, firstName)
	s.missesThenHits(count, "1")
	s.missesThenHits(author, "Austen")

	tx, err := db.BeginTx(t.Context(), nil)
	harness.Must(t, err)
	stmt, err := tx.PrepareContext(t.Context(), pq.CopyIn("books", "author_id", "title")) //nolint:staticcheck // programs still call it
	harness.Must(t, err)
	for i := range 1000 {
		_, err := stmt.ExecContext(t.Context(), 1, fmt.Sprint("volume ", i))
		harness.Must(t, err)
	}
	_, err = stmt.ExecContext(t.Context())
	harness.Must(t, errors.Join(err, stmt.Close()))
	s.hits(count, "1")
	harness.Must(t, tx.Commit())

	s.missesThenHits(count, "1001")
	s.hits(author, "Austen")
	s.wantNoFallbacks()
}

// dump returns the read of all that a caller can learn from a query.
func dump(db *sql.DB, query string, args ...any) read {
	return func(ctx context.Context) (any, error) {
		rows, err := db.QueryContext(ctx, query, args...)
		if err != nil {
			return nil, err
		}
		defer rows.Close()
		var lines []string
		for more := true; more; more = rows.NextResultSet() {
			columns, err := rows.ColumnTypes()
			if err != nil {
				return nil, err
			}
			targets := make([]any, len(columns))
			for i, column := range columns {
				targets[i] = new(any)
				lines = append(lines, fmt.Sprintln(column.Name(), column.DatabaseTypeName(), column.ScanType(),
					fmt.Sprint(column.Length()), fmt.Sprint(column.DecimalSize()), fmt.Sprint(column.Nullable())))
			}
			for rows.Next() {
				if err := rows.Scan(targets...); err != nil {
					return nil, err
				}
				for _, target := range targets {
					lines = append(lines, fmt.Sprintf("%[1]T %#[1]v %[1]v\n", *target.(*any)))
				}
			}
		}
		return lines, rows.Err()
	}
}

func mustRead(t *testing.T, r read) string {
	t.Helper()
	got, err := r(t.Context())
	harness.Must(t, err)
	return fmt.Sprint(got)
}

func TestPqValuesEqualTheBareDrivers(t *testing.T) {
	s := newShop(t)
	harness.MustExec(t, s.bare, `CREATE TABLE samples (
			b bool, i2 int2, i8 int8, f4 float4, f8 float8, n numeric(10, 2), s text, vc varchar(5), c char(3), bytes bytea,
			d date, t time, tz timetz, ts timestamp, tstz timestamptz, span interval, u uuid, j jsonb, ints int[], r int4range, m money);
		INSERT INTO samples VALUES
			(true, -1, 9223372036854775807, 0.1, 'NaN', 12.5, 'żółć', 'abc', 'a', '\x00ff', '2024-02-29', '24:00', '10:00+05:30',
			 '2024-02-29 10:00:00.123456', '2024-07-01 10:00+02', '1 mon 2 s', 'a0eebc99-9c0b-4ef8-bb6d-6bb9bd380a11', '{"a": 1}', '{1,NULL}', '[1,5)', 3),
			(false, 0, 0, '-0', '-Infinity', 0, '', '', '', '', '0044-03-15 BC', '00:00', '00:00+00',
			 'infinity', '1850-01-01 00:00+00', '0', '00000000-0000-0000-0000-000000000000', 'null', '{}', 'empty', 0);
		INSERT INTO samples DEFAULT VALUES`)
	for _, parameters := range []string{"", "&timezone=Europe/Amsterdam", "&timezone=Asia/Kolkata&binary_parameters=yes"} {
		bare, db := s.open(s.pq(s.DSN()+parameters)), s.wrap(s.pq(s.DSN()+parameters))
		// lib/pq speaks the simple protocol without arguments, and the extended one with them.
		for query, args := range map[string][]any{`SELECT * FROM samples`: nil, `SELECT * FROM samples LIMIT $1`: {10}, `SELECT * FROM samples LIMIT 0`: nil} {
			s.missesThenHits(dump(db, query, args...), mustRead(t, dump(bare, query, args...)))
		}
	}
	// pgx gives other Go values for the same rows, so it must not be served these.
	s.missesThenHits(dump(s.wrapped(), `SELECT * FROM samples`), mustRead(t, dump(s.bare, `SELECT * FROM samples`)))
	s.wantNoFallbacks()
}

func TestPqSeveralResultSets(t *testing.T) {
	s := newShop(t)
	bare, db := s.open(s.pq(s.DSN())), s.wrap(s.pq(s.DSN()))
	const reads = `SELECT name FROM authors ORDER BY id; SELECT id, title FROM books ORDER BY id`
	for range 2 {
		s.expect(querycache.EventBypassed, dump(db, reads), mustRead(t, dump(bare, reads)))
	}

	author := value(db, firstName)
	s.missesThenHits(author, "Austen")
	const mixed = `SELECT 1; UPDATE authors SET name = 'new' WHERE id = 1 RETURNING name; SELECT 2`
	got := mustRead(t, dump(db, mixed))
	s.missesThenHits(author, "new")
	if want := mustRead(t, dump(bare, mixed)); got != want {
		t.Errorf("got %s, want %s", got, want)
	}

	// The write comes after the only result that the caller reads.
	mustRead(t, value(db, `SELECT 1; UPDATE authors SET name = 'newer' WHERE id = 1`))
	s.missesThenHits(author, "newer")
	s.wantNoFallbacks()
}

func TestPqArrays(t *testing.T) {
	s := newShop(t)
	db := s.wrap(s.pq(s.DSN()))
	names := func(ids any) read {
		return func(ctx context.Context) (any, error) {
			var names []string
			err := db.QueryRowContext(ctx, `SELECT array_agg(name ORDER BY id) FROM authors WHERE id = ANY($1)`, ids).Scan(pq.Array(&names))
			return names, err
		}
	}
	s.missesThenHits(names(pq.Array([]int64{1, 2})), "[Austen Borges]")
	s.missesThenHits(names(pq.Array([]int64{2})), "[Borges]")
	harness.MustExec(t, db, `UPDATE authors SET name = upper(name) WHERE id = ANY($1)`, pq.Array([]int{2}))
	s.missesThenHits(names(pq.Array([]int64{1, 2})), "[Austen BORGES]")
	s.missesThenHits(names(pq.Array([]int64{2})), "[BORGES]")

	// Whatever lib/pq makes of a bare slice, the wrapper must make the same.
	want, wantErr := dump(s.open(s.pq(s.DSN())), `SELECT $1::int[]`, []int{1})(t.Context())
	got, err := dump(db, `SELECT $1::int[]`, []int{1})(t.Context())
	if fmt.Sprint(got, err) != fmt.Sprint(want, wantErr) {
		t.Errorf("a bare slice gave %v, %v; want %v, %v", got, err, want, wantErr)
	}
	s.wantNoFallbacks()
}

// lib/pq waits for the server's answer after it has asked to cancel. So where that request is lost,
// the write commits although its context has ended.
func TestPqCancelledWrite(t *testing.T) {
	for name, test := range map[string]struct {
		requestLost bool
		want        string
	}{
		"undone":    {false, "Austen"},
		"committed": {true, "new"},
	} {
		t.Run(name, func(t *testing.T) {
			s := newShopWith(t, querycache.Config{Policy: querycache.CacheAll(), CommitGrace: 200 * time.Millisecond})
			proxy, dsn := harness.StartProxy(t, s.Server, s.Name)
			db := s.wrap(s.pq(dsn))
			author := value(db, firstName)
			s.missesThenHits(author, "Austen")

			lock := harness.Begin(t, s.bare)
			harness.MustExec(t, lock, firstName+` FOR UPDATE`)
			ctx, cancel := context.WithCancel(t.Context())
			defer cancel()
			outcome := harness.InBackground(t, func() error {
				_, err := db.ExecContext(ctx, `UPDATE authors SET name = 'new' WHERE id = 1`)
				return err
			})
			harness.Eventually(t, "the write waits for the lock", func() bool {
				return harness.CountBackends(t, "datname = $1 AND wait_event_type = 'Lock'", s.Name) == 1
			})

			if test.requestLost {
				// A request to cancel comes on a connection of its own.
				proxy.Refuse()
				dials := proxy.Dials()
				cancel()
				harness.Eventually(t, "the driver asks to cancel", func() bool { return proxy.Dials() > dials })
				harness.Must(t, lock.Rollback())
				harness.Must(t, outcome())
				proxy.Resume()
			} else {
				cancel()
				if outcome() == nil {
					t.Error("the cancelled write reported success")
				}
				harness.Must(t, lock.Rollback())
			}

			var kinds []querycache.EventKind
			observed := querycache.Observe(t.Context(), func(e querycache.Event) { kinds = append(kinds, e.Kind) })
			harness.Eventually(t, "the row is cached again", func() bool {
				if got, err := author(observed); err != nil || got != test.want {
					t.Fatalf("got %v, %v; want %s", got, err, test.want)
				}
				return slices.Contains(kinds, querycache.EventHit)
			})
		})
	}
}
