package integration

import (
	"context"
	"errors"
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/redis/go-redis/v9"
	"github.com/redis/go-redis/v9/logging"

	"github.com/querycache/querycache"
	"github.com/querycache/querycache/internal/testserver"
	"github.com/querycache/querycache/providers/redisstore"
)

// The names in Redis under the default prefix.
const (
	metaKey     = "querycache:meta"
	entryPrefix = "querycache:e:"
	feedChannel = "querycache:feed"
)

// go-redis would print each connection that a test breaks on purpose.
func init() { logging.Disable() }

// A setting changes the configuration of an instance.
type setting func(*querycache.Config)

// steady keeps a busy machine from costing a lease or an entry, for tests that demand exact hits.
func steady(c *querycache.Config) { c.MaxStaleness, c.SharedTimeout = 8*time.Second, patience }

// strict is as steady as it can be while a write may have to wait for a lease to run out.
func strict(c *querycache.Config) {
	c.Strict, c.MaxStaleness, c.SharedTimeout = true, 3*time.Second, time.Second
}

func withTiers(tiers querycache.Tier) setting {
	return func(c *querycache.Config) { c.Tiers = tiers }
}

// stalenessBound is the default of Config.MaxStaleness.
const stalenessBound = time.Second

// A fleet is a database and a Redis server, both a test's own, on which it starts instances.
type fleet struct {
	*database
	server   *testserver.Redis
	redis    *redis.Client // for the test's own commands
	settings []setting
}

// newFleet starts Redis. Its instances cache everything, and have the given settings.
func newFleet(d *database, settings ...setting) *fleet {
	d.t.Helper()
	server := startRedis(d.t)
	return &fleet{database: d, server: server, redis: connectRedis(d.t, server.Addr()), settings: settings}
}

func startRedis(t testing.TB) *testserver.Redis {
	t.Helper()
	server, err := testserver.StartRedis()
	must(t, err)
	t.Cleanup(func() { must(t, server.Close()) })
	return server
}

func connectRedis(t testing.TB, addr string) *redis.Client {
	return closedWith(t, redis.NewClient(&redis.Options{Addr: addr}))
}

// closedWith closes a client when the test ends.
func closedWith[C redis.UniversalClient](t testing.TB, client C) C {
	t.Cleanup(func() { _ = client.Close() })
	return client
}

// An instance is a cache with a pool, as one process of an application has them.
type instance struct {
	*pool
	reported *reportedErrors
}

// openInstance does not wait for the instance to reach Redis.
func openInstance(t testing.TB, dsn string, store *redisstore.Store, settings []setting, opts ...connOption) instance {
	t.Helper()
	reported := &reportedErrors{}
	config := sharing(store, settings...)
	config.OnEvent = reported.onEvent
	return instance{openPool(t, dsn, newCache(t, config), opts...), reported}
}

func sharing(store *redisstore.Store, settings ...setting) querycache.Config {
	config := cacheEverything()
	config.Shared = store
	for _, set := range settings {
		set(&config)
	}
	return config
}

// awaitLease returns once the instance serves from its cache.
func (i instance) awaitLease(t testing.TB) instance {
	t.Helper()
	i.probe(t, `SELECT lower('leased')`).comesToHit("leased")
	return i
}

// start returns an instance that is connected straight to Redis and holds a lease.
func (f *fleet) start(settings ...setting) instance {
	f.t.Helper()
	return f.openOn(connectRedis(f.t, f.server.Addr()), settings...).awaitLease(f.t)
}

// startProxied is like start, with a proxy between the instance and Redis.
func (f *fleet) startProxied(settings ...setting) (instance, *testserver.Proxy) {
	f.t.Helper()
	proxy := f.proxy()
	i := f.openOn(connectRedis(f.t, proxy.Addr()), settings...)
	f.t.Cleanup(proxy.Resume) // so that the instance can say goodbye
	return i.awaitLease(f.t), proxy
}

func (f *fleet) proxy() *testserver.Proxy {
	f.t.Helper()
	proxy, err := testserver.StartProxy(f.server.Addr())
	must(f.t, err)
	f.t.Cleanup(func() { _ = proxy.Close() })
	return proxy
}

// openOn returns an instance that uses client, and may hold no lease yet.
func (f *fleet) openOn(client redis.UniversalClient, settings ...setting) instance {
	f.t.Helper()
	return openInstance(f.t, f.dsn(), redisstore.New(client), append(f.settings[:len(f.settings):len(f.settings)], settings...))
}

// do sends a command to Redis.
func (f *fleet) do(args ...any) {
	f.t.Helper()
	must(f.t, f.redis.Do(context.Background(), args...).Err())
}

// keys lists the keys that start with prefix.
func (f *fleet) keys(prefix string) []string {
	f.t.Helper()
	keys, err := f.redis.Keys(context.Background(), prefix+"*").Result()
	must(f.t, err)
	return keys
}

// restart kills Redis and starts it from its last snapshot, if it has one.
func (f *fleet) restart() {
	f.t.Helper()
	must(f.t, errors.Join(f.server.Stop(), f.server.Start()))
}

// redisInfo returns the fields of one section of INFO.
func redisInfo(t testing.TB, client *redis.Client, section string) map[string]string {
	t.Helper()
	text, err := client.Info(context.Background(), section).Result()
	must(t, err)
	fields := map[string]string{}
	for line := range strings.Lines(text) {
		if name, value, ok := strings.Cut(strings.TrimSpace(line), ":"); ok {
			fields[name] = value
		}
	}
	return fields
}

// commandCalls returns how often Redis has run a command, in scripts too.
func commandCalls(t testing.TB, client *redis.Client, command string) (calls int) {
	t.Helper()
	if stats, ok := redisInfo(t, client, "commandstats")["cmdstat_"+command]; ok {
		_, err := fmt.Sscanf(stats, "calls=%d", &calls)
		must(t, err)
	}
	return calls
}

// hitsInRedis wants a hit that came from the shared tier.
func (i instance) hitsInRedis(p probe, want string) {
	p.t.Helper()
	before := i.cache.Stats().SharedHits
	p.hits(want)
	if i.cache.Stats().SharedHits != before+1 {
		p.t.Fatalf("%.100s was a hit in memory, want one in Redis", p.query)
	}
}

// hitsInMemory wants a hit that did not come from the shared tier.
func (i instance) hitsInMemory(p probe, want string) {
	p.t.Helper()
	before := i.cache.Stats().SharedHits
	p.hits(want)
	if i.cache.Stats().SharedHits != before {
		p.t.Fatalf("%.100s was a hit in Redis, want one in memory", p.query)
	}
}

// follows wants the new value from every read that starts after the bound, and waits for it.
// A slow machine cannot fail this: it only makes reads start later.
func (p probe) follows(want string, bound time.Duration) {
	p.t.Helper()
	since := time.Now()
	eventually(p.t, p.query+" gives "+want, func() bool {
		p.t.Helper()
		age := time.Since(since)
		got, _ := p.read()
		if got != want && age > bound {
			p.t.Fatalf("%.100s = %q after %v, want %q within %v", p.query, got, age, want, bound)
		}
		return got == want
	})
}

// staysUntilHit wants the value from every read, and waits for one to be a hit.
func (p probe) staysUntilHit(want string) {
	p.t.Helper()
	eventually(p.t, p.query+" hits", func() bool {
		p.t.Helper()
		return p.is(want)
	})
}

// staysUntilMiss wants the value from every read, and waits for two running to reach the server.
func (p probe) staysUntilMiss(want string) {
	p.t.Helper()
	eventually(p.t, p.query+" stops hitting", func() bool {
		p.t.Helper()
		first, second := p.is(want), p.is(want)
		return !first && !second
	})
}

// setT is the write that changes the answer to readT.
func setT(value string) string { return `UPDATE t SET v = '` + value + `' WHERE id = 1` }

// checkCooperation wants each instance to hit, and then to follow a write by each of them.
func checkCooperation(t testing.TB, current string, instances ...instance) {
	t.Helper()
	for _, writer := range instances {
		for _, i := range instances {
			i.probe(t, readT).staysUntilHit(current)
		}
		current += "+"
		mustExec(t, writer, setT(current))
		writer.probe(t, readT).is(current)
		for _, i := range instances {
			i.probe(t, readT).follows(current, stalenessBound)
		}
	}
	for _, i := range instances {
		i.probe(t, readT).staysUntilHit(current)
	}
}
