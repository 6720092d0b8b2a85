package main

import (
	"database/sql"
	"errors"
	"fmt"
	"strings"
	"sync"
	"time"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/stdlib"

	"github.com/querycache/querycache"
)

// survivors is how many entries are cached before the writes begin.
const survivors = 2000

// survival shows whether writes to one table wear away the entries of another, and what
// remembering those writes takes.
func (b *bench) survival() {
	fmt.Printf("%d entries, after %d writes to another table, each with a key of its own\n", survivors, *writeCount)
	policy := querycache.CacheMarked(querycache.TTL(querycache.Forever))

	b.createCounters()
	db, cache := b.wrapped(querycache.Config{Policy: policy})
	fmt.Println("one instance")
	b.measureSurvival(db, cache, cache)
	b.closeAll()

	b.createCounters()
	config := querycache.Config{Policy: policy, Shared: b.store()}
	db, cache = b.wrapped(config)
	_, other := b.wrapped(config)
	fmt.Println("written by another instance, through Redis; the heap holds both")
	b.measureSurvival(db, cache, other)
	fmt.Printf("  %-34s %9.2f MiB\n", "Redis's state, without entries", float64(b.redisState())/(1<<20))
}

// createCounters creates the table that is written. It has the odd keys, which are updated, and
// lacks the even ones, which are inserted. So every write changes a row.
func (b *bench) createCounters() {
	must(b.bare().Exec(fmt.Sprintf(`DROP TABLE IF EXISTS counters;
		CREATE UNLOGGED TABLE counters (id bigint PRIMARY KEY, n int NOT NULL);
		INSERT INTO counters SELECT i, 0 FROM generate_series(-1, %d, 2) i; ANALYZE counters`, *writeCount)))
}

// measureSurvival reads the entries through db, which belongs to reader, before and after the
// writes go through writer.
func (b *bench) measureSurvival(db *sql.DB, reader, writer *querycache.Cache) {
	config := must(pgx.ParseConfig(b.dsn))
	config.RuntimeParams["synchronous_commit"] = "off"
	writes := b.open(writer.Connector(stdlib.GetConnector(*config)))
	readEntries := func() { fill(db, survivors, func(n int) (string, []any) { return selectOne, []any{n} }) }

	awaitCatchingUp(db, reader, writes)
	readEntries()
	heapBefore, atStart, start := liveHeap(), reader.Stats(), time.Now()
	writeCounters(writes)
	elapsed := time.Since(start)
	awaitCatchingUp(db, reader, writes)
	growth, before := liveHeap()-heapBefore, reader.Stats()
	readEntries()
	after := reader.Stats()

	fmt.Printf("  %-34s %9.1f%% (%d of them from Redis)\n", "entries that survive", 100*float64(after.Hits-before.Hits)/survivors, after.SharedHits-before.SharedHits)
	fmt.Printf("  %-34s %9d\n", "invalidations of everything", after.FullInvalidations-atStart.FullInvalidations)
	fmt.Printf("  %-34s %9.0f\n", "writes a second", float64(*writeCount)/elapsed.Seconds())
	fmt.Printf("  %-34s %9.2f MiB\n", "growth of the live heap", growth/(1<<20))
}

// writeCounters writes each key of counters once, on several connections.
func writeCounters(db *sql.DB) {
	const workers = 8
	statements := [2]string{`INSERT INTO counters (id, n) VALUES ($1, 0)`, `UPDATE counters SET n = n + 1 WHERE id = $1`}
	errs := make([]error, workers)
	var running sync.WaitGroup
	for w := range workers {
		running.Go(func() {
			for id := w; id < *writeCount && errs[w] == nil; id += workers {
				_, errs[w] = db.Exec(statements[id%2], id)
			}
		})
	}
	running.Wait()
	check(errors.Join(errs...))
}

// awaitCatchingUp returns once the reader serves hits and has heard of every write so far. Before
// that, an entry could seem to survive only because its invalidation is still on the way. Writes
// arrive in order, so it makes one more and waits for a hit that shows it.
func awaitCatchingUp(db *sql.DB, reader *querycache.Cache, writes *sql.DB) {
	count := func() (n int, hit bool) {
		before := reader.Stats().Hits
		check(db.QueryRowContext(cacheable, `SELECT n FROM counters WHERE id = -1`).Scan(&n))
		return n, reader.Stats().Hits > before
	}
	awaitHit := func(want int) {
		for deadline := time.Now().Add(time.Minute); time.Now().Before(deadline); time.Sleep(time.Millisecond) {
			n, hit := count()
			if hit && n == want {
				return
			}
		}
		check(errors.New("the reader did not catch up within a minute"))
	}
	// The old value is cached first, so that the new one can come only from an invalidation.
	old, _ := count()
	awaitHit(old)
	must(writes.Exec(`UPDATE counters SET n = n + 1 WHERE id = -1`))
	awaitHit(old + 1)
}

// redisState returns the bytes that the last store holds in Redis, apart from entries.
func (b *bench) redisState() (bytes int64) {
	prefix := fmt.Sprintf("bench%d:", b.stores)
	for _, key := range must(b.redis.Keys(plain, prefix+"*").Result()) {
		if !strings.HasPrefix(key, prefix+"e:") {
			// With no samples, Redis measures every field and does not estimate.
			bytes += must(b.redis.MemoryUsage(plain, key, 0).Result())
		}
	}
	return bytes
}
