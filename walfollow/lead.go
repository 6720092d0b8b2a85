package walfollow

import (
	"context"
	"errors"
	"fmt"
	"sync"
	"time"

	"github.com/querycache/querycache/internal/backend"
)

const (
	causeLog = "the write-ahead log"
	causeGap = "a gap in following the write-ahead log"
)

var errDeposed = errors.New("another follower has taken over")

// run follows or stands by until ctx ends or the cache closes. It sends the outcome of the start once.
func (f *Follower) run(ctx context.Context, outcome chan<- error) {
	defer close(f.done)
	leading := false
	defer func() { f.withdraw(leading) }()

	var once sync.Once
	started := func(err error) (first bool) {
		once.Do(func() { outcome <- err; first = true })
		return first
	}
	defer started(errors.New("the cache was closed"))
	standingBy, reviewed, failing := time.Now(), time.Now(), false
	for pause := f.tick(); ctx.Err() == nil; {
		if leading, _ = f.lock(ctx, f.lockTime()); leading {
			err := f.lead(ctx, func() { started(nil); failing, pause = false, f.tick() })
			f.lock(context.WithoutCancel(ctx), 0)
			if ctx.Err() != nil || !errors.Is(err, errDeposed) && started(err) {
				return
			}
			if !failing && !errors.Is(err, errDeposed) {
				f.target.Report(fmt.Errorf("querycache: walfollow: the published tables are not served until it reconnects: %w", err))
			}
			failing, pause = true, min(2*pause, time.Second)
		} else if f.vouch(0); f.served() || time.Since(standingBy) > f.lockTime()+f.config.MaxLag {
			started(nil)
			if time.Since(reviewed) > f.target.SchemaInterval() {
				f.reviewOnStandby(ctx)
				reviewed = time.Now()
			}
		}
		select {
		case <-time.After(pause):
		case <-ctx.Done():
		}
	}
}

// reviewOnStandby keeps Uncovered and the warnings up to date on a follower that does not lead.
func (f *Follower) reviewOnStandby(ctx context.Context) {
	if conn, err := f.connect(ctx); err == nil {
		defer backend.Close(conn)
		_ = f.review(ctx, conn) // the leader reports what is wrong with the server
	}
}

// tick is how often the leader proves that it is up to date.
func (f *Follower) tick() time.Duration { return min(f.config.MaxLag/8, 250*time.Millisecond) }

func (f *Follower) lockTime() time.Duration {
	return min(max(f.config.MaxLag, time.Second), 10*time.Second)
}

func (f *Follower) served() bool {
	return f.target.TableLeases().Allows(f.now(), f.coverage.Load().gated, nil)
}

// lock takes, renews or gives up the lead. Two leaders at once only do the work twice.
func (f *Follower) lock(ctx context.Context, ttl time.Duration) (held, answered bool) {
	return f.target.Lock(ctx, f.name, f.owner, ttl)
}

// lead follows the log until something fails. It calls serving once it is up to date.
func (f *Follower) lead(ctx context.Context, serving func()) error {
	var workers sync.WaitGroup
	ctx, fail := context.WithCancelCause(ctx)
	defer workers.Wait()
	defer fail(nil)
	workers.Go(func() {
		for ctx.Err() == nil {
			select {
			case <-time.After(f.lockTime() / 4):
				if held, answered := f.lock(ctx, f.lockTime()); answered && !held {
					fail(errDeposed)
				}
			case <-ctx.Done():
			}
		}
	})

	s, err := f.openStream(ctx)
	if err != nil {
		fail(err)
		return context.Cause(ctx)
	}
	workers.Go(func() {
		defer s.close()
		fail(s.read(ctx))
	})
	fail(f.apply(ctx, s, serving))
	return context.Cause(ctx)
}

// withdraw gives the tables back, unless another follower is looking after them.
func (f *Follower) withdraw(leading bool) {
	f.mu.Lock()
	vouched := f.vouched
	f.mu.Unlock()
	switch served := f.served(); {
	case !vouched:
	case served && !leading:
		f.target.TableLeases().Leave(f.name)
	case served:
		f.target.TableLeases().Withdraw(f.name)
	default:
		f.target.Invalidate(f.coverage.Load().whole, nil, causeGap)
		f.target.TableLeases().Withdraw(f.name)
	}
}
