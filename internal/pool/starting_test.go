package pool

import (
	"testing"

	"github.com/jackc/pgx/v5/pgxpool"
	"github.com/jackc/pgx/v5/stdlib"

	"github.com/querycache/querycache/internal/catalog"
	"github.com/querycache/querycache/internal/dbtest"
)

// borrow returns a connection from a pgxpool of one, which the caller must close. It returns once
// there is a catalog, which shows that the catalog's connection takes no place there.
func borrow(t *testing.T) (*Conn, *catalog.Snapshot) {
	t.Helper()
	pgxPool, err := pgxpool.New(t.Context(), dbtest.DSN()+"&pool_max_conns=1")
	dbtest.NoError(t, err)
	t.Cleanup(pgxPool.Close)
	p := newGroup(t).Open(stdlib.GetPoolConnector(pgxPool), nil)
	c, err := p.NewConn(t.Context())
	dbtest.NoError(t, err)
	return c, awaitCatalog(t, p)
}

func TestAPgxpoolHasNoStartingSessionWhileOneOfItsConnectionsDiffers(t *testing.T) {
	c, snapshot := borrow(t)
	defer c.Close()
	known := func() bool { return c.Pool.StartingSession(snapshot) != nil }
	dbtest.Equal(t, "at first", known(), true)
	runAndProbe(t, c, "SET ROLE alice")
	dbtest.Equal(t, "with another role", known(), false)
	runAndProbe(t, c, "RESET ROLE")
	dbtest.Equal(t, "once that is reset", known(), true)
	c.Touch()
	dbtest.Equal(t, "after a change that has not been probed", known(), false)
	dbtest.NoError(t, c.Pgx().Close(t.Context()))
	dbtest.Equal(t, "once that connection is closed", known(), true)
}

func TestAConnectionBorrowedAgainKeepsItsSessionForHitsOnly(t *testing.T) {
	first, _ := borrow(t)
	runAndProbe(t, first, "SET ROLE alice")
	dbtest.NoError(t, first.Close())

	second := connect(t, first.Pool)
	dbtest.Equal(t, "the same Session", second.Session == first.Session, true)
	dbtest.Equal(t, "Known before the server is needed", second.Session.Tracker.Known(), true)
	dbtest.Equal(t, "planned again when it is", renewed(t, second), true)
	dbtest.Equal(t, "Known then", second.Session.Tracker.Known(), false)
}
