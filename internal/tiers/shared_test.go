package tiers

import (
	"testing"
	"time"

	"github.com/querycache/querycache/internal/event"
	"github.com/querycache/querycache/internal/option"
)

func TestASharedEntryIsFoundByAnotherInstanceAndKeepsItsAge(t *testing.T) {
	runPair(t, func(a, b *cache, _ *fakeStore) {
		a.want(loaded("old"))
		pass(ttl - 1)
		b.want(cached("old"))
		b.want(cached("old"))
		b.wantEvents(event.Counts{event.SharedHit: 1, event.MemoryHit: 1})
		pass(1)
		b.want(loaded("old"))
	})
}

func TestASharedEntryIsNotServedIfItsRowsWillNotDo(t *testing.T) {
	// Instance a has stored the entry under a tag, and b is about to ask for it without one.
	for name, happen := range map[string]func(a, b *cache){
		"after a write to its table":      func(a, _ *cache) { a.write(table); pass(lease) },
		"after a write to a storer's tag": func(a, _ *cache) { a.write(tag); pass(lease) },
		"after the reader's own write":    func(_, b *cache) { b.write(table) },
		"while a storer's tag is pending": func(_, b *cache) { b.config.Versions.MarkPending(tagged) },
		"for another key with its hash":   func(_, b *cache) { b.query.Key = []byte("other key") },
		"to a query that is MemoryOnly":   func(_, b *cache) { b.query.MemoryOnly = true },
		"under ForceReload":               func(_, b *cache) { b.query.ForceReload = true },
	} {
		t.Run(name, func(t *testing.T) {
			runPair(t, func(a, b *cache, _ *fakeStore) {
				a.query.Extra = tagged
				a.want(loaded("old"))
				a.db.set(reply{rows: "new"})
				happen(a, b)
				b.want(loaded("new"))
			})
		})
	}
}

func TestASharedEntryIsStampedFromBeforeAWriteThatItsLoaderHadNotHeardOf(t *testing.T) {
	runPair(t, func(a, b *cache, _ *fakeStore) {
		a.db.set(reply{rows: "old", latency: time.Millisecond})
		load := a.start()
		b.write(table)
		load.want(loaded("old"))
		a.wantEvents(event.Counts{event.Miss: 1, event.Stored: 1})
		b.want(loaded("new"))
	})
}

func TestASharedEntryIsNotServedIfTheLeaseLapsesDuringTheMiss(t *testing.T) {
	runPair(t, func(a, b *cache, store *fakeStore) {
		a.want(loaded("old"))
		gate := make(chan struct{})
		late := b.startWith(b.t.Context(), gatedSource{b.db.source(), gate})
		store.locked(func() { store.down = true })
		pass(lease)
		a.write(table)
		close(gate)
		late.want(loaded("new"))
	})
}

func TestADamagedSharedEntryIsReportedAndReplaced(t *testing.T) {
	runPair(t, func(a, b *cache, store *fakeStore) {
		a.want(loaded("old"))
		store.locked(func() { store.value[len(store.value)/2]++ })
		a.db.set(reply{rows: "new"})
		b.want(loaded("new"))
		reported := b.config.Events.Totals().Errors
		if reported != 1 {
			b.t.Errorf("%d errors were reported, want 1", reported)
		}
		a.config.Memory.Delete(a.query.Hash)
		a.want(cached("new"))
	})
}

func TestTheSharedTierKeepsAnEntryForAsLongAsItCanBeOfUse(t *testing.T) {
	for _, tt := range []struct {
		name    string
		options option.Values
		want    time.Duration
	}{
		{"TTL, less the time of the load", option.Values{TTL: ttl}, ttl - time.Second},
		{"SharedTTL", option.Values{TTL: ttl, SharedTTL: 3 * time.Second}, 2 * time.Second},
		{"Sliding", option.Values{TTL: ttl, Sliding: 3 * time.Second}, 3 * time.Second},
		{"FailSafe", option.Values{TTL: ttl, FailSafe: time.Minute}, 59 * time.Second},
		{"a day at most", option.Values{TTL: option.Forever}, 24 * time.Hour},
	} {
		t.Run(tt.name, func(t *testing.T) {
			runPair(t, func(a, _ *cache, store *fakeStore) {
				a.query.Options = new(tt.options)
				a.db.set(slowOld)
				a.want(loaded("old"))
				store.locked(func() {
					if store.ttl != tt.want {
						a.t.Errorf("it is kept for %v, want %v", store.ttl, tt.want)
					}
				})
			})
		})
	}
}

func TestFailSafeServesAnExpiredSharedEntryUntilAnyInstanceIsRefused(t *testing.T) {
	runPair(t, func(a, b *cache, _ *fakeStore) {
		a.storeExpired()
		b.query = a.query
		b.db.set(reply{err: errOutage})
		b.want(cached("old"))
		a.db.set(reply{err: errRefused})
		a.want(failed(errRefused))
		b.db.set(reply{err: errOutage})
		b.want(failed(errOutage))
	})
}

func TestFailSafeDoesNotServeASharedEntryThatIsInvalidatedDuringTheLoad(t *testing.T) {
	runPair(t, func(a, b *cache, _ *fakeStore) {
		a.storeExpired()
		b.query = a.query
		b.db.set(reply{err: errOutage, latency: time.Second})
		load := b.start()
		b.write(table)
		load.want(failed(errOutage))
	})
}

func TestSharedFlightMakesInstancesThatMissTogetherSendOneQuery(t *testing.T) {
	runPair(t, func(a, b *cache, store *fakeStore) {
		a.query.Options.SharedFlight = true
		b.query.Options.SharedFlight = true
		a.db.set(slowOld)
		first, second := a.start(), b.start()
		first.want(loaded("old"))
		second.want(cached("old"))
		store.locked(func() {
			if store.owner != "" {
				a.t.Error("the lock is still held")
			}
		})
	})
}
