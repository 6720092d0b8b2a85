package main

import (
	"database/sql"
	"fmt"
	"math/rand/v2"
	"os"
	"time"

	"github.com/querycache/querycache"
)

// An operation reads or updates one key.
type operation struct {
	key   int
	write bool
}

// zipf returns the same operations on every call. A few keys get most of them, and writes is the
// share that are updates.
func zipf(count int, writes float64) []operation {
	random := rand.New(rand.NewPCG(1, 2))
	popular := rand.NewZipf(random, 1.01, 1, keys-1)
	operations := make([]operation, count)
	for i := range operations {
		operations[i] = operation{int(popular.Uint64()), random.Float64() < writes}
	}
	return operations
}

// through returns a function that performs an operation on db.
func through(db *sql.DB) func(operation) {
	return func(o operation) {
		if o.write {
			must(db.Exec(updateOne, o.key))
		} else {
			read(cacheable, db, nil, selectOne, o.key)
		}
	}
}

// hitRate compares the share of reads that hit with the best that any cache could do.
func (b *bench) hitRate() {
	operations := zipf(200_000, 0.05)
	// An ideal cache misses only on the first read of a key, and on the first after each update.
	cached, hits, reads := map[int]bool{}, 0, 0
	for _, o := range operations {
		if !o.write {
			reads++
			if cached[o.key] {
				hits++
			}
		}
		cached[o.key] = !o.write
	}
	fmt.Printf("10,000 keys, Zipf 1.01, 5%% updates by key, 200,000 operations\n  %-34s %5.1f%%\n", "the best possible", 100*float64(hits)/float64(reads))
	measure := func(name string, reader *sql.DB, cache *querycache.Cache, write func(operation)) {
		read := through(reader)
		for _, o := range operations {
			if o.write {
				write(o)
			} else {
				read(o)
			}
		}
		fmt.Printf("  %-34s %5.1f%%\n", name, 100*float64(cache.Stats().Hits)/float64(reads))
	}
	db, cache := b.wrapped(querycache.Config{})
	measure("by row", db, cache, through(db))
	db, cache = b.wrapped(querycache.Config{PerTable: true})
	measure("per table", db, cache, through(db))
	store := b.store()
	db, cache = b.wrapped(querycache.Config{Shared: store, Strict: true})
	writer, _ := b.wrapped(querycache.Config{Shared: store, Strict: true})
	measure("by row, written by another instance", db, cache, through(writer))
}

// throughput measures operations a second at several shares of writes, and draws the chart if
// asked.
func (b *bench) throughput() {
	wrapped := func(config func() querycache.Config) func() func(operation) {
		return func() func(operation) {
			db, _ := b.wrapped(config())
			return through(db)
		}
	}
	contenders := []struct {
		name  string
		start func() func(operation)
	}{
		{"querycache", wrapped(func() querycache.Config { return querycache.Config{} })},
		{"querycache with Redis", wrapped(func() querycache.Config { return querycache.Config{Shared: b.store()} })},
		{"querycache per table", wrapped(func() querycache.Config { return querycache.Config{PerTable: true} })},
		{"cache-aside with JSON", func() func(operation) {
			aside := cacheAside{b, b.bare()}
			check(b.redis.FlushDB(plain).Err())
			return func(o operation) {
				if !o.write {
					aside.read(selectOne, o.key)
					return
				}
				must(aside.db.Exec(updateOne, o.key))
				check(b.redis.Del(plain, aside.key(selectOne, o.key)).Err())
			}
		}},
		{"bare pgx", func() func(operation) { return through(b.bare()) }},
	}
	percents := []int{0, 1, 5, 20, 50}
	fmt.Printf("operations a second, one client, after reading every key\n  %-34s", "writes")
	for _, percent := range percents {
		fmt.Printf("%9d%%", percent)
	}
	var lines []series
	for _, c := range contenders {
		fmt.Printf("\n  %-34s", c.name)
		line := series{name: c.name}
		for _, percent := range percents {
			b.createTables()
			line.values = append(line.values, rate(c.start(), zipf(200_000, float64(percent)/100)))
			fmt.Printf("%10.0f", line.values[len(line.values)-1])
			b.closeAll()
		}
		lines = append(lines, line)
	}
	fmt.Println()
	if *chart != "" {
		check(os.WriteFile(*chart, drawChart(percents, lines), 0o644))
	}
}

// rate reads every key once, and then returns how many operations a second do performs.
func rate(do func(operation), operations []operation) float64 {
	for key := range keys {
		do(operation{key: key})
	}
	start, done := time.Now(), 0
	// The clock is read only once in 256 operations, so that reading it does not count.
	for ; done%256 != 0 || time.Since(start) < *timePerSide; done++ {
		do(operations[done%len(operations)])
	}
	return float64(done) / time.Since(start).Seconds()
}
