package options

import (
	"context"
	"errors"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/redis/go-redis/v9"

	"github.com/querycache/querycache"
	"github.com/querycache/querycache/integration/harness"
	"github.com/querycache/querycache/providers/redisstore"
)

// timeLeft returns how long Redis will keep its only entry. Entries age there by the server's own
// clock, which the fake one does not move.
func timeLeft(f *harness.Fleet) time.Duration {
	f.T.Helper()
	keys := f.Keys(harness.EntryPrefix)
	if len(keys) != 1 {
		f.T.Fatalf("Redis has the entries %q, want one", keys)
	}
	left, err := f.Redis.PTTL(context.Background(), keys[0]).Result()
	harness.Must(f.T, err)
	return left
}

func wantTimeLeft(f *harness.Fleet, want time.Duration) {
	f.T.Helper()
	if left := timeLeft(f); left > want+time.Second || left < want-harness.LongTimeout {
		f.T.Errorf("Redis keeps the entry for %v, want %v", left, want)
	}
}

// hookedFixture returns a way to open fixtures that call hook before each command on an entry.
func hookedFixture(f *harness.Fleet, command string, hook func()) func(*testing.T, querycache.Config, ...harness.ConnOption) harness.Fixture {
	return func(t *testing.T, config querycache.Config, opts ...harness.ConnOption) harness.Fixture {
		var ready atomic.Bool
		defer ready.Store(true)
		client := harness.ConnectRedis(t, f.RedisServer.Addr())
		client.AddHook(harness.CommandHook(func(cmd redis.Cmder) {
			if ready.Load() && cmd.Name() == command && strings.Contains(cmd.String(), harness.EntryPrefix) {
				hook()
			}
		}))
		config.Shared = redisstore.New(client)
		return f.SharedFixture(t, config, opts...)
	}
}

func TestTierTTLOfMemoryFallsBackOnRedis(t *testing.T) {
	t.Parallel()
	harness.WithEachOptionSource(t, func(t *testing.T, give harness.OptionSource) {
		f := harness.NewFleet(harness.NewDatabase(t))
		fx := give(f.SharedFixture, querycache.TTL(time.Hour), querycache.TierTTL(querycache.MemoryTier, time.Minute))
		fx.Ask(harness.ReadT).Misses("one")
		wantTimeLeft(f, time.Hour)
		for range 2 {
			fx.Clock.Advance(59 * time.Second)
			fx.Ask(harness.ReadT).HitsIn(querycache.MemoryTier, "one")
			fx.Clock.Advance(time.Second)
			fx.Ask(harness.ReadT).HitsIn(querycache.SharedTier, "one")
		}
	})
}

func TestTierTTLOfRedis(t *testing.T) {
	t.Parallel()
	harness.WithEachOptionSource(t, func(t *testing.T, give harness.OptionSource) {
		f := harness.NewFleet(harness.NewDatabase(t))
		fx := give(f.SharedFixture, querycache.TTL(time.Hour), querycache.TierTTL(querycache.SharedTier, 2*time.Minute))
		fx.Ask(harness.ReadT).Misses("one")
		wantTimeLeft(f, 2*time.Minute)
		fx.Clock.Advance(59 * time.Minute)
		fx.Ask(harness.ReadT).HitsIn(querycache.MemoryTier, "one")
	})
}

func TestLifetimesInRedis(t *testing.T) {
	t.Parallel()
	f := harness.NewFleet(harness.NewDatabase(t))
	fx := f.SharedFixture(t, harness.CacheAll())
	for want, option := range map[time.Duration]querycache.Option{
		24 * time.Hour:  querycache.TTL(querycache.Forever),
		2 * time.Hour:   querycache.Until(fx.Clock.Now().Add(2 * time.Hour)),
		3 * time.Hour:   querycache.FailSafe(3 * time.Hour),
		4 * time.Hour:   querycache.TTLFunc(func(querycache.Result, time.Duration) time.Duration { return 4 * time.Hour }),
		2 * time.Minute: querycache.Sliding(2 * time.Minute),
	} {
		fx.Ask(harness.ReadT).With(option).Refreshing().Misses("one")
		wantTimeLeft(f, want)
		f.Do("DEL", f.Keys(harness.EntryPrefix)[0])
	}
}

func TestSlidingIsProlongedInRedis(t *testing.T) {
	t.Parallel()
	const idle = 8 * time.Second
	f := harness.NewFleet(harness.NewDatabase(t))
	a, b := f.SharedFixture(t, harness.CacheAll(querycache.Sliding(idle))), f.SharedFixture(t, harness.CacheAll(querycache.Sliding(idle)))
	expiry := func() time.Time { return time.Now().Add(timeLeft(f)) }
	a.Ask(harness.ReadT).Misses("one")
	first := expiry()
	harness.Eventually(t, "the entry has gone unused for a while", func() bool { return timeLeft(f) < idle*5/6 })
	b.Ask(harness.ReadT).HitsIn(querycache.SharedTier, "one")
	if gain := expiry().Sub(first); gain < idle/16 {
		t.Errorf("a hit moved the expiry by %v", gain)
	}
}

func TestSlidingExpiresThoughRedisHasACopy(t *testing.T) {
	t.Parallel()
	f := harness.NewFleet(harness.NewDatabase(t))
	config := harness.CacheAll(querycache.Sliding(brief), querycache.FailSafe(time.Hour))
	a, b := f.SharedFixture(t, config), f.SharedFixture(t, config)
	a.Ask(harness.ReadT).Misses("one")
	a.WriteOutside(harness.SetT("unseen"))
	stored := timeLeft(f)
	harness.Eventually(t, "the entry has gone unused", func() bool { return timeLeft(f) < stored-10*brief })
	b.Ask(harness.ReadT).Misses("unseen")
}

func TestSharedFlight(t *testing.T) {
	t.Parallel()
	harness.WithEachOptionSource(t, func(t *testing.T, give harness.OptionSource) {
		f := harness.NewFleet(harness.NewDatabase(t))
		var looks atomic.Int64
		opts := []querycache.Option{querycache.SharedFlight(true), querycache.WaitTimeout(harness.LongTimeout), querycache.StoreInBackground(true)}
		a, b := give(f.SharedFixture, opts...), give(hookedFixture(f, "get", func() { looks.Add(1) }), opts...)
		// race holds a's load until b has looked for its result several times.
		race := func(ctx context.Context, query string) (*harness.Gate, func() harness.Answer, func() harness.Answer) {
			sending := a.Tracer.HoldBefore(t, query)
			leader := harness.InBackground(t, a.Ask(query).Under(ctx).Try)
			sending.Await()
			looks.Store(0)
			waiter := harness.InBackground(t, b.Ask(query).Try)
			harness.Eventually(t, "the other instance waits", func() bool { return looks.Load() > 2 })
			return sending, leader, waiter
		}

		sending, leader, waiter := race(a.Ctx, harness.ReadT)
		sending.Open()
		leader().Want(t, querycache.EventMiss, "one")
		waiter().Want(t, querycache.EventHit, "one")
		b.WantSent(harness.ReadT, 0)

		ctx, cancel := context.WithCancel(a.Ctx)
		sending, leader, waiter = race(ctx, harness.ReadU)
		cancel()
		sending.Open()
		if err := leader().Err; !errors.Is(err, context.Canceled) {
			t.Errorf("the cancelled leader got %v", err)
		}
		waiter().Want(t, querycache.EventMiss, "10")
	})
}

func TestSharedFlightWaitIsBounded(t *testing.T) {
	t.Parallel()
	f := harness.NewFleet(harness.NewDatabase(t))
	config := harness.CacheAll(querycache.SharedFlight(true), querycache.WaitTimeout(brief))
	a, b := f.SharedFixture(t, config), f.SharedFixture(t, config)
	sending := a.Tracer.HoldBefore(t, harness.ReadT)
	leader := harness.InBackground(t, a.Ask(harness.ReadT).Try)
	sending.Await()
	harness.InBackground(t, b.Ask(harness.ReadT).Try)().Want(t, querycache.EventMiss, "one")
	sending.Open()
	leader().Want(t, querycache.EventMiss, "one")
}

func TestStoreInBackground(t *testing.T) {
	t.Parallel()
	harness.WithEachOptionSource(t, func(t *testing.T, give harness.OptionSource) {
		f := harness.NewFleet(harness.NewDatabase(t))
		storing := harness.NewGate(t)
		a, b := give(hookedFixture(f, "set", storing.Pass), querycache.StoreInBackground(true)), f.SharedFixture(t, harness.CacheAll())
		ctx, cancel := context.WithCancel(a.Ctx)
		for query, want := range map[string]string{harness.ReadT: "one", harness.ReadU: "10"} {
			harness.InBackground(t, a.Ask(query).Under(ctx).Try)().Want(t, querycache.EventMiss, want)
			a.Ask(query).HitsIn(querycache.MemoryTier, want)
		}
		cancel()
		storing.Await()
		harness.MustExec(t, b, harness.SetT("new")) // overtakes one of the stores
		storing.Open()
		harness.Eventually(t, "both are stored", func() bool { return len(f.Keys(harness.EntryPrefix)) == 2 })
		b.Ask(harness.ReadU).HitsIn(querycache.SharedTier, "10")
		b.Ask(harness.ReadT).MissesThenHits("new")
	})
}

func TestFailSafeFromRedis(t *testing.T) {
	t.Parallel()
	harness.WithEachOptionSource(t, func(t *testing.T, give harness.OptionSource) {
		f := harness.NewFleet(harness.NewDatabase(t))
		opts := []querycache.Option{querycache.TTL(time.Nanosecond), querycache.FailSafe(time.Hour)}
		a, b := give(f.SharedFixture, opts...), give(f.SharedFixture, opts...)
		a.Ask(harness.ReadT).Misses("one")
		stored := timeLeft(f)
		harness.Eventually(t, "the entry has expired", func() bool { return timeLeft(f) < stored-5*brief })

		b.Proxy.Cut()
		b.Ask(harness.ReadT).Answers(querycache.EventStale, "one")
		_ = b.Ask(harness.ReadT).With(querycache.FailSafe(time.Millisecond)).Fails()

		b.Events.Take()
		harness.MustExec(t, a, harness.SetT("new"))
		b.AwaitEvents(querycache.EventInvalidated, 1)
		_ = b.Ask(harness.ReadT).Fails()
	})
}

func TestSoftTimeoutShorterThanARedisRead(t *testing.T) {
	t.Parallel()
	f := harness.NewFleet(harness.NewDatabase(t))
	reading := harness.NewGate(t)
	config := harness.CacheAll(querycache.TTL(time.Nanosecond), querycache.FailSafe(time.Hour))
	a, b := f.SharedFixture(t, config), hookedFixture(f, "get", reading.Pass)(t, config)
	a.Ask(harness.ReadT).Misses("one")
	stored := timeLeft(f)
	harness.Eventually(t, "the entry has expired", func() bool { return timeLeft(f) < stored-5*brief })

	defer a.Lock("t")()
	caller := b.Ask(harness.ReadT).With(querycache.SoftTimeout(time.Nanosecond)).Crowd(1, 0)
	reading.Await()
	reading.Open()
	caller()[0].Want(t, querycache.EventStale, "one")
}

func TestFailSafeFromRedisHidesNoRefusal(t *testing.T) {
	t.Parallel()
	checkRefusalsShow(t, func(t *testing.T, d *harness.Database, config querycache.Config, opts ...harness.ConnOption) harness.Fixture {
		return harness.NewFleet(d).SharedFixture(t, config, opts...)
	})
}

func TestRefreshReachesRedis(t *testing.T) {
	t.Parallel()
	f := harness.NewFleet(harness.NewDatabase(t))
	a, b := f.SharedFixture(t, harness.CacheAll()), f.SharedFixture(t, harness.CacheAll())
	a.Ask(harness.ReadT).MissesThenHits("one")
	a.WriteOutside(harness.SetT("unseen"))
	a.Ask(harness.ReadT).Refreshing().Misses("unseen")
	b.Ask(harness.ReadT).HitsIn(querycache.SharedTier, "unseen")
}

func TestRefreshDropsFromRedisWhatItCannotReplace(t *testing.T) {
	t.Parallel()
	checkRefreshDrops(t, harness.NewFleet(harness.NewDatabase(t)).SharedFixture)
}

func TestWritesReachOthersWhileSwitchedOff(t *testing.T) {
	t.Parallel()
	f := harness.NewFleet(harness.NewDatabase(t))
	off, on := f.SharedFixture(t, harness.CacheAll()), f.SharedFixture(t, harness.CacheAll())
	off.Ask(harness.ReadU).MissesThenHits("10")
	on.Ask(harness.ReadT).MissesThenHits("one")

	off.Cache.SetEnabled(false)
	harness.MustExec(t, off, harness.SetT("new"))
	on.Ask(harness.ReadT).BecomesWithin("new", harness.LongTimeout)
	harness.MustExec(t, on, `UPDATE u SET n = 11`)
	off.Cache.SetEnabled(true)
	off.Ask(harness.ReadU).BecomesWithin("11", harness.LongTimeout)
}

func TestVerifyDropsAMismatchFromEveryInstance(t *testing.T) {
	t.Parallel()
	f := harness.NewFleet(harness.NewDatabase(t))
	a, b := f.Start(), f.Start()
	a.Probe(t, harness.ReadT).EventuallyHits("one")
	b.Probe(t, harness.ReadT).EventuallyHits("one")
	harness.MustExec(t, f.Bare(), harness.SetT("unseen"))
	harness.Eventually(t, "the mismatch is found", func() bool {
		a.Probe(t, harness.ReadT).With(querycache.Verify(1)).Read()
		return a.Cache.Stats().Mismatches > 0
	})
	b.Probe(t, harness.ReadT).BecomesWithin("unseen", harness.DefaultMaxStaleness)
}
