package request

import (
	"errors"
	"testing"

	"github.com/jackc/pgx/v5/pgconn"

	"github.com/querycache/querycache/internal/backend"
	"github.com/querycache/querycache/internal/dbtest"
	"github.com/querycache/querycache/internal/event"
	"github.com/querycache/querycache/internal/session"
)

func TestALookupThatFailsCostsTheCachingAndNotTheCall(t *testing.T) {
	connector := new(faultyConnector)
	f := newFixtureOn(t, connector, dbtest.Connector())
	c := f.connect()
	entry := c.entry(readOrders)
	c.run("SET ROLE NONE")

	connector.err = errors.New("no answer")
	dbtest.Equal(t, "the reason", c.whyNotCached(readOrders), "the session's settings are not known")
	dbtest.Equal(t, "errors reported", f.reported(event.Error), []string{
		"querycache: the session's settings could not be read, so the statement is not cached: no answer",
	})
	c.run(writeOrders)
	dbtest.Equal(t, "the entry after a write", entry(), invalidated)

	connector.err = nil
	dbtest.Equal(t, "the reason once lookups work", c.whyNotCached(readOrders), "")
}

func TestALookupFailsTheCallIfTheServerSaysThatItIsGoingDown(t *testing.T) {
	connector := new(faultyConnector)
	c := newFixtureOn(t, connector, dbtest.Connector()).connect()
	c.key(readOrders)
	c.run("SET ROLE NONE")

	connector.err = &pgconn.PgError{Code: "57P01"}
	c.request.Start(&execCall{sql: writeOrders})
	dbtest.ErrorIs(t, c.request.Resolve(t.Context()), connector.err)
}

// A query there would fix the snapshot, after which SET TRANSACTION fails.
func TestNothingIsLookedUpInsideATransaction(t *testing.T) {
	c := newFixture(t).connect("BEGIN", "SET LOCAL search_path = app, public")
	c.resolve(readOrders)
	c.run("SET TRANSACTION ISOLATION LEVEL SERIALIZABLE")
}

func TestADriverThatDoesNotReportIsAskedWhetherItsTransactionIsOver(t *testing.T) {
	f := newFixtureOn(t, new(faultyConnector), dbtest.Connector())
	for sql, want := range map[string]session.Status{
		"BEGIN; COMMIT; SELECT 1/0": session.Idle,
		"BEGIN; SELECT 1/0; COMMIT": session.Open,
	} {
		c := f.connect()
		dbtest.Equal(t, sql+": the code", backend.SQLState(c.exec(sql)), "22012")
		dbtest.Equal(t, sql+": at first", c.conn.Session.Transaction.Status(), session.Unsure)
		c.resolve(readOrders)
		dbtest.Equal(t, sql+": at the next statement", c.conn.Session.Transaction.Status(), want)
	}
}
