package integration

import (
	"context"
	"errors"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/redis/go-redis/v9"

	"github.com/querycache/querycache"
	"github.com/querycache/querycache/providers/redisstore"
)

// Entries age in Redis by its own clock, which the fake one does not move.

func (p probe) hitsIn(tier querycache.Tier, want string) {
	p.t.Helper()
	v := p.try()
	if v.want(p.t, querycache.EventHit, want); v.tier != tier {
		p.t.Fatalf("%.100s was a hit in the %s tier, want the %s tier", p.query, v.tier, tier)
	}
}

// timeLeft returns how long Redis will keep its only entry.
func (f *fleet) timeLeft() time.Duration {
	f.t.Helper()
	keys := f.keys(entryPrefix)
	if len(keys) != 1 {
		f.t.Fatalf("Redis has the entries %q, want one", keys)
	}
	left, err := f.redis.PTTL(context.Background(), keys[0]).Result()
	must(f.t, err)
	return left
}

func (f *fleet) wantTimeLeft(want time.Duration) {
	f.t.Helper()
	if left := f.timeLeft(); left > want+time.Second || left < want-patience {
		f.t.Errorf("Redis keeps the entry for %v, want %v", left, want)
	}
}

// hookedRig returns a way to open rigs that call hook before each command on an entry.
func (f *fleet) hookedRig(command string, hook func()) func(*testing.T, querycache.Config, ...connOption) rig {
	return func(t *testing.T, config querycache.Config, opts ...connOption) rig {
		var ready atomic.Bool
		defer ready.Store(true)
		client := connectRedis(t, f.server.Addr())
		client.AddHook(commandHook(func(cmd redis.Cmder) {
			if ready.Load() && cmd.Name() == command && strings.Contains(cmd.String(), entryPrefix) {
				hook()
			}
		}))
		config.Shared = redisstore.New(client)
		return f.sharingRig(t, config, opts...)
	}
}

func TestTierTTLOfMemoryFallsBackOnRedis(t *testing.T) {
	t.Parallel()
	eachWay(t, func(t *testing.T, give way) {
		f := newFleet(newDatabase(t))
		r := give(f.sharingRig, querycache.TTL(time.Hour), querycache.TierTTL(querycache.MemoryTier, time.Minute))
		r.ask(readT).misses("one")
		f.wantTimeLeft(time.Hour)
		for range 2 {
			r.clock.advance(59 * time.Second)
			r.ask(readT).hitsIn(querycache.MemoryTier, "one")
			r.clock.advance(time.Second)
			r.ask(readT).hitsIn(querycache.SharedTier, "one")
		}
	})
}

func TestTierTTLOfRedis(t *testing.T) {
	t.Parallel()
	eachWay(t, func(t *testing.T, give way) {
		f := newFleet(newDatabase(t))
		r := give(f.sharingRig, querycache.TTL(time.Hour), querycache.TierTTL(querycache.SharedTier, 2*time.Minute))
		r.ask(readT).misses("one")
		f.wantTimeLeft(2 * time.Minute)
		r.clock.advance(59 * time.Minute)
		r.ask(readT).hitsIn(querycache.MemoryTier, "one")
	})
}

func TestLifetimesInRedis(t *testing.T) {
	t.Parallel()
	f := newFleet(newDatabase(t))
	r := f.sharingRig(t, cachingAll())
	for want, option := range map[time.Duration]querycache.Option{
		24 * time.Hour:  querycache.TTL(querycache.Forever),
		2 * time.Hour:   querycache.Until(r.clock.now().Add(2 * time.Hour)),
		3 * time.Hour:   querycache.FailSafe(3 * time.Hour),
		4 * time.Hour:   querycache.TTLFunc(func(querycache.Result, time.Duration) time.Duration { return 4 * time.Hour }),
		2 * time.Minute: querycache.Sliding(2 * time.Minute),
	} {
		r.ask(readT).with(option).refreshing().misses("one")
		f.wantTimeLeft(want)
		f.do("DEL", f.keys(entryPrefix)[0])
	}
}

func TestSlidingIsProlongedInRedis(t *testing.T) {
	t.Parallel()
	const idle = 8 * time.Second
	f := newFleet(newDatabase(t))
	a, b := f.sharingRig(t, cachingAll(querycache.Sliding(idle))), f.sharingRig(t, cachingAll(querycache.Sliding(idle)))
	expiry := func() time.Time { return time.Now().Add(f.timeLeft()) }
	a.ask(readT).misses("one")
	first := expiry()
	eventually(t, "the entry has gone unused for a while", func() bool { return f.timeLeft() < idle*5/6 })
	b.ask(readT).hitsIn(querycache.SharedTier, "one")
	if gain := expiry().Sub(first); gain < idle/16 {
		t.Errorf("a hit moved the expiry by %v", gain)
	}
}

func TestSlidingExpiresThoughRedisHasACopy(t *testing.T) {
	t.Parallel()
	f := newFleet(newDatabase(t))
	config := cachingAll(querycache.Sliding(brief), querycache.FailSafe(time.Hour))
	a, b := f.sharingRig(t, config), f.sharingRig(t, config)
	a.ask(readT).misses("one")
	a.writeUnseen(setT("unseen"))
	stored := f.timeLeft()
	eventually(t, "the entry has gone unused", func() bool { return f.timeLeft() < stored-10*brief })
	b.ask(readT).misses("unseen")
}

func TestSharedFlight(t *testing.T) {
	t.Parallel()
	eachWay(t, func(t *testing.T, give way) {
		f := newFleet(newDatabase(t))
		var looks atomic.Int64
		opts := []querycache.Option{querycache.SharedFlight(true), querycache.WaitTimeout(patience), querycache.StoreInBackground(true)}
		a, b := give(f.sharingRig, opts...), give(f.hookedRig("get", func() { looks.Add(1) }), opts...)
		// race holds a's load until b has looked for its result several times.
		race := func(ctx context.Context, query string) (*gate, func() verdict, func() verdict) {
			sending := a.server.holdBefore(t, query)
			leader := inBackground(t, a.ask(query).under(ctx).try)
			sending.await()
			looks.Store(0)
			waiter := inBackground(t, b.ask(query).try)
			eventually(t, "the other instance waits", func() bool { return looks.Load() > 2 })
			return sending, leader, waiter
		}

		sending, leader, waiter := race(a.ctx, readT)
		sending.open()
		leader().want(t, querycache.EventMiss, "one")
		waiter().want(t, querycache.EventHit, "one")
		b.wantSent(readT, 0)

		ctx, cancel := context.WithCancel(a.ctx)
		sending, leader, waiter = race(ctx, readU)
		cancel()
		sending.open()
		if err := leader().err; !errors.Is(err, context.Canceled) {
			t.Errorf("the cancelled leader got %v", err)
		}
		waiter().want(t, querycache.EventMiss, "10")
	})
}

func TestSharedFlightWaitIsBounded(t *testing.T) {
	t.Parallel()
	f := newFleet(newDatabase(t))
	config := cachingAll(querycache.SharedFlight(true), querycache.WaitTimeout(brief))
	a, b := f.sharingRig(t, config), f.sharingRig(t, config)
	sending := a.server.holdBefore(t, readT)
	leader := inBackground(t, a.ask(readT).try)
	sending.await()
	inBackground(t, b.ask(readT).try)().want(t, querycache.EventMiss, "one")
	sending.open()
	leader().want(t, querycache.EventMiss, "one")
}

func TestStoreInBackground(t *testing.T) {
	t.Parallel()
	eachWay(t, func(t *testing.T, give way) {
		f := newFleet(newDatabase(t))
		storing := newGate(t)
		a, b := give(f.hookedRig("set", storing.pass), querycache.StoreInBackground(true)), f.sharingRig(t, cachingAll())
		ctx, cancel := context.WithCancel(a.ctx)
		for query, want := range map[string]string{readT: "one", readU: "10"} {
			inBackground(t, a.ask(query).under(ctx).try)().want(t, querycache.EventMiss, want)
			a.ask(query).hitsIn(querycache.MemoryTier, want)
		}
		cancel()
		storing.await()
		mustExec(t, b, setT("new")) // overtakes one of the stores
		storing.open()
		eventually(t, "both are stored", func() bool { return len(f.keys(entryPrefix)) == 2 })
		b.ask(readU).hitsIn(querycache.SharedTier, "10")
		b.ask(readT).fills("new")
	})
}

func TestFailSafeFromRedis(t *testing.T) {
	t.Parallel()
	eachWay(t, func(t *testing.T, give way) {
		f := newFleet(newDatabase(t))
		opts := []querycache.Option{querycache.TTL(time.Nanosecond), querycache.FailSafe(time.Hour)}
		a, b := give(f.sharingRig, opts...), give(f.sharingRig, opts...)
		a.ask(readT).misses("one")
		stored := f.timeLeft()
		eventually(t, "the entry has expired", func() bool { return f.timeLeft() < stored-5*brief })

		b.network.Cut()
		b.ask(readT).answers(querycache.EventStale, "one")
		_ = b.ask(readT).with(querycache.FailSafe(time.Millisecond)).fails()

		b.events.take()
		mustExec(t, a, setT("new"))
		b.awaitEvents(querycache.EventInvalidated, 1)
		_ = b.ask(readT).fails()
	})
}

func TestSoftTimeoutShorterThanARedisRead(t *testing.T) {
	t.Parallel()
	f := newFleet(newDatabase(t))
	reading := newGate(t)
	config := cachingAll(querycache.TTL(time.Nanosecond), querycache.FailSafe(time.Hour))
	a, b := f.sharingRig(t, config), f.hookedRig("get", reading.pass)(t, config)
	a.ask(readT).misses("one")
	stored := f.timeLeft()
	eventually(t, "the entry has expired", func() bool { return f.timeLeft() < stored-5*brief })

	defer a.lock("t")()
	caller := b.ask(readT).with(querycache.SoftTimeout(time.Nanosecond)).crowd(1, 0)
	reading.await()
	reading.open()
	caller()[0].want(t, querycache.EventStale, "one")
}

func TestFailSafeFromRedisHidesNoRefusal(t *testing.T) {
	t.Parallel()
	checkRefusalsShow(t, func(t *testing.T, d *database, config querycache.Config, opts ...connOption) rig {
		return newFleet(d).sharingRig(t, config, opts...)
	})
}

func TestRefreshReachesRedis(t *testing.T) {
	t.Parallel()
	f := newFleet(newDatabase(t))
	a, b := f.sharingRig(t, cachingAll()), f.sharingRig(t, cachingAll())
	a.ask(readT).fills("one")
	a.writeUnseen(setT("unseen"))
	a.ask(readT).refreshing().misses("unseen")
	b.ask(readT).hitsIn(querycache.SharedTier, "unseen")
}

func TestRefreshDropsFromRedisWhatItCannotReplace(t *testing.T) {
	t.Parallel()
	checkRefreshDrops(t, newFleet(newDatabase(t)).sharingRig)
}

func TestWritesReachOthersWhileSwitchedOff(t *testing.T) {
	t.Parallel()
	f := newFleet(newDatabase(t))
	off, on := f.sharingRig(t, cachingAll()), f.sharingRig(t, cachingAll())
	off.ask(readU).fills("10")
	on.ask(readT).fills("one")

	off.cache.SetEnabled(false)
	mustExec(t, off, setT("new"))
	on.ask(readT).follows("new", patience)
	mustExec(t, on, `UPDATE u SET n = 11`)
	off.cache.SetEnabled(true)
	off.ask(readU).follows("11", patience)
}

func TestVerifyDropsAMismatchFromEveryInstance(t *testing.T) {
	t.Parallel()
	f := newFleet(newDatabase(t))
	a, b := f.start(), f.start()
	a.probe(t, readT).comesToHit("one")
	b.probe(t, readT).comesToHit("one")
	mustExec(t, f.bare(), setT("unseen"))
	eventually(t, "the mismatch is found", func() bool {
		a.probe(t, readT).with(querycache.Verify(1)).read()
		return a.cache.Stats().Mismatches > 0
	})
	b.probe(t, readT).follows("unseen", stalenessBound)
}
