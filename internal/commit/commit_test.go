package commit

import (
	"context"
	"testing"
	"time"

	"github.com/querycache/querycache/internal/change"
	"github.com/querycache/querycache/internal/probe"
	"github.com/querycache/querycache/internal/version"
	"github.com/querycache/querycache/internal/workers"
)

var writeOrders = Write{Slots: []version.Slot{orders}, Tables: []string{"orders"}, Snapshot: 1}

func TestACommitIsPendingUntilItIsFinished(t *testing.T) {
	run(t, func(in *instance) {
		c := in.begin(catalogWithID(1), writeOrders)
		in.want(state{pending: []version.Slot{orders}})
		c.Finish(in.t.Context())
		in.want(invalidated(causeWrite, []string{"orders"}, orders))
	})
}

func TestACancelledCommitInvalidatesNothing(t *testing.T) {
	for name, schema := range map[string]Catalog{"plain": catalogWithID(1), "widened": catalogWithID(2)} {
		t.Run(name, func(t *testing.T) {
			run(t, func(in *instance) {
				c := in.begin(schema, writeOrders)
				c.Cancel()
				in.want(state{})
			})
		})
	}
}

func TestAWidenedCommitThatIsOverdueAnnouncesEverything(t *testing.T) {
	run(t, func(in *instance) {
		in.begin(catalogWithID(2), writeOrders)
		time.Sleep(in.Feed.LeaseLength())
		// This feed has no lease to renew, so it takes an announcement to start a round.
		in.Feed.Announce([]version.Slot{users})
		in.want(state{pending: []version.Slot{version.All, orders}, announced: version.WithRows([]version.Slot{version.All, orders, users})})
	})
}

func TestFinishLaterKeepsTheSlotsPendingWhileTheServerMayCommit(t *testing.T) {
	const grace = time.Second
	for _, tt := range []struct {
		name string
		// The server's process shows this activity until it is gone.
		activity        probe.Activity
		gone, pendingTo time.Duration
	}{
		{"until the process is gone", probe.Unseen, grace / 2, grace / 2},
		{"past the grace, if it is seen working", probe.Working, 3 * grace, 3 * grace},
		{"for the grace, if it cannot be seen", probe.Unseen, time.Hour, grace},
	} {
		t.Run(tt.name, func(t *testing.T) {
			run(t, func(in *instance) {
				began := time.Now()
				c := in.begin(catalogWithID(1), writeOrders)
				c.FinishLater(workers.NewGroup(), grace, func(context.Context) probe.Activity {
					if time.Since(began) >= tt.gone {
						return probe.Gone
					}
					return tt.activity
				})
				time.Sleep(tt.pendingTo - 1)
				in.want(state{pending: []version.Slot{orders}})
				time.Sleep(1 + maxWatchPause)
				in.want(invalidated(causeUnknown, []string{"orders"}, orders))
			})
		})
	}
}

func TestChangesArePendingUntilTheirCommitEnds(t *testing.T) {
	for name, schema := range map[string]Catalog{"plain": catalogWithID(1), "widened": catalogWithID(2)} {
		t.Run(name, func(t *testing.T) {
			run(t, func(in *instance) {
				finished, cancelled := in.begin(schema, writeRow(1)), in.begin(schema, writeRow(2))
				in.wantUsers(userStates{pending: []uint64{1, 2}, affected: []uint64{1, 2}})
				finished.Finish(in.t.Context())
				cancelled.Cancel()
				in.wantUsers(userStates{affected: []uint64{1}, announced: []uint64{1}})
			})
		})
	}
}

// writeAnyUser is a write of which the rows are not known until it returns them.
var writeAnyUser = Write{Slots: []version.Slot{users}, Changes: []change.Change{{Table: users, Op: change.Delete}}, Snapshot: 1}

func TestANarrowedCommitInvalidatesLessThanWasPending(t *testing.T) {
	run(t, func(in *instance) {
		c := in.begin(catalogWithID(1), writeAnyUser)
		var narrowed Writes
		narrowed.Add(writeRow(2))
		c.Narrow(&narrowed)
		in.wantUsers(userStates{pending: []uint64{1, 2, 3}, affected: []uint64{1, 2, 3}})
		c.Finish(in.t.Context())
		in.wantUsers(userStates{affected: []uint64{2}, announced: []uint64{2}})
	})
}

// This is what RETURNING does where it is not known whether a transaction is open.
func TestDescribingAWriteAgainLeavesWhatIsPendingAlone(t *testing.T) {
	run(t, func(in *instance) {
		var writes Writes
		for range 3 { // These leave room for a fourth in the array of changes.
			writes.Add(writeRow(1))
		}
		before := writes
		writes.Add(writeAnyUser)
		_, err := in.Begin(in.t.Context(), &writes, catalogWithID(1))
		if err != nil {
			in.t.Fatal(err)
		}
		writes = before
		writes.Add(writeRow(2))
		in.wantUsers(userStates{pending: []uint64{1, 2, 3}, affected: []uint64{1, 2, 3}})
	})
}
