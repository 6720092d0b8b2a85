package tiers

import (
	"testing"
	"time"

	"github.com/querycache/querycache/internal/event"
)

var onStandby = reply{rows: "old", server: Server{Standby: true}}

func TestAStandbysRowsAreNotStoredWithoutABoundOnItsLag(t *testing.T) {
	run(t, func(c *cache) {
		c.db.set(onStandby)
		c.want(loaded("old"))
		c.want(loaded("old"))
		c.wantEvents(event.Counts{event.Bypassed: 2})
	})
}

func TestAStandbysRowsAreStoredOnlyIfNothingWasWrittenWithinItsLag(t *testing.T) {
	const lag = 16 * time.Second
	run(t, func(c *cache) {
		// A cache that is younger than the lag cannot know what was written before it began.
		c.db.set(onStandby)
		pass(lag - 1)
		c.want(loaded("old"))
		c.wantEvents(event.Counts{event.Bypassed: 1})

		pass(1)
		c.write(table)
		c.db.set(onStandby)
		pass(lag - 1)
		c.want(loaded("old"))
		c.wantEvents(event.Counts{event.Bypassed: 1, event.Miss: 1})

		pass(1 + lag/samplesPerLag)
		c.want(loaded("old"))
		c.want(cached("old"))
	}, func(config *Config) { config.StandbyLag = lag })
}

func TestALoadOnAStandbyIsNotJoined(t *testing.T) {
	run(t, func(c *cache) {
		pass(time.Second)
		c.db.set(reply{rows: "old", server: Server{Standby: true}, latency: time.Second})
		first := c.start()
		c.db.set(reply{rows: "new"})
		c.want(loaded("new"))
		first.want(loaded("old"))
	}, func(config *Config) { config.StandbyLag = time.Second })
}
