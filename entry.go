package querycache

import (
	"context"
	"crypto/sha256"
	"fmt"
	"math"
	"strconv"
	"time"

	"github.com/querycache/querycache/internal/record"
	"github.com/querycache/querycache/internal/result"
	"github.com/querycache/querycache/internal/version"
	"github.com/querycache/querycache/providers"
)

// maxSharedLife bounds how long the shared tier keeps an entry, so that its memory levels off.
const maxSharedLife = 24 * time.Hour

// An entry is a result with what is needed to tell whether it may be served. It never changes.
type entry struct {
	key            string
	set            *result.Set
	depends, asked []version.Slot
	// stamp was taken before the query was sent.
	stamp           uint64
	loaded, expires time.Duration
}

// Size implements [providers.Entry].
func (e *entry) Size() int { return 192 + len(e.key) + 4*len(e.asked) + e.set.Size() }

// A moment is a stamp in the instance's own versions and in the shared feed.
type moment struct {
	local  uint64
	shared providers.Position
}

func (c *Cache) moment() moment {
	var m moment
	if c.feed != nil {
		m.shared = c.feed.Position()
	}
	m.local = c.versions.Stamp()
	return m
}

// inStep reports that the instance knows of the others' writes, as far as it has promised to.
func (c *Cache) inStep() bool { return c.feed == nil || c.feed.Leased() }

// current reports that nothing has invalidated the entry, for the one who stored it or for q.
func (c *Cache) current(e *entry, q *read) bool {
	return c.versions.Current(e.depends, e.stamp) && c.versions.Current(e.asked, e.stamp) && c.versions.Current(q.asked, e.stamp)
}

func (c *Cache) fresh(e *entry, q *read) bool {
	now := c.now()
	return now < e.expires && now-e.loaded < q.options.ttl
}

// fromMemory returns the query's entry, if there is one that may be served.
func (c *Cache) fromMemory(q *read) *entry {
	if c.config.Tiers == SharedTier {
		return nil
	}
	e, _ := c.memory.Get(q.hash).(*entry)
	if e == nil || e.key != string(q.key) || !c.current(e, q) || !c.fresh(e, q) {
		return nil
	}
	return e
}

func (c *Cache) sharesEntries() bool { return c.feed != nil && c.config.Tiers != MemoryTier }

func sharedKey(hash uint64) string { return strconv.FormatUint(hash, 36) }

// fromShared is fromMemory for the shared tier. It keeps what it finds in memory.
func (c *Cache) fromShared(ctx context.Context, q *read, f *flight) *entry {
	if !c.sharesEntries() {
		return nil
	}
	// The stamp comes before the check against the mirror, so that an invalidation which arrives
	// after that check is later than the stamp.
	stamp := c.versions.Stamp()
	value := c.feed.Get(ctx, sharedKey(q.hash))
	if value == nil {
		return nil
	}
	r, err := record.Decode(value, int(c.config.MaxEntryBytes))
	if err != nil {
		c.report(ctx, fmt.Errorf("querycache: an entry in the shared tier cannot be read and will be replaced: %w", err))
		return nil
	}
	if r.Key != sha256.Sum256(q.key) || !c.inStep() {
		return nil
	}
	clock, current := c.feed.Current(r.Stamp, q.depends, q.asked, r.Slots)
	e := &entry{key: f.key, set: r.Set, depends: q.depends, asked: r.Slots, stamp: stamp, loaded: c.now() - max(clock-r.Loaded, 0)}
	e.expires = later(e.loaded, r.Lifetime)
	if !current || !c.current(e, q) || !c.fresh(e, q) {
		return nil
	}
	c.keep(e, q)
	return e
}

func (c *Cache) keep(e *entry, q *read) {
	if c.config.Tiers != SharedTier {
		c.memory.Set(q.hash, e)
	}
}

// store puts a result in the tiers, unless it has been invalidated already.
func (c *Cache) store(ctx context.Context, r *request, q *read, e *entry, stamp providers.Position) {
	if !c.current(e, q) {
		return
	}
	c.keep(e, q)
	if c.sharesEntries() {
		if clock, current := c.feed.Current(stamp, e.depends, e.asked); current {
			lifetime := e.expires - e.loaded
			rec := record.Record{Key: sha256.Sum256(q.key), Stamp: stamp, Loaded: clock - (c.now() - e.loaded), Lifetime: lifetime, Slots: e.asked, Set: e.set}
			if value := rec.Encode(); value != nil {
				c.feed.Set(ctx, sharedKey(q.hash), value, min(lifetime, maxSharedLife))
			}
		}
	}
	c.stored(ctx, r)
}

// later adds without overflow.
func later(t, d time.Duration) time.Duration {
	if t > 0 && t+d < t {
		return math.MaxInt64
	}
	return t + d
}
