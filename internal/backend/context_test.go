package backend

import (
	"context"
	"errors"
	"testing"
	"testing/synctest"
	"time"

	"github.com/querycache/querycache/internal/dbtest"
)

func TestAWaitTakesItsLimitOrItsShareOfTheDeadline(t *testing.T) {
	const limit = time.Second
	type bound func(context.Context) (context.Context, context.CancelFunc)
	briefly := func(waited time.Duration) bound {
		return func(ctx context.Context) (context.Context, context.CancelFunc) {
			return Briefly(ctx, time.Now().Add(-waited), limit)
		}
	}
	half := func(ctx context.Context) (context.Context, context.CancelFunc) { return HalfTheTime(ctx, limit) }

	for name, test := range map[string]struct {
		bound          bound
		deadline, want time.Duration
	}{
		"Briefly, far from the deadline":     {briefly(0), time.Hour, limit},
		"Briefly, near the deadline":         {briefly(0), 2 * time.Second, 500 * time.Millisecond},
		"Briefly, begun earlier":             {briefly(400 * time.Millisecond), time.Hour, 600 * time.Millisecond},
		"Briefly, begun earlier and near":    {briefly(400 * time.Millisecond), 1600 * time.Millisecond, 100 * time.Millisecond},
		"Briefly, over already":              {briefly(time.Minute), time.Hour, 0},
		"HalfTheTime, far from the deadline": {half, time.Hour, limit},
		"HalfTheTime, near the deadline":     {half, time.Second, 500 * time.Millisecond},
	} {
		synctest.Test(t, func(t *testing.T) {
			began := time.Now()
			statement, cancel := context.WithTimeout(t.Context(), test.deadline)
			defer cancel()
			wait, stop := test.bound(statement)
			defer stop()
			<-wait.Done()
			dbtest.Equal(t, name, time.Since(began), test.want)
		})
	}
}

type contextKey string

func TestWithValuesPutsTheOtherValuesInFront(t *testing.T) {
	const shared, own contextKey = "shared", "own"
	ctx := context.WithValue(context.WithValue(t.Context(), shared, "ctx"), own, "ctx")
	merged := WithValues(ctx, context.WithValue(t.Context(), shared, "values"))
	dbtest.Equal(t, "a key in both", merged.Value(shared), "values")
	dbtest.Equal(t, "a key in ctx alone", merged.Value(own), "ctx")
}

func TestWithValuesTakesNoCancellationFromTheOtherContext(t *testing.T) {
	values, cancelValues := context.WithCancelCause(t.Context())
	cancelValues(errors.New("the checkout is long over"))
	ctx, cancel := context.WithCancelCause(t.Context())
	merged := WithValues(ctx, values)
	dbtest.ErrorIs(t, merged.Err(), nil)

	errOwn := errors.New("the statement was given up")
	cancel(errOwn)
	dbtest.ErrorIs(t, context.Cause(merged), errOwn)
}
