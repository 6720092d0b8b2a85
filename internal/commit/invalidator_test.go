package commit

import (
	"errors"
	"testing"
	"testing/synctest"

	"github.com/querycache/querycache/internal/version"
)

func TestInvalidateBumpsAnnouncesAndReports(t *testing.T) {
	run(t, func(in *instance) {
		in.Invalidate(in.t.Context(), Invalidation{Slots: []version.Slot{users}, Tables: []string{"users"}, Cause: "a job"})
		in.want(invalidated("a job", []string{"users"}, users))
	})
}

func TestBeginWidensWritesThatWereNotPlannedUnderTheCurrentCatalog(t *testing.T) {
	underNext := writeOrders
	underNext.Snapshot = 2
	for _, tt := range []struct {
		name   string
		schema Catalog
		writes []Write
	}{
		{"the catalog has changed", catalogWithID(2), []Write{writeOrders}},
		{"there is no catalog", &fakeCatalog{}, []Write{writeOrders}},
		{"only the first write had it", catalogWithID(1), []Write{writeOrders, underNext}},
		{"only the last write had it", catalogWithID(2), []Write{writeOrders, underNext}},
	} {
		t.Run(tt.name, func(t *testing.T) {
			run(t, func(in *instance) {
				c := in.begin(tt.schema, tt.writes...)
				in.want(state{pending: []version.Slot{version.All, orders}})
				c.Finish(in.t.Context())
				in.want(invalidated(causeOvertaken, []string{"orders"}, version.All, orders))
			})
		})
	}
}

func TestAWriteThatInvalidatesEverythingKeepsItsOwnCause(t *testing.T) {
	run(t, func(in *instance) {
		c := in.begin(&fakeCatalog{}, Write{Slots: version.Everything(), Everything: "it is DDL"})
		c.Finish(in.t.Context())
		in.want(invalidated("it is DDL", nil, version.All, version.Schema))
	})
}

func TestOnlyStrictModeRefusesACommitWhileTheStoreIsAway(t *testing.T) {
	errAway := errors.New("connection refused")
	for _, tt := range []struct {
		strict bool
		err    error
		want   state
	}{
		{true, errAway, state{}},
		{false, nil, state{pending: []version.Slot{orders}}},
	} {
		synctest.Test(t, func(t *testing.T) {
			in := newInstance(t, tt.strict)
			in.store.err = errAway
			var writes Writes
			writes.Add(writeOrders)
			_, err := in.Begin(t.Context(), &writes, catalogWithID(1))
			if !errors.Is(err, tt.err) {
				t.Errorf("with strict %t, Begin gave %v, want %v", tt.strict, err, tt.err)
			}
			in.want(tt.want)
		})
	}
}

func TestInvalidateLogsAndAnnouncesItsChanges(t *testing.T) {
	run(t, func(in *instance) {
		in.Invalidate(in.t.Context(), Invalidation{Slots: []version.Slot{users}, Changes: writeRow(2).Changes})
		in.wantUsers(userStates{affected: []uint64{2}, announced: []uint64{2}})
	})
}
