package tiers

import (
	"cmp"
	"context"
	"crypto/rand"
	"crypto/sha256"
	"fmt"
	"strconv"
	"time"

	"github.com/querycache/querycache/internal/record"
	"github.com/querycache/querycache/internal/workers"
	"github.com/querycache/querycache/providers"
)

const (
	// maxSharedLife bounds how long the shared tier keeps an entry, so that its memory levels off.
	maxSharedLife = 24 * time.Hour
	// sharedFlightWait is how long an instance waits for another's load, unless WaitTimeout says.
	sharedFlightWait = 5 * time.Second
	// maxLockPause is what the pause between looks grows to meanwhile.
	maxLockPause = 50 * time.Millisecond
	// maxBackgroundStores bounds the stores under way in the background. More are skipped.
	maxBackgroundStores = 64
	// tombstone takes an entry's place for a moment, since providers.Shared has no way to delete.
	tombstone = "dropped"
)

// shared is the tier between instances. It never fails a query: what it cannot get is a miss, and
// what it cannot store is dropped.
type shared struct {
	config   *Config
	validity *validity
	stores   workers.Limit
}

// serves reports whether the query's entry may be kept here. The other methods need that to hold.
func (s *shared) serves(q *Query) bool { return s.config.SharesEntries && !q.MemoryOnly }

// sharedKey is the name of a query's entry, and of its lock.
func sharedKey(q *Query) string { return strconv.FormatUint(q.Hash, 36) }

// getOrLock is get. Under SharedFlight it also waits while another instance loads the query.
// If that falls to this one, it returns a function to call when the entry has been stored.
func (s *shared) getOrLock(ctx context.Context, q *Query, source Source, f *flight) (e *entry, unlock func()) {
	e = s.get(ctx, q, source, f)
	if e != nil || !q.Options.SharedFlight {
		return e, nil
	}
	name, owner := sharedKey(q), rand.Text()
	wait := cmp.Or(q.Options.WaitTimeout, sharedFlightWait)
	deadline := time.After(wait)
	for pause := time.Millisecond; ; pause = min(2*pause, maxLockPause) {
		held, answered := s.config.Feed.Lock(ctx, name, owner, max(wait, sharedFlightWait))
		if held || !answered {
			// The others look as soon as the lock is free, so the entry must be there by then.
			q.Options = new(*q.Options)
			q.Options.StoreInBackground = false
			unlock = func() { s.config.Feed.Lock(context.WithoutCancel(ctx), name, owner, 0) }
			// The last holder may have stored its entry since the last look.
			return s.get(ctx, q, source, f), unlock
		}
		select {
		case <-time.After(pause):
		case <-deadline:
			return nil, nil
		case <-ctx.Done():
			return nil, nil
		}
		e = s.get(ctx, q, source, f)
		if e != nil {
			return e, nil
		}
	}
}

// get returns the query's entry if it is current and fresh. It leaves one that is only current with
// the flight, for fail-safe.
func (s *shared) get(ctx context.Context, q *Query, source Source, f *flight) *entry {
	// The local stamp is taken before the record is checked against the feed. An invalidation that
	// arrives before that check fails it, and one that arrives after it is later than the stamp.
	localStamp := s.config.Versions.Stamp()
	stored := s.fetch(ctx, q, source)
	if stored == nil || stored.Key != sha256.Sum256(q.Key) {
		return nil
	}
	dependencies, reads := q.dependencies.Slots, q.dependencies.readsOf(stored.Rows)
	now, inStep := s.validity.inStep(q)
	storeClock, current := s.config.Feed.Current(stored.Stamp, reads, dependencies, q.Extra, stored.Slots)
	if !inStep || !current {
		return nil
	}

	age := max(storeClock-stored.Loaded, 0)
	idle := max(storeClock-stored.Stored, 0)
	e := &entry{key: f.key, rows: stored.Rows, dependencies: dependencies, extra: stored.Slots, stamp: localStamp, loaded: now - age}
	e.watch.Reads = reads
	if !s.validity.current(e, q) {
		return nil
	}
	e.setLifetime(stored.Lifetime, q.Options, now)
	e.lastUsed.Store(int64(now - idle))
	if !e.fresh(q, now) {
		f.expired.Store(e)
		return nil
	}
	// Storing it again is how a use shows in the shared tier. That is worth doing only now and then.
	if q.Options.Sliding > 0 && idle > q.Options.Sliding/8 {
		s.put(ctx, q, e, stored.Stamp)
	}
	return e
}

// fetch returns the record under the query's hash, or nil.
func (s *shared) fetch(ctx context.Context, q *Query, source Source) *record.Record {
	value := s.config.Feed.Get(ctx, sharedKey(q))
	if value == nil || string(value) == tombstone {
		return nil
	}
	stored, err := record.Decode(value, s.config.MaxEntryBytes, source.Decode)
	if err != nil {
		s.config.Events.Error(ctx, fmt.Errorf("querycache: an entry in the shared tier cannot be read and will be replaced: %w", err))
		return nil
	}
	return stored
}

// put stores an entry whose query was sent after the feed's given position.
func (s *shared) put(ctx context.Context, q *Query, e *entry, position providers.Position) {
	storeClock, current := s.config.Feed.Current(position, e.watch.Reads, e.dependencies, e.extra)
	o := q.Options
	age := s.config.Clock.now() - e.loaded
	lifetime := shorter(e.lifetime, o.SharedTTL)
	whileFresh := shorter(lifetime-age, o.Sliding)
	keepFor := min(max(whileFresh, o.FailSafe-age), maxSharedLife)
	if !current || keepFor <= 0 {
		return
	}

	key := sharedKey(q)
	stored := record.Record{
		Key:      sha256.Sum256(q.Key),
		Stamp:    position,
		Loaded:   storeClock - age,
		Stored:   storeClock,
		Lifetime: lifetime,
		Slots:    e.extra,
		Rows:     e.rows,
	}
	store := func(ctx context.Context) {
		if value, ok := stored.Encode(); ok {
			s.config.Feed.Set(ctx, key, value, keepFor)
		}
	}
	if !o.StoreInBackground {
		store(ctx)
		return
	}
	group := s.config.Workers
	group.GoLimited(&s.stores, func() { store(group.Context()) })
}

func (s *shared) remove(ctx context.Context, q *Query) {
	s.config.Feed.Set(ctx, sharedKey(q), []byte(tombstone), time.Millisecond)
}
