package main

import (
	"context"
	"database/sql"
	"encoding/json"
	"errors"
	"fmt"
	"runtime"
	"strconv"
	"strings"
	"time"

	"github.com/redis/go-redis/v9"

	"github.com/querycache/querycache"
)

var (
	plain     = context.Background()
	cacheable = querycache.Cacheable(plain)
)

// reading returns a side that reads 64 keys in turn, so that a cache soon holds them all.
func reading(name string, db *sql.DB, query string) side {
	return side{name, func(n int) { read(cacheable, db, nil, query, 1000+n%64) }}
}

// wantMostly fails the run unless part is at least 95% of whole. It guards against reporting, say,
// the time of misses as that of hits.
func wantMostly(what string, part, whole uint64) {
	if float64(part) < 0.95*float64(whole) {
		check(fmt.Errorf("only %d of %d queries were %s, so the figure is not theirs", part, whole, what))
	}
}

func queries(s querycache.Stats) uint64 { return s.Hits + s.Misses + s.Bypasses }

// memoryHits compares a hit in memory with the floor and with bare pgx.
func (b *bench) memoryHits() {
	db, cache := b.wrapped(querycache.Config{})
	withRedis, shared := b.wrapped(querycache.Config{Shared: b.store()})
	sides := func(query string) []side {
		return []side{reading("floor", b.floor(query), query), reading("memory hit", db, query), reading("memory hit, Redis attached", withRedis, query)}
	}
	compare("one row", 1, append(sides(selectOne), reading("bare pgx", b.bare(), selectOne))...)
	compare("one row, in parallel", runtime.GOMAXPROCS(0), sides(selectOne)...)
	compare("100 rows", 1, append(sides(selectMany), reading("bare pgx", b.bare(), selectMany))...)
	for _, s := range []querycache.Stats{cache.Stats(), shared.Stats()} {
		wantMostly("memory hits", s.Hits-s.SharedHits, queries(s))
	}
}

// A cacheAside is what programs usually write by hand: JSON in Redis, deleted after a write.
type cacheAside struct {
	*bench
	db *sql.DB
}

// key names an entry. The two queries that are used differ in length, which tells them apart.
func (c cacheAside) key(query string, id int) string {
	return "aside:" + strconv.Itoa(len(query)) + ":" + strconv.Itoa(id)
}

func (c cacheAside) read(query string, id int) {
	var items []item
	value, err := c.redis.Get(plain, c.key(query, id)).Bytes()
	if !errors.Is(err, redis.Nil) {
		check(errors.Join(err, json.Unmarshal(value, &items)))
		return
	}
	read(plain, c.db, func(i item) { items = append(items, i) }, query, id)
	check(c.redis.Set(plain, c.key(query, id), must(json.Marshal(items)), 5*time.Minute).Err())
}

// redisHits compares a hit in Redis with a bare GET, with cache-aside and with bare pgx.
func (b *bench) redisHits() {
	aside := cacheAside{b, b.bare()}
	for _, query := range []string{selectOne, selectMany} {
		db, cache := b.wrapped(querycache.Config{Shared: b.store(), Tiers: querycache.SharedTier})
		read(cacheable, db, nil, query, 1000)
		entry := must(b.redis.Keys(plain, fmt.Sprintf("bench%d:e:*", b.stores)).Result())[0]
		floor := b.floor(query)
		compare(fmt.Sprintf("%d bytes in Redis", must(b.redis.StrLen(plain, entry).Result())), 1,
			side{"bare GET plus the floor", func(int) {
				must(b.redis.Get(plain, entry).Bytes())
				read(plain, floor, nil, query, 1000)
			}},
			reading("Redis hit", db, query),
			side{"cache-aside with JSON", func(n int) { aside.read(query, 1000+n%64) }},
			reading("bare pgx", aside.db, query))
		wantMostly("Redis hits", cache.Stats().SharedHits, queries(cache.Stats()))
	}
}

// overhead measures what the wrapper adds to statements that it cannot answer.
func (b *bench) overhead() {
	bare := b.bare()
	db, cache := b.wrapped(querycache.Config{})
	both := func(title string, work func(db *sql.DB, n int)) {
		compare(title, 1, side{"bare pgx", func(n int) { work(bare, n) }}, side{"wrapped", func(n int) { work(db, n) }})
	}
	both("miss", func(db *sql.DB, n int) { read(cacheable, db, nil, selectOne+" AND $2 >= 0", n%keys, n) })
	wantMostly("misses", cache.Stats().Misses, queries(cache.Stats()))
	both("uncached query", func(db *sql.DB, n int) { read(plain, db, nil, selectOne, n%keys) })
	both("write", func(db *sql.DB, n int) { must(db.Exec(updateOne, n%keys)) })
	both("uncached query with new literals", func(db *sql.DB, n int) {
		read(plain, db, nil, fmt.Sprintf(`SELECT "i"."id", "i"."name", "i"."price", "i"."stock", "i"."added" FROM "items" AS "i" WHERE (id = %d) AND (name <> 'no %d')`, n%keys, n))
	})
	both("write with new literals", func(db *sql.DB, n int) {
		must(db.Exec(fmt.Sprintf(`UPDATE "items" AS "i" SET "stock" = %d, "name" = 'item %[1]d' WHERE ("i"."id" = %d)`, n, n%keys)))
	})

	var rows strings.Builder
	for i := 0; rows.Len() < 1<<20; i++ {
		fmt.Fprintf(&rows, ", (%d, 'a note on row %[1]d', %d.25)", i, i%1000)
	}
	both("1 MB INSERT", func(db *sql.DB, n int) {
		must(db.Exec(fmt.Sprintf("INSERT INTO log VALUES (%d, '', 0)", n) + rows.String()))
	})
	full := cache.Stats().FullInvalidations
	if full > 0 {
		check(fmt.Errorf("%d writes invalidated everything", full))
	}
}
