package feed

import (
	"testing"

	"github.com/querycache/querycache/providers"
)

func TestCloseGivesUpTheLeaseOnce(t *testing.T) {
	test(t, func(in *instance) {
		in.want("Close", timed(in.Close), outcome{})
		in.wantRequests(providers.SyncRequest{Applied: at(1, 0), Leave: true})
		in.want("LeasedAt(0)", in.LeasedAt(0), false)

		in.want("a second Close", in.Close(), nil)
		in.advance(testLease)
		in.wantRequests()
	}, joined)
}

func TestCloseSendsWhatIsLeft(t *testing.T) {
	test(t, func(in *instance) {
		in.store.fail(errDown)
		in.end(in.begin(5), 5)
		in.store.fail(nil)
		in.store.takeRequests()
		in.want("Close", in.Close(), nil)
		in.wantRequests(providers.SyncRequest{Applied: at(1, 0), Leave: true, Slots: slots{5}})
	}, joined)
}

func TestCloseLetsTheLeaseLapseWhileACommitIsInFlight(t *testing.T) {
	test(t, func(in *instance) {
		in.begin(5)
		in.want("Close", in.Close(), nil)
		in.wantRequests()
		in.want("LeasedAt(0)", in.LeasedAt(0), false)
	}, joined)
}

func TestCloseReportsAnUnannouncedWrite(t *testing.T) {
	test(t, func(in *instance) {
		in.store.fail(errDown)
		in.end(in.begin(5), 5)
		in.want("Close", in.Close(), errUnannounced)
		in.want("a second Close", in.Close(), nil)
	}, joined)
}

func TestCloseDoesNotReportWhatDeliverHas(t *testing.T) {
	test(t, func(in *instance) {
		in.end(in.begin(5), 5)
		in.store.fail(errDown)
		in.announce(6)
		in.want("Close", in.Close(), nil)
	}, joined)
}

func TestCloseInterruptsARoundAndItsWaiters(t *testing.T) {
	test(t, func(in *instance) {
		c := in.begin(5)
		in.store.hold()
		a := in.end(c, 5)
		delivered := start(deliver(in.t.Context(), a))
		in.advance(10 * ms)
		in.want("Close", timed(in.Close), outcome{took: minCloseWait, err: errUnannounced})
		in.want("Deliver", delivered(), outcome{took: 10 * ms, err: errClosed})
		in.wantSent(slots{5}, slots{5})
		in.wantFailures()
	}, joined)
}

func TestAClosedFeedStartsNothing(t *testing.T) {
	test(t, func(in *instance) {
		in.want("Close", in.Close(), nil)
		in.want("Join", timed(in.join), outcome{})
		in.want("Deliver", timed(deliver(in.t.Context(), in.announce(5))), outcome{err: errClosed})
		in.wantRequests()
		in.want("calls of Watch", in.store.callsOf("Watch"), 0)
	})
}
