package querycache

import (
	"context"
	"math/rand/v2"
	"sync/atomic"
	"time"

	"github.com/querycache/querycache/internal/result"
	"github.com/querycache/querycache/internal/version"
)

// An entry is a result with what is needed to tell whether it may be served. It is current while
// nothing has invalidated it, and fresh until it expires.
type entry struct {
	key            string
	set            *result.Set
	depends, asked []version.Slot
	// stamp was taken before the query was sent.
	stamp            uint64
	loaded, lifetime time.Duration
	// leaves is when the memory tier must look elsewhere, which may be before it expires.
	leaves time.Duration
	used   atomic.Int64 // kept up only under Sliding
}

// Size implements [providers.Entry].
func (e *entry) Size() int { return 176 + len(e.key) + 4*(len(e.depends)+len(e.asked)) + e.set.Size() }

// current reports that nothing has invalidated the entry, for the one who stored it or for q.
func (c *Cache) current(e *entry, q *read) bool {
	return c.versions.Current(e.depends, e.stamp) && c.versions.Current(e.asked, e.stamp) && c.versions.Current(q.asked, e.stamp)
}

// fresh reports that the entry is young enough, for the one who stored it and for q.
func (e *entry) fresh(q *read, now time.Duration) bool {
	o := &q.options
	return now < e.leaves && e.loaded > q.loadedAfter && (now-e.loaded < o.ttl || o.ttlFunc != nil) &&
		(o.sliding == 0 || now-time.Duration(e.used.Load()) < o.sliding)
}

// live sets the entry's lifetime, counted from when it was loaded.
func (e *entry) live(lifetime time.Duration, o *options, now time.Duration) {
	if e.lifetime, e.leaves = lifetime, later(e.loaded, lifetime); o.memoryTTL > 0 {
		e.leaves = min(e.leaves, later(now, o.memoryTTL))
	}
	e.used.Store(int64(now))
}

// later adds without overflow.
func later(t, d time.Duration) time.Duration {
	if t > 0 && d > Forever-t {
		return Forever
	}
	return t + d
}

// fromMemory returns the query's entry if it is current, fresh or not.
func (c *Cache) fromMemory(q *read) *entry {
	if c.config.Tiers == SharedTier {
		return nil
	}
	e, _ := c.memory.Get(q.hash).(*entry)
	if e == nil || e.key != string(q.key) || !c.current(e, q) {
		return nil
	}
	return e
}

// keep puts an entry in memory, unless a load that began later has been quicker.
func (c *Cache) keep(e *entry, q *read) {
	if old := c.fromMemory(q); c.config.Tiers != SharedTier && (old == nil || old.loaded <= e.loaded || old.leaves <= c.now()) {
		c.memory.Set(q.hash, e)
	}
}

// drop takes the query's entry out of the tiers, since the database has given something else.
func (c *Cache) drop(ctx context.Context, q *read, f *flight) {
	held := c.fromMemory(q) != nil
	if held {
		c.memory.Delete(q.hash)
	}
	if c.sharesEntries(q) && (held || f.stale.Load() != nil || q.loadedAfter != -Forever) {
		c.feed.Set(ctx, sharedKey(q.hash), []byte(dropped), time.Millisecond)
	}
}

// keepLoaded gives a new entry its lifetime and keeps it, unless it is of no use already.
func (c *Cache) keepLoaded(ctx context.Context, q *read, f *flight, e *entry) (kept bool) {
	o, now := &q.options, c.now()
	lifetime := o.ttl
	if !o.until.IsZero() {
		lifetime = min(lifetime, later(now-e.loaded, o.until.Sub(c.wallTime())))
	}
	if o.ttlFunc != nil {
		given := lifetime
		lifetime = 0
		c.shield(ctx, "TTLFunc", func() { lifetime = o.ttlFunc(Result{e.set}, given) })
	}
	if lifetime != Forever {
		lifetime -= time.Duration(o.jitter * rand.Float64() * float64(lifetime))
	}
	if lifetime <= 0 {
		c.drop(ctx, q, f)
		return false
	}
	if e.live(lifetime, o, now); !c.current(e, q) {
		return false
	}
	c.keep(e, q)
	return true
}
