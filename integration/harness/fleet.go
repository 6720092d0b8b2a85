package harness

import (
	"context"
	"errors"
	"fmt"
	"slices"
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
	MetaKey     = "querycache:meta"
	EntryPrefix = "querycache:e:"
	FeedChannel = "querycache:feed"
)

// go-redis would print each connection that a test breaks on purpose.
func init() { logging.Disable() }

// A Fleet is a database and a Redis server, both a test's own, on which it starts instances.
type Fleet struct {
	*Database
	RedisServer *testserver.Redis
	Redis       *redis.Client // for the test's own commands
	Settings    []Setting
}

// NewFleet starts Redis. Its instances cache everything, and have the given settings.
func NewFleet(d *Database, settings ...Setting) *Fleet {
	d.T.Helper()
	server := StartRedis(d.T)
	return &Fleet{Database: d, RedisServer: server, Redis: ConnectRedis(d.T, server.Addr()), Settings: settings}
}

// Start returns an instance that is connected straight to Redis and holds a lease.
func (f *Fleet) Start(settings ...Setting) Instance {
	f.T.Helper()
	return f.OpenOn(ConnectRedis(f.T, f.RedisServer.Addr()), settings...).AwaitLease(f.T)
}

// StartProxied is like [Fleet.Start], with a proxy between the instance and Redis.
func (f *Fleet) StartProxied(settings ...Setting) (Instance, *testserver.Proxy) {
	f.T.Helper()
	proxy := f.StartProxy()
	i := f.OpenOn(ConnectRedis(f.T, proxy.Addr()), settings...)
	f.T.Cleanup(proxy.Resume) // so that the instance can say goodbye
	return i.AwaitLease(f.T), proxy
}

// StartProxy returns a new proxy in front of the fleet's Redis.
func (f *Fleet) StartProxy() *testserver.Proxy {
	f.T.Helper()
	return startProxy(f.T, f.RedisServer.Addr())
}

// OpenOn returns an instance that uses client, and may hold no lease yet.
func (f *Fleet) OpenOn(client redis.UniversalClient, settings ...Setting) Instance {
	f.T.Helper()
	return OpenInstance(f.T, f.DSN(), redisstore.New(client), slices.Concat(f.Settings, settings))
}

// Do sends a command to Redis.
func (f *Fleet) Do(args ...any) {
	f.T.Helper()
	Must(f.T, f.Redis.Do(context.Background(), args...).Err())
}

// Keys lists the keys that start with prefix.
func (f *Fleet) Keys(prefix string) []string {
	f.T.Helper()
	keys, err := f.Redis.Keys(context.Background(), prefix+"*").Result()
	Must(f.T, err)
	return keys
}

// Restart kills Redis and starts it from its last snapshot, if it has one.
func (f *Fleet) Restart() {
	f.T.Helper()
	Must(f.T, errors.Join(f.RedisServer.Stop(), f.RedisServer.Start()))
}

// RedisInfo returns the fields of one section of INFO.
func RedisInfo(t testing.TB, client *redis.Client, section string) map[string]string {
	t.Helper()
	text, err := client.Info(context.Background(), section).Result()
	Must(t, err)
	fields := map[string]string{}
	for line := range strings.Lines(text) {
		if name, value, ok := strings.Cut(strings.TrimSpace(line), ":"); ok {
			fields[name] = value
		}
	}
	return fields
}

// CommandCalls returns how often Redis has run a command, in scripts too.
func CommandCalls(t testing.TB, client *redis.Client, command string) (calls int) {
	t.Helper()
	if stats, ok := RedisInfo(t, client, "commandstats")["cmdstat_"+command]; ok {
		_, err := fmt.Sscanf(stats, "calls=%d", &calls)
		Must(t, err)
	}
	return calls
}

// EntryOf wants a miss, and returns the key under which Redis then holds the result.
func (f *Fleet) EntryOf(p Probe, want string) (key string) {
	f.T.Helper()
	before := f.Keys(EntryPrefix)
	p.Misses(want)
	Eventually(f.T, "the entry is in Redis", func() bool {
		for _, key = range f.Keys(EntryPrefix) {
			if !slices.Contains(before, key) {
				return true
			}
		}
		return false
	})
	return key
}

// SharedFixture returns a fixture that holds a lease in the fleet's Redis.
func (f *Fleet) SharedFixture(t *testing.T, config querycache.Config, opts ...ConnOption) Fixture {
	t.Helper()
	if config.Shared == nil {
		config.Shared = redisstore.New(ConnectRedis(t, f.RedisServer.Addr()))
	}
	LongLease(&config)
	fx := f.Fixture(t, config, opts...)
	never := querycache.TTLFunc(func(querycache.Result, time.Duration) time.Duration { return 0 })
	lease := fx.Ask(`SELECT lower('leased')`).With(never)
	Eventually(t, "the instance holds a lease", func() bool { return lease.Try().Kind == querycache.EventMiss })
	fx.Events.Take()
	return fx
}
