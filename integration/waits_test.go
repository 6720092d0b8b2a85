package integration

import (
	"context"
	"database/sql"
	"database/sql/driver"
	"slices"
	"testing"
	"time"

	"github.com/querycache/querycache"
	"github.com/querycache/querycache/internal/testserver"
)

func waitingBriefly() querycache.Config {
	config := cacheEverything()
	config.CatalogWait = 20 * time.Millisecond
	return config
}

// waitingForEver is for showing that a statement does not wait at all: one that did would hang.
func waitingForEver() querycache.Config {
	config := checkingSchemaSeldom()
	config.CatalogWait = time.Hour
	return config
}

// soon returns a context that is cancelled before any lookup of the catalog's would time out. It has
// no deadline, which would shorten the wait by itself.
func soon(t testing.TB) context.Context {
	ctx, cancel := context.WithCancel(t.Context())
	timer := time.AfterFunc(4*time.Second, cancel)
	t.Cleanup(func() { timer.Stop() })
	return ctx
}

func execUnder(ctx context.Context, t testing.TB, q querier, statement string) {
	t.Helper()
	if _, err := q.ExecContext(ctx, statement); err != nil {
		t.Fatalf("%s: %v", statement, err)
	}
}

func (s side) invalidateAll() {
	if s.cache != nil {
		must(s.t, s.cache.InvalidateAll(s.t.Context()))
	}
}

func TestTransactionsThatFillAPooler(t *testing.T) {
	onEachDriver(t, func(t *testing.T, dial dialer) {
		pooler := started(t, func() (*testserver.PgBouncer, error) {
			return testserver.StartPgBouncer(postgres, "default_pool_size=2")
		})
		onBothSides(t, waitingForEver(), func(t *testing.T, s side) {
			db := s.open(dial(t, pooler.DSN(newDatabase(t).name)))
			readsT, readsU := s.ask(t.Context(), db, readT), s.ask(t.Context(), db, readU)
			readsT.settles("one")
			readsU.settles("10")
			first, second := begin(t, db), begin(t, db)
			s.invalidateAll()
			execUnder(soon(t), t, first, setT("new"))
			execUnder(soon(t), t, second, "UPDATE u SET n = 11")
			s.ask(soon(t), second, readU).is("11")
			must(t, first.Commit())
			must(t, second.Commit())
			readsT.settles("new")
			readsU.settles("11")
		})
	})
}

func TestSilentCatalogConnection(t *testing.T) {
	onEachDriver(t, func(t *testing.T, dial dialer) {
		onBothSides(t, waitingBriefly(), func(t *testing.T, s side) {
			d := newDatabase(t)
			proxy, silenced := startProxy(t, postgres, d.name)
			db := s.openWithCatalog(dial(t, d.dsn()), dial(t, silenced))
			other := s.ask(t.Context(), s.open(dial(t, d.dsn())), readT)
			s.ask(t.Context(), db, readT).staysUntilHit("one")

			proxy.Hang()
			s.invalidateAll()
			other.staysUntilHit("one")
			execUnder(soon(t), t, db, setT("new"))
			s.ask(soon(t), db, readT).answers(querycache.EventBypassed, "new")
			other.staysUntilHit("new")

			closed := make(chan error, 1)
			go func() { closed <- db.Close() }()
			select {
			case err := <-closed:
				must(t, err)
			case <-soon(t).Done():
				t.Fatal("Close waits for the catalog's connection")
			}
		})
	})
}

// gatedCatalog returns a connector whose connections are made only once the gate is open.
func gatedCatalog(t testing.TB, d *database) (driver.Connector, *gate) {
	g, inner := newGate(t), d.connector(nil)
	return connectorFunc(func(ctx context.Context) (driver.Conn, error) {
		g.pass()
		return inner.Connect(ctx)
	}), g
}

func TestWaitForTheCatalogEndsWithinTheDeadline(t *testing.T) {
	t.Parallel()
	onBothSides(t, waitingForEver(), func(t *testing.T, s side) {
		d := newDatabase(t)
		catalog, connecting := gatedCatalog(t, d)
		db := s.openWithCatalog(d.connector(nil), catalog)
		ctx, cancel := context.WithTimeout(t.Context(), 3*time.Second)
		defer cancel()
		for _, value := range []string{"a", "b", "c", "d", "e", "f", "g", "h"} {
			execUnder(ctx, t, db, setT(value))
			s.ask(ctx, db, readT).answers(querycache.EventBypassed, value)
		}
		connecting.open()
		s.ask(t.Context(), db, readT).staysUntilHit("h")
	})
}

func TestStatementsWithoutACatalog(t *testing.T) {
	t.Parallel()
	const functions = `
		CREATE FUNCTION bump() RETURNS int LANGUAGE sql AS 'UPDATE u SET n = n + 1 WHERE id = 1 RETURNING n';
		CREATE VIEW bumping AS SELECT bump();
		CREATE VIEW w AS SELECT 1 AS n;
		CREATE FUNCTION migrate() RETURNS int LANGUAGE plpgsql AS $$BEGIN CREATE OR REPLACE VIEW w AS SELECT n FROM u WHERE id = 2; RETURN 0; END$$`
	// open returns a pool whose catalog is held back, and another on the same cache.
	open := func(t *testing.T) (s side, blind, other *sql.DB, connecting *gate) {
		d, config := newDatabase(t, functions), waitingBriefly()
		config.SchemaInterval = time.Hour
		s = side{t, newCache(t, config)}
		catalog, connecting := gatedCatalog(t, d)
		blind, other = s.openWithCatalog(d.connector(nil), catalog), s.open(d.connector(nil))
		s.ask(t.Context(), other, readU).staysUntilHit("10")
		return s, blind, other, connecting
	}

	t.Run("a plain read invalidates nothing", func(t *testing.T) {
		s, blind, other, connecting := open(t)
		s.ask(t.Context(), blind, "SELECT upper(max(v)) || count(*) FROM t WHERE now() > '2000-01-01'").answers(querycache.EventBypassed, "TWO3")
		s.ask(t.Context(), blind, "SELECT pg_try_advisory_xact_lock(7)").is("true")
		connecting.open()
		s.ask(t.Context(), blind, readT).staysUntilHit("one")
		s.ask(t.Context(), other, readU).hits("10")
		s.wantFullInvalidations(0)
	})
	t.Run("a call of the user's function is taken for a write", func(t *testing.T) {
		s, blind, other, _ := open(t)
		s.ask(t.Context(), blind, "SELECT bump()").is("11")
		s.ask(t.Context(), other, readU).is("11")
	})
	t.Run("a write behind a view is found later", func(t *testing.T) {
		s, blind, other, connecting := open(t)
		tx := begin(t, blind)
		s.ask(t.Context(), tx, "TABLE bumping").is("11")
		connecting.open()
		s.ask(t.Context(), blind, readU).staysUntilHit("10")
		must(t, tx.Commit())
		s.ask(t.Context(), other, readU).is("11")
	})
	t.Run("and so is DDL in a function", func(t *testing.T) {
		s, blind, other, connecting := open(t)
		s.ask(t.Context(), blind, "SELECT migrate()").is("0")
		connecting.open()
		eventually(t, "the statement is reviewed", func() bool { return s.cache.Stats().FullInvalidations > 1 })
		view := s.ask(t.Context(), other, "TABLE w")
		view.staysUntilHit("20")
		mustExec(t, other, "UPDATE u SET n = 0")
		view.is("0")
	})
}

// A snapshot stands unchecked through an outage. It must not while only the catalog is cut off.
func TestCatalogThatAloneIsCutOff(t *testing.T) {
	t.Parallel()
	d := newDatabase(t, "CREATE VIEW w AS SELECT 1 AS n")
	proxy, cutOff := startProxy(t, postgres, d.name)
	s := side{t, newCache(t, checkingSchemaOften())}
	db := s.openWithCatalog(d.connector(nil), pgxConnector(t, cutOff))
	view := s.ask(t.Context(), db, "TABLE w")
	view.staysUntilHit("1")
	proxy.Cut()
	mustExec(t, d.bare(), "CREATE OR REPLACE VIEW w AS SELECT 2 AS n")
	eventually(t, "the change shows", func() bool {
		mustExec(t, db, "SELECT 1")
		return view.probe.try().value == "2"
	})
}

func TestDefaultWaitForTheCatalogEnds(t *testing.T) {
	t.Parallel()
	cache, err := querycache.New(cacheEverything()) // newCache would lengthen the wait
	must(t, err)
	defer cache.Close()
	s, d := side{t, cache}, newDatabase(t)
	catalog, _ := gatedCatalog(t, d)
	db := s.openWithCatalog(d.connector(nil), catalog)
	ctx := soon(t)
	for range 20 { // only the first of them waits
		execUnder(ctx, t, db, setT("new"))
	}
}

// A call without a catalog must not keep the catalog from being read, or calls that overlap would never have one.
func TestCallWithoutACatalogLetsItBeRead(t *testing.T) {
	t.Parallel()
	d := newDatabase(t, "CREATE PROCEDURE p() LANGUAGE sql AS 'UPDATE u SET n = 11'")
	s := side{t, newCache(t, waitingBriefly())}
	catalog, connecting := gatedCatalog(t, d)
	server := &tracer{}
	db := s.openWithCatalog(d.connector(server), catalog)
	sending := server.holdBefore(t, "CALL")
	call := inBackground(t, func() error {
		_, err := db.Exec("CALL p()")
		return err
	})
	sending.await()
	connecting.open()
	_, err := querycache.Explain(t.Context(), pin(t, db), readT)
	must(t, err)
	sending.open()
	must(t, call())
	s.ask(t.Context(), db, readU).staysUntilHit("11")
}

// The rest of the time is needed to tell the other instances.
func TestInvalidateTablesWaitsOnceForAllNames(t *testing.T) {
	t.Parallel()
	d, cache := newDatabase(t), newCache(t, waitingBriefly())
	catalog, connecting := gatedCatalog(t, d)
	defer connecting.open()
	s := side{t, cache}
	s.openWithCatalog(d.connector(nil), catalog)

	ctx, cancel := context.WithTimeout(t.Context(), 4*time.Second)
	defer cancel()
	must(t, cache.InvalidateTables(ctx, slices.Repeat([]string{"t", "u"}, 32)...))
	must(t, ctx.Err())
	s.wantFullInvalidations(1)
}
