package integration

import (
	"context"
	"database/sql"
	"errors"
	"testing"
)

func TestErrorsMatchBarePgx(t *testing.T) {
	d := newDatabase(t)
	inEveryMode(t, func(t *testing.T, mode connOption) {
		c := d.compare(t, mode)
		for _, query := range []string{
			`SELEC 1`,
			`SELECT * FROM missing`,
			`SELECT missing FROM t`,
			`SELECT missing(id) FROM t`,
			`SELECT 1/0`,
			`SELECT v::int FROM t`,
			`INSERT INTO t VALUES (1, 'again') RETURNING id`,
		} {
			if want, hit := c.query(t, query); !want.failed() || hit {
				t.Errorf("%s: failed: %t, hit: %t; want an error from the server each time", query, want.failed(), hit)
			}
			wantSame(t, "Exec of "+query, observeExec(c.wrapped.Exec(query)), observeExec(c.bare.Exec(query)))
		}
		c.cached(t, readT)
	})
}

func TestMidStreamErrorFollowsTheSameRows(t *testing.T) {
	d := newDatabase(t)
	small := cacheEverything()
	small.MaxEntryBytes = 8 << 10

	inEveryMode(t, func(t *testing.T, mode connOption) {
		c := comparison{openPool(t, d.dsn(), nil, mode), openPool(t, d.dsn(), newCache(t, small), mode)}
		// The error comes within the entry limit, and then far past it.
		for _, good := range []int{1, 5, 2000} {
			want, hit := c.query(t, `SELECT 1 / ($1::int + 1 - n), 'some padding' FROM generate_series(1, 3000) AS n`, good)
			if len(want.Rows) != good || want.RowsErr == "" || hit {
				t.Errorf("got %d rows, error %q, hit: %t; want %d rows and an error from the server", len(want.Rows), want.RowsErr, hit, good)
			}
		}
	})
}

// QueryRow never asks for the row that fails, and learns of the error from Close.
func TestQueryRowReportsALaterError(t *testing.T) {
	const query = `SELECT 1 / (3 - n) FROM generate_series(1, 5) AS n`
	c := newDatabase(t).compare(t)
	var n int
	want := describeError(c.bare.QueryRow(query).Scan(&n))
	if want == "" {
		t.Fatal("bare pgx reported no error")
	}
	for range 2 {
		if got := describeError(c.wrapped.QueryRow(query).Scan(&n)); got != want {
			t.Errorf("got error %q, want %q", got, want)
		}
	}
}

func TestErrNoRowsOnAHit(t *testing.T) {
	const query = `SELECT v FROM t WHERE id = 99`
	p := newDatabase(t).wrapped(cacheEverything())
	for range 2 {
		if err := p.QueryRow(query).Scan(new(string)); !errors.Is(err, sql.ErrNoRows) {
			t.Errorf("got %v, want sql.ErrNoRows", err)
		}
	}
	if n := p.server.count(query); n != 1 {
		t.Errorf("the query reached the server %d times, want 1", n)
	}
}

func TestCancelledContextFailsEvenWhenCached(t *testing.T) {
	p := newDatabase(t).wrapped(cacheEverything())
	p.probe(t, readT).fills("one")
	// On a sql.Conn, database/sql leaves checking the context to the driver.
	conn, err := p.Conn(t.Context())
	must(t, err)
	defer conn.Close()

	ctx, cancel := context.WithCancel(t.Context())
	cancel()
	for _, q := range []querier{p, conn} {
		if err := q.QueryRowContext(ctx, readT).Scan(new(string)); err == nil {
			t.Errorf("a %T answered under a cancelled context", q)
		}
	}
	p.probe(t, readT).hits("one")
}
