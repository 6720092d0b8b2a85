package pool

import (
	"testing"
	"testing/synctest"
	"time"

	"github.com/querycache/querycache/internal/dbtest"
)

func TestOnAFullServerEveryPoolsSparesMakeRoomForTheUser(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		server, g := new(fakeServer), newGroup(t)
		server.limitTo(1)
		loadInBackground(t, g.Open(server, nil), "alice")
		connect(t, g.Open(server, nil))
		server.expect(t, "connect 1", "refused", "close 1", "connect 2")
	})
}

func TestOnAFullServerTheCatalogsConnectionMakesRoomToo(t *testing.T) {
	g := newGroup(t)
	p := g.Open(dbtest.Connector(), nil)
	awaitCatalog(t, p)
	dbtest.Equal(t, "made room", !g.makeRoom().IsZero(), true)
	dbtest.Equal(t, "the catalog still had its connection", p.Catalog.Yield(), false)
}

func TestAFullServerIsTriedAgainOnlyWhileRoomMayBeComing(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		server := new(fakeServer)
		p := newGroup(t).Open(server, nil)
		timeToFail := func() time.Duration {
			began := time.Now()
			_, err := p.NewConn(t.Context())
			dbtest.ErrorIs(t, err, errFull)
			return time.Since(began)
		}
		loadInBackground(t, p, "alice")
		server.limitTo(0)
		// The pauses double from 2 ms, until their sum has passed releaseTime.
		dbtest.Equal(t, "after closing a spare", timeToFail(), 510*time.Millisecond)
		dbtest.Equal(t, "with nothing to close", timeToFail(), 0)
	})
}
