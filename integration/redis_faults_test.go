package integration

import (
	"context"
	"fmt"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/redis/go-redis/v9"

	"github.com/querycache/querycache"
	"github.com/querycache/querycache/internal/testserver"
	"github.com/querycache/querycache/providers/redisstore"
)

func TestRedisDownAtStart(t *testing.T) {
	t.Parallel()
	f := newFleet(newDatabase(t))
	must(t, f.server.Stop())
	a, b := f.openOn(connectRedis(t, f.server.Addr())), f.openOn(connectRedis(t, f.server.Addr()))
	a.probe(t, readT).passesThrough("one")
	b.probe(t, readT).passesThrough("one")
	mustExec(t, a, setT("new"))
	b.probe(t, readT).passesThrough("new")
	eventually(t, "the fault is reported", func() bool { return b.reported.joined() != nil })

	must(t, f.server.Start())
	checkCooperation(t, "new", a.awaitLease(t), b.awaitLease(t))
}

// connectPatiently returns a client that never gives up by itself, so that only the cache's own
// timeouts end a wait.
func connectPatiently(t testing.TB, addr string) *redis.Client {
	return closedWith(t, redis.NewClient(&redis.Options{Addr: addr, ReadTimeout: -1, WriteTimeout: -1}))
}

func TestRedisOutage(t *testing.T) {
	t.Parallel()
	for name, outage := range map[string]func(*fleet, *testserver.Proxy) (end func()){
		"down": func(f *fleet, _ *testserver.Proxy) func() {
			must(f.t, f.server.Stop())
			return func() { must(f.t, f.server.Start()) }
		},
		"unreachable": func(_ *fleet, network *testserver.Proxy) func() {
			network.Cut()
			return network.Resume
		},
		"hung": func(_ *fleet, network *testserver.Proxy) func() {
			network.Hang()
			return network.Resume
		},
		"slow": func(_ *fleet, network *testserver.Proxy) func() {
			network.Delay(stalenessBound / 2)
			return network.Resume
		},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			f := newFleet(newDatabase(t))
			network := f.proxy()
			a, b := f.openOn(connectPatiently(t, network.Addr())), f.openOn(connectPatiently(t, network.Addr()))
			t.Cleanup(network.Resume)
			checkCooperation(t, "one", a.awaitLease(t), b.awaitLease(t))

			end := outage(f, network)
			b.probe(t, readU).is("10")
			mustExec(t, a, setT("during"))
			a.probe(t, readT).is("during")
			b.probe(t, readT).follows("during", stalenessBound)
			b.probe(t, readT).staysUntilMiss("during")
			if b.reported.joined() == nil {
				t.Error("no error was reported")
			}

			end()
			checkCooperation(t, "during", a.awaitLease(t), b.awaitLease(t))
		})
	}
}

func TestRedisFull(t *testing.T) {
	t.Parallel()
	f := newFleet(newDatabase(t))
	a, b := f.start(), f.start()
	checkCooperation(t, "one", a, b)

	f.do("CONFIG", "SET", "maxmemory", "1")
	b.probe(t, readU).is("10")
	mustExec(t, a, setT("during"))
	a.probe(t, readT).is("during")
	b.probe(t, readT).follows("during", stalenessBound)
	eventually(t, "the fault is reported", func() bool {
		b.probe(t, readU).is("10")
		return b.reported.joined() != nil
	})

	f.do("CONFIG", "SET", "maxmemory", "0")
	checkCooperation(t, "during", a.awaitLease(t), b.awaitLease(t))
}

// While the lease lasts, only the circuit breaker keeps each read from waiting for its timeout.
func TestRedisIsLeftAloneWhileItHangs(t *testing.T) {
	t.Parallel()
	f := newFleet(newDatabase(t), func(c *querycache.Config) { c.MaxStaleness = 4 * patience })
	network := f.proxy()
	client := connectPatiently(t, network.Addr())
	var attempts atomic.Int64
	client.AddHook(commandHook(func(cmd redis.Cmder) {
		if strings.Contains(fmt.Sprint(cmd.Args()), entryPrefix) {
			attempts.Add(1)
		}
	}))
	i := f.openOn(client, withTiers(querycache.SharedTier)).awaitLease(t)
	t.Cleanup(network.Resume)

	network.Hang()
	const reads = 100
	before := attempts.Load()
	for range reads {
		i.probe(t, readT).misses("one")
	}
	if n := attempts.Load() - before; n == 0 || n > reads/2 {
		t.Errorf("%d reads sent %d commands to a hung Redis, want a few", reads, n)
	}
	network.Resume()
	i.probe(t, readT).staysUntilHit("one")
}

func TestRedisSlowKeyBlocksNoOther(t *testing.T) {
	t.Parallel()
	f := newFleet(newDatabase(t), steady)
	a := f.start()
	slowKey := f.entryOf(a.probe(t, readT), "one")
	f.entryOf(a.probe(t, readU), "10")

	client, slow := connectRedis(t, f.server.Addr()), newGate(t)
	client.AddHook(commandHook(func(cmd redis.Cmder) {
		if mentions(cmd, slowKey) {
			slow.pass()
		}
	}))
	b := f.openOn(client).awaitLease(t)
	read := func(ctx context.Context) func() error {
		return inBackground(t, func() error { return b.QueryRowContext(ctx, readT).Scan(new(string)) })
	}
	first := read(t.Context())
	slow.await()

	b.hitsInRedis(b.probe(t, readU), "10")
	mustExec(t, b, `UPDATE u SET n = 11`)
	b.probe(t, readU).fills("11")

	// Nor does it hold a caller who has given up.
	ctx, cancel := context.WithTimeout(t.Context(), 20*time.Millisecond)
	defer cancel()
	if read(ctx)() == nil {
		t.Error("a read of the slow key succeeded before Redis answered")
	}

	slow.open()
	must(t, first())
	b.probe(t, readT).hits("one")
}

func TestRedisWithAPassword(t *testing.T) {
	t.Parallel()
	f := newFleet(newDatabase(t))
	f.do("ACL", "SETUSER", "app", "on", ">right", "~querycache:*", "&querycache:*", "+@all", "-@dangerous")
	open := func(password string) instance {
		client := closedWith(t, redis.NewClient(&redis.Options{Addr: f.server.Addr(), Username: "app", Password: password}))
		return openInstance(t, f.dsn(), redisstore.New(client), nil)
	}
	refused := open("wrong")
	refused.probe(t, readT).passesThrough("one")
	eventually(t, "the refusal is reported", func() bool {
		return strings.Contains(fmt.Sprint(refused.reported.joined()), "WRONGPASS")
	})
	checkCooperation(t, "one", open("right").awaitLease(t), open("right").awaitLease(t))
}
