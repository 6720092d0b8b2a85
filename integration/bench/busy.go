package main

import (
	"fmt"
	"time"

	"github.com/querycache/querycache"
)

// busyTable compares a hit in memory with the floor, while other rows of its table are updated.
func (b *bench) busyTable() {
	fmt.Println("one writer updates other rows by key through the same cache; allocations include the writer's")
	b.compareWhileWriting("one row", selectOne, querycache.Config{})
	b.compareWhileWriting("one row, Redis attached", selectOne, querycache.Config{Shared: b.store()})
	b.compareWhileWriting("100 rows", selectMany, querycache.Config{})
	b.compareWhileWriting("100 rows, Redis attached", selectMany, querycache.Config{Shared: b.store()})
}

// compareWhileWriting keeps the writer running through the turns of both sides, so that the floor
// shares the processor and the garbage collector with it as the hit does.
func (b *bench) compareWhileWriting(title, query string, config querycache.Config) {
	defer b.closeAll()
	b.createTables()
	db, cache := b.wrapped(config)
	floor := b.floor(query)

	start := time.Now()
	stopWriting := repeatInBackground(func(n int) error {
		// The readers stay in the lower half of the keys.
		_, err := db.Exec(updateOne, keys/2+n%(keys/2))
		time.Sleep(*writePause)
		return err
	})
	compare(title, 1, reading("floor", floor, query), reading("memory hit", db, query))
	writesPerSecond := float64(stopWriting()) / time.Since(start).Seconds()

	// Misses are a finding here and not a fault of the run, so they are reported and do not end it.
	stats := cache.Stats()
	hits := 100 * float64(stats.Hits-stats.SharedHits) / float64(queries(stats))
	fmt.Printf("  %.0f writes a second, and %.2f%% of the reads were memory hits\n", writesPerSecond, hits)
	if hits < 95 {
		fmt.Println("  too many reads missed, so the figure is not that of a hit")
	}
}
