package walfollow

import (
	"fmt"
	"testing"

	"github.com/querycache/querycache/integration/harness"
)

// A loggedEffect is a write from outside, with what it does to the entries of some queries.
type loggedEffect struct {
	name, write   string
	changed, kept []string
}

func checkEffects(t *testing.T, pub *harness.Publisher, i harness.Instance, effects ...loggedEffect) {
	for _, e := range effects {
		t.Run(e.name, func(t *testing.T) {
			harness.Effect{Changed: e.changed, Kept: e.kept}.Check(t, i.Pool, pub.Outside, func() {
				pub.Exec(e.write)
				pub.CatchUp(i)
			})
		})
	}
	i.WantNoReport(t)
}

func list(queries ...string) []string { return queries }

// documents has the columns that the log does not show plainly: a value in TOAST, a float, which the
// database's setting would round to 15 digits, and a generated column. That has a table of its own, since
// PostgreSQL 18 refuses updates while it is in the replica identity and not in the publication.
const documents = `
	CREATE TABLE documents (id int PRIMARY KEY, title text, body text, score float8, pages int);
	ALTER TABLE documents ALTER body SET STORAGE EXTERNAL, REPLICA IDENTITY FULL;
	INSERT INTO documents VALUES (1, 'title', repeat('x', 3000), 0.3, 2), (2, 'title', 'short', 0, 2);
	CREATE TABLE prints (id int PRIMARY KEY, pages int, sheets int GENERATED ALWAYS AS (pages / 2) STORED);
	INSERT INTO prints VALUES (1, 2), (2, 2);
	DO $$ BEGIN EXECUTE format('ALTER DATABASE %I SET extra_float_digits = 0', current_database()); END $$`

// partitionedEvents has a partition whose columns are in another order than the root's.
const partitionedEvents = `
	CREATE TABLE events (id int PRIMARY KEY, note text, seen int DEFAULT 0) PARTITION BY RANGE (id);
	CREATE TABLE early (seen int, note text, id int PRIMARY KEY);
	ALTER TABLE events ATTACH PARTITION early FOR VALUES FROM (0) TO (10);
	CREATE TABLE late PARTITION OF events DEFAULT;
	INSERT INTO events VALUES (1, 'note'), (2, 'note'), (3, 'note'), (11, 'note');
	ALTER TABLE events REPLICA IDENTITY FULL;
	ALTER TABLE early REPLICA IDENTITY FULL;
	ALTER TABLE late REPLICA IDENTITY FULL;
	ALTER PUBLICATION cached ADD TABLE events`

func TestFollowerInvalidatesOnlyWhatChanged(t *testing.T) {
	t.Parallel()
	pub := harness.StartPublisher(t)
	pub.Exec(harness.Blog, documents, partitionedEvents, `ALTER PUBLICATION cached ADD TABLE authors, posts, documents, prints`)
	i, _ := pub.Follow(pub.FollowerConfig(harness.LongLag))

	// The log has only the key of an old row here, so a list is known by the rows that it holds.
	t.Run("lists", func(t *testing.T) {
		postsOf, post := harness.PostsOf, harness.PostWithAuthor
		checkEffects(t, pub, i, []loggedEffect{
			{"update", `UPDATE posts SET title = 'new' WHERE id = 21`, list(postsOf(2), post(21)), list(postsOf(1), post(22))},
			{"move", `UPDATE posts SET author = 1 WHERE id = 21`, list(postsOf(1), postsOf(2), post(21)), list(postsOf(3))},
			{"insert", `INSERT INTO posts VALUES (23, 2, 'new')`, list(postsOf(2), post(23)), list(postsOf(1), post(22))},
			{"delete", `DELETE FROM posts WHERE id = 23`, list(postsOf(2), post(23)), list(postsOf(1), post(22))},
			{"joined row", `UPDATE authors SET name = 'new' WHERE id = 1`, list(post(11)), list(post(22), postsOf(1))},
		}...)
	})

	// A logical subscriber applies rows under this setting, which leaves foreign keys unchecked.
	t.Run("a parent after its child", func(t *testing.T) {
		asReplica := func(write string) string {
			return `BEGIN; SET LOCAL session_replication_role = replica; ` + write + `; COMMIT`
		}
		pub.Exec(asReplica(`INSERT INTO posts VALUES (41, 4, 'early')`))
		pub.CatchUp(i)
		checkEffects(t, pub, i, loggedEffect{
			name: "insert", write: asReplica(`INSERT INTO authors VALUES (4, 'late')`), changed: list(harness.EveryPost),
		})
	})

	t.Run("columns", func(t *testing.T) {
		show := func(column string) string { return `SELECT ` + column + ` FROM documents WHERE id = 1` }
		set := func(assignment string) string { return `UPDATE documents SET ` + assignment + ` WHERE id = 1` }
		title, body, above := show("title"), show("md5(body)"), show("score > 0.3")
		sheets := func(id string) string { return `SELECT sheets FROM prints WHERE id = ` + id }
		checkEffects(t, pub, i, []loggedEffect{
			{"plain", set(`title = 'new'`), list(title, show("*")), list(body, above, `SELECT sum(pages) FROM documents`)},
			{"the same value", set(`title = title`), list(show("xmin::text")), list(title, body)},
			{"to NULL", set(`title = NULL`), list(title), list(body)},
			{"from NULL to empty", set(`title = ''`), list(title), list(body)},
			{"in TOAST", set(`body = repeat('y', 3000)`), list(body), list(title)},
			{"generated", `UPDATE prints SET pages = 4 WHERE id = 1`, list(sheets("1"), `SELECT id FROM prints WHERE sheets = 2`), list(sheets("2"))},
			{"the last digit of a float", set(`score = 0.30000000000000004`), list(above), list(title)},
		}...)
	})

	t.Run("partitions", func(t *testing.T) { checkPartitions(t, pub, i) })
	t.Run("partitions through the root", func(t *testing.T) {
		pub := pub.NewDatabase(t, partitionedEvents, `ALTER PUBLICATION cached SET (publish_via_partition_root = true)`)
		i, _ := pub.Follow(pub.FollowerConfig(harness.LongLag))
		checkPartitions(t, pub, i)
	})
}

func checkPartitions(t *testing.T, pub *harness.Publisher, i harness.Instance) {
	note := func(table string, id int) string { return fmt.Sprintf(`SELECT note FROM %s WHERE id = %d`, table, id) }
	others := list(note("events", 3), note("early", 3), note("late", 11))
	checkEffects(t, pub, i, []loggedEffect{
		{"update", `UPDATE early SET note = 'new' WHERE id = 1`, list(note("events", 1), note("early", 1)), others},
		// A read of a partition itself counts as using every column, since an update may move rows out of it.
		{"another column", `UPDATE events SET seen = 1`, list(`SELECT sum(seen) FROM early`, `SELECT sum(seen) FROM events`), list(note("events", 3))},
		{"insert", `INSERT INTO late VALUES (12, 'new')`, list(note("events", 12), note("late", 12)), others},
		{"move", `UPDATE events SET id = 13 WHERE id = 2`, list(note("events", 2), note("early", 2), note("events", 13), note("late", 13)), others},
		{"delete", `DELETE FROM events WHERE id = 1`, list(note("events", 1), note("early", 1)), others},
	}...)
}
