package tiers

import (
	"context"
	"testing"
	"time"

	"github.com/querycache/querycache/internal/event"
	"github.com/querycache/querycache/internal/option"
	"github.com/querycache/querycache/internal/result"
	"github.com/querycache/querycache/internal/tablelease"
)

func TestFailSafeAnswersOnlyForAnOutage(t *testing.T) {
	for _, tt := range []struct {
		name  string
		reply reply
		want  response
	}{
		{"an outage when connecting", reply{connectErr: errOutage}, cached("old")},
		{"an outage when sending", reply{err: errOutage}, cached("old")},
		{"an outage among the rows", reply{rows: "first", streamErr: errOutage}, cached("old")},
		{"an outage behind a pooler", reply{connectErr: errReplan, server: Server{Outage: errOutage}}, cached("old")},
		{"a refusal", reply{err: errRefused}, failed(errRefused)},
		{"one bad connection", reply{err: errBadConnection}, failed(errBadConnection)},
	} {
		runCase(t, tt.name, func(c *cache) {
			c.storeExpired()
			c.db.set(tt.reply)
			c.want(tt.want)
		})
	}
}

func TestFailSafeServesUpToItsAge(t *testing.T) {
	run(t, func(c *cache) {
		c.storeExpired()
		c.db.set(reply{err: errOutage})
		pass(c.query.Options.FailSafe - ttl)
		c.want(cached("old"))
		pass(1)
		c.want(failed(errOutage))
		c.wantEvents(event.Counts{event.Miss: 3, event.Stored: 1, event.Stale: 1})
	})
}

func TestFailSafeServesNothingThatMayHaveBeenWrittenDuringTheLoad(t *testing.T) {
	for name, happen := range map[string]func(c *cache){
		"a write":              func(c *cache) { c.write(table) },
		"a commit in flight":   func(c *cache) { c.config.Versions.MarkPending(c.query.TableSlots) },
		"a lapsed table lease": func(c *cache) { c.config.TableLeases.Grant(tablelease.Lease{Slots: c.query.TableSlots}) },
	} {
		runCase(t, name, func(c *cache) {
			c.storeExpired()
			c.db.set(reply{err: errOutage, latency: time.Second})
			leader, waiter := c.start(), c.start()
			happen(c)
			leader.want(failed(errOutage))
			waiter.want(notShared)
		})
	}
}

func TestAnEntryIsDroppedOnceTheDatabaseHasGivenSomethingElse(t *testing.T) {
	for _, tt := range []struct {
		name     string
		reply    reply
		inOutage response
	}{
		{"a refusal", reply{err: errRefused}, failed(errOutage)},
		{"a refusal among the rows", reply{streamErr: errRefused}, failed(errOutage)},
		{"a result that is too large", reply{state: result.Overflowed}, failed(errOutage)},
		{"not after a bad connection", reply{err: errBadConnection}, cached("old")},
		{"not when the caller must plan again", reply{connectErr: errReplan}, cached("old")},
	} {
		runCase(t, tt.name, func(c *cache) {
			c.storeExpired()
			c.db.set(tt.reply)
			c.start()
			c.db.set(reply{err: errOutage})
			c.want(tt.inOutage)
		})
	}
}

func TestRetryAfterLeavesTheDatabaseAloneAfterAnOutage(t *testing.T) {
	run(t, func(c *cache) {
		c.storeExpired()
		c.query.Options.RetryAfter = time.Second
		c.db.set(reply{err: errOutage})
		c.want(cached("old"))
		c.db.set(reply{rows: "new"})
		pass(time.Second - 1)
		c.want(cached("old"))
		pass(1)
		c.want(loaded("new"))
	})
}

func TestRetryAfterForeverNeverRetries(t *testing.T) {
	run(t, func(c *cache) {
		c.storeExpired()
		c.query.Options.RetryAfter = option.Forever
		c.db.set(reply{err: errOutage})
		c.want(cached("old"))
		c.want(cached("old"))
		c.wantSent(2)
	})
}

func TestARefusalDropsAnEntryThatIsPendingAtTheTime(t *testing.T) {
	run(t, func(c *cache) {
		c.storeExpired()
		c.db.set(reply{err: errRefused, latency: time.Second})
		load := c.start()
		mark := c.config.Versions.MarkPending(c.query.TableSlots)
		load.want(failed(errRefused))
		c.config.Versions.EndPending(mark, nil)
		c.db.set(reply{err: errOutage})
		c.want(failed(errOutage))
	})
}

func TestFailSafeAnswersBeforeTheCallersDeadline(t *testing.T) {
	run(t, func(c *cache) {
		c.storeExpired()
		c.db.set(reply{rows: "new", latency: time.Minute})
		ctx, cancel := context.WithTimeout(c.t.Context(), time.Second)
		defer cancel()
		c.startWith(ctx, c.db.source()).want(cached("old")).after(900 * time.Millisecond)
	})
}
