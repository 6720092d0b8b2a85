package consistency

import (
	"fmt"
	"strings"
	"testing"

	"github.com/querycache/querycache"
	"github.com/querycache/querycache/integration/harness"
)

// jobTables follow harness.Blog, with the other kinds of relation that a job may name.
const jobTables = `
	CREATE VIEW all_posts AS TABLE posts;
	CREATE TABLE readings (sensor int, day int, n int) PARTITION BY LIST (day);
	CREATE TABLE monday PARTITION OF readings FOR VALUES IN (1);
	CREATE TABLE tuesday (n int, day int, sensor int);
	ALTER TABLE readings ATTACH PARTITION tuesday FOR VALUES IN (2);
	INSERT INTO readings VALUES (1, 1, 0), (1, 2, 0), (2, 1, 0), (2, 2, 0);
	CREATE TABLE animals (id int PRIMARY KEY, n int);
	CREATE TABLE dogs (breed text, id int PRIMARY KEY, n int);
	ALTER TABLE dogs INHERIT animals;
	INSERT INTO animals VALUES (1, 0), (2, 0);
	CREATE TABLE files (id int PRIMARY KEY, "Name" text UNIQUE, token uuid UNIQUE, size numeric, n int);
	INSERT INTO files SELECT i, 'file ' || i, lpad(i::text, 32, 'a')::uuid, i, 0 FROM generate_series(1, 2) i`

func sumOf(table, condition string) string {
	return fmt.Sprintf(`SELECT sum(n) FROM %s WHERE %s`, table, condition)
}

func list(queries ...string) []string { return queries }

// idsFrom returns count numbers in a row.
func idsFrom(first, count int) (ids []any) {
	for i := range count {
		ids = append(ids, first+i)
	}
	return ids
}

// The cases share a database, and run in order.
func TestInvalidateRows(t *testing.T) {
	t.Parallel()
	d := harness.NewDatabase(t, harness.Blog, jobTables)
	p, outside := d.Wrapped(harness.CacheAll()), d.Bare()
	postsOf, nameOf := harness.PostsOf, harness.NameOf
	const retitle = `UPDATE posts SET title = title || '!' WHERE `
	const touchFile = `UPDATE files SET n = n + 1 WHERE id = 1`
	firstFile, secondFile := sumOf("files", "id = 1"), sumOf("files", "id = 2")
	tokenIs := func(id int) string { return fmt.Sprintf("token = '%s%d'", strings.Repeat("a", 31), id) }

	for _, test := range []struct {
		name, job, table, column string
		values                   []any
		effect                   harness.Effect
	}{
		{
			"by key", `UPDATE authors SET name = 'Anne' WHERE id = 1`, "authors", "id", []any{1},
			harness.Effect{Changed: list(nameOf(1), harness.PostWithAuthor(11)), Kept: list(nameOf(2), harness.PostWithAuthor(21), harness.ReadT)},
		},
		{
			"by foreign key", retitle + `author = 1`, "PUBLIC.posts", "AUTHOR", []any{1},
			harness.Effect{Changed: list(postsOf(1), harness.PostWithAuthor(11)), Kept: list(postsOf(2), nameOf(1))},
		},
		{
			"inserted rows", `INSERT INTO posts VALUES (13, 1, 'new')`, "posts", "id", []any{13},
			harness.Effect{Changed: list(postsOf(1), harness.PostWithAuthor(13)), Kept: list(harness.PostWithAuthor(11))},
		},
		{
			"moved rows", `UPDATE posts SET author = 2 WHERE id = 13`, "posts", "author", []any{1, 2},
			harness.Effect{Changed: list(postsOf(1), postsOf(2), harness.PostWithAuthor(13)), Kept: list(postsOf(3))},
		},
		{
			"slices", retitle + `author < 3`, "posts", "author", []any{[]int64{1}, []string{"2"}, []int{}},
			harness.Effect{Changed: list(postsOf(1), postsOf(2)), Kept: list(postsOf(3))},
		},
		{
			"nil", `INSERT INTO posts VALUES (1, NULL, 'anonymous')`, "posts", "author", []any{nil},
			harness.Effect{Changed: list(`SELECT id FROM posts WHERE author IS NULL`, `SELECT count(*) FROM posts`)},
		},
		{
			"nil beside a value", `UPDATE posts SET author = 1 WHERE id = 1`, "posts", "author", []any{nil, 1},
			harness.Effect{Changed: list(`SELECT id FROM posts WHERE author IS NULL`, postsOf(1)), Kept: list(postsOf(2))},
		},
		{"no values", `SELECT`, "posts", "author", nil, harness.Effect{Kept: list(postsOf(1), `SELECT count(*) FROM posts`)}},
		{"an empty slice", `SELECT`, "posts", "author", []any{[]int{}}, harness.Effect{Kept: list(postsOf(1))}},
		{
			"text", touchFile, "files", `"Name"`, []any{"file 1"},
			harness.Effect{Changed: list(firstFile, sumOf("files", `"Name" = 'file 1'`)), Kept: list(sumOf("files", `"Name" = 'file 2'`))},
		},
		{
			"a uuid in another spelling", touchFile, "files", "token", []any{"AAAAAAAA-AAAA-AAAA-AAAA-AAAAAAAAAAA1"},
			harness.Effect{Changed: list(sumOf("files", tokenIs(1))), Kept: list(sumOf("files", tokenIs(2)))},
		},
		{
			"a type that the cache does not compare", touchFile, "files", "size", []any{"1.0"},
			harness.Effect{Changed: list(sumOf("files", "size = 1")), Dropped: list(sumOf("files", "size = 2"))},
		},
		{
			"a value that is not of the column's type", touchFile, "files", "id", []any{"one"},
			harness.Effect{Changed: list(firstFile), Dropped: list(secondFile)},
		},
		{"the most values", touchFile, "files", "id", idsFrom(-1022, 1024), harness.Effect{Changed: list(firstFile), Kept: list(secondFile)}},
		{
			"too many values", touchFile, "files", "id", idsFrom(-1023, 1025),
			harness.Effect{Changed: list(firstFile), Dropped: list(secondFile), Kept: list(harness.ReadT)},
		},
		{
			"a view", retitle + `author = 1`, "all_posts", "author", []any{1},
			harness.Effect{Changed: list(postsOf(1), `SELECT title FROM all_posts WHERE id = 11`), Dropped: list(postsOf(2)), Kept: list(nameOf(1))},
		},
		{
			"a partitioned table", `UPDATE readings SET n = n + 1 WHERE sensor = 1`, "readings", "sensor", []any{1},
			harness.Effect{
				Changed: list(sumOf("readings", "sensor = 1"), sumOf("monday", "sensor = 1"), sumOf("tuesday", "sensor = 1")),
				Kept:    list(sumOf("readings", "sensor = 2"), sumOf("monday", "sensor = 2"), sumOf("tuesday", "sensor = 2")),
			},
		},
		{
			"a partition", `UPDATE tuesday SET n = n + 1 WHERE sensor = 1`, "tuesday", "sensor", []any{1},
			harness.Effect{
				Changed: list(sumOf("readings", "sensor = 1"), sumOf("tuesday", "sensor = 1")),
				Kept:    list(sumOf("readings", "sensor = 2"), sumOf("tuesday", "sensor = 2")),
			},
		},
		{
			"a parent, for a row of its child", `INSERT INTO dogs VALUES ('pug', 1, 5)`, "animals", "id", []any{1},
			harness.Effect{
				Changed: list(`SELECT n FROM animals WHERE id = 1 ORDER BY n`, sumOf("dogs", "id = 1")),
				Kept:    list(sumOf("animals", "id = 2"), sumOf("dogs", "id = 2")),
			},
		},
		{
			"a child", `UPDATE dogs SET n = n + 1`, "dogs", "id", []any{1},
			harness.Effect{Changed: list(sumOf("animals", "id = 1"), sumOf("dogs", "id = 1")), Kept: list(sumOf("animals", "id = 2"))},
		},
		{
			"a cascade", `DELETE FROM authors WHERE id = 3`, "authors", "id", []any{3},
			harness.Effect{Changed: list(nameOf(3), postsOf(3), `SELECT title FROM posts WHERE id = 31`), Kept: list(nameOf(1), harness.ReadT)},
		},
	} {
		t.Run(test.name, func(t *testing.T) {
			test.effect.Check(t, p, outside, func() {
				harness.MustExec(t, outside, test.job)
				harness.Must(t, p.Cache.InvalidateRows(t.Context(), test.table, test.column, test.values...))
			})
		})
	}

	t.Run("an unknown table", func(t *testing.T) {
		harness.Effect{Kept: list(firstFile)}.Check(t, p, outside, func() {
			for _, table := range []string{"missing", "nowhere.files", `"open`} {
				harness.WantOwnError(t, p.Cache.InvalidateRows(t.Context(), table, "id", 1), querycache.ErrUnknownTable, strings.Trim(table, `"`))
			}
		})
	})

	t.Run("an unknown column", func(t *testing.T) {
		wholeTable := harness.Effect{Changed: list(firstFile), Dropped: list(secondFile), Kept: list(harness.ReadT)}
		for _, column := range []string{"Name", "files.id", ""} {
			wholeTable.Check(t, p, outside, func() {
				harness.MustExec(t, outside, touchFile)
				err := p.Cache.InvalidateRows(t.Context(), "files", column, 1)
				if err == nil || !strings.HasPrefix(err.Error(), "querycache: files has no column") {
					t.Errorf("%q: got %v, want an error about the column", column, err)
				}
			})
		}
	})

	t.Run("PerTable", func(t *testing.T) {
		perTable := harness.OpenPool(t, d.DSN(), harness.NewCache(t, perTableConfig()))
		harness.Effect{Changed: list(firstFile), Dropped: list(secondFile), Kept: list(harness.ReadT)}.Check(t, perTable, outside, func() {
			harness.MustExec(t, outside, touchFile)
			harness.Must(t, perTable.Cache.InvalidateRows(t.Context(), "files", "id", 1))
		})
	})

	if count := p.Cache.Stats().FullInvalidations; count > 0 {
		t.Errorf("everything was invalidated %d times", count)
	}
}
