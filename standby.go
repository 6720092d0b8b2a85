package querycache

import (
	"sync"
	"time"
)

// A history remembers recent moments, for reads on a standby. A standby that lags by at most
// Config.StandbyLag has every commit from before then, so its rows are stamped with that moment.
// They are then stored only if nothing that they depend on has been invalidated since.
type history struct {
	mu      sync.Mutex
	samples []sample
}

type sample struct {
	at time.Duration
	moment
}

// lagged returns a moment at least Config.StandbyLag ago, if there is one.
func (c *Cache) lagged() (moment, bool) {
	lag, h := c.config.StandbyLag, &c.history
	if lag == 0 {
		return moment{}, false
	}
	h.mu.Lock()
	defer h.mu.Unlock()
	m := c.moment()
	now := c.now()
	if n := len(h.samples); n == 0 || now-h.samples[n-1].at >= lag/16 {
		h.samples = append(h.samples, sample{now, m})
	}
	for len(h.samples) > 1 && now-h.samples[1].at >= lag {
		h.samples = h.samples[1:]
	}
	return h.samples[0].moment, now-h.samples[0].at >= lag
}

func (c *Cache) keepHistory() {
	ticker := time.NewTicker(max(c.config.StandbyLag/16, time.Millisecond))
	defer ticker.Stop()
	for {
		c.lagged()
		select {
		case <-ticker.C:
		case <-c.life.Done():
			return
		}
	}
}
