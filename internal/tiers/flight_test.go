package tiers

import (
	"context"
	"testing"
	"time"

	"github.com/querycache/querycache/internal/event"
)

var slowOld = reply{rows: "old", latency: time.Second}

func TestCallersWhoMissTogetherShareOneLoad(t *testing.T) {
	run(t, func(c *cache) {
		c.db.set(slowOld)
		leader, second, third := c.start(), c.start(), c.start()
		leader.want(loaded("old"))
		second.want(cached("old"))
		third.want(cached("old"))
		c.wantEvents(event.Counts{event.Miss: 1, event.Stored: 1, event.MemoryHit: 2})
	})
}

func TestAFlightIsNotJoinedIfItsRowsWillNotDo(t *testing.T) {
	for _, tt := range []struct {
		name          string
		leader, later Query
		write         func(c *cache)
	}{
		{name: "after a write to its table", write: func(c *cache) { c.write(table) }},
		{name: "after a write to the leader's tag", leader: Query{Extra: tagged}, write: func(c *cache) { c.write(tag) }},
		{name: "after a write to the later caller's tag", later: Query{Extra: tagged}, write: func(c *cache) { c.write(tag) }},
		{name: "if its leader is Alone", leader: Query{Alone: true}},
		{name: "by a caller who is Alone", later: Query{Alone: true}},
		{name: "under ForceReload", later: Query{ForceReload: true}},
	} {
		runCase(t, tt.name, func(c *cache) {
			c.db.set(slowOld)
			c.query.Extra, c.query.Alone = tt.leader.Extra, tt.leader.Alone
			leader := c.start()

			c.db.set(reply{rows: "new"})
			if tt.write != nil {
				tt.write(c)
			}
			c.query.Extra, c.query.Alone, c.query.ForceReload = tt.later.Extra, tt.later.Alone, tt.later.ForceReload
			c.want(loaded("new")).after(0)
			leader.want(loaded("old"))
		})
	}
}

func TestAWaiterLeadsWhenItsLeaderIsCancelled(t *testing.T) {
	run(t, func(c *cache) {
		c.db.set(slowOld)
		ctx, cancel := context.WithCancel(c.t.Context())
		leader, waiter := c.startWith(ctx, c.db.source()), c.start()
		cancel()
		leader.want(failed(context.Canceled))
		waiter.want(loaded("old"))
	})
}

func TestALeadersErrorIsNotHandedToItsWaiters(t *testing.T) {
	for err, want := range map[error]response{
		errRefused:       notShared,
		errOutage:        notShared,
		errBadConnection: loaded("new"),
		errReplan:        loaded("new"),
	} {
		runCase(t, err.Error(), func(c *cache) {
			c.db.set(reply{err: err, latency: time.Second})
			leader, waiter := c.start(), c.start()
			c.db.set(reply{rows: "new"})
			leader.want(failed(err))
			waiter.want(want)
		})
	}
}

func TestAWaiterLeavesAtItsOwnLimitAndTheFlightGoesOn(t *testing.T) {
	run(t, func(c *cache) {
		c.db.set(slowOld)
		leader := c.start()
		ctx, cancel := context.WithTimeout(c.t.Context(), time.Millisecond)
		defer cancel()
		c.startWith(ctx, c.db.source()).want(failed(context.DeadlineExceeded)).after(time.Millisecond)
		c.query.Options.WaitTimeout = time.Millisecond
		c.want(response{bypass: "it waited longer than WaitTimeout for the same query"}).after(time.Millisecond)
		leader.want(loaded("old"))
	})
}
