package feed

import (
	"testing"

	"github.com/querycache/querycache/internal/version"
	"github.com/querycache/querycache/providers"
)

func TestAnnouncementsDuringARoundShareTheNext(t *testing.T) {
	test(t, func(in *instance) {
		in.store.hold()
		in.announce(5)
		in.announce(6, 7)
		in.announce(7, 8)
		in.release()
		in.wantSent(slots{5}, slots{6, 7, 8})
	}, joined)
}

func TestWhatCouldNotBeSentIsMergedAndSentLater(t *testing.T) {
	test(t, func(in *instance) {
		in.store.fail(errDown)
		in.announce(5)
		in.announce(6)
		in.wantSent(slots{5}, slots{5, 6})
		in.store.fail(nil)
		in.advance(testLease)
		in.wantSent(slots{5, 6})
	}, joined)
}

func TestAFullOutboxSendsEverything(t *testing.T) {
	test(t, func(in *instance) {
		var many slots
		for slot := range version.Slot(4096) {
			many = append(many, 10+slot)
		}
		in.store.fail(errDown)
		in.announce(many...)
		in.wantSent(many)
		in.announce(5)
		in.wantSent(version.Everything())
		in.wantCurrent(at(1, 0), version.All, false)
	}, joined)
}

func TestAProcessThatOnlySendsTakesNoLease(t *testing.T) {
	test(t, func(in *instance) {
		in.store.fail(errDown)
		in.announce(5)
		in.store.fail(nil)
		in.advance(10 * testLease)
		in.want("LeasedAt(0)", in.LeasedAt(0), false)
		in.want("Close", in.Close(), nil)
		in.wantRequests(providers.SyncRequest{Slots: slots{5}}, providers.SyncRequest{Slots: slots{5}})
	})
}

func TestACommitAnnouncesWhatItWrote(t *testing.T) {
	test(t, func(in *instance) {
		c := in.begin(5, 6)
		in.wantRequests()
		in.end(c, 5)
		in.wantSent(slots{5})

		failed := in.end(in.begin(7))
		in.want("Settle", timed(failed.Settle), outcome{})
		in.wantRequests()
	}, joined)
}

func TestALongCommitIsAnnouncedAtEachRenewal(t *testing.T) {
	test(t, func(in *instance) {
		in.advance(1)
		c := in.begin(version.Schema, 5)
		in.advance(testRenewal - 1)
		in.wantSent() // It is not yet a whole interval old.
		in.advance(2 * testRenewal)
		in.wantSent(slots{5}, slots{5})
		in.announce(6)
		in.wantSent(slots{6})

		in.end(c, version.Schema, 5)
		in.advance(testLease)
		in.wantSent(slots{version.Schema, 5})
	}, joined)
}

func TestAWidenedCommitInvalidatesEveryEntry(t *testing.T) {
	test(t, func(in *instance) {
		written := append(make(slots, 0, 2), 5)
		written[:2][1] = 6
		c := in.begin(5)
		c.Widen()
		in.end(c, written...)
		in.wantSent(slots{version.All, 5})
		in.want("the caller's array", written[:2], slots{5, 6})

		failed := in.begin(5)
		failed.Widen()
		in.end(failed)
		in.wantSent()
	}, joined)
}

func TestASchemaChangeOvertakesACommit(t *testing.T) {
	for name, c := range map[string]struct {
		play func(*instance)
		sent []slots
	}{
		"before it begins": {sent: []slots{{5}}, play: func(in *instance) {
			in.notify(in.store.appendRemote(version.Schema))
			in.end(in.begin(5), 5)
		}},
		"while it is in flight": {sent: []slots{{version.All, 5}}, play: func(in *instance) {
			c := in.begin(5)
			in.notify(in.store.appendRemote(version.Schema))
			in.end(c, 5)
		}},
		"while it is in flight, from this instance": {sent: []slots{{version.Schema}, {version.All, 5}}, play: func(in *instance) {
			c := in.begin(5)
			in.announce(version.Schema)
			in.end(c, 5)
		}},
		"while it is overdue": {sent: []slots{{version.All, 5}}, play: func(in *instance) {
			in.begin(5)
			in.notify(in.store.appendRemote(version.Schema))
			in.advance(testRenewal)
		}},
		"while its slots are waiting": {sent: []slots{{version.All, 5}}, play: func(in *instance) {
			in.store.hold()
			in.advance(testRenewal)
			in.end(in.begin(5), 5)
			in.notify(in.store.appendRemote(version.Schema))
			in.release()
		}},
		"in the reply to its slots": {sent: []slots{{5}, {version.All}}, play: func(in *instance) {
			in.store.appendRemote(version.Schema)
			in.end(in.begin(5), 5)
		}},
		"as a new epoch": {sent: []slots{{5}, {version.All}}, play: func(in *instance) {
			in.store.startEpoch()
			in.end(in.begin(5), 5)
		}},
		"but another write does not": {sent: []slots{{5}}, play: func(in *instance) {
			c := in.begin(5)
			in.notify(in.store.appendRemote(6))
			in.end(c, 5)
		}},
	} {
		t.Run(name, func(t *testing.T) {
			test(t, func(in *instance) {
				c.play(in)
				in.wantSent(c.sent...)
			}, joined)
		})
	}
}

func TestAPromptFirstReplyIsNoSchemaChange(t *testing.T) {
	test(t, func(in *instance) {
		c := in.begin(5)
		joined(in)
		in.end(c, 5)
		in.wantSent(slots{5})
	})
}

func TestALateFirstReplyMayHideASchemaChange(t *testing.T) {
	test(t, func(in *instance) {
		in.store.fail(errDown)
		joined(in)
		in.advance(1)
		c := in.begin(5)
		in.store.fail(nil)
		in.advance(testRenewal)
		in.end(c, 5)
		in.wantSent(slots{version.All, 5})
	})
}
