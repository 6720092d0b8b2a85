package catalog

import (
	"database/sql"
	"fmt"
	"slices"
	"strings"
	"testing"

	"github.com/querycache/querycache"
	"github.com/querycache/querycache/integration/harness"
)

// explainingConn returns a connection to a database with something of each kind to explain.
func explainingConn(t *testing.T) (*harness.Pool, *sql.Conn) {
	t.Helper()
	p := harness.NewDatabase(t, harness.SecondSchema, `
		CREATE VIEW w AS SELECT id FROM t JOIN u USING (id);
		CREATE VIEW recent AS SELECT id FROM t WHERE now() > '2000-01-01';
		CREATE TABLE c (id int REFERENCES t ON DELETE CASCADE);
		CREATE SEQUENCE counter;
		CREATE FUNCTION bump() RETURNS int LANGUAGE sql AS $$UPDATE u SET n = n + 1 RETURNING 1$$;
		CREATE FUNCTION opaque() RETURNS void LANGUAGE plpgsql AS $$BEGIN EXECUTE 'DELETE FROM ' || 'u'; END$$`,
	).Wrapped(harness.CacheAll())
	conn, err := p.Conn(t.Context())
	harness.Must(t, err)
	t.Cleanup(func() { conn.Close() })
	return p, conn
}

func mustExplain(t *testing.T, conn *sql.Conn, query string, args ...any) querycache.Explanation {
	t.Helper()
	explanation, err := querycache.Explain(t.Context(), conn, query, args...)
	harness.Must(t, err)
	return explanation
}

func sameNames(got []string, want string) bool {
	return slices.Equal(slices.Sorted(slices.Values(got)), strings.Fields(want))
}

func TestExplainCacheableQueries(t *testing.T) {
	t.Parallel()
	_, conn := explainingConn(t)
	check := func(query, reads string) {
		t.Helper()
		e := mustExplain(t, conn, query)
		if !e.Cacheable || e.Reason != "" || !sameNames(e.Reads, reads) || len(e.Invalidates) > 0 || e.InvalidatesAll {
			t.Errorf("%s: got %+v, want cacheable and reading %q", query, e, reads)
		}
	}
	check("SELECT 1", "")
	check("SELECT * FROM t", "public.t")
	check("SELECT * FROM w", "public.t public.u")
	harness.MustExec(t, conn, "SET search_path = s")
	check("SELECT * FROM t", "s.t")
}

func TestExplainSaysWhyNot(t *testing.T) {
	t.Parallel()
	_, conn := explainingConn(t)
	harness.MustExec(t, conn, "CREATE TEMP TABLE scratch (id int)")
	for _, test := range []struct {
		query, mention string
		args           []any
	}{
		{query: "SELECT random()", mention: "random"},
		{query: "SELECT * FROM recent", mention: "clock (in view public.recent)"},
		{query: "SELECT $1::date", args: []any{"today"}, mention: "argument"},
		{query: "SELECT * FROM t FOR UPDATE", mention: "lock"},
		{query: "SELECT * FROM counter", mention: "counter"},
		{query: "SELECT * FROM pg_class", mention: "pg_class"},
		{query: "SELECT * FROM scratch", mention: "temporary"},
	} {
		e := mustExplain(t, conn, test.query, test.args...)
		if e.Cacheable || !strings.Contains(e.Reason, test.mention) || len(e.Invalidates) > 0 || e.InvalidatesAll {
			t.Errorf("%s: got %+v, want a harmless statement that is not cacheable because of %q", test.query, e, test.mention)
		}
	}

	harness.MustExec(t, conn, "BEGIN")
	if e := mustExplain(t, conn, "SELECT * FROM t"); e.Cacheable || !strings.Contains(e.Reason, "transaction") {
		t.Errorf("in a transaction: got %+v", e)
	}
}

func TestExplainWritesWithoutRunningThem(t *testing.T) {
	t.Parallel()
	p, conn := explainingConn(t)
	state := p.Probe(t, "SELECT count(*) + sum(n) FROM t JOIN u USING (id)")
	state.HitsOnSecondRead("32")
	sent := p.Tracer.Total()

	const everything = "*"
	for query, invalidates := range map[string]string{
		"INSERT INTO c VALUES (1)": "public.c",
		"DELETE FROM t":            "public.c public.t",
		"SELECT bump()":            "public.u",
		"SELECT opaque()":          everything,
		"DROP TABLE u CASCADE":     everything,
		"SELEC 1":                  everything,
	} {
		e := mustExplain(t, conn, query)
		all := invalidates == everything
		if e.Cacheable || e.Reason == "" || e.InvalidatesAll != all || !all && !sameNames(e.Invalidates, invalidates) {
			t.Errorf("%s: got %+v, want it to invalidate %s", query, e, invalidates)
		}
	}
	if now := p.Tracer.Total(); now != sent {
		t.Errorf("Explain sent %d statements", now-sent)
	}
	state.Hits("32")
}

func TestExplainColumnsAndRows(t *testing.T) {
	t.Parallel()
	d := harness.NewDatabase(t, harness.Blog)
	conn := harness.Pin(t, d.Wrapped(harness.CacheAll()).DB)
	config := harness.CacheAll()
	config.PerTable = true
	perTable := harness.Pin(t, d.Wrapped(config).DB)

	const secret = 987654
	for _, test := range []struct {
		query              string
		dependsOn, changes []string
	}{
		{
			query:     `SELECT name FROM authors WHERE id = $1`,
			dependsOn: []string{"public.authors: rows where id = $1; shows name; selects by id; no insert matters once it is found"},
		},
		{
			query: `SELECT id, title FROM posts WHERE author = $1 ORDER BY views LIMIT 5 OFFSET 5`,
			dependsOn: []string{
				"public.posts: rows where author = $1; shows id, title; selects by author, views; knows its rows by id; rows outside the result count",
			},
		},
		{
			query: `SELECT p.author, a.name FROM posts p JOIN authors a ON a.id = p.author WHERE p.id = $1`,
			dependsOn: []string{
				"public.posts: rows where id = $1; selects by id, author; knows its rows by author; no insert matters once it is found",
				"public.authors: shows name; selects by id; knows its rows by id; no insert matters once it is found",
			},
		},
		// What is not cached depends on nothing.
		{query: `SELECT random() FROM posts WHERE id = $1`},
		{
			query:   `UPDATE posts SET views = views + 1 WHERE id = $1`,
			changes: []string{"public.posts: updates views of rows where id = $1"},
		},
		{
			query:   `INSERT INTO posts (id, author) VALUES (1, $1)`,
			changes: []string{"public.posts: inserts rows, with id = 1 and author = $1"},
		},
		{
			query:   `DELETE FROM authors WHERE id = $1`,
			changes: []string{"public.authors: deletes rows where id = $1", "public.posts: deletes rows where author = $1"},
		},
	} {
		e := mustExplain(t, conn, test.query, secret)
		if !slices.Equal(e.DependsOn, test.dependsOn) || !slices.Equal(e.Changes, test.changes) {
			t.Errorf("%s depends on %q and changes %q, want %q and %q", test.query, e.DependsOn, e.Changes, test.dependsOn, test.changes)
		}
		if strings.Contains(fmt.Sprint(e), fmt.Sprint(secret)) {
			t.Errorf("%s: %+v shows the argument", test.query, e)
		}

		whole := mustExplain(t, perTable, test.query, secret)
		lines := slices.Concat(whole.DependsOn, whole.Changes)
		isNarrow := func(line string) bool { return !strings.HasSuffix(line, ": the whole table") }
		if len(whole.DependsOn) != len(e.DependsOn) || len(whole.Changes) != len(e.Changes) || slices.ContainsFunc(lines, isNarrow) {
			t.Errorf("%s under PerTable gave %q, want each whole table", test.query, lines)
		}
	}
}

func TestExplainNeedsAWrappedConnection(t *testing.T) {
	t.Parallel()
	conn, err := harness.Admin.Conn(t.Context())
	harness.Must(t, err)
	defer conn.Close()
	if _, err := querycache.Explain(t.Context(), conn, "SELECT 1"); err == nil || !strings.HasPrefix(err.Error(), "querycache:") {
		t.Errorf("got %v, want an error of the cache's own", err)
	}
}
