package redis

import (
	"context"
	"fmt"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/redis/go-redis/v9"

	"github.com/querycache/querycache"
	"github.com/querycache/querycache/integration/harness"
	"github.com/querycache/querycache/internal/testserver"
	"github.com/querycache/querycache/providers/redisstore"
)

func TestRedisDownAtStart(t *testing.T) {
	t.Parallel()
	f := harness.NewFleet(harness.NewDatabase(t))
	harness.Must(t, f.RedisServer.Stop())
	a, b := f.OpenOn(harness.ConnectRedis(t, f.RedisServer.Addr())), f.OpenOn(harness.ConnectRedis(t, f.RedisServer.Addr()))
	a.Probe(t, harness.ReadT).PassesThrough("one")
	b.Probe(t, harness.ReadT).PassesThrough("one")
	harness.MustExec(t, a, harness.SetT("new"))
	b.Probe(t, harness.ReadT).PassesThrough("new")
	harness.Eventually(t, "the fault is reported", func() bool { return b.Errors.Err() != nil })

	harness.Must(t, f.RedisServer.Start())
	harness.CheckCooperation(t, "new", a.AwaitLease(t), b.AwaitLease(t))
}

// connectPatiently returns a client that never gives up by itself, so that only the cache's own
// timeouts end a wait.
func connectPatiently(t testing.TB, addr string) *redis.Client {
	return harness.CloseAtEnd(t, redis.NewClient(&redis.Options{Addr: addr, ReadTimeout: -1, WriteTimeout: -1}))
}

func TestRedisOutage(t *testing.T) {
	t.Parallel()
	for name, outage := range map[string]func(*harness.Fleet, *testserver.Proxy) (end func()){
		"down": func(f *harness.Fleet, _ *testserver.Proxy) func() {
			harness.Must(f.T, f.RedisServer.Stop())
			return func() { harness.Must(f.T, f.RedisServer.Start()) }
		},
		"unreachable": func(_ *harness.Fleet, network *testserver.Proxy) func() {
			network.Cut()
			return network.Resume
		},
		"hung": func(_ *harness.Fleet, network *testserver.Proxy) func() {
			network.Hang()
			return network.Resume
		},
		"slow": func(_ *harness.Fleet, network *testserver.Proxy) func() {
			network.Delay(harness.DefaultMaxStaleness / 2)
			return network.Resume
		},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			f := harness.NewFleet(harness.NewDatabase(t))
			network := f.StartProxy()
			a, b := f.OpenOn(connectPatiently(t, network.Addr())), f.OpenOn(connectPatiently(t, network.Addr()))
			t.Cleanup(network.Resume)
			harness.CheckCooperation(t, "one", a.AwaitLease(t), b.AwaitLease(t))

			end := outage(f, network)
			b.Probe(t, harness.ReadU).Is("10")
			harness.MustExec(t, a, harness.SetT("during"))
			a.Probe(t, harness.ReadT).Is("during")
			b.Probe(t, harness.ReadT).BecomesWithin("during", harness.DefaultMaxStaleness)
			b.Probe(t, harness.ReadT).StaysUntilMiss("during")
			if b.Errors.Err() == nil {
				t.Error("no error was reported")
			}

			end()
			harness.CheckCooperation(t, "during", a.AwaitLease(t), b.AwaitLease(t))
		})
	}
}

func TestRedisFull(t *testing.T) {
	t.Parallel()
	f := harness.NewFleet(harness.NewDatabase(t))
	a, b := f.Start(), f.Start()
	harness.CheckCooperation(t, "one", a, b)

	f.Do("CONFIG", "SET", "maxmemory", "1")
	b.Probe(t, harness.ReadU).Is("10")
	harness.MustExec(t, a, harness.SetT("during"))
	a.Probe(t, harness.ReadT).Is("during")
	b.Probe(t, harness.ReadT).BecomesWithin("during", harness.DefaultMaxStaleness)
	harness.Eventually(t, "the fault is reported", func() bool {
		b.Probe(t, harness.ReadU).Is("10")
		return b.Errors.Err() != nil
	})

	f.Do("CONFIG", "SET", "maxmemory", "0")
	harness.CheckCooperation(t, "during", a.AwaitLease(t), b.AwaitLease(t))
}

// While the lease lasts, only the circuit breaker keeps each read from waiting for its timeout.
func TestRedisIsLeftAloneWhileItHangs(t *testing.T) {
	t.Parallel()
	f := harness.NewFleet(harness.NewDatabase(t), func(c *querycache.Config) { c.MaxStaleness = 4 * harness.LongTimeout })
	network := f.StartProxy()
	client := connectPatiently(t, network.Addr())
	var attempts atomic.Int64
	client.AddHook(harness.CommandHook(func(cmd redis.Cmder) {
		if strings.Contains(fmt.Sprint(cmd.Args()), harness.EntryPrefix) {
			attempts.Add(1)
		}
	}))
	i := f.OpenOn(client, harness.WithTiers(querycache.SharedTier)).AwaitLease(t)
	t.Cleanup(network.Resume)

	network.Hang()
	const reads = 100
	before := attempts.Load()
	for range reads {
		i.Probe(t, harness.ReadT).Misses("one")
	}
	if n := attempts.Load() - before; n == 0 || n > reads/2 {
		t.Errorf("%d reads sent %d commands to a hung Redis, want a few", reads, n)
	}
	network.Resume()
	i.Probe(t, harness.ReadT).StaysUntilHit("one")
}

func TestRedisSlowKeyBlocksNoOther(t *testing.T) {
	t.Parallel()
	f := harness.NewFleet(harness.NewDatabase(t), harness.LongLease)
	a := f.Start()
	slowKey := f.EntryOf(a.Probe(t, harness.ReadT), "one")
	f.EntryOf(a.Probe(t, harness.ReadU), "10")

	client, slow := harness.ConnectRedis(t, f.RedisServer.Addr()), harness.NewGate(t)
	client.AddHook(harness.CommandHook(func(cmd redis.Cmder) {
		if harness.HasArgument(cmd, slowKey) {
			slow.Pass()
		}
	}))
	b := f.OpenOn(client).AwaitLease(t)
	read := func(ctx context.Context) func() error {
		return harness.InBackground(t, func() error { return b.QueryRowContext(ctx, harness.ReadT).Scan(new(string)) })
	}
	first := read(t.Context())
	slow.Await()

	b.HitsInRedis(b.Probe(t, harness.ReadU), "10")
	harness.MustExec(t, b, `UPDATE u SET n = 11`)
	b.Probe(t, harness.ReadU).MissesThenHits("11")

	// Nor does it hold a caller who has given up.
	ctx, cancel := context.WithTimeout(t.Context(), 20*time.Millisecond)
	defer cancel()
	if read(ctx)() == nil {
		t.Error("a read of the slow key succeeded before Redis answered")
	}

	slow.Open()
	harness.Must(t, first())
	b.Probe(t, harness.ReadT).Hits("one")
}

func TestRedisWithAPassword(t *testing.T) {
	t.Parallel()
	f := harness.NewFleet(harness.NewDatabase(t))
	f.Do("ACL", "SETUSER", "app", "on", ">right", "~querycache:*", "&querycache:*", "+@all", "-@dangerous")
	open := func(password string) harness.Instance {
		client := harness.CloseAtEnd(t, redis.NewClient(&redis.Options{Addr: f.RedisServer.Addr(), Username: "app", Password: password}))
		return harness.OpenInstance(t, f.DSN(), redisstore.New(client), nil)
	}
	refused := open("wrong")
	refused.Probe(t, harness.ReadT).PassesThrough("one")
	harness.Eventually(t, "the refusal is reported", func() bool {
		return strings.Contains(fmt.Sprint(refused.Errors.Err()), "WRONGPASS")
	})
	harness.CheckCooperation(t, "one", open("right").AwaitLease(t), open("right").AwaitLease(t))
}
