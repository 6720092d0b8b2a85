package tiers

import (
	"context"
	"errors"
	"math/rand/v2"
	"sync/atomic"
	"time"

	"github.com/querycache/querycache/internal/event"
	"github.com/querycache/querycache/internal/feed"
	"github.com/querycache/querycache/internal/tablelease"
	"github.com/querycache/querycache/internal/version"
	"github.com/querycache/querycache/internal/workers"
	"github.com/querycache/querycache/providers"
)

// Config is what a Tiers works with.
type Config struct {
	// Memory is nil if no entries are kept in memory.
	Memory providers.Memory
	// Feed is nil without a shared tier. SharesEntries reports that entries are kept there.
	Feed          *feed.Feed
	SharesEntries bool

	Versions    *version.Table
	TableLeases *tablelease.Set
	Clock       Clock
	Events      *event.Reporter
	Workers     *workers.Group

	// Classify says what an error from a Source means.
	Classify func(error) Failure
	// Mismatch must invalidate the slots of an entry that Verify has found to be wrong.
	Mismatch func(ctx context.Context, slots []version.Slot, tables []string)

	// These are the fields of the public Config.
	MaxEntryBytes, MaxBackgroundLoads int
	MaxStaleness, StandbyLag          time.Duration
}

// Tiers holds the entries of one cache. It is safe for concurrent use.
type Tiers struct {
	config   Config
	disabled atomic.Bool

	validity   validity
	memory     memory
	shared     shared
	flights    flights
	failSafe   failSafe
	history    history
	background background
	schedule   schedule
}

// New returns tiers that hold nothing.
func New(config Config) *Tiers {
	t := &Tiers{config: config}
	t.validity = validity{clock: config.Clock, versions: config.Versions, feed: config.Feed, tableLeases: config.TableLeases}
	t.memory = memory{store: config.Memory, validity: &t.validity}
	t.shared = shared{config: &t.config, validity: &t.validity, stores: workers.Limit{Max: maxBackgroundStores}}
	t.flights = flights{versions: config.Versions, byHash: map[uint64]*flight{}}
	t.failSafe = failSafe{config: &t.config, validity: &t.validity, memory: &t.memory}
	t.history = history{lag: config.StandbyLag, validity: &t.validity}
	t.background = background{tiers: t, loads: workers.Limit{Max: config.MaxBackgroundLoads}}
	t.schedule = schedule{background: &t.background, clock: config.Clock, workers: config.Workers}
	if config.StandbyLag > 0 {
		config.Workers.Go(func() { t.history.keep(config.Workers.Context()) })
	}
	return t
}

// SetEnabled switches caching off and on. While it is off, callers must not call Get, and nothing is
// reloaded in the background.
func (t *Tiers) SetEnabled(on bool) { t.disabled.Store(!on) }

// Enabled reports what SetEnabled was last given, or true.
func (t *Tiers) Enabled() bool { return !t.disabled.Load() }

// errTryAgain says that a flight ended for a reason of its leader's own, or with rows that are too old for
// one who waited. It goes no further than Get.
var errTryAgain = errors.New("querycache: the flight was abandoned")

// Get answers a query from the tiers, or from its source. An error is the source's, the context's,
// or that of a timeout.
func (t *Tiers) Get(ctx context.Context, q *Query, source Source) (Answer, error) {
	q.disappointed = false
	for {
		now, inStep := t.validity.inStep(q)
		if !inStep {
			return Answer{Bypass: "the instance cannot tell what has been written elsewhere"}, nil
		}

		// This is the hit: an entry that is current, which get checks, and fresh.
		e := t.memory.get(q)
		if e != nil && e.fresh(q, now) {
			t.noteUse(ctx, q, source, e, now)
			t.config.Events.Query(ctx, &q.Subject, event.MemoryHit)
			return Answer{Rows: e.rows}, nil
		}

		answer, err := t.miss(ctx, q, source, e)
		if !errors.Is(err, errTryAgain) {
			return answer, err
		}
	}
}

// miss answers a query for which memory has no entry, or only the expired one that is given.
func (t *Tiers) miss(ctx context.Context, q *Query, source Source, expired *entry) (Answer, error) {
	if rows, ok := t.failSafe.serveIfJustFailed(ctx, q, expired); ok {
		return Answer{Rows: rows}, nil
	}
	q.dependencies = source.Dependencies()
	if q.dependencies.arePending(t.config.Versions) {
		return Answer{Bypass: "a write to its tables is being committed"}, nil
	}

	f, role := t.flights.join(q)
	if role != leads {
		w := waiter{tiers: t, query: q, flight: f, mustCheck: role == waitsAndChecks}
		return w.wait(ctx)
	}
	if t.background.takeOver(ctx, q, source, f) {
		w := waiter{tiers: t, query: q, flight: f, ownFlight: true}
		return w.wait(ctx)
	}
	l := leader{tiers: t, query: q, source: source, flight: f}
	return l.lead(ctx)
}

// noteUse does what a query's options ask for when its entry is hit.
func (t *Tiers) noteUse(ctx context.Context, q *Query, source Source, e *entry, now time.Duration) {
	o := q.Options
	if o.Sliding > 0 {
		e.lastUsed.Store(int64(now))
	}
	if o.RefreshAhead > 0 {
		t.background.refreshAhead(ctx, q, source, e, now)
	}
	if o.RefreshEvery > 0 {
		t.schedule.noteHit(ctx, q, source)
	}
	if o.Verify > 0 && rand.Float64() < o.Verify {
		t.background.verify(ctx, q, source, e)
	}
}

// drop takes a query's entry out of the tiers, since the database has given something else.
// seenShared reports that the shared tier is known to have had one.
func (t *Tiers) drop(ctx context.Context, q *Query, seenShared bool) {
	wasInMemory := t.memory.remove(q)
	// A plain miss has found nothing there, and should not pay for another round trip.
	mayBeShared := seenShared || wasInMemory || q.ForceReload || q.refreshing
	if mayBeShared && t.shared.serves(q) {
		t.shared.remove(ctx, q)
	}
}
