package tiers

import (
	"context"
	"slices"
	"time"

	"github.com/querycache/querycache/internal/event"
	"github.com/querycache/querycache/internal/result"
	"github.com/querycache/querycache/internal/version"
	"github.com/querycache/querycache/internal/workers"
)

// maxBackgroundTime bounds one load in the background.
const maxBackgroundTime = 5 * time.Minute

// A job is a query that can be run again after its caller has returned. It never changes.
type job struct {
	query    *Query
	detached Detached
}

// newJob returns nil for a query that cannot run without its caller.
func newJob(ctx context.Context, q *Query, source Source) *job {
	if q.Alone {
		return nil
	}
	detached := source.Detach(ctx)
	if detached == nil {
		return nil
	}
	j := &job{query: q.clone(), detached: detached}
	j.query.dependencies = source.Dependencies()
	j.query.Subject.Observed = false
	return j
}

// background runs the loads that no caller's connection is used for: those that must go on after
// a timeout, refreshes, and the comparisons of Verify.
type background struct {
	tiers *Tiers
	loads workers.Limit
}

// run has work run on another goroutine, with the job's own source or the reason why there is none.
// It reports false, and does not, if Config.MaxBackgroundLoads are under way.
func (b *background) run(j *job, work func(context.Context, Source, error)) bool {
	group := b.tiers.config.Workers
	return group.GoLimited(&b.loads, func() {
		ctx, cancel := context.WithTimeout(group.Context(), maxBackgroundTime)
		defer cancel()
		j.detached.Run(ctx, work)
	})
}

// takeOver leads a caller's flight in the background, if a timeout may end the caller's wait for it.
// It reports whether it does. The load can then finish, and be stored, after the caller has gone.
func (b *background) takeOver(ctx context.Context, q *Query, source Source, f *flight) bool {
	if q.BackgroundTried || !b.mayTimeOut(q) {
		return false
	}
	j := newJob(ctx, q, source)
	return j != nil && b.lead(j, *j.query, f)
}

func (b *background) mayTimeOut(q *Query) bool {
	if q.Options.HardTimeout > 0 {
		return true
	}
	// A soft timeout ends the wait only if some tier has an expired entry.
	return q.Options.SoftTimeout > 0 && (b.tiers.memory.get(q) != nil || b.tiers.shared.serves(q))
}

// lead leads a flight for q, which is a copy of the job's query. It reports false if there is no room.
func (b *background) lead(j *job, q Query, f *flight) bool {
	t := b.tiers
	return b.run(j, func(ctx context.Context, source Source, err error) {
		defer t.flights.abandon(f)
		l := leader{tiers: t, query: &q, source: source, flight: f, inBackground: true}
		if err == nil {
			err = l.leadUnread(ctx)
		} else if t.config.Classify(err).unavailable() {
			l.fail(ctx, outcome{err: err})
		}
		b.report(ctx, &q, err)
	})
}

// report tells of the end of a load in the background, unless a caller who waited for it does.
func (b *background) report(ctx context.Context, q *Query, err error) {
	config := &b.tiers.config
	if err == nil {
		if q.refreshing {
			config.Events.Query(ctx, &q.Subject, event.Refreshed)
		}
		return
	}
	closing := config.Workers.Context().Err() != nil
	nobodyElseTells := q.refreshing || config.Classify(err) == NotRepeatable
	if nobodyElseTells && !closing {
		b.tiers.failSafe.noteFailure(q, err)
		config.Events.QueryError(ctx, &q.Subject, err)
	}
}

// refreshAhead reloads an entry that has just been hit, if it is far enough into its lifetime.
func (b *background) refreshAhead(ctx context.Context, q *Query, source Source, e *entry, now time.Duration) {
	age := now - e.loaded
	due := float64(age) >= q.Options.RefreshAhead*float64(e.lifetime)
	if !due || b.tiers.flights.underWay(q.Hash) {
		return
	}
	j := newJob(ctx, q, source)
	if j != nil {
		b.refresh(j, e.loaded+age/2)
	}
}

// refresh reloads a job's entry. An entry that was loaded after replaceUpTo, as by another instance, does instead.
func (b *background) refresh(j *job, replaceUpTo time.Duration) {
	t := b.tiers
	_, inStep := t.validity.inStep(j.query)
	if !inStep || !t.Enabled() || t.failSafe.recentFailure(j.query) != nil {
		return
	}
	q := *j.query
	q.ForceReload = false
	q.refreshing = true
	q.replaceUpTo = replaceUpTo
	f, role := t.flights.join(&q)
	if role == leads && !b.lead(j, q, f) {
		t.flights.abandon(f)
	}
}

// verify compares an entry that has just been hit with the database.
func (b *background) verify(ctx context.Context, q *Query, source Source, e *entry) {
	j := newJob(ctx, q, source)
	if j == nil {
		return
	}
	b.run(j, func(ctx context.Context, source Source, err error) {
		if err != nil {
			return
		}
		same, compared := compare(ctx, source, e)
		if compared {
			b.judge(ctx, j.query, e, same)
		}
	})
}

// compare reports whether the source gives the rows of an entry, and whether that could be told.
func compare(ctx context.Context, source Source, e *entry) (same, compared bool) {
	server, err := source.Ready(ctx)
	if err != nil || server.Standby {
		return false, false
	}
	if err := source.Send(ctx); err != nil {
		return false, false
	}
	stream := source.ReadAhead(result.WholeResult)
	same = stream.State() == result.Ended && stream.Rows().Same(e.rows)
	return same, stream.Close() == nil
}

// judge counts a comparison. A difference is a mismatch only if no write explains it.
func (b *background) judge(ctx context.Context, q *Query, e *entry, same bool) {
	t := b.tiers
	if !same && t.config.Feed != nil {
		// A write on another instance may explain it, and be slow to arrive.
		if !workers.Sleep(ctx, t.config.MaxStaleness) {
			return
		}
	}
	_, inStep := t.validity.inStep(q)
	if !inStep || !t.validity.current(e, q) {
		return
	}
	t.config.Events.Query(ctx, &q.Subject, event.Verified)
	if same {
		return
	}
	tooWide := func(s version.Slot) bool { return s == version.All || s == version.AnyTable }
	t.config.Mismatch(ctx, slices.DeleteFunc(version.WithRows(q.TableSlots), tooWide), q.Subject.Tables)
	const seenShared = false
	t.drop(ctx, q, seenShared)
	t.config.Events.Query(ctx, &q.Subject, event.Mismatch)
}
