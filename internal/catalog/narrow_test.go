package catalog

import (
	_ "embed"
	"strings"
	"sync"
	"testing"

	"github.com/querycache/querycache/internal/analysis"
	"github.com/querycache/querycache/internal/change"
)

//go:embed testdata/narrow.sql
var narrowSchema string

// blog is the snapshot of testdata/narrow.sql.
var blog = sync.OnceValues(func() (*Snapshot, error) {
	if err := database("postgres").run("CREATE DATABASE blog"); err != nil {
		return nil, err
	}
	if err := database("blog").run(narrowSchema); err != nil {
		return nil, err
	}
	return loadOnce(database("blog").connector(superuser))
})

func resolveInBlog(t *testing.T, sql string) *Effects {
	t.Helper()
	snapshot, err := blog()
	if err != nil {
		t.Fatal(err)
	}
	return snapshot.Resolve(parse(sql), publicPath, nil)
}

var shorten = strings.NewReplacer(
	"public.", "", "rows where", "where", "knows its rows by", "holds", "rows outside the result count", "absent",
	"no insert matters once it is found", "found", "no insert matters until a foreign key refers to it", "referenced",
	"selects by", "by", " is in the result", " in result", " of rows where", " where", " of rows", "",
)

// describeNarrow says what a statement depends on or changes, with " | " between its tables.
func describeNarrow(e *Effects, sql string) string {
	text := analysis.Scan(sql)
	const perTable = false
	lines := e.DescribeWrites(&text, perTable)
	if len(lines) == 0 {
		lines = e.DescribeReads(&text, perTable)
	}
	return shorten.Replace(strings.Join(lines, " | "))
}

func checkNarrow(t *testing.T, tests map[string]string) {
	t.Helper()
	for sql, want := range tests {
		got := describeNarrow(resolveInBlog(t, sql), sql)
		if got != want {
			t.Errorf("%s\n got %s\nwant %s", sql, got, want)
		}
	}
}

func TestReadsThroughViews(t *testing.T) {
	checkNarrow(t, map[string]string{
		`SELECT heading FROM live WHERE number = 1`: "posts: where id = 1 and gone IS NULL; shows title; by id, gone; found",

		`SELECT writer, name FROM bylines`: "posts: where gone IS NULL; by author, gone; holds author | people: where email = 'a' and active = true; shows name; by id, email, active; holds id; found",

		`SELECT title FROM merged WHERE id = 1`: "posts: shows title; by id; absent | notes: by id; absent",

		`SELECT id, name FROM counted`: "people: shows id, name; holds id",

		`SELECT id, n FROM counted`: "people: shows id; holds id | posts: where author in result; by author",

		`SELECT FROM totals WHERE author = 1`: "posts: where author = 1; by id, author; absent",

		`SELECT id FROM newest WHERE author = 1`: "posts: shows id; by author, gone; holds id; absent",

		`SELECT rank FROM ranked WHERE id = 1`: "posts: by id, author; absent",

		`SELECT FROM firsts WHERE id = 1`: "posts: by id, title; absent",

		`SELECT FROM ids WHERE id = 1`: "posts: where id = 1; by id | notes: where post = 1; by post",

		`SELECT * FROM noted WHERE id = 1`: "posts: where id = 1; shows *; by id; found | notes: where post = 1; by post; absent",
	})
}

func TestWhichKeysCount(t *testing.T) {
	checkNarrow(t, map[string]string{
		`SELECT FROM people WHERE email = 'a' AND mood = 'good'`: "people: where email = 'a' and mood = 'good'; by email, mood; found",

		`SELECT FROM people WHERE mood = $1::mood AND name = $2::mood::text`: "people: where mood = $1; by name, mood",

		`SELECT FROM covering WHERE a = 1`: "covering: where a = 1; by a; found",

		`SELECT FROM weak WHERE a = 1 AND b = 1 AND c = 1`: "weak: where a = 1 and b = 1 and c = 1; by a, b, c",

		`SELECT FROM weak WHERE d = 'a' AND e = 'a' AND f = 1`: "weak: by d, e, f",

		`SELECT FROM posts JOIN people p ON p.id = author`: "posts: by author | people: by id; referenced",

		`SELECT FROM deferring JOIN people ON id = author`: "deferring: by author | people: by id",

		`SELECT FROM unvalidated JOIN people ON id = author`: "unvalidated: by author | people: by id",

		`SELECT FROM unchecked JOIN owners ON id = owner`: "unchecked: by owner | owners: by id",

		`SELECT FROM clinging JOIN boxes ON id = box`: "clinging: by box | boxes: by id",
	})
}

func TestReadsOfHierarchiesAndPolicies(t *testing.T) {
	checkNarrow(t, map[string]string{
		`SELECT note FROM events WHERE id = 1 AND kind = 1`: "events: where id = 1 and kind = 1; shows note; by id, kind; found",

		`SELECT note FROM events_1 WHERE id = 1`: "events_1: where id = 1; shows note; by kind, id",

		`SELECT name FROM animals WHERE id = 1`: "animals: where id = 1; shows name; by id",

		`SELECT name FROM ONLY animals WHERE id = 1`: "animals: where id = 1; shows name; by id; found",

		`SELECT body FROM guarded WHERE id = 1`: "guarded: where id = 1; shows body; by id, owner | audit: the whole table",
	})
}

func TestWrites(t *testing.T) {
	checkNarrow(t, map[string]string{
		`UPDATE posts SET title = $1, gone = now() WHERE id = $2 AND gone IS NULL`: "posts: updates title, gone where id = $2 and gone IS NULL, with title = $1 and gone IS NOT NULL",

		`UPDATE posts SET id = id + 1 WHERE id = 1 AND author = 2`: "posts: updates id where id = 1 and author = 2",

		`UPDATE posts p SET title = name FROM people a WHERE a.id = p.author AND a.id = 1`: "posts: updates title where author = 1",

		`UPDATE posts SET title = title || 'x' WHERE id = 1 RETURNING *`: "posts: updates title where id = 1 and author as returned",

		`UPDATE posts SET added = 1 WHERE id = 1`: "posts: updates any column where id = 1",

		`INSERT INTO posts VALUES (1, $1, random()::text), (2, $2, 'b')`: "posts: inserts rows, with id IN (1, 2) and author IN ($1, $2)",

		`INSERT INTO posts (author, title) SELECT $1, $2 WHERE NOT EXISTS (SELECT FROM posts WHERE title = $2) RETURNING id`: "posts: inserts rows, with author = $1 and id as returned and title = $2",

		`INSERT INTO posts (author) SELECT 1 UNION SELECT 2`: "posts: inserts rows",

		`INSERT INTO notes (id) VALUES (1)`: "notes: inserts rows, with id = 1 and post IS NULL",

		`INSERT INTO posts OVERRIDING USER VALUE VALUES (1)`: "posts: inserts rows",

		`INSERT INTO posts SELECT n.*, 1 FROM notes n`: "posts: inserts rows",

		`INSERT INTO posts VALUES (1, 2, 'a') ON CONFLICT (id) DO UPDATE SET title = excluded.title, author = excluded.id`: "posts: inserts rows, with id = 1 and author = 2 and title = 'a' | posts: updates author, title where id = 1, with title = 'a'",

		`INSERT INTO posts VALUES (1) ON CONFLICT ON CONSTRAINT posts_pkey DO UPDATE SET title = 'a'`: "posts: inserts rows, with id = 1 | posts: updates title, with title = 'a'",

		`INSERT INTO weak (e) VALUES ('a') ON CONFLICT (e) DO UPDATE SET b = b + 1`: "weak: inserts rows, with a IS NULL and b IS NULL and c IS NULL and e given 'a' and d IS NULL and f IS NULL | weak: updates b where e given 'a'",

		`MERGE INTO notes n USING posts p ON n.id = 1 WHEN MATCHED THEN DELETE`: "notes: deletes rows",

		`PREPARE p AS DELETE FROM notes WHERE id = $1; EXECUTE p(2)`: "notes: deletes rows",

		`DO 'BEGIN DELETE FROM notes WHERE id = 1; END'`: "notes: deletes rows",
	})
}

func TestWhatWritesSetOff(t *testing.T) {
	checkNarrow(t, map[string]string{
		`DELETE FROM people WHERE id = 1`: "people: deletes where id = 1 | posts: deletes where author = 1 | notes: updates post, with post IS NULL",

		`DELETE FROM posts WHERE id = 1`: "posts: deletes where id = 1 | notes: updates post where post = 1, with post IS NULL",

		`UPDATE live SET heading = 'a' WHERE number = 1`: "posts: updates title where id = 1, with title = 'a'",

		`UPDATE events SET note = 'a' WHERE id = 1`: "events: updates note where id = 1, with note = 'a'",

		`UPDATE sieved SET kind = 2 WHERE id = 1`: "sieved: updates kind where id = 1 | sieved: deletes where id = 1",

		`UPDATE animals SET name = 'a' WHERE id = 1`: "animals: updates name where id = 1, with name = 'a' | cats: updates name where id = 1, with name = 'a'",

		`UPDATE sums SET a = 1 WHERE twice = 2`: "sums: updates a, twice where twice = 2, with a = 1",

		`UPDATE sums SET b = 1 WHERE twice = 2`: "sums: updates b where twice = 2, with b = 1",

		`UPDATE touched SET n = 1 WHERE id = 1`: "touched: updates n, at where id = 1, with n = 1",

		`INSERT INTO renumbered VALUES (1, 2) ON CONFLICT (id) DO UPDATE SET n = 3`: "renumbered: inserts rows, with n = 2 | renumbered: updates id, n, with n = 3",

		`UPDATE undone SET n = 1 WHERE id = 1`: "undone: updates n where id = 1",

		`UPDATE replaced SET n = 1 WHERE id = 1`: "replaced: updates any column where id = 1",

		`DELETE FROM ruled RETURNING id`: "ruled: deletes rows | audit: inserts rows",
	})
}

func TestWhichWritesNeedRows(t *testing.T) {
	for sql, want := range map[string]bool{
		`DELETE FROM people`:                                  true,
		`UPDATE live SET heading = ''`:                        true,
		`UPDATE events SET kind = 2`:                          true,
		`UPDATE touched SET n = 1`:                            true,
		`INSERT INTO audited SELECT 1 WHERE false`:            true,
		`INSERT INTO notes VALUES (1) ON CONFLICT DO NOTHING`: true,

		`UPDATE audited SET id = 1`:                       false,
		`DELETE FROM audited`:                             false,
		`DELETE FROM ruled`:                               false,
		`UPDATE sieved SET kind = 2`:                      false,
		`DELETE FROM notes WHERE id = add_line()`:         false,
		`WITH x AS (DELETE FROM audit) DELETE FROM notes`: false,
		`WITH x AS (DELETE FROM audit) SELECT`:            false,
		`DELETE FROM audit; DELETE FROM notes`:            false,
		`EXPLAIN ANALYZE DELETE FROM notes`:               false,
		`TRUNCATE notes`:                                  false,
	} {
		got := resolveInBlog(t, sql).Narrow.OnlyWithRows
		if got != want {
			t.Errorf("%s: OnlyWithRows = %t", sql, got)
		}
	}
}

func TestAnInsertMayTakeThePlaceOfARow(t *testing.T) {
	for sql, want := range map[string]bool{
		`INSERT INTO people (id) VALUES (1)`:                                          true,
		`INSERT INTO people (id) VALUES (1) ON CONFLICT (id) DO UPDATE SET name = ''`: true,

		`INSERT INTO people (id) VALUES (1) ON CONFLICT (email) DO UPDATE SET id = 2`: false,
		`WITH d AS (DELETE FROM people RETURNING *) INSERT INTO people TABLE d`:       false,
	} {
		inserts := 0
		for _, w := range resolveInBlog(t, sql).Narrow.Writes {
			if w.Op != change.Insert {
				continue
			}
			inserts++
			if w.Unreferenced != want {
				t.Errorf("%s: Unreferenced = %t", sql, w.Unreferenced)
			}
		}
		if inserts != 1 {
			t.Errorf("%s has %d inserts", sql, inserts)
		}
	}
}

func TestOwnOperatorsAndFunctionsTurnPinsOff(t *testing.T) {
	t.Parallel()
	const sql = `UPDATE t SET at = now() WHERE id = 1 AND mood = 'good'`
	db := newDatabase(t, `CREATE TYPE mood AS ENUM ('good'); CREATE TABLE t (id int PRIMARY KEY, mood mood, at timestamptz);
		CREATE FUNCTION yes(int, text) RETURNS bool IMMUTABLE LANGUAGE sql AS 'SELECT true';
		CREATE FUNCTION yes(mood, mood) RETURNS bool IMMUTABLE LANGUAGE sql AS 'SELECT true'`)
	for _, step := range []struct{ ddl, want string }{
		{`CREATE OPERATOR < (FUNCTION = yes, LEFTARG = int, RIGHTARG = text)`, " where id = 1 and mood = 'good', with at IS NOT NULL"},
		{`CREATE FUNCTION public.now() RETURNS timestamptz LANGUAGE sql AS 'SELECT NULL::timestamptz'`, " where id = 1 and mood = 'good'"},
		{`CREATE OPERATOR = (FUNCTION = yes, LEFTARG = mood, RIGHTARG = mood)`, " where id = 1"},
		{`CREATE OPERATOR = (FUNCTION = yes, LEFTARG = int, RIGHTARG = text)`, ""},
		{`DROP OPERATOR = (int, text); CREATE DOMAIN public.int8 AS numeric`, ""},
	} {
		db.exec(t, step.ddl)
		got := describeNarrow(db.snapshot(t, superuser).Resolve(parse(sql), publicPath, nil), sql)
		if got != "t: updates at"+step.want {
			t.Errorf("after %s\n got %s\nwant t: updates at%s", step.ddl, got, step.want)
		}
	}
}
