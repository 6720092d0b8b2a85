package tiers

import (
	"testing"
	"time"

	"github.com/querycache/querycache/internal/event"
	"github.com/querycache/querycache/internal/result"
)

func TestALoadThatAWriteOvertakesAnswersItsWaitersAndIsNotStored(t *testing.T) {
	run(t, func(c *cache) {
		c.db.set(slowOld)
		leader, waiter := c.start(), c.start()
		c.write(table)
		leader.want(loaded("old"))
		waiter.want(cached("old"))
		c.wantEvents(event.Counts{event.Miss: 1, event.MemoryHit: 1})
		c.want(loaded("new"))
	})
}

func TestASlowLoadDoesNotReplaceOneThatBeganLater(t *testing.T) {
	run(t, func(c *cache) {
		c.query.Alone = true
		c.db.set(slowOld)
		slow := c.start()
		pass(time.Millisecond)
		c.db.set(reply{rows: "new"})
		c.want(loaded("new"))
		slow.want(loaded("old"))
		c.want(cached("new"))
	})
}

func TestALeaderLooksInMemoryAgainBeforeItLoads(t *testing.T) {
	run(t, func(c *cache) {
		gate := make(chan struct{})
		late := c.startWith(c.t.Context(), gatedSource{c.db.source(), gate})
		c.want(loaded("old"))
		close(gate)
		late.want(cached("old"))
		c.wantSent(1)
	})
}

var paused = reply{rows: "first", state: result.Paused}

func TestAPausedStreamIsStoredOnlyOnceItHasBeenReadWhole(t *testing.T) {
	for _, tt := range []struct {
		name         string
		end          error
		waiter, next response
	}{
		{"its end", nil, cached("first second"), cached("first second")},
		{"too many rows", result.ErrOverflow, notShared, loaded("new")},
		{"an outage", errOutage, notShared, loaded("new")},
		{"a refusal", errRefused, notShared, loaded("new")},
	} {
		runCase(t, tt.name, func(c *cache) {
			c.db.set(paused)
			leader := c.want(loaded("first"))
			waiter := c.start()
			leader.stream.readRest("second", tt.end)
			waiter.want(tt.waiter).after(0)
			c.db.set(reply{rows: "new"})
			c.want(tt.next)
		})
	}
}

func TestALeaderReadsOnForThoseWhoJoinWhileTheServerWorks(t *testing.T) {
	run(t, func(c *cache) {
		c.db.set(reply{rows: "many", state: result.Paused, latency: time.Second})
		leader, waiter := c.start(), c.start()
		leader.want(loaded("many"))
		waiter.want(cached("many")).after(time.Second)
	})
}

func TestAStreamThatAWriteOvertakesIsNotStored(t *testing.T) {
	run(t, func(c *cache) {
		c.db.set(paused)
		leader := c.want(loaded("first"))
		c.write(table)
		leader.stream.readRest("second", nil)
		c.want(loaded("new"))
	})
}

func TestASlowReaderDoesNotHoldUpItsWaitersAndStillStores(t *testing.T) {
	run(t, func(c *cache) {
		c.db.set(paused)
		leader := c.want(loaded("first"))
		c.want(notShared).after(streamWait)
		leader.stream.readRest("second", nil)
		c.want(cached("first second"))
	})
}

func TestPartOfAResultGoesToItsCallerAlone(t *testing.T) {
	for name, part := range map[string]reply{
		"it is too large":       {rows: "first", latency: time.Second, state: result.Overflowed},
		"an error ends it soon": {rows: "first", latency: time.Second, streamErr: errOutage},
	} {
		runCase(t, name, func(c *cache) {
			c.db.set(part)
			leader, waiter := c.start(), c.start()
			leader.want(response{loaded: "first", streamErr: part.streamErr})
			waiter.want(notShared)
			c.db.set(reply{rows: "new"})
			c.want(loaded("new"))
		})
	}
}
