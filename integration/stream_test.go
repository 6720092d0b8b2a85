package integration

import (
	"database/sql"
	"runtime"
	"testing"

	"github.com/querycache/querycache"
)

// stalling gives ten rows of a kilobyte, and then waits for the table u before the other ninety.
const (
	stallingFunction = `CREATE FUNCTION stall(n int) RETURNS int STABLE LANGUAGE plpgsql
		AS $$BEGIN IF n > 10 THEN PERFORM FROM u; END IF; RETURN n; END$$`
	stalling = `SELECT stall(n), repeat('x', 1000) FROM generate_series(1, 100) n`
)

func TestFirstRowsComeWhileTheRestAreAwaited(t *testing.T) {
	onEachDriver(t, func(t *testing.T, dial dialer) {
		d := newDatabase(t, stallingFunction)
		onBothSides(t, cacheEverything(), func(t *testing.T, s side) {
			db := s.open(dial(t, d.dsn()))
			lock := begin(t, d.bare().DB)
			mustExec(t, lock, "LOCK TABLE u")
			rows, err := db.QueryContext(soon(t), stalling)
			must(t, err)
			defer rows.Close()
			if !rows.Next() {
				t.Fatalf("no first row: %v", rows.Err())
			}
			must(t, lock.Rollback())
			if rest := observe(rows, nil); len(rest.Rows) != 99 || rest.failed() {
				t.Fatalf("got %d more rows and the error %q", len(rest.Rows), rest.RowsErr)
			}
			wantSame(t, "the second read", observe(db.Query(stalling)), observe(side{t: t}.open(dial(t, d.dsn())).Query(stalling)))
			if s.cache != nil && s.cache.Stats().Hits != 1 {
				t.Errorf("got %+v, want the second read to hit", s.cache.Stats())
			}
		})
	})
}

const longResult = `SELECT v || repeat('x', 100) FROM t, generate_series(1, 200) WHERE id = ANY ($1)`

func TestResultThatIsStoredAsItIsRead(t *testing.T) {
	t.Parallel()
	// open reads the first row, and returns the function that closes the rest.
	open := func(t *testing.T, ids []int) (comparison, func() error) {
		c := newDatabase(t).compare(t)
		rows, err := c.wrapped.Query(longResult, ids)
		must(t, err)
		t.Cleanup(func() { _ = rows.Close() })
		if !rows.Next() {
			t.Fatalf("no first row: %v", rows.Err())
		}
		return c, rows.Close
	}
	t.Run("closed early", func(t *testing.T) {
		c, closeRows := open(t, []int{1})
		must(t, closeRows())
		c.cached(t, longResult, []int{1})
		if sent := c.wrapped.server.count(longResult); sent != 1 {
			t.Errorf("it was sent %d times, want 1", sent)
		}
	})
	t.Run("overtaken by a write", func(t *testing.T) {
		c, closeRows := open(t, []int{1})
		mustExec(t, c.wrapped, setT("new"))
		must(t, closeRows())
		c.cached(t, longResult, []int{1})
	})
	t.Run("with its arguments reused", func(t *testing.T) {
		ids := []int{1}
		c, closeRows := open(t, ids)
		ids[0] = 2
		must(t, closeRows())
		mustExec(t, c.wrapped, setT("new"))
		c.cached(t, longResult, []int{1})
	})
	t.Run("asked for again by its reader", func(t *testing.T) {
		c, _ := open(t, []int{1})
		again := inBackground(t, func() observation { return observe(c.wrapped.Query(longResult, []int{1})) })
		wantSame(t, longResult, again(), observe(c.bare.Query(longResult, []int{1})))
	})
}

func TestValueThatCannotBeStoredIsNotCopied(t *testing.T) {
	const size = 32 << 20
	d := newDatabase(t)
	allocated := func(db *sql.DB) uint64 {
		must(t, db.QueryRow(readT).Scan(new(string)))
		var before, after runtime.MemStats
		runtime.ReadMemStats(&before)
		rows, err := db.QueryContext(querycache.Cacheable(t.Context()), `SELECT repeat('x', $1)::bytea`, size)
		must(t, err)
		defer rows.Close()
		var value sql.RawBytes
		if !rows.Next() || rows.Scan(&value) != nil || len(value) != size {
			t.Fatalf("got %d bytes and the error %v", len(value), rows.Err())
		}
		runtime.ReadMemStats(&after)
		return after.TotalAlloc - before.TotalAlloc
	}
	if bare, wrapped := allocated(d.bare().DB), allocated(d.wrapped(cacheEverything()).DB); wrapped > bare+size/2 {
		t.Errorf("the value took %d bytes, and %d on bare pgx", wrapped, bare)
	}
}
