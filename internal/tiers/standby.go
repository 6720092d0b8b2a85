package tiers

import (
	"context"
	"sync"
	"time"
)

// samplesPerLag is how many stamps a history keeps over one lag.
const samplesPerLag = 16

// A history remembers recent stamps, for reads on a standby. A standby that lags by at most
// Config.StandbyLag has every commit from before then, so its rows get the stamp of that moment.
// They are then stored only if nothing that they depend on has been invalidated since.
type history struct {
	// lag is zero if the user has given no bound.
	lag      time.Duration
	validity *validity

	mu      sync.Mutex
	samples []sample // oldest first
}

type sample struct {
	at    time.Duration
	stamp stamp
}

// lagged returns a stamp from at least one lag ago, if there is one. It also takes a sample if one is due.
func (h *history) lagged() (_ stamp, ok bool) {
	if h.lag == 0 {
		return stamp{}, false
	}
	h.mu.Lock()
	defer h.mu.Unlock()
	// The stamp is taken before the time, so that it is never newer than its sample says.
	present := h.validity.stamp()
	now := h.validity.clock.now()
	if len(h.samples) == 0 || now-h.samples[len(h.samples)-1].at >= h.lag/samplesPerLag {
		h.samples = append(h.samples, sample{at: now, stamp: present})
	}
	for len(h.samples) > 1 && now-h.samples[1].at >= h.lag {
		h.samples = h.samples[1:]
	}
	oldest := h.samples[0]
	return oldest.stamp, now-oldest.at >= h.lag
}

// keep takes samples until ctx ends.
func (h *history) keep(ctx context.Context) {
	ticker := time.NewTicker(max(h.lag/samplesPerLag, time.Millisecond))
	defer ticker.Stop()
	for {
		h.lagged()
		select {
		case <-ticker.C:
		case <-ctx.Done():
			return
		}
	}
}
