package feed

import (
	"testing"

	"github.com/querycache/querycache/internal/version"
	"github.com/querycache/querycache/providers"
)

func TestANoticeIsAppliedOnceWithoutARound(t *testing.T) {
	test(t, func(in *instance) {
		stamp := in.config.Versions.Stamp()
		notice := in.store.appendRemote(5, 6)
		in.notify(notice)
		in.wantBumped(stamp, 5, 6)
		in.wantApplied(slots{5, 6})
		in.want("Position", in.Position(), at(1, 1))

		in.notify(notice)
		in.wantApplied()
		in.wantRequests()
	}, joined)
}

func TestARenewalFetchesMissedInvalidations(t *testing.T) {
	test(t, func(in *instance) {
		stamp := in.config.Versions.Stamp()
		in.store.appendRemote(5)
		in.store.appendRemote(7)
		in.advance(testRenewal)
		in.wantBumped(stamp, 5, 7)
		in.wantApplied(slots{5, 7})
		in.want("Position", in.Position(), at(1, 2))
	}, joined)
}

func TestAnInstanceThatIsFarBehindInvalidatesOnlyWhatChanged(t *testing.T) {
	test(t, func(in *instance) {
		in.notify(in.store.appendRemote(4))
		in.wantApplied(slots{4})
		stamp := in.config.Versions.Stamp()
		in.store.locked(func() { in.store.keepsNoMessages = true })
		in.store.appendRemote(7)
		in.store.appendRemote(5)
		in.advance(testRenewal)
		in.wantBumped(stamp, 5, 7)
		in.wantApplied(slots{5, 7})
		in.want("Position", in.Position(), at(1, 3))
	}, joined)
}

func TestAReplyThatANoticeHasOvertakenUndoesNothing(t *testing.T) {
	test(t, func(in *instance) {
		in.store.locked(func() { in.store.keepsNoMessages = true })
		in.store.hold()
		in.advance(testRenewal)
		in.notify(in.store.appendRemote(5))
		in.release()
		in.want("Position", in.Position(), at(1, 1))
		in.wantCurrent(at(1, 0), 5, false)
		in.wantLeaseEnd(testRenewal + testLease)
	}, joined)
}

func TestAnInstanceDoesNotApplyItsOwnInvalidationsTwice(t *testing.T) {
	test(t, func(in *instance) {
		stamp := in.config.Versions.Stamp()
		in.announce(5)
		in.want("Position", in.Position(), at(1, 1))
		in.wantBumped(stamp)
		in.wantApplied()
	}, joined)
}

func TestANoticeThatCannotBeAppliedCausesARoundAtOnce(t *testing.T) {
	for name, c := range map[string]struct {
		notice  func(*fakeStore) providers.Notice
		applied slots
	}{
		"after a lost one": {applied: slots{5, 6}, notice: func(s *fakeStore) providers.Notice {
			s.appendRemote(5)
			return s.appendRemote(6)
		}},
		"unreadable": {applied: slots{5}, notice: func(s *fakeStore) providers.Notice {
			s.appendRemote(5)
			return providers.Notice{}
		}},
		"of another epoch": {applied: version.Everything(), notice: func(s *fakeStore) providers.Notice {
			s.startEpoch()
			return s.appendRemote(5)
		}},
	} {
		t.Run(name, func(t *testing.T) {
			test(t, func(in *instance) {
				in.notify(c.notice(in.store))
				in.wantRequests(renewal(at(1, 0)))
				in.wantApplied(c.applied)
			}, joined)
		})
	}
}

func TestAReplyWithAGapRenewsNothing(t *testing.T) {
	test(t, func(in *instance) {
		in.store.appendRemote(5)
		in.store.appendRemote(6)
		in.store.appendRemote(7)
		in.store.locked(func() {
			in.store.editReply = func(reply *providers.SyncReply) {
				reply.Missed = []providers.Invalidation{reply.Missed[0], reply.Missed[2]}
				in.store.editReply = nil
			}
		})
		in.advance(testRenewal)
		in.wantLeaseEnd(testLease)
		in.wantApplied(slots{5})
		in.wantFailures(unreachable(errGap))
		in.wantCurrent(at(1, 3), 8, false)

		stamp := in.config.Versions.Stamp()
		in.advance(testRenewal)
		in.wantRequests(renewal(at(1, 0)), renewal(providers.Position{}))
		in.wantBumped(stamp, version.All, version.Schema)
		in.want("Position", in.Position(), at(1, 3))
		in.wantLeaseEnd(2*testRenewal + testLease)
	}, joined)
}

func TestANewEpochInvalidatesEverything(t *testing.T) {
	test(t, func(in *instance) {
		stamp := in.config.Versions.Stamp()
		in.store.startEpoch()
		in.advance(testRenewal)
		in.wantBumped(stamp, version.All, version.Schema)
		in.wantApplied(version.Everything())
		in.want("Position", in.Position(), at(2, 0))
		in.wantCurrent(at(1, 0), 5, false)
		in.wantCurrent(at(2, 0), 5, true)
	}, joined)
}

func TestCurrentComparesEachDependencyWithTheStamp(t *testing.T) {
	test(t, func(in *instance) {
		in.wantCurrent(providers.Position{}, 5, false)
		joined(in)
		in.notify(in.store.appendRemote(5))
		in.wantCurrent(at(1, 0), 5, false)
		in.wantCurrent(at(1, 0), 6, true)
		in.wantCurrent(at(1, 1), 5, true)

		in.advance(30 * ms)
		clock, _ := in.Current(at(1, 1), nil)
		in.want("the store's clock", clock, storeAhead+30*ms)
	})
}

func TestCurrentSeesAnInvalidationAtEveryStageOfItsWay(t *testing.T) {
	test(t, func(in *instance) {
		in.store.hold()
		in.announce(5) // It is being sent.
		in.announce(6) // It is waiting.
		in.wantCurrent(at(1, 0), 5, false)
		in.wantCurrent(at(1, 0), 6, false)
		in.wantCurrent(at(1, 0), 7, true)
		in.release()
		in.wantCurrent(at(1, 0), 5, false)
		in.wantCurrent(at(1, 1), 6, false)
		in.wantCurrent(at(1, 2), 6, true)
	}, joined)
}
