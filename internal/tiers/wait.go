package tiers

import (
	"context"
	"errors"
	"time"

	"github.com/querycache/querycache/internal/event"
	"github.com/querycache/querycache/internal/result"
)

// A waiter is a caller who waits for a flight that another goroutine leads.
type waiter struct {
	tiers  *Tiers
	query  *Query
	flight *flight
	// ownFlight reports that the flight is the caller's, and was handed to the background.
	ownFlight bool
	// mustCheck reports that the caller may take the flight's rows only if they are still current.
	mustCheck bool
}

// wait returns when the flight is over, or one of the query's timeouts is. Its error may be errTryAgain.
func (w *waiter) wait(ctx context.Context) (Answer, error) {
	o := w.query.Options
	soft, hard := after(softLimit(ctx, o)), after(o.HardTimeout)
	var gaveUp <-chan time.Time
	if !w.ownFlight {
		gaveUp = after(o.WaitTimeout)
	}
	pause := time.Millisecond
	for {
		select {
		case <-w.flight.done:
			return w.answer(ctx, w.flight.outcome)
		case <-ctx.Done():
			return Answer{}, ctx.Err()
		case <-gaveUp:
			return Answer{Bypass: "it waited longer than WaitTimeout for the same query"}, nil
		case <-soft:
			if rows, ok := w.failSafe(ctx, errTimeout); ok {
				return Answer{Rows: rows}, nil
			}
			if w.tiers.shared.serves(w.query) {
				// The leader may yet find an expired entry there, so look again soon.
				soft = time.After(pause)
				pause *= 2
			}
		case <-hard:
			if rows, ok := w.failSafe(ctx, errTimeout); ok {
				return Answer{Rows: rows}, nil
			}
			return Answer{}, errTimeout
		}
	}
}

// answer says what a finished flight means for this caller.
func (w *waiter) answer(ctx context.Context, o outcome) (Answer, error) {
	config := &w.tiers.config
	if o.entry != nil && w.mustCheck && !w.tiers.validity.current(o.entry, w.query) {
		w.query.disappointed = true
		return Answer{}, errTryAgain
	}
	if o.entry != nil {
		kind := o.origin.hitKind()
		if w.ownFlight && o.origin == fromDatabase {
			kind = event.Miss
		}
		config.Events.Query(ctx, &w.query.Subject, kind)
		return Answer{Rows: o.entry.rows}, nil
	}

	failure := config.Classify(o.err)
	if failure.unavailable() {
		if rows, ok := w.failSafe(ctx, o.err); ok {
			return Answer{Rows: rows}, nil
		}
	}
	if w.ownFlight {
		w.query.BackgroundTried = true
	}
	leadersOwnTrouble := o.abandoned || failure == BadConnection || errors.Is(o.err, errTimeout)
	if leadersOwnTrouble {
		return Answer{}, errTryAgain
	}
	// Only the error of the caller's own flight is returned, and only if no rows should come before it.
	// Otherwise the caller asks the database itself, and gets what it would have got alone.
	if w.ownFlight && o.err != nil && !o.midStream {
		return Answer{}, o.err
	}
	return Answer{Bypass: "the same query has just failed, was too large or too slow to share, or ran on a standby"}, nil
}

func (w *waiter) failSafe(ctx context.Context, cause error) (result.Rows, bool) {
	return w.tiers.failSafe.serve(ctx, w.query, w.flight.expired.Load(), cause)
}

// after is time.After for a timeout that is off when it is zero.
func after(timeout time.Duration) <-chan time.Time {
	if timeout <= 0 {
		return nil
	}
	return time.After(timeout)
}
