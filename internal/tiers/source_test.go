package tiers

import (
	"context"
	"slices"
	"testing"
	"time"

	"github.com/cespare/xxhash/v2"

	"github.com/querycache/querycache/internal/change"
	"github.com/querycache/querycache/internal/event"
	"github.com/querycache/querycache/internal/version"
)

// This file tests entries that depend on some rows of their table. See fakeDatabase.Dependencies.

// owner is the one whose rows the query is for.
const owner = 7

func ownedBy(id uint64) change.Pins {
	return change.Pins{change.NewPin(change.ValueOf(2), []uint64{id})}
}

func withKeys(words ...string) change.Pins {
	var hashes []uint64
	for _, word := range words {
		hashes = append(hashes, xxhash.Sum64String(word))
	}
	return change.Pins{change.NewPin(change.ValueOf(1), hashes)}
}

func deleteRow(word string) change.Change {
	return change.Change{Table: table, Op: change.Delete, Old: withKeys(word)}
}

func insertFor(id uint64) change.Change {
	return change.Change{Table: table, Op: change.Insert, New: ownedBy(id)}
}

// rowChanges has a change of each kind, with what it means for a result that is "old".
var rowChanges = []struct {
	name   string
	change change.Change
	// affectsAny reports that it would affect any result of the query.
	affectsResult, affectsAny bool
}{
	{"a delete of a row that is held", deleteRow("old"), true, false},
	{"a delete of a row that is not", deleteRow("absent"), false, false},
	{"an insert that may enter", insertFor(owner), true, true},
	{"an insert for another owner", insertFor(owner + 1), false, false},
}

// reloadedIf returns the response to a query for a result that was "old" before a write.
func reloadedIf(affected bool) response {
	if affected {
		return loaded("new")
	}
	return cached("old")
}

// runByRow is runCase for a query that depends on some rows.
func runByRow(t *testing.T, name string, test func(c *cache)) {
	runCase(t, name, func(c *cache) {
		c.db.byRow = true
		test(c)
	})
}

func TestAnEntryIsServedUntilAChangeAffectsItsResult(t *testing.T) {
	for _, tt := range rowChanges {
		runByRow(t, tt.name, func(c *cache) {
			c.want(loaded("old"))
			c.write(table, tt.change)
			c.want(reloadedIf(tt.affectsResult))
		})
	}
	runByRow(t, "a write to the whole table", func(c *cache) {
		c.want(loaded("old"))
		c.write(tableRows)
		c.want(loaded("new"))
	})
}

func TestALoadIsStoredUnlessAChangeOvertakesItsResult(t *testing.T) {
	for _, tt := range rowChanges {
		runByRow(t, tt.name, func(c *cache) {
			c.db.set(slowOld)
			leader, waiter := c.start(), c.start()
			c.write(table, tt.change)
			leader.want(loaded("old"))
			waiter.want(cached("old"))
			c.want(reloadedIf(tt.affectsResult))
		})
	}
}

func TestAStreamedResultHoldsTheRowsThatCameLastToo(t *testing.T) {
	for word, want := range map[string]response{"first": loaded("new"), "second": loaded("new"), "absent": cached("first second")} {
		runByRow(t, word, func(c *cache) {
			c.db.set(paused)
			leader := c.want(loaded("first"))
			leader.stream.readRest("second", nil)
			c.want(cached("first second"))
			c.write(table, deleteRow(word))
			c.want(want)
		})
	}
}

func TestAFlightThatAChangeHasOvertakenIsSharedOnlyIfItsRowsAreSpared(t *testing.T) {
	for _, tt := range rowChanges {
		runByRow(t, tt.name, func(c *cache) {
			c.db.set(slowOld)
			leader := c.start()
			c.write(table, tt.change)
			late := c.want(reloadedIf(tt.affectsResult))
			if waited := late.took > 0; waited == tt.affectsAny {
				c.t.Errorf("the caller who came after the change waited %v", late.took)
			}
			leader.want(loaded("old"))
		})
	}
}

func TestACallerWaitsInVainOnlyOnce(t *testing.T) {
	runByRow(t, "two flights", func(c *cache) {
		c.db.set(slowOld)
		first := c.start()
		c.write(table, deleteRow("old"))
		late := c.start()

		// Another flight takes the first one's place, and is overtaken in the same way.
		c.db.set(reply{rows: "newer", latency: time.Minute})
		c.query.ForceReload = true
		second := c.start()
		c.write(table, deleteRow("newer"))

		first.want(loaded("old"))
		if late.want(loaded("new")).took >= time.Minute {
			c.t.Error("it waited for the second flight too")
		}
		second.want(loaded("newer"))
	})
}

var committing = response{bypass: "a write to its tables is being committed"}

func TestAPendingChangeBypassesTheCacheOnlyForWhatItIsSureToAffect(t *testing.T) {
	for _, tt := range rowChanges {
		runByRow(t, tt.name, func(c *cache) {
			withEntry, without := cached("old"), loaded("old")
			if tt.affectsAny {
				without = committing
			}
			if tt.affectsResult {
				withEntry = without
			}
			c.want(loaded("old"))
			mark := c.config.Versions.MarkPending([]version.Slot{table}, tt.change)
			c.want(withEntry)
			c.config.Versions.EndPending(mark, nil)
			c.want(cached("old"))

			c.config.Memory.Delete(c.query.Hash)
			c.config.Versions.MarkPending([]version.Slot{table}, tt.change)
			c.want(without)
			c.want(withEntry)
		})
	}
}

func TestAResultThatIsRefreshedInTheBackgroundHoldsItsNewRows(t *testing.T) {
	runByRow(t, "RefreshAhead", func(c *cache) {
		c.query.Options.RefreshAhead = 0.5
		c.want(loaded("old"))
		c.db.set(reply{rows: "refreshed"})
		pass(ttl / 2)
		c.want(cached("old"))
		c.write(table, deleteRow("old"))
		c.want(cached("refreshed"))
		c.write(table, deleteRow("refreshed"))
		c.want(loaded("new"))
	})
}

func TestAMismatchInSomeRowsInvalidatesTheirWholeTable(t *testing.T) {
	runByRow(t, "Verify", func(c *cache) {
		var invalidated []version.Slot
		c.config.Mismatch = func(_ context.Context, slots []version.Slot, _ []string) { invalidated = slots }
		c.query.Options.Verify = 1
		c.want(loaded("old"))
		c.db.set(reply{rows: "new"})
		c.want(cached("old"))
		if !slices.Equal(invalidated, []version.Slot{tableRows, table}) {
			c.t.Errorf("it invalidated %v, want the table and its rows", invalidated)
		}
	})
}

func TestASharedEntryIsServedUntilAChangeAffectsItsResult(t *testing.T) {
	// Instance a loads the entry, and b is about to ask for it.
	for when, happen := range map[string]func(a, b *cache, c change.Change){
		"by its loader": func(a, _ *cache, c change.Change) {
			a.want(loaded("old"))
			a.write(table, c)
		},
		"by its reader": func(a, b *cache, c change.Change) {
			a.want(loaded("old"))
			b.write(table, c)
		},
		"of which its loader had not heard": func(a, b *cache, c change.Change) {
			a.db.set(reply{rows: "old", latency: time.Millisecond})
			load := a.start()
			b.write(table, c)
			load.want(loaded("old"))
			a.wantEvents(event.Counts{event.Miss: 1, event.Stored: 1})
		},
		"after it has reached its reader's memory": func(a, b *cache, c change.Change) {
			a.want(loaded("old"))
			b.want(cached("old"))
			a.write(table, c)
		},
	} {
		// The first two changes differ only in whether the result holds their row.
		for _, tt := range rowChanges[:2] {
			t.Run(tt.name+", "+when, func(t *testing.T) {
				runPair(t, func(a, b *cache, _ *fakeStore) {
					a.db.byRow = true
					happen(a, b, tt.change)
					pass(lease)
					b.want(reloadedIf(tt.affectsResult))
				})
			})
		}
	}
}
