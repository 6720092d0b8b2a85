package feed

import (
	"context"
	"testing"

	"github.com/querycache/querycache/internal/version"
	"github.com/querycache/querycache/providers"
)

func TestTheZeroAnnouncementWaitsForNothing(t *testing.T) {
	var a Announcement
	if err := a.Settle(); err != nil {
		t.Errorf("Settle: %v", err)
	}
	if err := a.Deliver(t.Context()); err != nil {
		t.Errorf("Deliver: %v", err)
	}
}

func TestAWriteWaitsUntilTheStoreHasItsAnnouncement(t *testing.T) {
	test(t, func(in *instance) {
		in.store.hold()
		settled := start(in.announce(5).Settle)
		in.advance(20 * ms)
		in.release()
		in.want("Settle", settled(), outcome{took: 20 * ms})
	}, joined)
}

func TestWritesStopWaitingForASlowStore(t *testing.T) {
	test(t, func(in *instance) {
		in.store.hold()
		for range 3 {
			in.want("Settle", timed(in.announce(5).Settle), outcome{took: testTimeout})
		}
		in.want("the fourth Settle", timed(in.announce(5).Settle), outcome{})
	}, joined)
}

func TestAWriteDoesNotWaitDuringAnOutage(t *testing.T) {
	test(t, func(in *instance) {
		in.store.fail(errDown)
		in.advance(testRenewal)
		in.store.hold()
		in.want("Settle", timed(in.announce(5).Settle), outcome{})
	}, joined)
}

func TestDeliverReportsAFailure(t *testing.T) {
	test(t, func(in *instance) {
		ctx := in.t.Context()
		in.want("Deliver", timed(deliver(ctx, in.announce(5))), outcome{})
		in.store.fail(errDown)
		in.want("Deliver to a store that is down", timed(deliver(ctx, in.announce(6))), outcome{err: errDown})

		in.store.hold()
		ctx, cancel := context.WithTimeout(ctx, 70*ms)
		defer cancel()
		in.want("Deliver to a hung store", timed(deliver(ctx, in.announce(7))), outcome{took: 70 * ms, err: context.DeadlineExceeded})
	})
}

func TestStrictBeginRefusesUnlessTheStoreAnswers(t *testing.T) {
	test(t, func(in *instance) {
		begin := func() error {
			_, err := in.Begin(in.t.Context(), slots{5})
			return err
		}
		in.store.fail(errDown)
		in.want("Begin with the store down", timed(begin), outcome{err: errDown})
		in.store.fail(nil)
		in.store.hold()
		in.want("Begin with the store hung", timed(begin), outcome{took: 2 * testLease, err: context.DeadlineExceeded})
		in.release()
		in.advance(testLease)
		in.wantSent() // A refused commit is not in flight.

		in.want("Begin", timed(begin), outcome{})
		in.wantRequests(renewal(at(1, 0)))
	}, strict, joined)
}

func TestAStrictWriteWaitsForItsAcknowledgement(t *testing.T) {
	test(t, func(in *instance) {
		in.notify(in.store.appendRemote(4))
		settled := start(in.announce(5).Settle)
		in.want("the request", in.store.takeRequests()[0], providers.SyncRequest{
			Instance: in.state.id, Applied: at(1, 1), Lease: testLease, Slots: slots{5}, Await: true,
		})
		in.advance(10 * ms)
		in.notify(in.store.acknowledge(1))
		in.advance(10 * ms)
		in.notify(providers.Notice{Progress: providers.Progress{Position: at(7, 2), Acknowledged: 2}})
		in.advance(10 * ms)
		in.notify(in.store.acknowledge(2))
		in.want("Settle", settled(), outcome{took: 30 * ms})
	}, strict, joined)
}

func TestALateOrUnreadableNoticeDoesNotTakeAnAcknowledgementBack(t *testing.T) {
	test(t, func(in *instance) {
		a := in.announce(5)
		late := in.store.lastNotice()
		in.store.fail(errDown) // Only notices say anything from here on.
		in.notify(in.store.acknowledge(1))
		in.notify(late)
		in.notify(providers.Notice{})
		in.want("Settle", timed(a.Settle), outcome{})
	}, strict, joined)
}

func TestAnAcknowledgementInAnotherEpochDoesNotCount(t *testing.T) {
	test(t, func(in *instance) {
		settled := start(in.announce(5).Settle)
		in.store.startEpoch()
		in.store.appendRemote(6)
		in.store.acknowledge(1)
		in.want("Settle", settled(), outcome{took: testLease})
	}, strict, joined)
}

func TestAStrictWriteOutwaitsTheLongestLease(t *testing.T) {
	test(t, func(in *instance) {
		in.store.locked(func() {
			in.store.editReply = func(reply *providers.SyncReply) { reply.LongestLease = 3 * testLease }
		})
		in.want("Settle", timed(in.announce(5).Settle), outcome{took: 3 * testLease})
	}, strict, joined)
}

func TestAStrictWriteWaitsThroughRoundsThatFail(t *testing.T) {
	test(t, func(in *instance) {
		in.store.fail(errDown)
		settled := start(in.announce(5).Settle)
		in.advance(testRenewal)
		in.store.fail(nil)
		in.store.takeRequests()
		in.advance(testRenewal)
		in.want("the request that gets through", in.store.takeRequests()[0], providers.SyncRequest{
			Instance: in.state.id, Applied: at(1, 0), Lease: testLease, Slots: slots{5}, Await: true,
		})
		in.notify(in.store.acknowledge(1))
		in.want("Settle", settled(), outcome{took: 2 * testRenewal})
	}, strict, joined)
}

func TestAnOvertakenStrictWriteWaitsForWhatFollowsIt(t *testing.T) {
	test(t, func(in *instance) {
		in.store.appendRemote(version.Schema)
		settled := start(in.announce(5).Settle)
		in.wantSent(slots{5}, slots{version.All})
		in.want("Awaited", in.store.lastNotice().Awaited, uint64(3))
		in.notify(in.store.acknowledge(2))
		in.advance(10 * ms)
		in.notify(in.store.acknowledge(3))
		in.want("Settle", settled(), outcome{took: 10 * ms})
	}, strict, joined)
}

func TestAStrictWriteThatCannotBeSentReliesOnItsLeaseLapsing(t *testing.T) {
	test(t, func(in *instance) {
		const bothLeases = 2*testLease + testRenewal
		in.store.fail(errDown)
		in.store.hold()
		in.want("Settle with a lease", timed(in.announce(5).Settle), outcome{took: bothLeases})
		in.want("Settle without one", timed(in.announce(6).Settle), outcome{took: bothLeases, err: context.DeadlineExceeded})
	}, strict, joined)
}

func TestAProcessWithoutNoticesPollsForItsAcknowledgement(t *testing.T) {
	test(t, func(in *instance) {
		delivered := start(deliver(in.t.Context(), in.announce(5)))
		in.advance(5 * ms)
		in.store.acknowledge(1)
		in.want("Deliver", delivered(), outcome{took: 6 * ms})
	}, strict)
}

func TestAMemberAcknowledgesAtOnceWhatAWriterAwaits(t *testing.T) {
	test(t, func(in *instance) {
		notice := in.store.appendRemote(5)
		notice.Awaited = 1
		in.notify(notice)
		in.wantRequests(renewal(at(1, 1)))
		in.notify(notice)
		in.wantRequests()
	}, joined)
}

func TestAMemberNeedNotAcknowledgeItsOwnInvalidation(t *testing.T) {
	test(t, func(in *instance) {
		in.announce(5)
		in.store.takeRequests()
		notice := in.store.lastNotice()
		notice.Awaited = 1
		in.notify(notice)
		in.wantRequests()
	}, joined)
}
