package consistency

import (
	"fmt"
	"testing"

	"github.com/jackc/pgx/v5"

	"github.com/querycache/querycache"
	"github.com/querycache/querycache/integration/harness"
)

func perTableConfig() querycache.Config {
	config := harness.CacheAll()
	config.PerTable = true
	return config
}

func TestPerTableTurnsOffEveryNarrowing(t *testing.T) {
	t.Parallel()
	d := harness.NewDatabase(t, harness.Blog)
	narrow, perTable, bare := d.Wrapped(harness.CacheAll()), d.Wrapped(perTableConfig()), d.Bare()
	reads := list(harness.PostsOf(1), harness.PostWithAuthor(11))
	for name, write := range map[string]string{
		"another column":         `UPDATE posts SET views = views + 1`,
		"a row of another list":  `UPDATE posts SET title = title || '!' WHERE id = 21`,
		"an update of no rows":   `UPDATE posts SET title = 'new' WHERE views < 0`,
		"a delete of no rows":    `DELETE FROM posts WHERE views < 0`,
		"an insert that is idle": `INSERT INTO posts VALUES (11, 1, 'again') ON CONFLICT DO NOTHING`,
	} {
		t.Run(name, func(t *testing.T) {
			harness.Effect{Kept: reads}.Check(t, narrow, bare, func() { harness.MustExec(t, narrow, write) })
			wholeTable := harness.Effect{Dropped: reads, Kept: list(harness.NameOf(1))}
			wholeTable.Check(t, perTable, bare, func() { harness.MustExec(t, perTable, write) })
		})
	}
}

// A new parent does not usually matter to a join along a foreign key, since no child can refer to it
// yet. Under session_replication_role = replica the key is not checked, so a child can.
func TestReplicaSessionInsertsAParentAfterItsChild(t *testing.T) {
	t.Parallel()
	d := harness.NewDatabase(t, harness.Blog)
	cache, bare := harness.NewCache(t, harness.CacheAll()), d.Bare()
	reader := harness.OpenPool(t, d.DSN(), cache)
	asReplica := func(c *pgx.ConnConfig) { c.RuntimeParams["session_replication_role"] = "replica" }

	harness.Effect{Kept: list(harness.EveryPost)}.Check(t, reader, bare, func() {
		harness.MustExec(t, reader, `INSERT INTO authors VALUES (4, 'without posts')`)
	})

	for i, test := range []struct {
		name    string
		options []harness.ConnOption
		// first is run on the writer's connection, and around is a format for each of its inserts.
		first, around string
	}{
		{"at connection", []harness.ConnOption{asReplica}, `SELECT`, `%s`},
		{"SET", nil, `SET session_replication_role = replica`, `%s`},
		{"set_config", nil, `SELECT set_config('session_replication_role', 'replica', false)`, `%s`},
		{"SET LOCAL", nil, `SELECT`, `BEGIN; SET LOCAL session_replication_role = replica; %s; COMMIT`},
	} {
		t.Run(test.name, func(t *testing.T) {
			id := 100 + i
			writer := harness.Pin(t, harness.OpenPool(t, d.DSN(), cache, test.options...).DB)
			harness.MustExec(t, writer, test.first)
			harness.MustExec(t, writer, fmt.Sprintf(test.around, fmt.Sprintf(`INSERT INTO posts VALUES (%d, %[1]d, 'early')`, id)))
			harness.Effect{Changed: list(harness.EveryPost, harness.PostWithAuthor(id))}.Check(t, reader, bare, func() {
				harness.MustExec(t, writer, fmt.Sprintf(test.around, fmt.Sprintf(`INSERT INTO authors VALUES (%d, 'late')`, id)))
			})
		})
	}

	t.Run("the parent comes from an ordinary session", func(t *testing.T) {
		replica := harness.OpenPool(t, d.DSN(), cache, asReplica)
		harness.MustExec(t, replica, `INSERT INTO posts VALUES (200, 200, 'early')`)
		harness.Effect{Changed: list(harness.EveryPost, harness.PostWithAuthor(200))}.Check(t, reader, bare, func() {
			harness.MustExec(t, reader, `INSERT INTO authors VALUES (200, 'late')`)
		})
	})
}

func TestBusyTableCostsOnlyItsOwnEntries(t *testing.T) {
	t.Parallel()
	// The log of changes gets a sixteenth of MaxBytes, and takes at least 48 bytes for each key. So these
	// writes fill it more than three times.
	const maxBytes, entries, writes, keysPerWrite = 4 << 20, 2000, 200, 100
	config := harness.CacheAll()
	config.MaxBytes = maxBytes
	p := harness.NewDatabase(t, manyRows, `CREATE TABLE busy (id int PRIMARY KEY, n int); INSERT INTO busy VALUES (0, 0), (99999, 0)`).Wrapped(config)
	for id := 1; id <= entries; id++ {
		p.Probe(t, readByID, id).Misses("0")
	}
	neverWritten := p.Probe(t, `SELECT n FROM busy WHERE id = 99999`)
	neverWritten.MissesThenHits("0")

	// This makes every entry consult the log, which has to remember the write through all that follows.
	harness.MustExec(t, p, writeByID, 1)
	for write := range writes {
		// Row 0 is there so that each write finds a row.
		ids := []int{0}
		for i := range keysPerWrite {
			ids = append(ids, write*keysPerWrite+i)
		}
		harness.MustExec(t, p, `UPDATE busy SET n = n + 1 WHERE id = ANY($1)`, ids)
		if write == 0 {
			neverWritten.Hits("0")
		}
	}

	// The loss of this entry shows that the log has overflowed.
	neverWritten.Misses("0")
	p.Probe(t, readByID, 1).Misses("1")
	survivors := 0
	for id := 2; id <= entries; id++ {
		if p.Probe(t, readByID, id).Is("0") {
			survivors++
		}
	}
	if survivors < entries*99/100 {
		t.Errorf("%d of %d entries survived, want 99%%", survivors, entries)
	}
}
