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
	return w.Exec(c.t.Context(), send)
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
	// It returns no row, so however slow the machine is, its rows cannot be taken for slow ones.
	query := c.resolve("DELETE FROM orders WHERE id = 0 RETURNING id")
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
		"Exec":  func(w *Write, _ adapter.Query) error { return w.Exec(t.Context(), c.request.Send) },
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
