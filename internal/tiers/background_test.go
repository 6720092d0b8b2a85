package tiers

import (
	"context"
	"slices"
	"testing"
	"time"

	"github.com/querycache/querycache/internal/event"
	"github.com/querycache/querycache/internal/option"
	"github.com/querycache/querycache/internal/result"
	"github.com/querycache/querycache/internal/version"
)

func TestATimeoutEndsTheWaitAndTheLoadGoesOnIfItCan(t *testing.T) {
	const limit, latency = time.Second, 3 * time.Second
	for _, tt := range []struct {
		name       string
		options    option.Values
		alone      bool
		want, next response
		took       time.Duration
	}{
		{"soft", option.Values{SoftTimeout: limit, FailSafe: 3 * ttl}, false, cached("old"), cached("new"), limit},
		{"soft with nothing to serve", option.Values{SoftTimeout: limit, FailSafe: ttl / 2}, false, cached("new"), cached("new"), latency},
		{"soft in a transaction", option.Values{SoftTimeout: limit, FailSafe: 3 * ttl}, true, cached("old"), loaded("newer"), limit},
		{"hard", option.Values{HardTimeout: limit, FailSafe: 3 * ttl}, false, cached("old"), cached("new"), limit},
		{"hard with nothing to serve", option.Values{HardTimeout: limit}, false, failed(errTimeout), cached("new"), limit},
		{"hard in a transaction", option.Values{HardTimeout: limit}, true, failed(errTimeout), loaded("newer"), limit},
	} {
		runCase(t, tt.name, func(c *cache) {
			c.storeExpired()
			c.query.Options, c.query.Alone = new(tt.options), tt.alone
			c.query.Options.TTL = ttl
			c.db.set(reply{rows: "new", latency: latency, state: result.Paused})
			c.want(tt.want).after(tt.took)
			pass(latency)
			c.db.set(reply{rows: "newer"})
			c.want(tt.next)
		})
	}
}

func TestACallerGetsTheOutcomeOfItsOwnBackgroundLoad(t *testing.T) {
	for _, tt := range []struct {
		name  string
		reply reply
		want  response
	}{
		{"its rows", reply{rows: "old"}, cached("old")},
		{"its error", reply{err: errRefused}, failed(errRefused)},
		{"a bypass, if rows came before the error", reply{rows: "old", streamErr: errRefused}, notShared},
		{"a load of its own, if the background cannot run it", reply{rows: "old", detachedErr: errNotRepeatable}, loaded("old")},
	} {
		runCase(t, tt.name, func(c *cache) {
			c.query.Options.HardTimeout = time.Second
			c.db.set(tt.reply)
			c.want(tt.want)
			c.wantSent(1)
		})
	}
}

func TestRefreshAheadReloadsOnceWhenALateHitComes(t *testing.T) {
	run(t, func(c *cache) {
		c.query.Options.RefreshAhead = 0.5
		c.want(loaded("old"))
		c.db.set(reply{rows: "new", latency: time.Second})
		pass(ttl/2 - 1)
		c.want(cached("old"))
		c.wantSent(1)
		pass(1)
		c.want(cached("old")).after(0)
		c.want(cached("old")).after(0)
		pass(time.Second)
		c.want(cached("new"))
		c.wantSent(2)
		c.wantEvents(event.Counts{event.Miss: 1, event.Stored: 2, event.MemoryHit: 4, event.Refreshed: 1})
	})
}

func TestVerifyInvalidatesOnlyForADifferenceThatNothingExplains(t *testing.T) {
	for _, tt := range []struct {
		name                 string
		reply                reply
		write                bool
		verified, mismatches uint64
		invalidated          []version.Slot
		next                 response
	}{
		{name: "the same rows", reply: reply{rows: "old"}, verified: 1, next: cached("old")},
		{name: "other rows", reply: reply{rows: "new"}, verified: 1, mismatches: 1, invalidated: []version.Slot{tableRows, table}, next: loaded("new")},
		{name: "other rows and a write", reply: reply{rows: "new"}, write: true, next: loaded("new")},
		{name: "other rows on a standby", reply: reply{rows: "new", server: Server{Standby: true}}, next: cached("old")},
		{name: "an error among the rows", reply: reply{streamErr: errOutage}, next: cached("old")},
	} {
		runCase(t, tt.name, func(c *cache) {
			var invalidated []version.Slot
			c.config.Mismatch = func(_ context.Context, slots []version.Slot, _ []string) { invalidated = slots }
			c.query.Options.Verify = 1
			c.want(loaded("old"))
			tt.reply.latency = time.Second
			c.db.set(tt.reply)
			c.want(cached("old")).after(0)
			if tt.write {
				c.write(table)
			}
			pass(time.Second)
			c.wantEvents(event.Counts{event.Miss: 1, event.Stored: 1, event.MemoryHit: 1, event.Verified: tt.verified, event.Mismatch: tt.mismatches})
			if !slices.Equal(invalidated, tt.invalidated) {
				c.t.Errorf("it invalidated %v, want %v", invalidated, tt.invalidated)
			}
			c.want(tt.next)
		})
	}
}

func TestVerifyWaitsForAnotherInstancesWriteToArrive(t *testing.T) {
	runPair(t, func(a, b *cache, _ *fakeStore) {
		a.config.Mismatch = func(context.Context, []version.Slot, []string) { a.t.Error("the write was taken for a mismatch") }
		a.query.Options.Verify = 1
		a.want(loaded("old"))
		b.write(table)
		a.want(cached("old"))
		pass(a.config.MaxStaleness)
		a.wantSent(2)
	})
}
