package querycache

import (
	"cmp"
	"context"
	"crypto/rand"
	"crypto/sha256"
	"fmt"
	"strconv"
	"time"

	"github.com/querycache/querycache/internal/record"
	"github.com/querycache/querycache/providers"
)

const (
	// maxSharedLife bounds how long the shared tier keeps an entry, so that its memory levels off.
	maxSharedLife = 24 * time.Hour
	// sharedFlightWait is how long an instance waits for another's load, unless WaitTimeout says.
	sharedFlightWait = 5 * time.Second
	// maxBackgroundStores bounds the stores under way in the background. More are skipped.
	maxBackgroundStores = 64
	// dropped takes an entry's place for a moment, which deletes it.
	dropped = "dropped"
)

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

func (c *Cache) sharesEntries(q *read) bool {
	return c.feed != nil && c.config.Tiers != MemoryTier && !q.memoryOnly
}

func sharedKey(hash uint64) string { return strconv.FormatUint(hash, 36) }

// awaitShared is fromShared. Under SharedFlight it also waits while another instance loads the
// query. If that falls to this one, it returns a function to call afterwards.
func (c *Cache) awaitShared(ctx context.Context, r *request, q *read, f *flight) (e *entry, unlock func()) {
	if e = c.fromShared(ctx, r, q, f); e != nil || !q.options.sharedFlight {
		return e, nil
	}
	name, owner, wait := sharedKey(q.hash), rand.Text(), cmp.Or(q.options.wait, sharedFlightWait)
	deadline := time.After(wait)
	for pause := time.Millisecond; ; pause = min(2*pause, 50*time.Millisecond) {
		if held, answered := c.feed.Lock(ctx, name, owner, max(wait, sharedFlightWait)); held || !answered {
			q.options.storeLater = false // the others look as soon as the lock is free
			return c.fromShared(ctx, r, q, f), func() { c.feed.Lock(context.WithoutCancel(ctx), name, owner, 0) }
		}
		select {
		case <-time.After(pause):
		case <-deadline:
			return nil, nil
		case <-ctx.Done():
			return nil, nil
		}
		if e = c.fromShared(ctx, r, q, f); e != nil {
			return e, nil
		}
	}
}

// fromShared returns a fresh entry from the shared tier, and keeps it in memory. It leaves an
// expired one with the flight, for FailSafe.
func (c *Cache) fromShared(ctx context.Context, r *request, q *read, f *flight) *entry {
	// The stamp comes before the check against the mirror, so that an invalidation which arrives
	// after that check is later than the stamp.
	stamp := c.versions.Stamp()
	value := c.feed.Get(ctx, sharedKey(q.hash))
	if value == nil || string(value) == dropped {
		return nil
	}
	rec, err := record.Decode(value, int(c.config.MaxEntryBytes))
	if err != nil {
		c.report(ctx, fmt.Errorf("querycache: an entry in the shared tier cannot be read and will be replaced: %w", err))
		return nil
	}
	depends := c.dependsOf(r, rec.Set.Len())
	now, inStep := c.nowInStep(q)
	clock, current := c.feed.Current(rec.Stamp, depends, q.asked, rec.Slots)
	e := &entry{key: f.key, set: rec.Set, depends: depends, asked: rec.Slots, stamp: stamp, loaded: now - max(clock-rec.Loaded, 0)}
	if !inStep || !current || rec.Key != sha256.Sum256(q.key) || !c.current(e, q) {
		return nil
	}
	e.live(rec.Lifetime, &q.options, now)
	idle := max(clock-rec.Stored, 0)
	if e.used.Store(int64(now - idle)); !e.fresh(q, now) {
		f.stale.Store(e)
		return nil
	}
	c.keep(e, q)
	if q.options.sliding > 0 && idle > q.options.sliding/8 {
		c.share(ctx, q, e, rec.Stamp)
	}
	return e
}

// share stores an entry in the shared tier.
func (c *Cache) share(ctx context.Context, q *read, e *entry, stamp providers.Position) {
	if !c.sharesEntries(q) {
		return
	}
	clock, current := c.feed.Current(stamp, e.depends, e.asked)
	o, age := &q.options, c.now()-e.loaded
	r := record.Record{
		Key: sha256.Sum256(q.key), Stamp: stamp, Loaded: clock - age, Stored: clock,
		Lifetime: shortest(e.lifetime, o.sharedTTL), Slots: e.asked, Set: e.set,
	}
	key, keep := sharedKey(q.hash), min(max(shortest(r.Lifetime-age, o.sliding), o.failSafe-age), maxSharedLife)
	store := func(ctx context.Context) {
		if value := r.Encode(); value != nil {
			c.feed.Set(ctx, key, value, keep)
		}
	}
	switch {
	case !current || keep <= 0:
	case !o.storeLater:
		store(ctx)
	case c.storing.Add(1) > maxBackgroundStores, !c.spawn(func() { defer c.storing.Add(-1); store(c.life) }):
		c.storing.Add(-1)
	}
}
