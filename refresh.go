package querycache

import (
	"context"
	"math/rand/v2"
	"slices"
	"sync"
	"time"

	"github.com/querycache/querycache/internal/result"
	"github.com/querycache/querycache/internal/version"
)

// maxScheduled bounds the queries that RefreshEvery keeps reloading. More simply expire.
const maxScheduled = 4096

// used does what options ask for when an entry is hit.
func (c *conn) used(ctx context.Context, r *request, q *read, e *entry, now time.Duration) {
	o := &q.options
	if o.sliding > 0 {
		e.used.Store(int64(now))
	}
	if o.ahead > 0 && float64(now-e.loaded) >= o.ahead*float64(e.lifetime) && !c.cache.flights.underWay(q.hash) {
		if j := c.jobFor(ctx, r, q); j != nil {
			j.refresh(e.loaded + (now-e.loaded)/2)
		}
	}
	if o.every > 0 {
		c.keepRefreshing(ctx, r, q, true)
	}
	if o.verify > 0 && rand.Float64() < o.verify {
		if j := c.jobFor(ctx, r, q); j != nil {
			j.verify(e)
		}
	}
}

// refresh reloads the job's entry, unless another instance has one that was loaded after the given time.
func (j job) refresh(loadedAfter time.Duration) {
	cache := j.connector.cache
	now, inStep := cache.nowInStep(&j.read)
	if !inStep || cache.disabled.Load() || cache.failures.recent(j.read.hash, now) != nil {
		return
	}
	j.read.loadedAfter = loadedAfter
	if f, leads := cache.flights.join(&j.read, cache.versions); leads && !j.fly(f, true) {
		cache.flights.finish(f, outcome{abandoned: true})
	}
}

// A schedule holds the queries that are reloaded at an interval.
type schedule struct {
	mu      sync.Mutex
	byKey   map[string]*scheduled
	running bool
}

type scheduled struct {
	job   *job
	due   time.Duration
	asked bool // since the last reload
}

// keepRefreshing puts a query on the schedule, or notes that it has been asked for again.
func (c *conn) keepRefreshing(ctx context.Context, r *request, q *read, again bool) {
	if q.options.every == 0 || r.background {
		return
	}
	cache, s := c.cache, &c.cache.schedule
	s.mu.Lock()
	defer s.mu.Unlock()
	if item := s.byKey[string(q.key)]; item != nil {
		item.asked = true
		return
	}
	j := c.jobFor(ctx, r, q)
	if j == nil || len(s.byKey) >= maxScheduled {
		return
	}
	if s.byKey == nil {
		s.byKey = map[string]*scheduled{}
	}
	s.byKey[string(q.key)] = &scheduled{job: j, due: later(cache.now(), q.options.every), asked: again}
	s.running = s.running || cache.spawn(cache.runSchedule)
}

func (c *Cache) runSchedule() {
	for pause := c.refreshDue(); pause > 0; pause = c.refreshDue() {
		select {
		case <-time.After(pause):
		case <-c.life.Done():
			return
		}
	}
}

// refreshDue starts the reloads that are due. It returns how long to wait, or zero if none are left.
func (c *Cache) refreshDue() (pause time.Duration) {
	s, now := &c.schedule, c.now()
	s.mu.Lock()
	defer s.mu.Unlock()
	pause = 100 * time.Millisecond
	for key, item := range s.byKey {
		every := item.job.read.options.every
		switch {
		case now < item.due:
		case !item.asked || item.job.connector.stopped.Load():
			delete(s.byKey, key)
		case c.loading.Load() < int32(c.config.MaxBackgroundLoads):
			item.due, item.asked = later(now, every), false
			item.job.refresh(now - every/2)
		}
		pause = max(min(pause, item.due-now), 2*time.Millisecond)
	}
	if s.running = len(s.byKey) > 0; !s.running {
		return 0
	}
	return pause
}

// verify compares an entry with the database.
func (j *job) verify(e *entry) {
	cache := j.connector.cache
	j.start(func(ctx context.Context, c *conn, r *request, q *read, err error) {
		if err != nil || c.session.State().Standby {
			return
		}
		rows, err := c.sendQuery(ctx, r)
		if err != nil {
			return
		}
		set, whole, err := result.Read(rows, int(cache.config.MaxEntryBytes), &r.plan.columns)
		if err != nil {
			return
		}
		same := whole && set.SameRows(e.set)
		if !same && cache.feed != nil {
			select { // a write on another instance may explain it, and be slow to arrive
			case <-time.After(cache.config.MaxStaleness):
			case <-ctx.Done():
				return
			}
		}
		if _, inStep := cache.nowInStep(q); !inStep || !cache.current(e, q) {
			return
		}
		if r.plan.counters.verified.Add(1); !same {
			tooWide := func(s version.Slot) bool { return s == version.All || s == version.AnyTable }
			cache.invalidate(ctx, slices.DeleteFunc(slices.Clone(e.depends), tooWide), r.plan.tables, causeMismatch)
			cache.drop(ctx, q, new(flight))
			cache.note(ctx, r, Event{Kind: EventMismatch})
		}
	})
}
