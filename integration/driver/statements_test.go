//nolint:rowserrcheck // harness.Observe checks rows.Err, which the linter cannot see from here
package driver

import (
	"database/sql"
	"testing"

	"github.com/jackc/pgx/v5"

	"github.com/querycache/querycache"
	"github.com/querycache/querycache/integration/harness"
)

func TestPreparedStatements(t *testing.T) {
	const query = `SELECT v FROM t WHERE id = $1`
	d := harness.NewDatabase(t)
	harness.InEveryMode(t, func(t *testing.T, mode harness.ConnOption) {
		c := d.Compare(t, mode)
		p := c.Wrapped
		harness.MustExec(t, c.Bare, `UPDATE t SET v = 'one' WHERE id = 1`)
		read, bareRead := harness.MustPrepare(t, p, query), harness.MustPrepare(t, c.Bare, query)
		write := harness.MustPrepare(t, p, `UPDATE t SET v = $1 WHERE id = 1 RETURNING v`)
		first := p.Probe(t, query).Through(read, 1)

		first.MissesThenHits("one")
		p.Probe(t, query).Through(read, 2).MissesThenHits("two")
		p.Probe(t, harness.ReadU).MissesThenHits("10")
		for _, args := range [][]any{{1}, {3}, {}, {1, 2}, {"one"}} {
			harness.WantSame(t, "a prepared query", harness.Observe(read.Query(args...)), harness.Observe(bareRead.Query(args...)))
		}

		_, err := write.Exec("by Exec")
		harness.Must(t, err)
		first.MissesThenHits("by Exec")

		harness.Must(t, write.QueryRow("by Query").Scan(new(string)))
		first.MissesThenHits("by Query")
		p.Probe(t, harness.ReadU).Hits("10")
	})
}

func TestPrepareFailsAsInBarePgx(t *testing.T) {
	c := harness.NewDatabase(t).Compare(t)
	for _, query := range []string{`SELEC 1`, `SELECT * FROM missing`, `SELECT 1; SELECT 2`} {
		_, want := c.Bare.Prepare(query)
		_, got := c.Wrapped.Prepare(query)
		if want == nil || harness.DescribeError(got) != harness.DescribeError(want) {
			t.Errorf("preparing %q: got %v, want %v", query, got, want)
		}
	}
}

func TestMarkComesFromTheContextOfEachCall(t *testing.T) {
	p := harness.NewDatabase(t).Wrapped(querycache.Config{})
	stmt, err := p.PrepareContext(querycache.Cacheable(t.Context()), harness.ReadT)
	harness.Must(t, err)
	defer stmt.Close()

	read := p.Probe(t, harness.ReadT).Through(stmt)
	read.PassesThrough("one")
	read.Under(querycache.Cacheable(t.Context())).MissesThenHits("one")
}

func TestPreparedStatementsInTransactions(t *testing.T) {
	for name, tc := range map[string]struct {
		end  func(*sql.Tx) error
		want string
	}{
		"commit":   {(*sql.Tx).Commit, "new"},
		"rollback": {(*sql.Tx).Rollback, "one"},
	} {
		t.Run(name, func(t *testing.T) {
			p := harness.NewDatabase(t).Wrapped(harness.CacheAll())
			read, write := harness.MustPrepare(t, p, harness.ReadT), harness.MustPrepare(t, p, `UPDATE t SET v = $1 WHERE id = 1`)
			outside := p.Probe(t, harness.ReadT).Through(read)
			outside.MissesThenHits("one")

			tx, err := p.Begin()
			harness.Must(t, err)
			inside := p.Probe(t, harness.ReadT).Through(tx.Stmt(read))
			inside.PassesThrough("one")
			_, err = tx.Stmt(write).Exec("new")
			harness.Must(t, err)
			inside.PassesThrough("new")
			outside.Hits("one")

			harness.Must(t, tc.end(tx))
			outside.HitsOnSecondRead(tc.want)
		})
	}
}

func TestExecResultsMatchBarePgx(t *testing.T) {
	d := harness.NewDatabase(t)
	harness.InEveryMode(t, func(t *testing.T, mode harness.ConnOption) {
		c := d.Compare(t, mode)
		c.Cached(t, harness.ReadT)
		for _, query := range []string{``, harness.ReadT, `UPDATE t SET v = v`, `DELETE FROM u WHERE false`, `SELECT 1; UPDATE u SET n = n`} {
			harness.WantSame(t, "Exec of "+query, harness.ObserveExec(c.Wrapped.Exec(query)), harness.ObserveExec(c.Bare.Exec(query)))
		}
	})
}

func TestSeveralStatementsInOneString(t *testing.T) {
	d := harness.NewDatabase(t)
	harness.InEveryMode(t, func(t *testing.T, mode harness.ConnOption) {
		c := d.Compare(t, mode)
		p := c.Wrapped
		harness.MustExec(t, c.Bare, `UPDATE t SET v = 'one' WHERE id = 1; UPDATE u SET n = 10 WHERE id = 1`)
		c.Query(t, harness.ReadT+"; "+harness.ReadU)
		c.Query(t, harness.ReadT+"; SELECT 1/0")

		p.Probe(t, harness.ReadT).MissesThenHits("one")
		p.Probe(t, harness.ReadU).MissesThenHits("10")
		harness.MustExec(t, p, `UPDATE t SET v = 'both' WHERE id = 1; SELECT 1; UPDATE u SET n = 11 WHERE id = 1`)
		p.Probe(t, harness.ReadT).MissesThenHits("both")
		p.Probe(t, harness.ReadU).MissesThenHits("11")

		// The write hides behind a result, and must run each time.
		for _, want := range []string{"12", "13"} {
			harness.Must(t, p.QueryRow(`SELECT 1; UPDATE u SET n = n + 1 WHERE id = 1`, pgx.QueryExecModeSimpleProtocol).Scan(new(int)))
			p.Probe(t, harness.ReadU).MissesThenHits(want)
		}
		p.Probe(t, harness.ReadT).Hits("both")
	})
}

func TestOneTextPreparedUnderTwoPaths(t *testing.T) {
	t.Parallel()
	d := harness.NewDatabase(t, "CREATE EXTENSION citext; CREATE SCHEMA s; CREATE TABLE s.t AS SELECT 'one'::citext AS v")
	harness.OnBothSides(t, harness.CacheAll(), func(t *testing.T, s harness.Side) {
		const query, enter = "SELECT count(*) FROM t WHERE v = $1", "SET search_path = s, public"
		db := s.Open(harness.PqConnector(t, d.DSN()))
		conn, other := harness.Pin(t, db), harness.Pin(t, db)
		var last *sql.Stmt
		for _, path := range []string{enter, "RESET search_path"} {
			harness.MustExec(t, conn, path)
			stmt, err := conn.PrepareContext(t.Context(), query)
			harness.Must(t, err)
			defer stmt.Close()
			last = stmt
		}
		harness.MustExec(t, conn, enter)
		kept := s.Ask(t.Context(), conn, query)
		kept = kept.Through(last, "ONE")
		kept.Is("0")
		harness.MustExec(t, other, enter)
		s.Ask(t.Context(), other, query, "ONE").HitsOnSecondRead("1")
	})
}
