package feed

import (
	"context"
	"testing"
	"testing/synctest"

	"github.com/querycache/querycache/internal/tablelease"
	"github.com/querycache/querycache/providers"
)

func (in *instance) join() error {
	in.Join(in.t.Context())
	return nil
}

func TestANewFeedIsSilentAndHasNoLease(t *testing.T) {
	test(t, func(in *instance) {
		in.want("LeasedAt(0)", in.LeasedAt(0), false)
		in.advance(10 * testLease)
		in.want("Close", in.Close(), nil)
		in.wantRequests()
		in.want("calls of Watch", in.store.callsOf("Watch"), 0)
	})
}

func TestJoinTakesALease(t *testing.T) {
	test(t, func(in *instance) {
		in.store.appendRemote(5)
		in.want("Join", timed(in.join), outcome{})
		in.wantLeaseEnd(testLease)
		in.want("Position", in.Position(), at(1, 1))
		in.want("the first request", in.store.takeRequests()[0], providers.SyncRequest{Instance: in.state.id, Lease: testLease})
		in.wantBumped(0, 0, 1)
		in.wantApplied()

		in.want("a second Join", timed(in.join), outcome{})
		in.wantRequests()
		in.want("calls of Watch", in.store.callsOf("Watch"), 1)
	})
}

func TestJoinWaitsOneLeaseForAHungStore(t *testing.T) {
	test(t, func(in *instance) {
		in.store.hold()
		in.want("Join", timed(in.join), outcome{took: testLease})
		in.want("LeasedAt(0)", in.LeasedAt(0), false)
	})
}

func TestTheLeaseIsRenewedFourTimesInItsLength(t *testing.T) {
	test(t, func(in *instance) {
		in.advance(testRenewal - 1)
		in.wantRequests()
		in.advance(1)
		in.wantRequests(renewal(at(1, 0)))
		in.wantLeaseEnd(testRenewal + testLease)
		in.advance(testLease)
		in.want("the number of renewals", len(in.store.takeRequests()), 4)
	}, joined)
}

func TestTheLeaseCountsFromTheRequest(t *testing.T) {
	test(t, func(in *instance) {
		in.store.hold()
		in.advance(testRenewal + 70*ms)
		in.wantLeaseEnd(testLease)
		in.release()
		in.wantLeaseEnd(testRenewal + testLease)
	}, joined)
}

func TestTheLeaseLapsesWhileTheStoreIsDown(t *testing.T) {
	test(t, func(in *instance) {
		in.store.fail(errDown)
		in.advance(2 * testLease)
		in.wantLeaseEnd(testLease)
		in.want("the number of attempts", len(in.store.takeRequests()), 8)
		in.wantFailures(unreachable(errDown))

		in.store.fail(nil)
		in.advance(testRenewal)
		in.wantLeaseEnd(3*testLease + testRenewal)

		in.store.fail(errDown)
		in.advance(testRenewal)
		in.wantFailures(unreachable(errDown))
	}, joined)
}

func TestARoundGivesUpOnAStoreThatIgnoresItsContext(t *testing.T) {
	test(t, func(in *instance) {
		in.store.hold()
		in.advance(testRenewal + minRenewalTimeout - 1)
		in.wantFailures()
		in.advance(1)
		in.wantFailures(unreachable(context.DeadlineExceeded))
		in.release()
		in.wantLeaseEnd(testLease) // The reply that came too late is dropped.
	}, joined)
}

func TestANoticeDoesNotRenewTheLease(t *testing.T) {
	test(t, func(in *instance) {
		in.advance(testRenewal / 2)
		in.notify(in.store.appendRemote(5))
		in.wantLeaseEnd(testLease)
	}, joined)
}

// Without Versions the bump panics, which stops the round at that step and shows what came before it.
func TestNoLeaseIsExtendedBeforeTheVersionsAreBumped(t *testing.T) {
	config := &Config{Lease: testLease, TableLeases: tablelease.NewSet()}
	config.TableLeases.Grant(tablelease.Lease{Name: "wal", Slots: slots{5}})
	var l lease
	s := newState(config, &l, func() {})
	s.join(func() {})
	r := s.beginRound(ordinaryRound)
	reply := providers.SyncReply{
		Progress: providers.Progress{Position: at(1, 0)},
		Versions: make([]uint64, providers.Slots),
		Vouches:  []tablelease.Lease{{Name: "wal", Until: testLease, Slots: slots{5}}},
	}
	r.sentAt = 0
	defer func() {
		bumped := recover() != nil
		leased := l.holdsAt(0)
		tableLeased := config.TableLeases.Allows(0, slots{5}, nil)
		if !bumped || leased || tableLeased {
			t.Errorf("bumped: %t, with the lease renewed: %t, and the table lease: %t", bumped, leased, tableLeased)
		}
	}()
	s.endRound(r, reply, nil)
}

func TestTableLeasesCanOnlyEndEarlyOnTheOtherClock(t *testing.T) {
	test(t, func(in *instance) {
		// The store reads its clock at some time in a round that takes 30 ms.
		in.store.locked(func() {
			in.store.editReply = func(reply *providers.SyncReply) {
				reply.Vouches = []tablelease.Lease{{Name: "theirs", Until: storeAhead + 900*ms, Slots: slots{5}}}
			}
		})
		in.store.hold()
		in.advance(testRenewal + 30*ms)
		in.release()
		in.want("Allows before the end", in.config.TableLeases.Allows(900*ms-1, slots{5}, nil), true)
		in.want("Allows at the end", in.config.TableLeases.Allows(900*ms, slots{5}, nil), false)

		in.store.takeRequests()
		in.config.TableLeases.Grant(tablelease.Lease{Name: "ours", Until: 700 * ms, Slots: slots{6}})
		in.config.TableLeases.Withdraw("old")
		in.advance(testRenewal)
		want := renewal(at(1, 0))
		want.Vouches = []tablelease.Lease{{Name: "ours", Until: storeAhead + 670*ms, Slots: slots{6}}}
		want.Withdrawn = []string{"old"}
		in.wantRequests(want)
	}, joined)
}

func TestWatchBeginsAgainAndFetchesWhatWasMissed(t *testing.T) {
	test(t, func(in *instance) {
		in.advance(10 * ms)
		in.store.hangUp <- struct{}{}
		synctest.Wait()
		in.advance(testRenewal - 1) // A renewal passes.
		in.want("calls of Watch", in.store.callsOf("Watch"), 1)
		in.store.appendRemote(5)
		in.advance(1)
		in.want("calls of Watch", in.store.callsOf("Watch"), 2)
		in.wantApplied(slots{5})
		in.wantFailures()
	}, joined)
}
