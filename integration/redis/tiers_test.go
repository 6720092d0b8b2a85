//nolint:rowserrcheck // harness.Observe checks rows.Err, which the linter cannot see from here
package redis

import (
	"fmt"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/jackc/pgx/v5"

	"github.com/querycache/querycache"
	"github.com/querycache/querycache/integration/harness"
	"github.com/querycache/querycache/providers/redisstore"
)

func TestRedisHitsMatchBarePgx(t *testing.T) {
	t.Parallel()
	f := harness.NewFleet(harness.NewDatabase(t, harness.SampleSetup()))
	queries := []string{
		`SELECT id, v FROM t WHERE false`,
		`SELECT FROM t`,
		`SELECT id, id, v AS id, v AS "żółć ""x""", id + 1 FROM t ORDER BY 1`,
		`SELECT NULL, '', 1 FROM u`,
		`SELECT t, u FROM t LEFT JOIN u USING (id) ORDER BY id`,
		`SELECT n, repeat('x', n) FROM generate_series(1, 300) AS n`,
	}
	for i, sample := range harness.SampleValues {
		queries = append(queries, fmt.Sprintf(`SELECT value AS %q FROM sample_%d`, sample.SQLType, i))
	}
	inKathmandu := func(c *pgx.ConnConfig) { c.RuntimeParams["timezone"] = "Asia/Kathmandu" }

	// The modes share a prefix, as they decode some types differently and must not share those entries.
	harness.InEveryMode(t, func(t *testing.T, mode harness.ConnOption) {
		open := func() harness.Instance {
			store := redisstore.New(harness.ConnectRedis(t, f.RedisServer.Addr()))
			return harness.OpenInstance(t, f.DSN(), store, []harness.Setting{harness.LongLease}, mode, inKathmandu).AwaitLease(t)
		}
		bare, a, b := harness.OpenPool(t, f.DSN(), nil, mode, inKathmandu), open(), open()
		for _, query := range queries {
			want := harness.Observe(bare.Query(query))
			if want.Failed() {
				t.Fatalf("%s: %+v", query, want)
			}
			harness.WantSame(t, "the first "+query, harness.Observe(a.Query(query)), want)
			before := b.Cache.Stats().SharedHits
			harness.WantSame(t, "from Redis, "+query, harness.Observe(b.Query(query)), want)
			harness.WantSame(t, "from memory by way of Redis, "+query, harness.Observe(b.Query(query)), want)
			if asked, shared := b.Tracer.Count(query), b.Cache.Stats().SharedHits-before; asked != 0 || shared != 1 {
				t.Errorf("%s reached the server %d times and hit in Redis %d times, want 0 and 1", query, asked, shared)
			}
		}
	})
}

func TestRedisWithBothTiers(t *testing.T) {
	t.Parallel()
	f := harness.NewFleet(harness.NewDatabase(t), harness.LongLease)
	a, b := f.Start(), f.Start()
	a.Probe(t, harness.ReadT).Misses("one")
	a.HitsInMemory(a.Probe(t, harness.ReadT), "one")
	b.HitsInRedis(b.Probe(t, harness.ReadT), "one")
	b.HitsInMemory(b.Probe(t, harness.ReadT), "one")
	b.Probe(t, harness.ReadU).MissesThenHits("10")

	harness.CheckCooperation(t, "one", a, b)
	b.HitsInMemory(b.Probe(t, harness.ReadU), "10")
	a.HitsInRedis(a.Probe(t, harness.ReadU), "10")
}

func TestRedisForInvalidationOnly(t *testing.T) {
	t.Parallel()
	f := harness.NewFleet(harness.NewDatabase(t), harness.LongLease, harness.WithTiers(querycache.MemoryTier))
	a, b := f.Start(), f.Start()
	a.Probe(t, harness.ReadT).MissesThenHits("one")
	b.Probe(t, harness.ReadT).MissesThenHits("one")
	harness.CheckCooperation(t, "one", a, b)
	if keys := f.Keys(""); len(keys) != 1 || keys[0] != harness.MetaKey {
		t.Errorf("Redis holds %q, want only %s", keys, harness.MetaKey)
	}
}

func TestRedisAlone(t *testing.T) {
	t.Parallel()
	f := harness.NewFleet(harness.NewDatabase(t), harness.LongLease, harness.WithTiers(querycache.SharedTier))
	a, b := f.Start(), f.Start()
	a.Probe(t, harness.ReadT).Misses("one")
	for _, i := range []harness.Instance{a, b, a, b} {
		i.HitsInRedis(i.Probe(t, harness.ReadT), "one")
	}
	harness.Must(t, f.Redis.Del(t.Context(), f.Keys(harness.EntryPrefix)...).Err())
	b.Probe(t, harness.ReadT).MissesThenHits("one")
	harness.CheckCooperation(t, "one", a, b)
}

func TestRedisPrefixesKeepApplicationsApart(t *testing.T) {
	t.Parallel()
	f := harness.NewFleet(harness.NewDatabase(t))
	open := func(prefix string) harness.Instance {
		store := redisstore.New(f.Redis, redisstore.Prefix(prefix))
		return harness.OpenInstance(t, f.DSN(), store, []harness.Setting{harness.LongLease}).AwaitLease(t)
	}
	shop, otherShop, blog := open("shop:"), open("shop:"), open("blog:")
	shop.Probe(t, harness.ReadT).MissesThenHits("one")
	otherShop.HitsInRedis(otherShop.Probe(t, harness.ReadT), "one")
	blog.Probe(t, harness.ReadT).MissesThenHits("one")

	harness.Must(t, shop.Cache.InvalidateAll(t.Context()))
	harness.MustExec(t, shop, harness.SetT("new"))
	otherShop.Probe(t, harness.ReadT).EventuallyHits("new")
	blog.Probe(t, harness.ReadT).Hits("one")

	if all, prefixed := f.Keys(""), len(f.Keys("shop:"))+len(f.Keys("blog:")); len(all) != prefixed {
		t.Errorf("Redis holds %q, want every key to have a prefix", all)
	}
	for _, channel := range f.Redis.PubSubChannels(t.Context(), "*").Val() {
		if !strings.HasPrefix(channel, "shop:") && !strings.HasPrefix(channel, "blog:") {
			t.Errorf("the channel %s has no prefix", channel)
		}
	}
}

func TestRedisKeepsDatabasesApart(t *testing.T) {
	t.Parallel()
	f := harness.NewFleet(harness.NewDatabase(t))

	// Fresh servers give their databases and tables the same names and OIDs.
	dsns := []string{f.DSN(), harness.NewDatabase(t).DSN()}
	for range 2 {
		dsns = append(dsns, harness.StartPostgres(t).DSN("postgres"))
	}
	for n, dsn := range dsns {
		harness.MustExec(t, harness.OpenPool(t, dsn, nil), harness.SetT(strconv.Itoa(n)))
	}

	open := func(dsn string) harness.Instance {
		return harness.OpenInstance(t, dsn, redisstore.New(f.Redis), []harness.Setting{harness.LongLease}).AwaitLease(t)
	}
	for n, dsn := range dsns {
		open(dsn).Probe(t, harness.ReadT).MissesThenHits(strconv.Itoa(n))
	}
	for n, dsn := range dsns {
		i := open(dsn)
		i.HitsInRedis(i.Probe(t, harness.ReadT), strconv.Itoa(n))
	}
}

func TestRedisKeepsSessionsApart(t *testing.T) {
	t.Parallel()
	f := harness.NewFleet(harness.NewDatabase(t, `
		GRANT SELECT ON t TO reader1, reader2;
		ALTER TABLE t ENABLE ROW LEVEL SECURITY;
		CREATE POLICY first ON t TO reader1 USING (id = 1);
		CREATE POLICY second ON t TO reader2 USING (id = 2)`))
	const query = `SELECT v FROM t`
	for role, want := range map[string]string{"reader1": "one", "reader2": "two"} {
		open := func() harness.Instance {
			return harness.OpenInstance(t, f.DSN(), redisstore.New(f.Redis), []harness.Setting{harness.LongLease}, harness.LoggedInAs(role)).AwaitLease(t)
		}
		a, b := open(), open()
		a.Probe(t, query).MissesThenHits(want)
		b.HitsInRedis(b.Probe(t, query), want)
	}
}

func TestRedisEntryKeepsItsLifetimeAndTags(t *testing.T) {
	t.Parallel()
	var clock harness.FakeClock
	f := harness.NewFleet(harness.NewDatabase(t), harness.LongLease, func(c *querycache.Config) { c.Now = clock.Now })
	a, b := f.Start(), f.Start()

	tagged := querycache.Cacheable(t.Context(), querycache.Tags("prices"), querycache.TTL(time.Hour))
	a.Probe(t, harness.ReadU).Under(tagged).MissesThenHits("10")
	b.HitsInRedis(b.Probe(t, harness.ReadU).Under(tagged), "10")
	harness.MustExec(t, f.Bare(), `UPDATE u SET n = 11`)
	harness.Must(t, a.Cache.InvalidateTags(t.Context(), "prices"))
	b.Probe(t, harness.ReadU).Under(tagged).EventuallyHits("11")

	// An entry that is copied into memory does not start its life again.
	brief := querycache.Cacheable(t.Context(), querycache.TTL(time.Second))
	key := f.EntryOf(a.Probe(t, harness.ReadT).Under(brief), "one")
	b.Probe(t, harness.ReadT).Under(brief).Is("one")
	harness.MustExec(t, f.Bare(), harness.SetT("outside"))
	harness.Eventually(t, "Redis drops the entry", func() bool { return f.Redis.Exists(t.Context(), key).Val() == 0 })
	clock.Advance(time.Second)
	b.Probe(t, harness.ReadT).Under(brief).Misses("outside")
}
