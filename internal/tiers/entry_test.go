package tiers

import (
	"fmt"
	"testing"
	"time"

	"github.com/querycache/querycache/internal/event"
	"github.com/querycache/querycache/internal/option"
	"github.com/querycache/querycache/internal/result"
)

func TestAnEntryExpiresWhenItsOptionsSay(t *testing.T) {
	// The clock of a synctest bubble starts at this time.
	start := time.Date(2000, 1, 1, 0, 0, 0, 0, time.UTC)
	double := func(_ result.Rows, d time.Duration) time.Duration { return 2 * d }
	const latency = time.Second
	for _, tt := range []struct {
		name    string
		options option.Values
		expires time.Duration
	}{
		{"TTL counts from the sending", option.Values{TTL: ttl}, ttl},
		{"Until is a time of day", option.Values{TTL: option.Forever, Until: start.Add(time.Hour)}, time.Hour},
		{"MemoryTTL counts from the storing", option.Values{TTL: ttl, MemoryTTL: time.Second}, latency + time.Second},
		{"TTLFunc may lengthen the TTL", option.Values{TTL: ttl, TTLFunc: double}, 2 * ttl},
	} {
		runCase(t, tt.name, func(c *cache) {
			c.query.Options = new(tt.options)
			c.db.set(reply{rows: "old", latency: latency})
			c.want(loaded("old"))
			pass(tt.expires - latency - 1)
			c.want(cached("old"))
			pass(1)
			c.want(loaded("old"))
		})
	}
}

func TestAnEntryMustBeFreshForItsStorerAndItsReader(t *testing.T) {
	for _, tt := range []struct {
		name           string
		storer, reader time.Duration
	}{
		{"the storer has the shorter TTL", ttl, 2 * ttl},
		{"the reader has the shorter TTL", 2 * ttl, ttl},
	} {
		runCase(t, tt.name, func(c *cache) {
			c.query.Options.TTL = tt.storer
			c.want(loaded("old"))
			pass(ttl)
			c.query.Options.TTL = tt.reader
			c.want(loaded("old"))
		})
	}
}

func TestSlidingKeepsAnEntryWhileItIsUsedAndNoLongerThanItsTTL(t *testing.T) {
	run(t, func(c *cache) {
		c.query.Options.Sliding = 3 * time.Second
		c.want(loaded("old"))
		pass(3 * time.Second)
		c.want(loaded("old"))
		for range 4 {
			pass(2 * time.Second)
			c.want(cached("old"))
		}
		pass(2 * time.Second)
		c.want(loaded("old"))
	})
}

func TestJitterShortensLifetimesByAtMostItsFraction(t *testing.T) {
	run(t, func(c *cache) {
		c.query.Options.Jitter = 0.5
		const entries = 64
		getAll := func(want response) {
			for i := range uint64(entries) {
				c.query.Key, c.query.Hash = fmt.Append(nil, i), i
				c.want(want)
			}
		}
		getAll(loaded("old"))
		pass(ttl / 2)
		getAll(cached("old"))
		// An entry lives this long only if it drew less than a nanosecond out of five seconds.
		pass(ttl/2 - 1)
		getAll(loaded("old"))
	})
}

func TestAResultWithoutALifetimeIsNotStoredAndDropsTheOldOne(t *testing.T) {
	for name, choose := range map[string]func(result.Rows, time.Duration) time.Duration{
		"TTLFunc returns zero": func(result.Rows, time.Duration) time.Duration { return 0 },
		"TTLFunc panics":       func(result.Rows, time.Duration) time.Duration { panic("oops") },
	} {
		runCase(t, name, func(c *cache) {
			c.storeExpired()
			c.query.Options.TTLFunc = choose
			c.want(loaded("old"))
			c.db.set(reply{err: errOutage})
			c.want(failed(errOutage))
			c.wantEvents(event.Counts{event.Miss: 3, event.Stored: 1})
		})
	}
}
