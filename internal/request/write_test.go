package request

import (
	"context"
	"database/sql/driver"
	"errors"
	"io"
	"net"
	"testing"
	"time"

	"github.com/querycache/querycache/internal/adapter"
	"github.com/querycache/querycache/internal/backend"
	"github.com/querycache/querycache/internal/dbtest"
	"github.com/querycache/querycache/internal/event"
	"github.com/querycache/querycache/internal/feed"
	"github.com/querycache/querycache/internal/session"
	"github.com/querycache/querycache/internal/tablelease"
)

// execWith is exec, with send in place of the driver.
func (c *client) execWith(sql string, send func(context.Context) error) error {
	c.t.Helper()
	w, err := c.begin(sql, WriteOptions{})
	dbtest.NoError(c.t, err)
	return w.Exec(c.t.Context(), c.request, send)
}

func TestAWriteIsPendingInFlightAndInvalidatedBeforeItsCallerKnows(t *testing.T) {
	c := newFixture(t).connect()
	orders, audit := c.entry(readOrders), c.entry("TABLE audit")
	dbtest.NoError(t, c.execWith(writeOrders, func(ctx context.Context) error {
		dbtest.Equal(t, "before it is sent", orders(), pending)
		err := c.request.Send(ctx)
		dbtest.Equal(t, "once the server has committed", orders(), pending)
		return err
	}))
	dbtest.Equal(t, "afterwards", orders(), invalidated)
	dbtest.Equal(t, "another table", audit(), current)
}

func TestAWriteWithRowsIsOverBeforeTheCallerReadsThem(t *testing.T) {
	c := newFixture(t).connect()
	entry := c.entry(readOrders)
	// It returns no row, so however slow the machine is, its rows cannot be taken for slow ones. Because of
	// WITH, that does not show that it has changed none.
	query := c.resolve("WITH gone AS (DELETE FROM orders WHERE id = 0 RETURNING id) SELECT id FROM gone")
	var w Write
	dbtest.NoError(t, w.Before(t.Context(), c.request, WriteOptions{}))
	dbtest.NoError(t, w.Query(t.Context(), c.request, query))
	dbtest.Equal(t, "the entry", entry(), invalidated)
}

func TestATransactionInvalidatesAtCommitAndNotAtRollback(t *testing.T) {
	for driverName, connector := range map[string]driver.Connector{"pgx": dbtest.Connector(), "another driver": new(faultyConnector)} {
		c := newFixtureOn(t, connector, dbtest.Connector()).connect()
		for end, want := range map[string]struct{ inFlight, after entryState }{
			"COMMIT":           {pending, invalidated},
			"COMMIT AND CHAIN": {pending, invalidated},
			"ROLLBACK":         {current, current},
		} {
			name, entry := end+" on "+driverName, c.entry(readOrders)
			c.run("BEGIN", writeOrders)
			dbtest.Equal(t, name+": before", entry(), current)
			dbtest.NoError(t, c.execWith(end, func(ctx context.Context) error {
				dbtest.Equal(t, name+": in flight", entry(), want.inFlight)
				return c.request.Send(ctx)
			}))
			dbtest.Equal(t, name+": after", entry(), want.after)

			entry = c.entry(readOrders)
			c.run("COMMIT")
			dbtest.Equal(t, name+": at the next commit", entry(), current)
		}
	}
}

func TestAFailedWriteInvalidatesUnlessTheServerRefusedItOutright(t *testing.T) {
	c := newFixture(t).connect()
	for sql, want := range map[string]struct {
		code  string
		entry entryState
	}{
		"UPDATE orders SET SET":                           {"42601", current},
		"DELETE FROM missing":                             {"42P01", current},
		"UPDATE orders SET total = NULL":                  {"23502", invalidated},
		writeOrders + "; COMMIT; DELETE FROM missing":     {"42P01", invalidated},
		"DO 'BEGIN COMMIT; DELETE FROM missing; END'":     {"42P01", invalidated},
		"DO 'BEGIN COMMIT; EXECUTE ''SET SET SET''; END'": {"42601", invalidated},
	} {
		entry := c.entry(readOrders)
		dbtest.Equal(t, sql+": the code", backend.SQLState(c.exec(sql)), want.code)
		dbtest.Equal(t, sql+": the entry", entry(), want.entry)
	}
}

func TestARefusedStatementLeavesItsTransactionsWritesAsTheyWere(t *testing.T) {
	c := newFixture(t).connect()
	orders, audit := c.entry(readOrders), c.entry("TABLE audit")
	c.run("BEGIN", writeOrders, "SAVEPOINT s")
	dbtest.Equal(t, "the code", backend.SQLState(c.exec("DELETE FROM missing")), "42P01")
	c.run("ROLLBACK TO s", "COMMIT")
	dbtest.Equal(t, "what was written", orders(), invalidated)
	dbtest.Equal(t, "another table", audit(), current)
}

func TestAWriteThatWasNeverSentInvalidatesNothing(t *testing.T) {
	c := newFixture(t).connect()
	entry := c.entry(readOrders)
	dbtest.ErrorIs(t, c.execWith(writeOrders, func(context.Context) error { return driver.ErrBadConn }), driver.ErrBadConn)
	dbtest.Equal(t, "the entry", entry(), current)
}

func TestAWriteIsInvalidatedAfterAPanicWhichGoesOn(t *testing.T) {
	c := newFixture(t).connect()
	for name, send := range map[string]func(*Write, adapter.Query) error{
		"Exec":  func(w *Write, _ adapter.Query) error { return w.Exec(t.Context(), c.request, c.request.Send) },
		"Query": func(w *Write, query adapter.Query) error { return w.Query(t.Context(), c.request, query) },
	} {
		entry := c.entry(readOrders)
		query := panickingQuery{c.resolve(writeOrders)}
		c.request.StartQuery(query)
		dbtest.NoError(t, c.request.Resolve(t.Context()))
		var w Write
		dbtest.NoError(t, w.Before(t.Context(), c.request, WriteOptions{}))
		func() {
			defer func() { dbtest.Equal(t, name+": the panic", recover(), "bug") }()
			t.Errorf("%s returned %v", name, send(&w, query))
		}()
		dbtest.Equal(t, name+": the entry", entry(), invalidated)
	}
}

func TestAWriteWithAnUnknownOutcomeIsPendingUntilItsProcessIsGone(t *testing.T) {
	f := newFixture(t)
	c := f.connect()
	entry := c.entry(readOrders)
	// The connection is closed for pgx, but its socket stays open, and so does the server's process.
	var socket net.Conn
	err := c.execWith(writeOrders, func(context.Context) error {
		hijacked, err := c.conn.Pgx().PgConn().Hijack()
		dbtest.NoError(t, err)
		socket = hijacked.Conn
		return io.ErrUnexpectedEOF
	})
	dbtest.ErrorIs(t, err, io.ErrUnexpectedEOF)
	dbtest.Equal(t, "while the process lives", entry(), pending)

	dbtest.NoError(t, socket.Close())
	f.env.Workers.Close()
	f.env.Workers.Wait()
	dbtest.Equal(t, "once it is gone", entry(), invalidated)
	dbtest.Equal(t, "the causes", f.reported(event.Invalidated), []string{"a commit whose outcome was unknown"})
}

func TestACommitThatStrictModeCannotAnnounceIsRolledBack(t *testing.T) {
	f := newFixture(t)
	c := f.connect()
	entry := c.entry(readOrders)
	c.run("BEGIN", writeOrders)
	shared := feed.New(feed.Config{
		Shared: downStore{}, Strict: true, Lease: time.Minute, Timeout: time.Minute, Started: time.Now(),
		Versions: f.versions, TableLeases: tablelease.NewSet(), Failed: func(error) {},
	})
	defer shared.Close()
	f.env.Invalidator.Feed = shared

	err := c.exec("COMMIT")
	dbtest.ErrorIs(t, err, ErrWriteRefused)
	dbtest.Equal(t, "database/sql would repeat it", errors.Is(err, driver.ErrBadConn), false)
	dbtest.Equal(t, "the transaction", c.conn.Session.Transaction.Status(), session.Idle)
	dbtest.Equal(t, "Writes.Empty", c.conn.Writes.Empty(), true)
	dbtest.Equal(t, "the entry", entry(), current)
}

const (
	readNail     = "SELECT stock FROM items WHERE id = 1"
	readScrew    = "SELECT stock FROM items WHERE id = 2"
	restockNail  = "UPDATE items SET stock = stock + 1 WHERE id = 1"
	restockNone  = "UPDATE items SET stock = stock + 1 WHERE stock < 0"
	restockNamed = "UPDATE items SET stock = stock + 1 WHERE lower(name) = 'screw'"
)

// query takes a statement with rows down the write path.
func (c *client) query(sql string) {
	c.t.Helper()
	query := &patientQuery{Query: c.resolve(sql)}
	var w Write
	dbtest.NoError(c.t, w.Before(c.t.Context(), c.request, WriteOptions{}))
	dbtest.NoError(c.t, w.Query(c.t.Context(), c.request, query))
}

func TestAWriteInvalidatesOnlyItsOwnColumnsAndRowsUnlessPerTable(t *testing.T) {
	f := newFixture(t)
	c := f.connect()
	for perTable, others := range map[bool]entryState{false: current, true: invalidated} {
		// The entries are narrow either way, as those of another instance may be.
		f.env.PerTable = false
		nail, screw, names := c.entry(readNail), c.entry(readScrew), c.entry("SELECT name FROM items")
		f.env.PerTable = perTable
		c.run(restockNail)
		dbtest.Equal(t, "the entries", []entryState{nail(), screw(), names()}, []entryState{invalidated, others, others})
	}
}

func TestAWriteThatChangesNoRowInvalidatesNothingIfTheCountSaysAll(t *testing.T) {
	c := newFixture(t).connect()
	for _, test := range []struct {
		write, read string
		want        entryState
	}{
		{restockNone, readNail, current},
		{"DELETE FROM items WHERE stock < 0", readNail, current},
		{"INSERT INTO items VALUES (1) ON CONFLICT DO NOTHING", readNail, current},
		// Each of these writes something, and reports no rows.
		{restockNail + "; " + restockNone, readNail, invalidated},
		{"WITH other AS (" + restockNail + ") " + restockNone, readNail, invalidated},
		{"EXPLAIN ANALYZE " + restockNail, readNail, invalidated},
		{"DELETE FROM watched", "TABLE audit", invalidated},
	} {
		entry := c.entry(test.read)
		c.run(test.write)
		dbtest.Equal(t, test.write, entry(), test.want)
	}
}

func TestAWriteThatChangesNoRowLeavesItsTransactionsWritesAsTheyWere(t *testing.T) {
	for driverName, connector := range map[string]driver.Connector{"pgx": dbtest.Connector(), "another driver": new(faultyConnector)} {
		c := newFixtureOn(t, connector, dbtest.Connector()).connect()
		nail, screw := c.entry(readNail), c.entry(readScrew)
		c.run("BEGIN", restockNone)
		dbtest.Equal(t, driverName+": Writes.Empty", c.conn.Writes.Empty(), true)
		c.run(restockNail, restockNone)
		c.query(restockNone + " RETURNING id")
		dbtest.Equal(t, driverName+": before the commit", nail(), current)
		c.run("COMMIT")
		dbtest.Equal(t, driverName+": after it", []entryState{nail(), screw()}, []entryState{invalidated, current})
	}
}

func TestAWriteIsNarrowedToTheKeysThatItReturns(t *testing.T) {
	c := newFixture(t).connect()
	for sql, want := range map[string][]entryState{
		restockNamed + " RETURNING id":    {current, invalidated},
		restockNamed + " RETURNING *":     {current, invalidated},
		restockNamed + " RETURNING stock": {invalidated, invalidated},
		restockNone + " RETURNING stock":  {current, current},
		// Without RETURNING, a query gets no rows however many it has changed.
		restockNamed: {invalidated, invalidated},
	} {
		nail, screw := c.entry(readNail), c.entry(readScrew)
		c.query(sql)
		dbtest.Equal(t, sql, []entryState{nail(), screw()}, want)
	}
}

func TestNarrowingAWriteKeepsTheEarlierOnesOfItsTransaction(t *testing.T) {
	c := newFixture(t).connect()
	orders, nail, screw := c.entry(readOrders), c.entry(readNail), c.entry(readScrew)
	c.run("BEGIN", writeOrders)
	c.query(restockNamed + " RETURNING id")
	c.run("COMMIT")
	dbtest.Equal(t, "the entries", []entryState{orders(), nail(), screw()}, []entryState{invalidated, current, invalidated})
}

func TestAWriteIsNotNarrowedByPartOfItsRows(t *testing.T) {
	f := newFixture(t)
	f.env.MaxEntryBytes = 1
	c := f.connect()
	nail, screw := c.entry(readNail), c.entry(readScrew)
	query := &patientQuery{Query: c.resolve("UPDATE items SET stock = stock + 1 RETURNING id")}
	var w Write
	dbtest.NoError(t, w.Before(t.Context(), c.request, WriteOptions{}))
	dbtest.NoError(t, w.Query(t.Context(), c.request, query))
	dbtest.Equal(t, "while its rows are open", []entryState{nail(), screw()}, []entryState{pending, pending})
	dbtest.NoError(t, query.stream.Close())
	dbtest.Equal(t, "once they are closed", []entryState{nail(), screw()}, []entryState{invalidated, invalidated})
}

func TestAnOutdatedCallIsOfWholeTables(t *testing.T) {
	f := newFixture(t)
	c, other := f.connect("SET search_path = app, public"), f.connect()
	const write, read = "UPDATE orders SET total = 0 WHERE id = 0", "SELECT total FROM orders WHERE id = 2"
	c.prepare(write)
	c.prepare(read)
	f.hideOrders()

	c.resolve(read)
	dbtest.Equal(t, "the reads of a query", len(c.read.Dependencies().Reads), 0)
	entry := other.entry(read)
	c.run(write)
	dbtest.Equal(t, "another row, after a write that has changed none", entry(), invalidated)
}

func TestNothingRefersToANewRowUnlessASessionSkipsKeyChecks(t *testing.T) {
	const read, write = "SELECT name FROM models JOIN makers ON makers.id = models.maker", "INSERT INTO makers (name) VALUES ('acme')"
	c := newFixture(t).connect()
	entry := c.entry(read)
	c.run(write)
	dbtest.Equal(t, "with the checks", entry(), current)
	c.run("SET session_replication_role = replica")
	dbtest.Equal(t, "once they are off", entry(), current)
	c.run(write)
	dbtest.Equal(t, "without them", entry(), invalidated)
}
