package harness

import (
	"time"

	"github.com/querycache/querycache"
	"github.com/querycache/querycache/providers/redisstore"
)

// CacheAll returns a Config under which no query needs marking. The options are the policy's
// defaults.
func CacheAll(opts ...querycache.Option) querycache.Config {
	return querycache.Config{Policy: querycache.CacheAll(opts...)}
}

// CheckingSchemaOften returns a Config under which outside DDL is soon noticed.
func CheckingSchemaOften() querycache.Config {
	config := CacheAll()
	config.SchemaInterval = 20 * time.Millisecond
	return config
}

// FailingSafe returns options under which entries live a minute and may be served for an hour.
func FailingSafe(more ...querycache.Option) []querycache.Option {
	return append([]querycache.Option{querycache.TTL(time.Minute), querycache.FailSafe(time.Hour)}, more...)
}

// A Setting changes the configuration of an instance.
type Setting func(*querycache.Config)

// LongLease is a [Setting] for tests that demand exact hits. It keeps a busy machine from making a
// lease run out, or a command to Redis time out.
func LongLease(c *querycache.Config) { c.MaxStaleness, c.SharedTimeout = 8*time.Second, LongTimeout }

// Strict is a [Setting] that turns on strict mode. Its lease is shorter than [LongLease]'s, since a
// strict write may have to wait for one to run out.
func Strict(c *querycache.Config) {
	c.Strict, c.MaxStaleness, c.SharedTimeout = true, 3*time.Second, time.Second
}

// WithTiers sets where an instance keeps its entries.
func WithTiers(tiers querycache.Tier) Setting {
	return func(c *querycache.Config) { c.Tiers = tiers }
}

// DefaultMaxStaleness is the default of Config.MaxStaleness.
const DefaultMaxStaleness = time.Second

// SharedConfig returns a Config that caches everything and shares it through store.
func SharedConfig(store *redisstore.Store, settings ...Setting) querycache.Config {
	config := CacheAll()
	config.Shared = store
	for _, set := range settings {
		set(&config)
	}
	return config
}
