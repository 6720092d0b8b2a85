package tiers

import (
	"testing"
	"time"
)

func TestRefreshEveryReloadsForAsLongAsTheQueryIsAskedFor(t *testing.T) {
	run(t, func(c *cache) {
		c.query.Options.RefreshEvery = time.Second
		c.want(loaded("old"))
		c.want(cached("old"))
		c.db.set(reply{rows: "new"})
		pass(time.Second - 1)
		c.wantSent(1)
		pass(1)
		c.want(cached("new"))
		// That hit earns one more reload, and no more.
		pass(5 * time.Second)
		c.wantSent(3)
		// The next hit puts the query on the schedule again.
		c.want(cached("new"))
		pass(time.Second)
		c.wantSent(4)
	})
}
