package querycache_test

import (
	"context"
	"database/sql"
	"log"
	"time"

	"github.com/querycache/querycache"
)

func ExampleCacheAll() {
	policy := querycache.CacheAll(querycache.TTL(time.Minute), querycache.FailSafe(time.Hour)).
		Except("audit_log").
		TableTTL("countries", 30*time.Minute)
	cache, err := querycache.New(querycache.Config{Policy: policy})
	if err != nil {
		log.Fatal(err)
	}
	defer cache.Close()
}

func ExampleObserve() {
	var db *sql.DB // opened through a Cache
	ctx := context.Background()

	ctx = querycache.Cacheable(ctx, querycache.TTL(10*time.Second), querycache.Tags("prices"))
	ctx = querycache.Observe(ctx, func(e querycache.Event) { log.Println(e.Kind, e.Reason) })
	var price int
	err := db.QueryRowContext(ctx, "SELECT price FROM products WHERE id = $1", 7).Scan(&price)
	if err != nil {
		log.Fatal(err)
	}
}
