package commit

import (
	"context"
	"testing"
	"time"

	"github.com/querycache/querycache/internal/probe"
	"github.com/querycache/querycache/internal/version"
	"github.com/querycache/querycache/internal/workers"
)

var writeOrders = Write{ByTable: []version.Slot{orders}, PerTable: true, Tables: []string{"orders"}, Snapshot: 1}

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
		in.want(state{pending: []version.Slot{version.All, orders}, announced: []version.Slot{version.All, orders, users}})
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
