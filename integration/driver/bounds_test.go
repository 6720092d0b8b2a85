//nolint:rowserrcheck // harness.Observe checks rows.Err, which the linter cannot see from here
package driver

import (
	"database/sql"
	"strconv"
	"strings"
	"testing"

	"github.com/querycache/querycache/integration/harness"
)

func TestEntryLimit(t *testing.T) {
	config := harness.CacheAll()
	config.MaxEntryBytes = 16 << 10
	d := harness.NewDatabase(t)
	c := harness.Comparison{Bare: d.Bare(), Wrapped: d.Wrapped(config)}

	for _, tc := range []struct {
		rows, width int
		cached      bool
	}{
		{1, 8 << 10, true},
		{50, 100, true},
		{1, 17 << 10, false},
		{200, 100, false},
		{20_000, 0, false},
	} {
		want, hit := c.Query(t, `SELECT n, repeat('x', $2) FROM generate_series(1, $1::int) AS n`, tc.rows, tc.width)
		if len(want.Rows) != tc.rows || hit != tc.cached {
			t.Errorf("%+v: got %d rows, hit: %t", tc, len(want.Rows), hit)
		}
	}
}

func TestMemoryLimit(t *testing.T) {
	const entries, width = 100, 10 << 10
	d := harness.NewDatabase(t)
	// Each key is read once, so the hits of a pass cannot exceed what was held before it.
	pass := func(p *harness.Pool) (hits int) {
		for i := range entries {
			if p.Probe(t, `SELECT repeat('x', $1) || $2`, width, strconv.Itoa(i)).Is(strings.Repeat("x", width) + strconv.Itoa(i)) {
				hits++
			}
		}
		return hits
	}

	roomy := d.Wrapped(harness.CacheAll())
	pass(roomy)
	if hits := pass(roomy); hits != entries {
		t.Errorf("with room for all, %d of %d entries were kept", hits, entries)
	}

	const room = 20
	config := harness.CacheAll()
	config.MaxBytes, config.MaxEntryBytes = room*width, 2*width
	tight := d.Wrapped(config)
	pass(tight)
	if hits := pass(tight); hits == 0 || hits > room {
		t.Errorf("with room for at most %d, %d entries were kept", room, hits)
	}
}

func TestLargeResultStreams(t *testing.T) {
	const (
		count, width = 1024, 64 << 10
		size         = count * width // far more than socket buffers hold
	)
	p, proxy := harness.NewDatabase(t).Proxied(harness.CacheAll())
	p.Probe(t, harness.ReadT).MissesThenHits("one")
	heap := harness.LiveHeap()

	rows, err := p.Query(`SELECT n, repeat('x', $2)::bytea FROM generate_series(1, $1::int) AS n`, count, width)
	harness.Must(t, err)
	defer rows.Close()
	if received := proxy.BytesReceived(); received > size/2 {
		t.Errorf("%d of %d bytes were fetched before the first row", received, size)
	}

	seen := 0
	for rows.Next() {
		seen++
		var n int
		var payload sql.RawBytes
		harness.Must(t, rows.Scan(&n, &payload))
		if n != seen || len(payload) != width {
			t.Fatalf("row %d has number %d and %d bytes", seen, n, len(payload))
		}
		if seen == count {
			if grown := harness.LiveHeap() - heap; grown > size/4 {
				t.Errorf("the heap grew by %d bytes over a result of %d", grown, size)
			}
		}
	}
	harness.Must(t, rows.Err())
	if seen != count {
		t.Errorf("got %d rows, want %d", seen, count)
	}
	p.Probe(t, harness.ReadT).Hits("one")
}

func TestClosingEarlyStoresNoPartOfAResult(t *testing.T) {
	config := harness.CacheAll()
	config.MaxEntryBytes = 4 << 10
	d := harness.NewDatabase(t)
	c := harness.Comparison{Bare: d.Bare(), Wrapped: d.Wrapped(config)}
	c.Wrapped.SetMaxOpenConns(1)

	const query = `SELECT n FROM generate_series(1, $1::int) AS n`
	for count, cached := range map[int]bool{10: true, 10_000: false} {
		harness.Must(t, c.Wrapped.QueryRow(query, count).Scan(new(int)))
		if _, hit := c.Query(t, query, count); hit != cached {
			t.Errorf("%d rows: hit: %t, want %t", count, hit, cached)
		}
	}
}

// The server commits such a write while its caller is still reading.
func TestWriteWhoseRowsExceedTheEntryLimit(t *testing.T) {
	config := harness.CacheAll()
	config.MaxEntryBytes = 1 << 10
	d := harness.NewDatabase(t)
	p := d.Wrapped(config)
	read, outside := p.Probe(t, harness.ReadT), d.Bare().Probe(t, harness.ReadT)
	read.MissesThenHits("one")

	rows, err := p.Query(`UPDATE t SET v = 'new' RETURNING repeat('x', 2000)`)
	harness.Eventually(t, "the server commits", func() bool {
		value, _ := outside.Read()
		return value == "new"
	})
	read.Is("new")

	if got := harness.Observe(rows, err); len(got.Rows) != 3 || got.Failed() {
		t.Errorf("got %d rows and error %q, want 3 and none", len(got.Rows), got.QueryErr+got.RowsErr)
	}
	read.HitsOnSecondRead("new")
}
