package main

import (
	"database/sql"
	"fmt"
	"runtime"
	"sync"

	"github.com/querycache/querycache"
)

// fill runs so many different queries, which leaves the cache with their entries or as many as fit.
func fill(db *sql.DB, entries int, query func(n int) (string, []any)) {
	const workers = 4
	var running sync.WaitGroup
	for w := range workers {
		running.Go(func() {
			for n := w; n < entries; n += workers {
				text, args := query(n)
				read(cacheable, db, nil, text, args...)
			}
		})
	}
	running.Wait()
}

// distinctArguments returns a query of one row whose arguments differ for each n.
func distinctArguments(n int) (string, []any) {
	return selectOne + " AND $2 >= 0", []any{n % keys, n}
}

// invalidation shows whether the cost of invalidating grows with the number of entries.
func (b *bench) invalidation() {
	var tables, writes []side
	for _, entries := range []int{1000, 1_000_000} {
		db, cache := b.wrapped(querycache.Config{MaxBytes: 4 << 30, Policy: querycache.CacheMarked(querycache.TTL(querycache.Forever))})
		fill(db, entries, distinctArguments)
		name := fmt.Sprintf("%d entries", cache.Stats().Stores)
		tables = append(tables, side{name, func(int) { check(cache.InvalidateTables(plain, "items")) }})
		writes = append(writes, side{name, func(n int) { must(db.Exec(updateOne, n%keys)) }})
	}
	compare("a write", 1, writes...)
	compare("InvalidateTables", 1, tables...)
}

// liveHeap returns the size of the heap. It collects twice, since a sync.Pool keeps its contents
// through one collection.
func liveHeap() float64 {
	var m runtime.MemStats
	runtime.GC()
	runtime.GC()
	runtime.ReadMemStats(&m)
	return float64(m.HeapAlloc)
}

// heap compares the memory that a full cache takes with its limit.
func (b *bench) heap() {
	const limit = 16 << 20
	fmt.Println("growth of the live heap since before New, over a MaxBytes of 16 MiB")
	for _, load := range []struct {
		name    string
		entries int
		query   func(n int) (string, []any)
	}{
		{"one-row results", 160_000, distinctArguments},
		{"100-row results", 10_000, func(n int) (string, []any) { return selectMany, []any{n} }},
		{"distinct literals", 160_000, func(n int) (string, []any) { return fmt.Sprint(selectOne, " AND ", n, " >= 0"), []any{n % keys} }},
		{"distinct shapes", 100_000, func(n int) (string, []any) {
			return fmt.Sprintf("SELECT id, name, price, stock, added FROM items AS t%d WHERE id = $1", n), []any{n % keys}
		}},
	} {
		before := liveHeap()
		db, _ := b.wrapped(querycache.Config{MaxBytes: limit})
		fill(db, load.entries, load.query)
		fmt.Printf("  %-34s %5.2fx\n", load.name, (liveHeap()-before)/limit)
		b.closeAll()
	}
}
