package integration

import (
	"context"
	"database/sql"
	"testing"

	"github.com/jackc/pgx/v5"

	"github.com/querycache/querycache"
)

func mustPrepare(t *testing.T, p *pool, query string) *sql.Stmt {
	t.Helper()
	stmt, err := p.PrepareContext(t.Context(), query)
	must(t, err)
	t.Cleanup(func() { _ = stmt.Close() })
	return stmt
}

// through returns the same probe, sent through a statement prepared from its query.
func (p probe) through(stmt *sql.Stmt, args ...any) probe {
	p.row = func(ctx context.Context) *sql.Row { return stmt.QueryRowContext(ctx, args...) }
	return p
}

func TestPreparedStatements(t *testing.T) {
	const query = `SELECT v FROM t WHERE id = $1`
	d := newDatabase(t)
	inEveryMode(t, func(t *testing.T, mode connOption) {
		c := d.compare(t, mode)
		p := c.wrapped
		mustExec(t, c.bare, `UPDATE t SET v = 'one' WHERE id = 1`)
		read, bareRead := mustPrepare(t, p, query), mustPrepare(t, c.bare, query)
		write := mustPrepare(t, p, `UPDATE t SET v = $1 WHERE id = 1 RETURNING v`)
		first := p.probe(t, query).through(read, 1)

		first.fills("one")
		p.probe(t, query).through(read, 2).fills("two")
		p.probe(t, readU).fills("10")
		for _, args := range [][]any{{1}, {3}, {}, {1, 2}, {"one"}} {
			wantSame(t, "a prepared query", observe(read.Query(args...)), observe(bareRead.Query(args...)))
		}

		_, err := write.Exec("by Exec")
		must(t, err)
		first.fills("by Exec")

		must(t, write.QueryRow("by Query").Scan(new(string)))
		first.fills("by Query")
		p.probe(t, readU).hits("10")
	})
}

func TestPrepareFailsAsInBarePgx(t *testing.T) {
	c := newDatabase(t).compare(t)
	for _, query := range []string{`SELEC 1`, `SELECT * FROM missing`, `SELECT 1; SELECT 2`} {
		_, want := c.bare.Prepare(query)
		_, got := c.wrapped.Prepare(query)
		if want == nil || describeError(got) != describeError(want) {
			t.Errorf("preparing %q: got %v, want %v", query, got, want)
		}
	}
}

func TestMarkComesFromTheContextOfEachCall(t *testing.T) {
	p := newDatabase(t).wrapped(querycache.Config{})
	stmt, err := p.PrepareContext(querycache.Cacheable(t.Context()), readT)
	must(t, err)
	defer stmt.Close()

	read := p.probe(t, readT).through(stmt)
	read.passesThrough("one")
	read.under(querycache.Cacheable(t.Context())).fills("one")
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
			p := newDatabase(t).wrapped(cacheEverything())
			read, write := mustPrepare(t, p, readT), mustPrepare(t, p, `UPDATE t SET v = $1 WHERE id = 1`)
			outside := p.probe(t, readT).through(read)
			outside.fills("one")

			tx, err := p.Begin()
			must(t, err)
			inside := p.probe(t, readT).through(tx.Stmt(read))
			inside.passesThrough("one")
			_, err = tx.Stmt(write).Exec("new")
			must(t, err)
			inside.passesThrough("new")
			outside.hits("one")

			must(t, tc.end(tx))
			outside.settles(tc.want)
		})
	}
}

func TestExecResultsMatchBarePgx(t *testing.T) {
	d := newDatabase(t)
	inEveryMode(t, func(t *testing.T, mode connOption) {
		c := d.compare(t, mode)
		c.cached(t, readT)
		for _, query := range []string{``, readT, `UPDATE t SET v = v`, `DELETE FROM u WHERE false`, `SELECT 1; UPDATE u SET n = n`} {
			wantSame(t, "Exec of "+query, observeExec(c.wrapped.Exec(query)), observeExec(c.bare.Exec(query)))
		}
	})
}

func TestSeveralStatementsInOneString(t *testing.T) {
	d := newDatabase(t)
	inEveryMode(t, func(t *testing.T, mode connOption) {
		c := d.compare(t, mode)
		p := c.wrapped
		mustExec(t, c.bare, `UPDATE t SET v = 'one' WHERE id = 1; UPDATE u SET n = 10 WHERE id = 1`)
		c.query(t, readT+"; "+readU)
		c.query(t, readT+"; SELECT 1/0")

		p.probe(t, readT).fills("one")
		p.probe(t, readU).fills("10")
		mustExec(t, p, `UPDATE t SET v = 'both' WHERE id = 1; SELECT 1; UPDATE u SET n = 11 WHERE id = 1`)
		p.probe(t, readT).fills("both")
		p.probe(t, readU).fills("11")

		// The write hides behind a result, and must run each time.
		for _, want := range []string{"12", "13"} {
			must(t, p.QueryRow(`SELECT 1; UPDATE u SET n = n + 1 WHERE id = 1`, pgx.QueryExecModeSimpleProtocol).Scan(new(int)))
			p.probe(t, readU).fills(want)
		}
		p.probe(t, readT).hits("both")
	})
}

func TestOneTextPreparedUnderTwoPaths(t *testing.T) {
	t.Parallel()
	d := newDatabase(t, "CREATE EXTENSION citext; CREATE SCHEMA s; CREATE TABLE s.t AS SELECT 'one'::citext AS v")
	onBothSides(t, cacheEverything(), func(t *testing.T, s side) {
		const query, enter = "SELECT count(*) FROM t WHERE v = $1", "SET search_path = s, public"
		db := s.open(pqConnector(t, d.dsn()))
		conn, other := pin(t, db), pin(t, db)
		var last *sql.Stmt
		for _, path := range []string{enter, "RESET search_path"} {
			mustExec(t, conn, path)
			stmt, err := conn.PrepareContext(t.Context(), query)
			must(t, err)
			defer stmt.Close()
			last = stmt
		}
		mustExec(t, conn, enter)
		kept := s.ask(t.Context(), conn, query)
		kept.probe = kept.probe.through(last, "ONE")
		kept.is("0")
		mustExec(t, other, enter)
		s.ask(t.Context(), other, query, "ONE").settles("1")
	})
}
