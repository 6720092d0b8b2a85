package feed

import (
	"context"
	"fmt"
	"time"
)

// A client makes the calls to the store that a query waits for. The database can always answer in
// the store's place, so each call is brief, and its error goes to Config.Failed and not to the caller.
type client struct {
	config  *Config
	runners *runners
	// Each method has its own breaker: a store that is full refuses Set, and still answers Get.
	getBreaker, setBreaker, lockBreaker breaker
}

func (c *client) get(ctx context.Context, key string) []byte {
	value, _ := attempt(ctx, c, &c.getBreaker, "reading an entry", func(ctx context.Context) ([]byte, error) {
		return c.config.Shared.Get(ctx, key)
	})
	return value
}

func (c *client) set(ctx context.Context, key string, value []byte, ttl time.Duration) (stored bool) {
	_, stored = attempt(ctx, c, &c.setBreaker, "storing an entry", func(ctx context.Context) (struct{}, error) {
		return struct{}{}, c.config.Shared.Set(ctx, key, value, ttl)
	})
	return stored
}

func (c *client) lock(ctx context.Context, name, owner string, ttl time.Duration) (held, answered bool) {
	return attempt(ctx, c, &c.lockBreaker, "taking a lock", func(ctx context.Context) (bool, error) {
		return c.config.Shared.Lock(ctx, name, owner, ttl)
	})
}

// attempt calls a provider's method unless its breaker is open. Without an answer it returns the
// zero value. The activity names the method in the error that is reported.
func attempt[T any](ctx context.Context, c *client, b *breaker, activity string, method func(context.Context) (T, error)) (value T, answered bool) {
	var zero T
	allowed := b.allow(c.config.now())
	if !allowed {
		return zero, false
	}
	value, err := callWithin(ctx, c.runners, c.config.Timeout, method)

	// If the caller has given up, the outcome says nothing about the store.
	if ctx.Err() == nil {
		b.record(err, c.config.now())
		if err != nil {
			c.config.Failed(fmt.Errorf("querycache: %s in the shared tier failed, so the database is asked: %w", activity, err))
		}
	}
	if err != nil {
		return zero, false
	}
	return value, true
}
