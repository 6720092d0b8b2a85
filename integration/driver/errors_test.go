package driver

import (
	"context"
	"database/sql"
	"errors"
	"testing"

	"github.com/querycache/querycache/integration/harness"
)

func TestErrorsMatchBarePgx(t *testing.T) {
	d := harness.NewDatabase(t)
	harness.InEveryMode(t, func(t *testing.T, mode harness.ConnOption) {
		c := d.Compare(t, mode)
		for _, query := range []string{
			`SELEC 1`,
			`SELECT * FROM missing`,
			`SELECT missing FROM t`,
			`SELECT missing(id) FROM t`,
			`SELECT 1/0`,
			`SELECT v::int FROM t`,
			`INSERT INTO t VALUES (1, 'again') RETURNING id`,
		} {
			if want, hit := c.Query(t, query); !want.Failed() || hit {
				t.Errorf("%s: failed: %t, hit: %t; want an error from the server each time", query, want.Failed(), hit)
			}
			harness.WantSame(t, "Exec of "+query, harness.ObserveExec(c.Wrapped.Exec(query)), harness.ObserveExec(c.Bare.Exec(query)))
		}
		c.Cached(t, harness.ReadT)
	})
}

func TestMidStreamErrorFollowsTheSameRows(t *testing.T) {
	d := harness.NewDatabase(t)
	small := harness.CacheAll()
	small.MaxEntryBytes = 8 << 10

	harness.InEveryMode(t, func(t *testing.T, mode harness.ConnOption) {
		c := harness.Comparison{Bare: harness.OpenPool(t, d.DSN(), nil, mode), Wrapped: harness.OpenPool(t, d.DSN(), harness.NewCache(t, small), mode)}
		// The error comes within the entry limit, and then far past it.
		for _, good := range []int{1, 5, 2000} {
			want, hit := c.Query(t, `SELECT 1 / ($1::int + 1 - n), 'some padding' FROM generate_series(1, 3000) AS n`, good)
			if len(want.Rows) != good || want.RowsErr == "" || hit {
				t.Errorf("got %d rows, error %q, hit: %t; want %d rows and an error from the server", len(want.Rows), want.RowsErr, hit, good)
			}
		}
	})
}

// QueryRow never asks for the row that fails, and learns of the error from Close.
func TestQueryRowReportsALaterError(t *testing.T) {
	const query = `SELECT 1 / (3 - n) FROM generate_series(1, 5) AS n`
	c := harness.NewDatabase(t).Compare(t)
	var n int
	want := harness.DescribeError(c.Bare.QueryRow(query).Scan(&n))
	if want == "" {
		t.Fatal("bare pgx reported no error")
	}
	for range 2 {
		if got := harness.DescribeError(c.Wrapped.QueryRow(query).Scan(&n)); got != want {
			t.Errorf("got error %q, want %q", got, want)
		}
	}
}

func TestErrNoRowsOnAHit(t *testing.T) {
	const query = `SELECT v FROM t WHERE id = 99`
	p := harness.NewDatabase(t).Wrapped(harness.CacheAll())
	for range 2 {
		if err := p.QueryRow(query).Scan(new(string)); !errors.Is(err, sql.ErrNoRows) {
			t.Errorf("got %v, want sql.ErrNoRows", err)
		}
	}
	if n := p.Tracer.Count(query); n != 1 {
		t.Errorf("the query reached the server %d times, want 1", n)
	}
}

func TestCancelledContextFailsEvenWhenCached(t *testing.T) {
	p := harness.NewDatabase(t).Wrapped(harness.CacheAll())
	p.Probe(t, harness.ReadT).MissesThenHits("one")
	// On a sql.Conn, database/sql leaves checking the context to the driver.
	conn, err := p.Conn(t.Context())
	harness.Must(t, err)
	defer conn.Close()

	ctx, cancel := context.WithCancel(t.Context())
	cancel()
	for _, q := range []harness.Querier{p, conn} {
		if err := q.QueryRowContext(ctx, harness.ReadT).Scan(new(string)); err == nil {
			t.Errorf("a %T answered under a cancelled context", q)
		}
	}
	p.Probe(t, harness.ReadT).Hits("one")
}
