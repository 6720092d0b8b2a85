package connections

import (
	"context"
	"database/sql"
	"database/sql/driver"
	"slices"
	"testing"
	"time"

	"github.com/querycache/querycache"
	"github.com/querycache/querycache/integration/harness"
	"github.com/querycache/querycache/internal/testserver"
)

func waitingBriefly() querycache.Config {
	config := harness.CacheAll()
	config.CatalogWait = 20 * time.Millisecond
	return config
}

// waitingForEver is for showing that a statement does not wait at all: one that did would hang.
func waitingForEver() querycache.Config {
	config := checkingSchemaSeldom()
	config.CatalogWait = time.Hour
	return config
}

func execUnder(ctx context.Context, t testing.TB, q harness.Querier, statement string) {
	t.Helper()
	if _, err := q.ExecContext(ctx, statement); err != nil {
		t.Fatalf("%s: %v", statement, err)
	}
}

func TestTransactionsThatFillAPooler(t *testing.T) {
	harness.OnEachDriver(t, func(t *testing.T, dial harness.Dialer) {
		pooler := harness.StartServer(t, func() (*testserver.PgBouncer, error) {
			return testserver.StartPgBouncer(harness.Postgres, "default_pool_size=2")
		})
		harness.OnBothSides(t, waitingForEver(), func(t *testing.T, s harness.Side) {
			db := s.Open(dial(t, pooler.DSN(harness.NewDatabase(t).Name)))
			readsT, readsU := s.Ask(t.Context(), db, harness.ReadT), s.Ask(t.Context(), db, harness.ReadU)
			readsT.HitsOnSecondRead("one")
			readsU.HitsOnSecondRead("10")
			first, second := harness.Begin(t, db), harness.Begin(t, db)
			s.InvalidateAll()
			execUnder(harness.CancelledSoon(t), t, first, harness.SetT("new"))
			execUnder(harness.CancelledSoon(t), t, second, "UPDATE u SET n = 11")
			s.Ask(harness.CancelledSoon(t), second, harness.ReadU).Is("11")
			harness.Must(t, first.Commit())
			harness.Must(t, second.Commit())
			readsT.HitsOnSecondRead("new")
			readsU.HitsOnSecondRead("11")
		})
	})
}

func TestSilentCatalogConnection(t *testing.T) {
	harness.OnEachDriver(t, func(t *testing.T, dial harness.Dialer) {
		harness.OnBothSides(t, waitingBriefly(), func(t *testing.T, s harness.Side) {
			d := harness.NewDatabase(t)
			proxy, silenced := harness.StartProxy(t, harness.Postgres, d.Name)
			db := s.OpenWithCatalog(dial(t, d.DSN()), dial(t, silenced))
			other := s.Ask(t.Context(), s.Open(dial(t, d.DSN())), harness.ReadT)
			s.Ask(t.Context(), db, harness.ReadT).StaysUntilHit("one")

			proxy.Hang()
			s.InvalidateAll()
			other.StaysUntilHit("one")
			execUnder(harness.CancelledSoon(t), t, db, harness.SetT("new"))
			s.Ask(harness.CancelledSoon(t), db, harness.ReadT).Answers(querycache.EventBypassed, "new")
			other.StaysUntilHit("new")

			closed := make(chan error, 1)
			go func() { closed <- db.Close() }()
			select {
			case err := <-closed:
				harness.Must(t, err)
			case <-harness.CancelledSoon(t).Done():
				t.Fatal("Close waits for the catalog's connection")
			}
		})
	})
}

// gatedCatalog returns a connector whose connections are made only once the gate is open.
func gatedCatalog(t testing.TB, d *harness.Database) (driver.Connector, *harness.Gate) {
	g, inner := harness.NewGate(t), d.Connector(nil)
	return harness.ConnectorFunc(func(ctx context.Context) (driver.Conn, error) {
		g.Pass()
		return inner.Connect(ctx)
	}), g
}

func TestWaitForTheCatalogEndsWithinTheDeadline(t *testing.T) {
	t.Parallel()
	harness.OnBothSides(t, waitingForEver(), func(t *testing.T, s harness.Side) {
		d := harness.NewDatabase(t)
		catalog, connecting := gatedCatalog(t, d)
		db := s.OpenWithCatalog(d.Connector(nil), catalog)
		ctx, cancel := context.WithTimeout(t.Context(), 3*time.Second)
		defer cancel()
		for _, value := range []string{"a", "b", "c", "d", "e", "f", "g", "h"} {
			execUnder(ctx, t, db, harness.SetT(value))
			s.Ask(ctx, db, harness.ReadT).Answers(querycache.EventBypassed, value)
		}
		connecting.Open()
		s.Ask(t.Context(), db, harness.ReadT).StaysUntilHit("h")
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
	open := func(t *testing.T) (s harness.Side, blind, other *sql.DB, connecting *harness.Gate) {
		d, config := harness.NewDatabase(t, functions), waitingBriefly()
		config.SchemaInterval = time.Hour
		s = harness.Side{T: t, Cache: harness.NewCache(t, config)}
		catalog, connecting := gatedCatalog(t, d)
		blind, other = s.OpenWithCatalog(d.Connector(nil), catalog), s.Open(d.Connector(nil))
		s.Ask(t.Context(), other, harness.ReadU).StaysUntilHit("10")
		return s, blind, other, connecting
	}

	t.Run("a plain read invalidates nothing", func(t *testing.T) {
		s, blind, other, connecting := open(t)
		s.Ask(t.Context(), blind, "SELECT upper(max(v)) || count(*) FROM t WHERE now() > '2000-01-01'").Answers(querycache.EventBypassed, "TWO3")
		s.Ask(t.Context(), blind, "SELECT pg_try_advisory_xact_lock(7)").Is("true")
		connecting.Open()
		s.Ask(t.Context(), blind, harness.ReadT).StaysUntilHit("one")
		s.Ask(t.Context(), other, harness.ReadU).Hits("10")
		s.WantFullInvalidations(0)
	})
	t.Run("a call of the user's function is taken for a write", func(t *testing.T) {
		s, blind, other, _ := open(t)
		s.Ask(t.Context(), blind, "SELECT bump()").Is("11")
		s.Ask(t.Context(), other, harness.ReadU).Is("11")
	})
	t.Run("a write behind a view is found later", func(t *testing.T) {
		s, blind, other, connecting := open(t)
		tx := harness.Begin(t, blind)
		s.Ask(t.Context(), tx, "TABLE bumping").Is("11")
		connecting.Open()
		s.Ask(t.Context(), blind, harness.ReadU).StaysUntilHit("10")
		harness.Must(t, tx.Commit())
		s.Ask(t.Context(), other, harness.ReadU).Is("11")
	})
	t.Run("and so is DDL in a function", func(t *testing.T) {
		s, blind, other, connecting := open(t)
		s.Ask(t.Context(), blind, "SELECT migrate()").Is("0")
		connecting.Open()
		harness.Eventually(t, "the statement is reviewed", func() bool { return s.Cache.Stats().FullInvalidations > 1 })
		view := s.Ask(t.Context(), other, "TABLE w")
		view.StaysUntilHit("20")
		harness.MustExec(t, other, "UPDATE u SET n = 0")
		view.Is("0")
	})
}

// A snapshot stands unchecked through an outage. It must not while only the catalog is cut off.
func TestCatalogThatAloneIsCutOff(t *testing.T) {
	t.Parallel()
	d := harness.NewDatabase(t, "CREATE VIEW w AS SELECT 1 AS n")
	proxy, cutOff := harness.StartProxy(t, harness.Postgres, d.Name)
	s := harness.Side{T: t, Cache: harness.NewCache(t, harness.CheckingSchemaOften())}
	db := s.OpenWithCatalog(d.Connector(nil), harness.PgxConnector(t, cutOff))
	view := s.Ask(t.Context(), db, "TABLE w")
	view.StaysUntilHit("1")
	proxy.Cut()
	harness.MustExec(t, d.Bare(), "CREATE OR REPLACE VIEW w AS SELECT 2 AS n")
	harness.Eventually(t, "the change shows", func() bool {
		harness.MustExec(t, db, "SELECT 1")
		return view.Try().Value == "2"
	})
}

func TestDefaultWaitForTheCatalogEnds(t *testing.T) {
	t.Parallel()
	cache, err := querycache.New(harness.CacheAll()) // NewCache would lengthen the wait
	harness.Must(t, err)
	defer cache.Close()
	s, d := harness.Side{T: t, Cache: cache}, harness.NewDatabase(t)
	catalog, _ := gatedCatalog(t, d)
	db := s.OpenWithCatalog(d.Connector(nil), catalog)
	ctx := harness.CancelledSoon(t)
	for range 20 { // only the first of them waits
		execUnder(ctx, t, db, harness.SetT("new"))
	}
}

// A call without a catalog must not keep the catalog from being read, or calls that overlap would never have one.
func TestCallWithoutACatalogLetsItBeRead(t *testing.T) {
	t.Parallel()
	d := harness.NewDatabase(t, "CREATE PROCEDURE p() LANGUAGE sql AS 'UPDATE u SET n = 11'")
	s := harness.Side{T: t, Cache: harness.NewCache(t, waitingBriefly())}
	catalog, connecting := gatedCatalog(t, d)
	server := &harness.Tracer{}
	db := s.OpenWithCatalog(d.Connector(server), catalog)
	sending := server.HoldBefore(t, "CALL")
	call := harness.InBackground(t, func() error {
		_, err := db.Exec("CALL p()")
		return err
	})
	sending.Await()
	connecting.Open()
	_, err := querycache.Explain(t.Context(), harness.Pin(t, db), harness.ReadT)
	harness.Must(t, err)
	sending.Open()
	harness.Must(t, call())
	s.Ask(t.Context(), db, harness.ReadU).StaysUntilHit("11")
}

// The rest of the time is needed to tell the other instances.
func TestInvalidateTablesWaitsOnceForAllNames(t *testing.T) {
	t.Parallel()
	d, cache := harness.NewDatabase(t), harness.NewCache(t, waitingBriefly())
	catalog, connecting := gatedCatalog(t, d)
	defer connecting.Open()
	s := harness.Side{T: t, Cache: cache}
	s.OpenWithCatalog(d.Connector(nil), catalog)

	ctx, cancel := context.WithTimeout(t.Context(), 4*time.Second)
	defer cancel()
	harness.Must(t, cache.InvalidateTables(ctx, slices.Repeat([]string{"t", "u"}, 32)...))
	harness.Must(t, ctx.Err())
	s.WantFullInvalidations(1)
}
