package walfollow

import (
	"fmt"
	"slices"
	"strings"
	"testing"

	"github.com/jackc/pgx/v5"

	"github.com/querycache/querycache/integration/harness"
)

// A loggedChange is a write from outside, with the reads that it must invalidate and those that
// must keep their hits. Each read is a condition on the table k.
type loggedChange struct {
	write         string
	changed, kept []string
}

func readK(condition string) string {
	if strings.HasPrefix(condition, "SELECT") {
		return condition
	}
	return `SELECT coalesce(string_agg(id || ':' || length(v) || left(v, 8), ' ' ORDER BY id), '') FROM k WHERE ` + condition
}

// checkChanges makes each change in turn, and compares the cache's answers with the database's.
func checkChanges(pub *harness.Publisher, i harness.Instance, changes ...loggedChange) {
	pub.T.Helper()
	for _, c := range changes {
		checkChange(pub, i, c, func() { pub.Exec(c.write) })
	}
	if i.Cache.Stats().FullInvalidations > 0 {
		pub.T.Error("everything was invalidated")
	}
}

func checkChange(pub *harness.Publisher, i harness.Instance, c loggedChange, write func()) {
	pub.T.Helper()
	pub.T.Log(c.write)
	before := map[string]string{}
	for _, condition := range slices.Concat(c.changed, c.kept) {
		before[condition] = pub.Value(readK(condition))
		i.Probe(pub.T, readK(condition)).HitsOnSecondRead(before[condition])
	}
	write()
	pub.CatchUp(i)
	for _, condition := range c.changed {
		want := pub.Value(readK(condition))
		if want == before[condition] {
			pub.T.Fatalf("the write does not change the answer for %s", condition)
		}
		i.Probe(pub.T, readK(condition)).MissesThenHits(want)
	}
	for _, condition := range c.kept {
		i.Probe(pub.T, readK(condition)).Hits(pub.Value(readK(condition)))
	}
}

func where(conditions ...string) []string { return conditions }

const publishedK = `
	CREATE TABLE k (id int PRIMARY KEY, code text NOT NULL UNIQUE, owner uuid, v text);
	CREATE INDEX ON k (owner);
	INSERT INTO k SELECT n, 'c' || n, lpad(n::text, 32, 'a')::uuid, 'v' FROM generate_series(1, 9) n;
	ALTER PUBLICATION cached ADD TABLE k`

func ownerIs(n int) string { return fmt.Sprintf("owner = '%s%d'", strings.Repeat("A", 31), n) }

func TestFollowerInvalidatesByRow(t *testing.T) {
	t.Parallel()
	server := harness.StartPublisher(t)
	// What keeps its hits depends on the old values that the log has.
	for identity, kept := range map[string][]string{
		"DEFAULT":                where("id = 9"),
		"USING INDEX k_code_key": where("code = 'c9'"),
		"FULL":                   where("id = 9", "code = 'c9'", ownerIs(9)),
	} {
		t.Run(identity, func(t *testing.T) {
			pub := server.NewDatabase(t, publishedK, `ALTER TABLE k REPLICA IDENTITY `+identity)
			i, _ := pub.Follow(pub.FollowerConfig(harness.LongLag))
			kept := append(kept, harness.ReadT, harness.ReadU)
			checkChanges(pub, i, []loggedChange{
				{`INSERT INTO k VALUES (10, 'c10', NULL, 'new')`, where("id = 10", "code = 'c10'", "true"), where("id = 9", "code = 'c9'", ownerIs(9))},
				{`UPDATE k SET v = 'new' WHERE id = 1`, where("id = 1", "code = 'c1'", ownerIs(1), "id IN (1, 9)", "id < 5"), kept},
				{`UPDATE k SET id = 20 WHERE id = 2`, where("id = 2", "id = 20", "code = 'c2'", ownerIs(2)), kept},
				{`UPDATE k SET code = 'é ' WHERE id = 3`, where("code = 'c3'", "code = 'é '"), kept},
				{`UPDATE k SET owner = (SELECT owner FROM k WHERE id = 5) WHERE id = 4`, where(ownerIs(4), ownerIs(5)), kept},
				{`UPDATE k SET owner = NULL WHERE id = 5`, where(ownerIs(5), "owner IS NULL"), kept},
				{`DELETE FROM k WHERE id = 6`, where("id = 6", "code = 'c6'", ownerIs(6), "true"), kept},
				{`INSERT INTO k VALUES (7, 'x') ON CONFLICT (id) DO UPDATE SET v = 'upsert'`, where("id = 7", "code = 'c7'"), kept},
				{`BEGIN; DELETE FROM k; ROLLBACK`, nil, append(kept, "true")},
				{`BEGIN; UPDATE k SET v = 'kept' WHERE id = 8; SAVEPOINT s; DELETE FROM k; ROLLBACK TO s; COMMIT`, where("id = 8"), kept},
				{`TRUNCATE k`, where("id = 9", "code = 'c9'", ownerIs(9), "true"), where(harness.ReadT, harness.ReadU)},
			}...)
			i.WantNoReport(t)
		})
	}
}

func TestFollowerSeesEveryKindOfWrite(t *testing.T) {
	t.Parallel()
	server := harness.StartPublisher(t)
	run := func(name, setup string, changes ...loggedChange) {
		t.Run(name, func(t *testing.T) {
			pub := server.NewDatabase(t, publishedK, setup)
			i, _ := pub.Follow(pub.FollowerConfig(harness.LongLag))
			checkChanges(pub, i, changes...)
			i.WantNoReport(t)
		})
	}
	t.Run("COPY", func(t *testing.T) {
		pub := server.NewDatabase(t, publishedK)
		i, _ := pub.Follow(pub.FollowerConfig(harness.LongLag))
		conn, err := pgx.Connect(t.Context(), pub.Server.DSN(pub.Name))
		harness.Must(t, err)
		defer conn.Close(t.Context())
		c := loggedChange{`COPY k (id, code, v) FROM STDIN`, where("id = 10", "code = 'c11'", "true"), where("id = 9", harness.ReadT)}
		checkChange(pub, i, c, func() {
			_, err := conn.PgConn().CopyFrom(t.Context(), strings.NewReader("10\tc10\tv\n11\tc11\tv\n"), c.write)
			harness.Must(t, err)
		})
	})
	run("two phases", `SELECT`,
		loggedChange{`BEGIN; UPDATE k SET v = 'new' WHERE id = 1; PREPARE TRANSACTION 'p'`, nil, where("id = 1")},
		loggedChange{`COMMIT PREPARED 'p'`, where("id = 1"), where("id = 2")})
	run("cascades", `ALTER TABLE k ADD parent int REFERENCES u ON DELETE CASCADE; UPDATE k SET parent = id WHERE id < 3; CREATE VIEW over_k AS TABLE k`,
		loggedChange{`DELETE FROM u WHERE id = 1`, where("id = 1", `SELECT count(*) FROM over_k`), where("id = 2")},
		loggedChange{`TRUNCATE u CASCADE`, where("id = 2"), where(harness.ReadT)})
	run("a key that is stored out of line", `ALTER TABLE k ALTER code SET STORAGE EXTERNAL, REPLICA IDENTITY USING INDEX k_code_key;
		UPDATE k SET code = repeat('x', 2500) WHERE id = 1`,
		loggedChange{`UPDATE k SET v = 'new' WHERE id = 1`, where("code = '" + strings.Repeat("x", 2500) + "'"), where(harness.ReadT)})
	run("a key that the log leaves out", `ALTER TABLE k ADD twice int GENERATED ALWAYS AS (2 * id) STORED UNIQUE`,
		loggedChange{`INSERT INTO k VALUES (10, 'c10', NULL, 'new')`, where("twice = 20"), where("id = 9")},
		loggedChange{`UPDATE k SET id = 11 WHERE id = 1`, where("twice = 2", "twice = 22"), where("id = 9")})
	run("a list of columns", `ALTER PUBLICATION cached SET TABLE barrier, k (id)`,
		loggedChange{`UPDATE k SET v = 'new' WHERE id = 1`, where("id = 1", "code = 'c1'"), where("id = 9")})
	run("no key", `DROP TABLE k; CREATE TABLE k (id int, v text); ALTER TABLE k REPLICA IDENTITY FULL; ALTER PUBLICATION cached ADD TABLE k`,
		loggedChange{`INSERT INTO k VALUES (1, 'v')`, where("id = 1"), where(harness.ReadT)},
		loggedChange{`UPDATE k SET v = 'new'`, where("id = 1"), where(harness.ReadT)})
}

// The partition low has its columns in another order, and high has partitions of its own.
const partitionedK = `
	CREATE TABLE k (id int PRIMARY KEY, v text) PARTITION BY RANGE (id);
	CREATE TABLE low (v text, id int PRIMARY KEY);
	ALTER TABLE k ATTACH PARTITION low FOR VALUES FROM (0) TO (10);
	CREATE TABLE high PARTITION OF k DEFAULT PARTITION BY RANGE (id);
	CREATE TABLE highest PARTITION OF high DEFAULT;
	INSERT INTO k VALUES (1, 'v'), (2, 'v'), (3, 'v'), (11, 'v');
	ALTER PUBLICATION cached ADD TABLE k`

func TestFollowerSeesPartitions(t *testing.T) {
	t.Parallel()
	server := harness.StartPublisher(t)
	in := func(table string, id int) string {
		return fmt.Sprintf(`SELECT coalesce(max(v), '') FROM %s WHERE id = %d`, table, id)
	}
	for _, viaRoot := range []bool{false, true} {
		t.Run(fmt.Sprint("publish_via_partition_root=", viaRoot), func(t *testing.T) {
			pub := server.NewDatabase(t, partitionedK, fmt.Sprintf(`ALTER PUBLICATION cached SET (publish_via_partition_root = %t)`, viaRoot))
			i, follower := pub.Follow(pub.FollowerConfig(harness.LongLag))
			kept := where(harness.ReadT)
			if !viaRoot {
				kept = append(kept, in("low", 3), in("highest", 99))
			}
			checkChanges(pub, i, []loggedChange{
				{`INSERT INTO k VALUES (12, 'new')`, where("id = 12", in("high", 12), in("highest", 12)), kept},
				{`UPDATE low SET v = 'new' WHERE id = 1`, where("id = 1", in("low", 1)), kept},
				{`UPDATE k SET id = 13 WHERE id = 2`, where("id = 2", "id = 13", in("low", 2), in("highest", 13)), kept},
				{`DELETE FROM highest WHERE id = 11`, where("true", in("high", 11), in("highest", 11)), kept},
			}...)

			// Through the root, the server does not publish the TRUNCATE of a partition.
			if viaRoot {
				wantUncovered(t, follower, "public.highest", "public.low")
			} else {
				wantUncovered(t, follower)
				checkChanges(pub, i, loggedChange{`TRUNCATE highest`, where("id = 12", in("highest", 12)), where(in("low", 3))})
			}
			checkChanges(pub, i, loggedChange{`TRUNCATE k`, where("true", in("low", 3)), where(harness.ReadT)})
		})
	}
}
