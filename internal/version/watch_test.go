package version

import (
	"fmt"
	"slices"
	"testing"

	"github.com/querycache/querycache/internal/change"
)

var orders = []Slot{Relation{OID: 20000}.Table()}

func withID(id uint64) change.Pins {
	return change.Pins{change.NewPin(change.ValueOf(1), []uint64{id})}
}

func deleteOrder(id uint64) change.Change {
	return change.Change{Table: orders[0], Op: change.Delete, Old: withID(id)}
}

// A watched is a result that holds order 1.
type watched struct {
	t     *testing.T
	table *Table
	watch Watch
	stamp uint64
}

// watchOrder stands for loading that result now.
func watchOrder(t *testing.T, table *Table) *watched {
	reads := []change.Read{{Table: orders[0] + 1}, {Table: orders[0], Held: withID(1)}}
	return &watched{t: t, table: table, watch: Watch{Reads: reads}, stamp: table.Stamp()}
}

// want asks twice, since the watch may remember its first answer. It also asks without the watch.
func (w *watched) want(when string, unaffected bool) {
	w.t.Helper()
	for range 2 {
		if w.table.Unaffected(&w.watch, w.stamp) != unaffected {
			w.t.Errorf("%s: Unaffected = %t", when, !unaffected)
		}
	}
	if w.table.Affected(w.watch.Reads, w.stamp) == unaffected {
		w.t.Errorf("%s: Affected = %t", when, unaffected)
	}
}

func TestAWatchIsAffectedOnlyByLaterChangesToItsRows(t *testing.T) {
	table := NewTable(1 << 20)
	table.Bump(orders, deleteOrder(1))
	w := watchOrder(t, table)
	w.want("after a change from before its stamp", true)
	table.Bump(orders, deleteOrder(2))
	w.want("after a change to another row", true)
	table.Bump(orders, deleteOrder(1))
	w.want("after a change to its row", false)
	table.Bump(orders, deleteOrder(2))
	w.want("after one more to another row", false)
}

func TestAPendingChangeAffectsAWatchUntilItsMarkEnds(t *testing.T) {
	table := NewTable(1 << 20)
	w := watchOrder(t, table)
	other := table.MarkPending(orders, deleteOrder(2))
	w.want("while another row is pending", true)
	first, second := table.MarkPending(orders, deleteOrder(1)), table.MarkPending(orders, deleteOrder(1))
	w.want("while its row is pending", false)

	table.EndPending(other, orders, deleteOrder(2))
	table.EndPending(table.MarkPending(orders), nil)
	table.EndPending(first, nil)
	w.want("while one mark is left", false)
	table.EndPending(second, nil)
	w.want("once that is cancelled too", true)
}

func TestWhatAMarkEndsWithIsLoggedInPlaceOfWhatItBeganWith(t *testing.T) {
	table := NewTable(1 << 20)
	w := watchOrder(t, table)
	table.EndPending(table.MarkPending(orders, deleteOrder(1)), orders, deleteOrder(2))
	w.want("after it ends with another row", true)
	mark := table.MarkPending(orders, deleteOrder(2))
	w.want("while another row is pending", true)
	table.EndPending(mark, orders, deleteOrder(1))
	w.want("after it ends with its row", false)
}

func TestAChangeThatWasPendingBeforeTheStampAffectsAWatch(t *testing.T) {
	table := NewTable(1 << 20)
	mark := table.MarkPending(orders, deleteOrder(1))
	w := watchOrder(t, table)
	w.want("while it is pending", false)
	table.EndPending(mark, orders, deleteOrder(1))
	w.want("once it is committed", false)
	watchOrder(t, table).want("for a result that is loaded after that", true)
}

func TestAffectedByPendingIgnoresWhatIsLogged(t *testing.T) {
	table := NewTable(1 << 20)
	reads := watchOrder(t, table).watch.Reads
	mark := table.MarkPending(orders, deleteOrder(1))
	during := table.AffectedByPending(reads)
	table.EndPending(mark, orders, deleteOrder(1))
	after := table.AffectedByPending(reads)
	if !during || after {
		t.Errorf("AffectedByPending = %t during the commit and %t after it", during, after)
	}
}

// So a result that is hit often outlives the log's memory of the changes since it was loaded.
func TestAWatchIsComparedWithEachChangeOnlyOnce(t *testing.T) {
	table := NewTable(1 << 12)
	often, never := watchOrder(t, table), watchOrder(t, table)
	for id := range uint64(100) {
		table.Bump(orders, deleteOrder(2+id))
		if !table.Unaffected(&often.watch, often.stamp) {
			t.Fatalf("the watch is affected after %d changes to other rows", id+1)
		}
	}
	never.want("a watch that was not checked before the log forgot", false)
}

// The latest changes are read without the log, so a change must not get lost between the two.
func TestAChangeAffectsAWatchHoweverManyComeAfterIt(t *testing.T) {
	heavy := slices.Repeat([]change.Change{deleteOrder(2)}, maxLatestWeight)
	for _, later := range []int{0, maxLatest - 1, maxLatest, maxLatest + 1, 3 * maxLatest} {
		for _, beside := range [][]change.Change{nil, heavy} {
			table := NewTable(1 << 20)
			before := watchOrder(t, table)
			table.Bump(orders, append(slices.Clip(beside), deleteOrder(1))...)
			after := watchOrder(t, table)
			for range later {
				table.Bump(orders, deleteOrder(2))
			}
			when := fmt.Sprintf("with %d changes beside it and %d after it", len(beside), later)
			before.want("a watch from before the change, "+when, false)
			after.want("a watch from after the change, "+when, true)
		}
	}
}
