package integration

import (
	"fmt"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/jackc/pgx/v5"

	"github.com/querycache/querycache"
	"github.com/querycache/querycache/providers/redisstore"
)

func TestRedisHitsMatchBarePgx(t *testing.T) {
	t.Parallel()
	f := newFleet(newDatabase(t, sampleSetup()))
	queries := []string{
		`SELECT id, v FROM t WHERE false`,
		`SELECT FROM t`,
		`SELECT id, id, v AS id, v AS "żółć ""x""", id + 1 FROM t ORDER BY 1`,
		`SELECT NULL, '', 1 FROM u`,
		`SELECT t, u FROM t LEFT JOIN u USING (id) ORDER BY id`,
		`SELECT n, repeat('x', n) FROM generate_series(1, 300) AS n`,
	}
	for i, sample := range sampleValues {
		queries = append(queries, fmt.Sprintf(`SELECT value AS %q FROM sample_%d`, sample.sqlType, i))
	}
	inKathmandu := func(c *pgx.ConnConfig) { c.RuntimeParams["timezone"] = "Asia/Kathmandu" }

	// The modes share a prefix, as they decode some types differently and must not share those entries.
	inEveryMode(t, func(t *testing.T, mode connOption) {
		open := func() instance {
			store := redisstore.New(connectRedis(t, f.server.Addr()))
			return openInstance(t, f.dsn(), store, []setting{steady}, mode, inKathmandu).awaitLease(t)
		}
		bare, a, b := openPool(t, f.dsn(), nil, mode, inKathmandu), open(), open()
		for _, query := range queries {
			want := observe(bare.Query(query))
			if want.failed() {
				t.Fatalf("%s: %+v", query, want)
			}
			wantSame(t, "the first "+query, observe(a.Query(query)), want)
			before := b.cache.Stats().SharedHits
			wantSame(t, "from Redis, "+query, observe(b.Query(query)), want)
			wantSame(t, "from memory by way of Redis, "+query, observe(b.Query(query)), want)
			if asked, shared := b.server.count(query), b.cache.Stats().SharedHits-before; asked != 0 || shared != 1 {
				t.Errorf("%s reached the server %d times and hit in Redis %d times, want 0 and 1", query, asked, shared)
			}
		}
	})
}

func TestRedisWithBothTiers(t *testing.T) {
	t.Parallel()
	f := newFleet(newDatabase(t), steady)
	a, b := f.start(), f.start()
	a.probe(t, readT).misses("one")
	a.hitsInMemory(a.probe(t, readT), "one")
	b.hitsInRedis(b.probe(t, readT), "one")
	b.hitsInMemory(b.probe(t, readT), "one")
	b.probe(t, readU).fills("10")

	checkCooperation(t, "one", a, b)
	b.hitsInMemory(b.probe(t, readU), "10")
	a.hitsInRedis(a.probe(t, readU), "10")
}

func TestRedisForInvalidationOnly(t *testing.T) {
	t.Parallel()
	f := newFleet(newDatabase(t), steady, withTiers(querycache.MemoryTier))
	a, b := f.start(), f.start()
	a.probe(t, readT).fills("one")
	b.probe(t, readT).fills("one")
	checkCooperation(t, "one", a, b)
	if keys := f.keys(""); len(keys) != 1 || keys[0] != metaKey {
		t.Errorf("Redis holds %q, want only %s", keys, metaKey)
	}
}

func TestRedisAlone(t *testing.T) {
	t.Parallel()
	f := newFleet(newDatabase(t), steady, withTiers(querycache.SharedTier))
	a, b := f.start(), f.start()
	a.probe(t, readT).misses("one")
	for _, i := range []instance{a, b, a, b} {
		i.hitsInRedis(i.probe(t, readT), "one")
	}
	must(t, f.redis.Del(t.Context(), f.keys(entryPrefix)...).Err())
	b.probe(t, readT).fills("one")
	checkCooperation(t, "one", a, b)
}

func TestRedisPrefixesKeepApplicationsApart(t *testing.T) {
	t.Parallel()
	f := newFleet(newDatabase(t))
	open := func(prefix string) instance {
		store := redisstore.New(f.redis, redisstore.Prefix(prefix))
		return openInstance(t, f.dsn(), store, []setting{steady}).awaitLease(t)
	}
	shop, otherShop, blog := open("shop:"), open("shop:"), open("blog:")
	shop.probe(t, readT).fills("one")
	otherShop.hitsInRedis(otherShop.probe(t, readT), "one")
	blog.probe(t, readT).fills("one")

	must(t, shop.cache.InvalidateAll(t.Context()))
	mustExec(t, shop, setT("new"))
	otherShop.probe(t, readT).comesToHit("new")
	blog.probe(t, readT).hits("one")

	if all, prefixed := f.keys(""), len(f.keys("shop:"))+len(f.keys("blog:")); len(all) != prefixed {
		t.Errorf("Redis holds %q, want every key to have a prefix", all)
	}
	for _, channel := range f.redis.PubSubChannels(t.Context(), "*").Val() {
		if !strings.HasPrefix(channel, "shop:") && !strings.HasPrefix(channel, "blog:") {
			t.Errorf("the channel %s has no prefix", channel)
		}
	}
}

func TestRedisKeepsDatabasesApart(t *testing.T) {
	t.Parallel()
	f := newFleet(newDatabase(t))

	// Fresh servers give their databases and tables the same names and OIDs.
	dsns := []string{f.dsn(), newDatabase(t).dsn()}
	for range 2 {
		dsns = append(dsns, startOwnPostgres(t).DSN("postgres"))
	}
	for n, dsn := range dsns {
		mustExec(t, openPool(t, dsn, nil), setT(strconv.Itoa(n)))
	}

	open := func(dsn string) instance {
		return openInstance(t, dsn, redisstore.New(f.redis), []setting{steady}).awaitLease(t)
	}
	for n, dsn := range dsns {
		open(dsn).probe(t, readT).fills(strconv.Itoa(n))
	}
	for n, dsn := range dsns {
		i := open(dsn)
		i.hitsInRedis(i.probe(t, readT), strconv.Itoa(n))
	}
}

func TestRedisKeepsSessionsApart(t *testing.T) {
	t.Parallel()
	f := newFleet(newDatabase(t, `
		GRANT SELECT ON t TO reader1, reader2;
		ALTER TABLE t ENABLE ROW LEVEL SECURITY;
		CREATE POLICY first ON t TO reader1 USING (id = 1);
		CREATE POLICY second ON t TO reader2 USING (id = 2)`))
	const query = `SELECT v FROM t`
	for role, want := range map[string]string{"reader1": "one", "reader2": "two"} {
		open := func() instance {
			return openInstance(t, f.dsn(), redisstore.New(f.redis), []setting{steady}, loggedInAs(role)).awaitLease(t)
		}
		a, b := open(), open()
		a.probe(t, query).fills(want)
		b.hitsInRedis(b.probe(t, query), want)
	}
}

func TestRedisEntryKeepsItsLifetimeAndTags(t *testing.T) {
	t.Parallel()
	var clock fakeClock
	f := newFleet(newDatabase(t), steady, func(c *querycache.Config) { c.Now = clock.now })
	a, b := f.start(), f.start()

	tagged := querycache.Cacheable(t.Context(), querycache.Tags("prices"), querycache.TTL(time.Hour))
	a.probe(t, readU).under(tagged).fills("10")
	b.hitsInRedis(b.probe(t, readU).under(tagged), "10")
	mustExec(t, f.bare(), `UPDATE u SET n = 11`)
	must(t, a.cache.InvalidateTags(t.Context(), "prices"))
	b.probe(t, readU).under(tagged).comesToHit("11")

	// An entry that is copied into memory does not start its life again.
	brief := querycache.Cacheable(t.Context(), querycache.TTL(time.Second))
	key := f.entryOf(a.probe(t, readT).under(brief), "one")
	b.probe(t, readT).under(brief).is("one")
	mustExec(t, f.bare(), setT("outside"))
	eventually(t, "Redis drops the entry", func() bool { return f.redis.Exists(t.Context(), key).Val() == 0 })
	clock.advance(time.Second)
	b.probe(t, readT).under(brief).misses("outside")
}
