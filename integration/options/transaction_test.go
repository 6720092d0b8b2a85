package options

import (
	"database/sql"
	"testing"
	"time"

	"github.com/jackc/pgx/v5"

	"github.com/querycache/querycache"
	"github.com/querycache/querycache/integration/harness"
)

func beginOn(fx harness.Fixture, level sql.IsolationLevel) *sql.Tx {
	fx.T.Helper()
	tx, err := fx.BeginTx(fx.T.Context(), &sql.TxOptions{Isolation: level})
	harness.Must(fx.T, err)
	return tx
}

func TestInTransactions(t *testing.T) {
	t.Parallel()
	harness.WithOptions(t, func(t *testing.T, fx harness.Fixture) {
		tx := beginOn(fx, sql.LevelDefault)
		inT, inU := fx.Ask(harness.ReadT).On(tx), fx.Ask(harness.ReadU).On(tx)
		inT.MissesThenHits("one")
		fx.Ask(harness.ReadT).Hits("one")
		inT.With(querycache.InTransactions(false)).IsBypassed("one", "transaction")

		harness.MustExec(t, fx, harness.SetT("by another"))
		inT.MissesThenHits("by another")

		harness.MustExec(t, tx, harness.SetT("uncommitted"))
		inT.IsBypassed("uncommitted", "has written")
		inU.MissesThenHits("10")
		fx.Ask(harness.ReadT).Hits("by another")
		harness.Must(t, tx.Commit())
		fx.Ask(harness.ReadT).MissesThenHits("uncommitted")

		fx.Ask(harness.ReadT).On(beginOn(fx, sql.LevelReadCommitted)).Hits("uncommitted")
		fx.Ask(harness.ReadT).On(fx.Pinned(`BEGIN`)).Hits("uncommitted")
		fx.Ask(harness.ReadT).On(fx.Pinned(`BEGIN /* querycache: skip-invalidation */`)).Hits("uncommitted")
	}, querycache.InTransactions(true))
}

func TestInTransactionsLeavesSnapshotsAlone(t *testing.T) {
	t.Parallel()
	d := harness.NewDatabase(t)
	viaSQL := func(statements ...string) func(harness.Fixture) harness.Querier {
		return func(fx harness.Fixture) harness.Querier { return fx.Pinned(statements...) }
	}
	for name, begin := range map[string]func(harness.Fixture) harness.Querier{
		"BeginTx":           func(fx harness.Fixture) harness.Querier { return beginOn(fx, sql.LevelRepeatableRead) },
		"BEGIN":             viaSQL(`BEGIN ISOLATION LEVEL SERIALIZABLE`),
		"BEGIN twice":       viaSQL(`BEGIN`, `BEGIN ISOLATION LEVEL REPEATABLE READ`),
		"two levels":        viaSQL(`BEGIN ISOLATION LEVEL READ COMMITTED, ISOLATION LEVEL REPEATABLE READ`),
		"SET TRANSACTION":   viaSQL(`BEGIN`, `SET TRANSACTION ISOLATION LEVEL REPEATABLE READ`),
		"in one text":       viaSQL(`BEGIN; SET TRANSACTION ISOLATION LEVEL REPEATABLE READ`),
		"as a setting":      viaSQL(`BEGIN`, `SET transaction_isolation = 'repeatable read'`),
		"by default":        viaSQL(`SET default_transaction_isolation = 'repeatable read'`, `BEGIN`),
		"for the session":   viaSQL(`SET SESSION CHARACTERISTICS AS TRANSACTION ISOLATION LEVEL REPEATABLE READ`, `BEGIN`),
		"chained":           viaSQL(`BEGIN ISOLATION LEVEL REPEATABLE READ`, `COMMIT AND CHAIN`),
		"after a plain one": viaSQL(`BEGIN`, `COMMIT; BEGIN ISOLATION LEVEL REPEATABLE READ`),
		"SET in a BeginTx": func(fx harness.Fixture) harness.Querier {
			tx := beginOn(fx, sql.LevelReadCommitted)
			harness.MustExec(fx.T, tx, `SET TRANSACTION ISOLATION LEVEL REPEATABLE READ`)
			return tx
		},
	} {
		t.Run(name, func(t *testing.T) {
			fx := d.Fixture(t, harness.CacheAll(querycache.InTransactions(true)))
			harness.MustExec(t, fx, harness.SetT("before"))
			fx.Ask(harness.ReadT).MissesThenHits("before")
			inside := fx.Ask(harness.ReadT).On(begin(fx))
			inside.Misses("before")
			harness.MustExec(t, fx, harness.SetT("after"))
			inside.Misses("before")
			fx.Ask(harness.ReadT).MissesThenHits("after")
			inside.Misses("before")
		})
	}
}

func TestInTransactionsSeesItsOwnChanges(t *testing.T) {
	t.Parallel()
	d := harness.NewDatabase(t, `
		CREATE FUNCTION set_t() RETURNS trigger LANGUAGE plpgsql AS $$BEGIN UPDATE t SET v = 'own'; RETURN NULL; END$$;
		CREATE TRIGGER at_once AFTER UPDATE ON u FOR EACH ROW EXECUTE FUNCTION set_t();
		CREATE CONSTRAINT TRIGGER later AFTER DELETE ON u INITIALLY DEFERRED FOR EACH ROW EXECUTE FUNCTION set_t();
		CREATE SCHEMA s; CREATE TABLE s.t AS SELECT 1 AS id, 'own' AS v`)
	for name, statements := range map[string][]string{
		"trigger":           {`UPDATE u SET n = 0`},
		"deferred trigger":  {`DELETE FROM u`, `SET CONSTRAINTS ALL IMMEDIATE`},
		"dynamic SQL":       {`DO $$BEGIN EXECUTE 'UPDATE t SET v = ''own'''; END$$`},
		"savepoint":         {harness.SetT("own"), `SAVEPOINT p`, `UPDATE u SET n = 0`, `ROLLBACK TO p`},
		"skip-invalidation": {harness.SetT("own") + ` -- querycache: skip-invalidation`},
		"search_path":       {`SET LOCAL search_path = s`},
		"set_config":        {`SELECT set_config('search_path', 's', true)`},
		"temporary table":   {`CREATE TEMP TABLE t AS SELECT 1 AS id, 'own' AS v`},
		"DDL":               {`ALTER TABLE t ALTER v TYPE text USING 'own'`},
	} {
		t.Run(name, func(t *testing.T) {
			fx := d.Fixture(t, harness.CacheAll(querycache.InTransactions(true)), harness.InMode(pgx.QueryExecModeExec)) // a kept plan would go on reading public.t
			tx := beginOn(fx, sql.LevelDefault)
			fx.Ask(harness.ReadT).On(tx).MissesThenHits("one")
			for _, statement := range statements {
				harness.MustExec(t, tx, statement)
			}
			fx.Ask(harness.ReadT).On(tx).Is("own")
			fx.Ask(harness.ReadT).On(tx).Is("own")
			harness.Must(t, tx.Rollback())
			fx.Ask(harness.ReadT).HitsOnSecondRead("one")
		})
	}
}

func TestInTransactionsHidesNoFailure(t *testing.T) {
	t.Parallel()
	fx := harness.NewFixture(t, querycache.InTransactions(true), querycache.TTL(time.Minute), querycache.FailSafe(time.Hour))
	fx.Ask(harness.ReadT).MissesThenHits("one")

	aborted := beginOn(fx, sql.LevelDefault)
	_ = fx.Ask(`SELECT 1 / 0`).On(aborted).Fails()
	harness.WantSQLState(t, fx.Ask(harness.ReadT).On(aborted).Fails(), "25P02")

	cutOff := beginOn(fx, sql.LevelDefault)
	fx.Clock.Advance(time.Minute)
	fx.Proxy.Cut()
	_ = fx.Ask(harness.ReadT).On(cutOff).Fails()
}

func TestTransactionDoesNotWaitForALoadThatItBlocks(t *testing.T) {
	t.Parallel()
	fx := harness.NewFixture(t, querycache.InTransactions(true))
	tx := beginOn(fx, sql.LevelDefault)
	sending := fx.Tracer.HoldBefore(t, harness.ReadT)
	outer := harness.InBackground(t, fx.Ask(harness.ReadT).Try)
	sending.Await()
	harness.InBackground(t, fx.Ask(harness.ReadT).On(tx).Try)().Want(t, querycache.EventMiss, "one")
	sending.Open()
	outer().Want(t, querycache.EventMiss, "one")
}
