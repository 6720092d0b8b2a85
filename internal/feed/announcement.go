package feed

import (
	"context"
	"time"
)

// pollEvery is how often a process that gets no notices looks for an acknowledgement.
const pollEvery = 2 * time.Millisecond

// An Announcement is an invalidation on its way to the store. It is sent whether or not anyone
// waits for it. The zero Announcement has nothing to wait for.
type Announcement struct {
	feed *Feed
	receipt
}

// A receipt says how things stood when slots were put in the outbox.
type receipt struct {
	// round is the first one that carries the slots. It is nil if there were none.
	round *round
	// leased reports that the instance held its lease.
	leased bool
	// storeFailing reports that the last round had failed.
	storeFailing bool
}

// Settle waits as long as a write should. By default that is until the store has taken the
// announcement, or briefly, and there is no error. In strict mode it is until no instance can serve
// what was replaced, and an error means that this could not be made sure of.
//
// It takes no context because the write has happened, whether or not its caller has given up.
func (a Announcement) Settle() error {
	if a.round == nil {
		return nil
	}
	if a.feed.config.Strict {
		return a.settleStrictly()
	}
	a.settleBriefly()
	return nil
}

// settleBriefly waits at most Config.Timeout, and not at all for a store that is known to be away.
func (a Announcement) settleBriefly() {
	f := a.feed
	if a.storeFailing {
		return
	}
	allowed := f.settleBreaker.allow(f.config.now())
	if !allowed {
		return
	}
	ctx, cancel := context.WithTimeout(context.Background(), f.config.Timeout)
	defer cancel()
	err := f.wait(ctx, a.round)
	f.settleBreaker.record(err, f.config.now())
}

// settleStrictly waits through as many rounds as it takes to send the announcement, and then for
// the acknowledgement.
//
// If the store stays away, waiting long enough does as well, provided that the writer held a lease:
//
//  1. No round gets through, so within one lease the store finds that the writer's has lapsed.
//  2. From then on, a member that renews its own lease is told to invalidate everything.
//  3. A member that renewed just before that, and not again, stops serving one lease later.
//
// A writer without a lease has nothing that could lapse, so it has to report the failure.
func (a Announcement) settleStrictly() error {
	f := a.feed
	ctx, cancel := context.WithTimeout(context.Background(), 2*f.config.Lease+f.config.renewEvery())
	defer cancel()

	last := a.round
	err := f.wait(ctx, last)
	// While neither context has ended, the round is done, and its fields may be read.
	for ctx.Err() == nil && f.life.Err() == nil && last.continuation != nil {
		last = last.continuation
		err = f.wait(ctx, last)
	}
	if err == nil {
		return a.awaitAcknowledged(context.Background(), last)
	}
	outlastedLeases := a.leased && ctx.Err() != nil
	if outlastedLeases {
		return nil
	}
	return err
}

// Deliver waits until the store has taken the announcement and, in strict mode, until every
// member has. After an error it is still sent when the store comes back.
func (a Announcement) Deliver(ctx context.Context) error {
	if a.round == nil {
		return nil
	}
	if err := a.feed.wait(ctx, a.round); err != nil {
		return err
	}
	if !a.feed.config.Strict {
		return nil
	}
	return a.awaitAcknowledged(ctx, a.round)
}

// awaitAcknowledged waits until every member has applied what a successful round has sent. It waits
// for at most the longest lease: by then a member has either renewed its own, which it cannot do
// without applying the feed, or stopped serving.
func (a Announcement) awaitAcknowledged(ctx context.Context, sent *round) error {
	leasesOver := time.NewTimer(sent.longestLease)
	defer leasesOver.Stop()
	for {
		status := a.feed.state.acknowledgementOf(sent.position)
		if status.acknowledged {
			return nil
		}
		var poll <-chan time.Time
		if !status.getsNotices {
			poll = time.After(pollEvery)
		}
		select {
		case <-status.changed:
		case <-poll:
			a.feed.state.requestRound()
		case <-leasesOver.C:
			return nil
		case <-ctx.Done():
			return ctx.Err()
		}
	}
}
