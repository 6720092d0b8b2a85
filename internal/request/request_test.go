package request

import (
	"testing"

	"github.com/querycache/querycache/internal/dbtest"
	"github.com/querycache/querycache/internal/option"
	"github.com/querycache/querycache/internal/plan"
	"github.com/querycache/querycache/internal/result"
)

// load sends the query that has been resolved, and reads its rows.
func (c *client) load() error {
	if err := c.read.Send(c.t.Context()); err != nil {
		return err
	}
	return c.read.ReadAhead(result.WholeResult).Err()
}

// prepare prepares a statement as the program would.
func (c *client) prepare(sql string) *fakeStmt {
	c.t.Helper()
	stmt := new(fakeStmt)
	c.request.Start(&execCall{sql: sql, stmt: stmt})
	inputs, err := c.request.Prepare(c.t.Context())
	dbtest.NoError(c.t, err)
	dbtest.Equal(c.t, "inputs", inputs, 1)
	return stmt
}

// hideOrders creates app.orders until the test ends.
func (f *fixture) hideOrders() {
	f.t.Helper()
	c := f.connect("CREATE TABLE app.orders (id int, total int)")
	f.t.Cleanup(func() { dbtest.Exec(f.t, c.conn.Driver().(dbtest.Conn), "DROP TABLE app.orders") })
}

func TestAQueryThatTheDriverKeptWithAnEarlierMeaningIsPrivate(t *testing.T) {
	f := newFixture(t)
	early, late := f.connect("SET search_path = app, public"), f.connect("SET search_path = app, public")
	early.resolve(readOrders)
	dbtest.NoError(t, early.load())
	f.hideOrders()

	dbtest.Equal(t, "the same key", early.key(readOrders) == late.key(readOrders), false)
	dbtest.Equal(t, "tables where it is new", late.request.Plan.Tables, []string{"app.orders"})
	dbtest.Equal(t, "tables where it was kept", early.request.Plan.Tables, []string{"app.orders", "public.orders"})
	dbtest.Equal(t, "MemoryOnly", early.read.Query.MemoryOnly, true)
	dbtest.Equal(t, "Detach", early.read.Detach(t.Context()), nil)

	early.keyWith(option.Values{TTL: option.Forever}, Wishes{}, readOrders)
	dbtest.Equal(t, "TTL", early.read.Query.Options.TTL, f.env.SchemaInterval)
}

func TestAPreparedWriteAllowsForItsEarlierMeaningUntilItIsClosed(t *testing.T) {
	f := newFixture(t)
	c := f.connect("SET search_path = app, public")
	stmt := c.prepare(writeOrders)
	f.hideOrders()

	c.resolve(writeOrders)
	dbtest.Equal(t, "while it is prepared", c.request.Plan.Tables, []string{"app.orders", "public.orders"})
	stmt.close()
	c.resolve(writeOrders)
	dbtest.Equal(t, "once it is closed", c.request.Plan.Tables, []string{"app.orders"})
}

func TestATextThatTheServerMayReadDifferentlyIsNotPlannedByTheCatalog(t *testing.T) {
	const backslash, accent = `SELECT 'a\' FROM orders`, `SELECT id AS "é" FROM orders`
	c := newFixture(t).connect()
	dbtest.Equal(t, "a backslash by default", c.whyNotCached(backslash), "")
	dbtest.Equal(t, "an accent in UTF-8", c.whyNotCached(accent), "")

	c.run("SET standard_conforming_strings = off", "SET client_encoding = LATIN1")
	c.resolve(backslash)
	dbtest.Equal(t, "a backslash as an escape may do anything", c.request.Statement == plan.BackslashEscapes, true)
	dbtest.Equal(t, "an accent in LATIN1", c.whyNotCached(accent), "it has a name outside ASCII, and client_encoding is not UTF8")
}
