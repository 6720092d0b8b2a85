//nolint:rowserrcheck // harness.Observe checks rows.Err, which the linter cannot see from here
package driver

import (
	"database/sql"
	"runtime"
	"testing"

	"github.com/querycache/querycache"
	"github.com/querycache/querycache/integration/harness"
)

// stalling gives ten rows of a kilobyte, and then waits for the table u before the other ninety.
const (
	stallingFunction = `CREATE FUNCTION stall(n int) RETURNS int STABLE LANGUAGE plpgsql
		AS $$BEGIN IF n > 10 THEN PERFORM FROM u; END IF; RETURN n; END$$`
	stalling = `SELECT stall(n), repeat('x', 1000) FROM generate_series(1, 100) n`
)

func TestFirstRowsComeWhileTheRestAreAwaited(t *testing.T) {
	harness.OnEachDriver(t, func(t *testing.T, dial harness.Dialer) {
		d := harness.NewDatabase(t, stallingFunction)
		harness.OnBothSides(t, harness.CacheAll(), func(t *testing.T, s harness.Side) {
			db := s.Open(dial(t, d.DSN()))
			lock := harness.Begin(t, d.Bare().DB)
			harness.MustExec(t, lock, "LOCK TABLE u")
			rows, err := db.QueryContext(harness.CancelledSoon(t), stalling)
			harness.Must(t, err)
			defer rows.Close()
			if !rows.Next() {
				t.Fatalf("no first row: %v", rows.Err())
			}
			harness.Must(t, lock.Rollback())
			if rest := harness.Observe(rows, nil); len(rest.Rows) != 99 || rest.Failed() {
				t.Fatalf("got %d more rows and the error %q", len(rest.Rows), rest.RowsErr)
			}
			harness.WantSame(t, "the second read", harness.Observe(db.Query(stalling)), harness.Observe(harness.Side{T: t}.Open(dial(t, d.DSN())).Query(stalling)))
			if s.Cache != nil && s.Cache.Stats().Hits != 1 {
				t.Errorf("got %+v, want the second read to hit", s.Cache.Stats())
			}
		})
	})
}

const longResult = `SELECT v || repeat('x', 100) FROM t, generate_series(1, 200) WHERE id = ANY ($1)`

func TestResultThatIsStoredAsItIsRead(t *testing.T) {
	t.Parallel()
	// open reads the first row, and returns the function that closes the rest.
	open := func(t *testing.T, ids []int) (harness.Comparison, func() error) {
		c := harness.NewDatabase(t).Compare(t)
		rows, err := c.Wrapped.Query(longResult, ids)
		harness.Must(t, err)
		t.Cleanup(func() { _ = rows.Close() })
		if !rows.Next() {
			t.Fatalf("no first row: %v", rows.Err())
		}
		return c, rows.Close
	}
	t.Run("closed early", func(t *testing.T) {
		c, closeRows := open(t, []int{1})
		harness.Must(t, closeRows())
		c.Cached(t, longResult, []int{1})
		if sent := c.Wrapped.Tracer.Count(longResult); sent != 1 {
			t.Errorf("it was sent %d times, want 1", sent)
		}
	})
	t.Run("overtaken by a write", func(t *testing.T) {
		c, closeRows := open(t, []int{1})
		harness.MustExec(t, c.Wrapped, harness.SetT("new"))
		harness.Must(t, closeRows())
		c.Cached(t, longResult, []int{1})
	})
	t.Run("with its arguments reused", func(t *testing.T) {
		ids := []int{1}
		c, closeRows := open(t, ids)
		ids[0] = 2
		harness.Must(t, closeRows())
		harness.MustExec(t, c.Wrapped, harness.SetT("new"))
		c.Cached(t, longResult, []int{1})
	})
	t.Run("asked for again by its reader", func(t *testing.T) {
		c, _ := open(t, []int{1})
		again := harness.InBackground(t, func() harness.Observation { return harness.Observe(c.Wrapped.Query(longResult, []int{1})) })
		harness.WantSame(t, longResult, again(), harness.Observe(c.Bare.Query(longResult, []int{1})))
	})
}

func TestValueThatCannotBeStoredIsNotCopied(t *testing.T) {
	const size = 32 << 20
	d := harness.NewDatabase(t)
	allocated := func(db *sql.DB) uint64 {
		harness.Must(t, db.QueryRow(harness.ReadT).Scan(new(string)))
		var before, after runtime.MemStats
		runtime.ReadMemStats(&before)
		rows, err := db.QueryContext(querycache.Cacheable(t.Context()), `SELECT repeat('x', $1)::bytea`, size)
		harness.Must(t, err)
		defer rows.Close()
		var value sql.RawBytes
		if !rows.Next() || rows.Scan(&value) != nil || len(value) != size {
			t.Fatalf("got %d bytes and the error %v", len(value), rows.Err())
		}
		runtime.ReadMemStats(&after)
		return after.TotalAlloc - before.TotalAlloc
	}
	if bare, wrapped := allocated(d.Bare().DB), allocated(d.Wrapped(harness.CacheAll()).DB); wrapped > bare+size/2 {
		t.Errorf("the value took %d bytes, and %d on bare pgx", wrapped, bare)
	}
}
