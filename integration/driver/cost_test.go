package driver

import (
	"context"
	"database/sql"
	"math/rand/v2"
	"sync/atomic"
	"testing"
	"time"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/stdlib"
	"github.com/redis/go-redis/v9"

	"github.com/querycache/querycache"
	"github.com/querycache/querycache/integration/harness"
	"github.com/querycache/querycache/internal/testserver"
	"github.com/querycache/querycache/providers/redisstore"
)

// pgx pings a connection that has been idle for a second. Here it is told to ping at every checkout.
func TestHitOnAnIdleConnectionSendsNothing(t *testing.T) {
	t.Parallel()
	d := harness.NewDatabase(t)
	proxy, dsn := harness.StartProxy(t, harness.Postgres, d.Name)
	config, err := pgx.ParseConfig(dsn)
	harness.Must(t, err)
	var pings atomic.Int64
	cache := harness.NewCache(t, querycache.Config{Policy: querycache.CacheAll(), SchemaInterval: time.Hour})
	db := sql.OpenDB(cache.Connector(stdlib.GetConnector(*config, stdlib.OptionShouldPing(func(context.Context, stdlib.ShouldPingParams) bool {
		return pings.Add(1) > 0
	}))))
	defer db.Close()

	var v string
	harness.Must(t, db.QueryRow(harness.ReadT).Scan(&v))
	proxy.Hang()
	ctx, cancel := context.WithTimeout(t.Context(), harness.LongTimeout)
	defer cancel()
	if err := db.QueryRowContext(ctx, harness.ReadT).Scan(&v); err != nil || v != "one" || pings.Load() != 0 {
		t.Errorf("with the network hung: %q, %v, after %d pings", v, err, pings.Load())
	}
	proxy.Resume()
	harness.MustExec(t, db, "SELECT 1")
	if pings.Load() != 1 {
		t.Errorf("%d pings before a statement that needs the server, want 1", pings.Load())
	}
}

// commandCount counts the commands that a client sends, apart from the feed's own.
type commandCount struct{ atomic.Int64 }

func (*commandCount) DialHook(next redis.DialHook) redis.DialHook { return next }

func (c *commandCount) ProcessHook(next redis.ProcessHook) redis.ProcessHook {
	return func(ctx context.Context, cmd redis.Cmder) error {
		if ctx.Value(c) != nil {
			c.Add(1)
		}
		return next(ctx, cmd)
	}
}

func (*commandCount) ProcessPipelineHook(next redis.ProcessPipelineHook) redis.ProcessPipelineHook {
	return next
}

func TestRedisHitIsOneCommand(t *testing.T) {
	t.Parallel()
	server, err := testserver.StartRedis()
	harness.Must(t, err)
	client, count := redis.NewClient(&redis.Options{Addr: server.Addr(), PoolSize: 1}), new(commandCount)
	t.Cleanup(func() { _, _ = client.Close(), server.Close() })
	client.AddHook(count)
	p := harness.NewDatabase(t).Wrapped(querycache.Config{
		Policy: querycache.CacheAll(), Shared: redisstore.New(client), Tiers: querycache.SharedTier, MaxStaleness: harness.LongTimeout, SharedTimeout: harness.LongTimeout,
	})
	read := p.Probe(t, harness.ReadT)
	read.EventuallyHits("one")
	read.Under(context.WithValue(t.Context(), count, true)).Hits("one")
	if count.Load() != 1 {
		t.Errorf("a hit took %d commands", count.Load())
	}
}

func TestKeyedWritesCostOnlyTheHitsThatTheyMust(t *testing.T) {
	t.Parallel()
	p := harness.NewDatabase(t, `TRUNCATE u; INSERT INTO u SELECT i, 0 FROM generate_series(0, 999) i`).Wrapped(harness.CacheAll())
	random := rand.New(rand.NewPCG(1, 2))
	keys := rand.NewZipf(random, 1.01, 1, 999)
	values, cached, possible := map[uint64]int{}, map[uint64]bool{}, uint64(0)
	for range 5000 {
		id := keys.Uint64()
		if random.Float64() < 0.05 {
			harness.MustExec(t, p, `UPDATE u SET n = n + 1 WHERE id = $1`, id)
			values[id], cached[id] = values[id]+1, false
			continue
		}
		var n int
		harness.Must(t, p.QueryRow(`SELECT n FROM u WHERE id = $1`, id).Scan(&n))
		if n != values[id] {
			t.Fatalf("key %d is %d, want %d", id, n, values[id])
		}
		if cached[id] {
			possible++
		}
		cached[id] = true
	}
	if hits := p.Cache.Stats().Hits; hits != possible {
		t.Errorf("%d hits, where %d are possible", hits, possible)
	}
}
