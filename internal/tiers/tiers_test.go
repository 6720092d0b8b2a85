package tiers

import (
	"testing"

	"github.com/querycache/querycache/internal/event"
	"github.com/querycache/querycache/internal/version"
)

func TestAMissIsStoredAndThenHit(t *testing.T) {
	run(t, func(c *cache) {
		c.want(loaded("old"))
		c.want(cached("old"))
		c.wantSent(1)
		c.wantEvents(event.Counts{event.Miss: 1, event.Stored: 1, event.MemoryHit: 1})
	})
}

func TestAHitAllocatesNothing(t *testing.T) {
	runPair(t, func(c, _ *cache, _ *fakeStore) {
		c.query.Extra = []version.Slot{tag}
		c.want(loaded("old"))
		ctx := c.t.Context()
		source := c.db.source()
		allocations := testing.AllocsPerRun(100, func() { _, _ = c.Get(ctx, &c.query, source) })
		if allocations != 0 {
			c.t.Errorf("a hit makes %v allocations", allocations)
		}
		c.wantSent(1)
	})
}

func TestKeysWithOneHashShareNeitherAFlightNorAnEntry(t *testing.T) {
	run(t, func(c *cache) {
		c.db.set(reply{rows: "first", latency: ttl / 2})
		first := c.start()
		c.db.set(reply{rows: "second"})
		c.query.Key = []byte("other key")
		c.want(loaded("second"))
		first.want(loaded("first"))
		c.want(loaded("second"))
	})
}
