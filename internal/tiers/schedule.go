package tiers

import (
	"context"
	"sync"
	"time"

	"github.com/querycache/querycache/internal/workers"
)

const (
	// maxScheduled bounds the queries that RefreshEvery keeps reloading. More simply expire.
	maxScheduled = 4096
	// The schedule is looked at at least this often, and at most this often.
	maxSchedulePause = 100 * time.Millisecond
	minSchedulePause = 2 * time.Millisecond
)

// A schedule holds the queries that are reloaded at an interval. It has a goroutine while it holds any.
type schedule struct {
	background *background
	clock      Clock
	workers    *workers.Group

	mu      sync.Mutex
	byKey   map[string]*scheduled
	running bool
}

type scheduled struct {
	job *job
	due time.Duration
	// wanted reports that a caller has asked for the query since it was last loaded.
	wanted bool
}

// noteHit notes that a query has been asked for again, and puts it on the schedule if it is not.
func (s *schedule) noteHit(ctx context.Context, q *Query, source Source) {
	s.mu.Lock()
	defer s.mu.Unlock()
	item, _ := s.findOrAddLocked(ctx, q, source)
	if item != nil {
		item.wanted = true
	}
}

// noteLoad is noteHit for a caller's load. The first alone does not show that anyone will ask again.
func (s *schedule) noteLoad(ctx context.Context, q *Query, source Source) {
	s.mu.Lock()
	defer s.mu.Unlock()
	item, found := s.findOrAddLocked(ctx, q, source)
	if found {
		item.wanted = true
	}
}

// findOrAddLocked returns the query's item, or nil if it cannot have one.
func (s *schedule) findOrAddLocked(ctx context.Context, q *Query, source Source) (item *scheduled, found bool) {
	if item, ok := s.byKey[string(q.Key)]; ok {
		return item, true
	}
	if len(s.byKey) >= maxScheduled {
		return nil, false
	}
	j := newJob(ctx, q, source)
	if j == nil {
		return nil, false
	}
	if s.byKey == nil {
		s.byKey = map[string]*scheduled{}
	}
	item = &scheduled{job: j, due: later(s.clock.now(), q.Options.RefreshEvery)}
	s.byKey[string(q.Key)] = item
	if !s.running {
		s.running = s.workers.Go(s.run)
	}
	return item, false
}

func (s *schedule) run() {
	for {
		pause, more := s.refreshDue()
		if !more || !workers.Sleep(s.workers.Context(), pause) {
			return
		}
	}
}

// refreshDue starts the reloads that are due. It returns how long to wait, and whether any are left to wait for.
func (s *schedule) refreshDue() (pause time.Duration, more bool) {
	now := s.clock.now()
	s.mu.Lock()
	defer s.mu.Unlock()
	pause = maxSchedulePause
	for key, item := range s.byKey {
		isDue := now >= item.due
		if isDue && (!item.wanted || item.job.detached.Closed()) {
			delete(s.byKey, key)
		} else if isDue && s.background.loads.HasRoom() {
			every := item.job.query.Options.RefreshEvery
			item.due = later(now, every)
			item.wanted = false
			s.background.refresh(item.job, now-every/2)
		}
		pause = min(pause, item.due-now)
	}
	s.running = len(s.byKey) > 0
	return max(pause, minSchedulePause), s.running
}
