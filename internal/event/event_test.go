package event

import (
	"context"
	"errors"
	"reflect"
	"testing"
)

// recording returns a reporter, and the events that it delivers.
func recording(listened bool) (*Reporter, *[]Event) {
	var events []Event
	return NewReporter(func(_ context.Context, e Event) { events = append(events, e) }, listened), &events
}

func TestAQuerysEventIsAlwaysCountedAndDeliveredOnlyIfWanted(t *testing.T) {
	for _, tt := range []struct {
		kind               Kind
		listened, observed bool
		delivered          int
	}{
		{MemoryHit, false, false, 0},
		{MemoryHit, true, false, 1},
		{MemoryHit, false, true, 1},
		{Verified, true, true, 0},
	} {
		r, events := recording(tt.listened)
		r.Query(t.Context(), &Subject{Observed: tt.observed}, tt.kind)
		counted := r.Totals().Counts[tt.kind]
		if counted != 1 || len(*events) != tt.delivered {
			t.Errorf("%+v: it was counted %d times and delivered %d times", tt, counted, len(*events))
		}
	}
}

func TestEachReportGivesItsEventAndItsCounts(t *testing.T) {
	r, events := recording(true)
	ctx, err, tables := t.Context(), errors.New("oops"), []string{"users"}
	subject := &Subject{SQL: "TABLE users", Tables: tables}
	r.Bypassed(ctx, subject, "a reason")
	r.Stale(ctx, subject, err)
	r.QueryError(ctx, subject, err)
	r.Invalidated(ctx, Invalidation{Tables: tables, Cause: "a write"})
	r.Invalidated(ctx, Invalidation{All: true, Cause: "DDL"})
	r.Error(ctx, err)
	r.CountError()
	r.CountCatalogLoad()

	want := []Event{
		{Kind: Bypassed, SQL: "TABLE users", Tables: tables, Reason: "a reason"},
		{Kind: Stale, SQL: "TABLE users", Tables: tables, Err: err},
		{Kind: Error, SQL: "TABLE users", Tables: tables, Err: err},
		{Kind: Invalidated, Tables: tables, Reason: "a write"},
		{Kind: Invalidated, All: true, Reason: "DDL"},
		{Kind: Error, Err: err},
	}
	if !reflect.DeepEqual(*events, want) {
		t.Errorf("the events are\n%+v, want\n%+v", *events, want)
	}
	totals := Totals{Counts: Counts{Bypassed: 1, Stale: 1, Error: 1, Invalidated: 2}, FullInvalidations: 1, CatalogLoads: 1, Errors: 3}
	if r.Totals() != totals {
		t.Errorf("the totals are %+v, want %+v", r.Totals(), totals)
	}
}

func TestGuardTurnsAPanicIntoAnError(t *testing.T) {
	r, events := recording(false)
	r.Guard(t.Context(), "Decide", func() {})
	r.Guard(t.Context(), "TTLFunc", func() { panic("oops") })
	const want = "querycache: TTLFunc panicked: oops"
	if len(*events) != 1 || (*events)[0].Err.Error() != want {
		t.Errorf("the events are %+v, want one with %q", *events, want)
	}
}
