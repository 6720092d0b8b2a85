package tiers

import (
	"testing"
	"time"

	"github.com/querycache/querycache/internal/tablelease"
	"github.com/querycache/querycache/internal/version"
)

// tagged is the Extra of a query that has a tag.
var tagged = []version.Slot{tag}

func TestAnEntryIsServedUntilADependencyIsBumped(t *testing.T) {
	for _, tt := range []struct {
		name                       string
		storersExtra, readersExtra []version.Slot
		written                    version.Slot
		want                       response
	}{
		{"its table", nil, nil, table, loaded("new")},
		{"everything", nil, nil, version.All, loaded("new")},
		{"a tag of the caller who stored it", tagged, nil, tag, loaded("new")},
		{"a tag of the caller who reads it", nil, tagged, tag, loaded("new")},
		{"not a tag of neither", nil, nil, tag, cached("old")},
	} {
		runCase(t, tt.name, func(c *cache) {
			c.query.Extra = tt.storersExtra
			c.want(loaded("old"))
			c.write(tt.written)
			c.query.Extra = tt.readersExtra
			c.want(tt.want)
		})
	}
}

func TestAPendingSlotBypassesTheCacheUntilItsCommitIsCancelled(t *testing.T) {
	run(t, func(c *cache) {
		c.want(loaded("old"))
		mark := c.config.Versions.MarkPending([]version.Slot{table})
		c.want(response{bypass: "a write to its tables is being committed"})
		c.config.Versions.EndPending(mark, nil)
		c.want(cached("old"))
	})
}

func TestNothingIsServedWhileTheLeaseHasLapsed(t *testing.T) {
	runPair(t, func(c, _ *cache, store *fakeStore) {
		c.want(loaded("old"))
		store.locked(func() { store.down = true })
		pass(lease - 1)
		c.want(cached("old"))
		pass(1)
		c.want(outOfStep)
		store.locked(func() { store.down = false })
		pass(lease)
		c.want(cached("old"))
	})
}

func TestALapsedTableLeaseHoldsBackOnlyItsTables(t *testing.T) {
	other := version.Relation{OID: 30000}.Table()
	for _, tt := range []struct {
		name   string
		leased version.Slot
		extra  []version.Slot
		want   response
	}{
		{"a table that is read", table, nil, outOfStep},
		{"a table that the user added", other, []version.Slot{other}, outOfStep},
		{"another table", other, nil, cached("old")},
	} {
		runCase(t, tt.name, func(c *cache) {
			c.config.TableLeases.Grant(tablelease.Lease{Until: time.Second, Slots: []version.Slot{tt.leased}})
			c.query.Extra = tt.extra
			c.want(loaded("old"))
			pass(time.Second)
			c.want(tt.want)
		})
	}
}
