//nolint:rowserrcheck // harness.Observe checks rows.Err, which the linter cannot see from here
package driver

import (
	"database/sql"
	"fmt"
	"testing"

	"github.com/jackc/pgx/v5"

	"github.com/querycache/querycache/integration/harness"
)

func TestValuesAndColumnTypesMatchBarePgx(t *testing.T) {
	d := harness.NewDatabase(t, harness.SampleSetup())
	inKathmandu := func(c *pgx.ConnConfig) { c.RuntimeParams["timezone"] = "Asia/Kathmandu" }
	harness.InEveryMode(t, func(t *testing.T, mode harness.ConnOption) {
		c := d.Compare(t, mode, inKathmandu)
		for i, sample := range harness.SampleValues {
			c.Cached(t, fmt.Sprintf(`SELECT value AS %q FROM sample_%d`, sample.SQLType, i))
		}
	})
}

func TestResultShapesMatchBarePgx(t *testing.T) {
	d := harness.NewDatabase(t)
	harness.InEveryMode(t, func(t *testing.T, mode harness.ConnOption) {
		c := d.Compare(t, mode)
		for _, query := range []string{
			`SELECT id, v FROM t WHERE false`,
			`SELECT FROM t`,
			`SELECT id, id, v AS id, v AS "żółć ""x""", id + 1 FROM t ORDER BY 1`,
			`SELECT NULL, '', 1 FROM u`,
			`SELECT t, u FROM t LEFT JOIN u USING (id) ORDER BY id`,
			`VALUES (1, lower('a')), (2, NULL)`,
			`TABLE u`,
			`SELECT n, repeat('x', n) FROM generate_series(1, 300) AS n`,
			"-- a comment\nSELECT v FROM t ORDER BY id; ",
		} {
			c.Cached(t, query)
		}
		for _, query := range []string{``, `;`, `-- ping`, `SHOW work_mem`} {
			c.Query(t, query)
		}
	})
}

func TestCallersCannotDamageAnEntry(t *testing.T) {
	const query = `SELECT '\x0102'::bytea AS b, '{"a": 1}'::jsonb AS j, v FROM t ORDER BY id`
	c := harness.NewDatabase(t).Compare(t)
	want := harness.Observe(c.Bare.Query(query))

	vandalize := func() {
		rows, err := c.Wrapped.Query(query)
		harness.Must(t, err)
		defer rows.Close()
		columns, err := rows.Columns()
		harness.Must(t, err)
		clear(columns)
		for rows.Next() {
			var b, j, v sql.RawBytes
			harness.Must(t, rows.Scan(&b, &j, &v))
			for _, raw := range []sql.RawBytes{b, j, v} {
				clear(raw[:cap(raw)])
			}
		}
		harness.Must(t, rows.Err())
	}

	for _, victim := range []string{"a miss", "a hit"} {
		vandalize()
		harness.WantSame(t, "the result after writing into "+victim, harness.Observe(c.Wrapped.Query(query)), want)
	}
	if n := c.Wrapped.Tracer.Count(query); n != 1 {
		t.Errorf("the query reached the server %d times, want 1", n)
	}
}

func TestOpenResultsAreIndependent(t *testing.T) {
	const query = `SELECT v FROM t ORDER BY id`
	c := harness.NewDatabase(t).Compare(t)
	want := harness.Observe(c.Bare.Query(query))
	c.Cached(t, query)

	early, err := c.Wrapped.Query(query)
	harness.WantSame(t, "a hit beside an open one", harness.Observe(c.Wrapped.Query(query)), want)
	harness.MustExec(t, c.Wrapped, `DELETE FROM t`)
	harness.WantSame(t, "a hit opened before a write", harness.Observe(early, err), want)
	if n := c.Wrapped.Tracer.Count(query); n != 1 {
		t.Errorf("the query reached the server %d times, want 1", n)
	}
}
