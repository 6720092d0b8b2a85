package integration

import (
	"database/sql"
	"testing"
	"time"

	"github.com/jackc/pgx/v5"

	"github.com/querycache/querycache"
)

func (r rig) begin(level sql.IsolationLevel) *sql.Tx {
	r.t.Helper()
	tx, err := r.BeginTx(r.t.Context(), &sql.TxOptions{Isolation: level})
	must(r.t, err)
	return tx
}

func TestInTransactions(t *testing.T) {
	t.Parallel()
	withOptions(t, func(t *testing.T, r rig) {
		tx := r.begin(sql.LevelDefault)
		inT, inU := r.ask(readT).within(tx), r.ask(readU).within(tx)
		inT.fills("one")
		r.ask(readT).hits("one")
		inT.with(querycache.InTransactions(false)).isBypassed("one", "transaction")

		mustExec(t, r, setT("by another"))
		inT.fills("by another")

		mustExec(t, tx, setT("uncommitted"))
		inT.isBypassed("uncommitted", "has written")
		inU.fills("10")
		r.ask(readT).hits("by another")
		must(t, tx.Commit())
		r.ask(readT).fills("uncommitted")

		r.ask(readT).within(r.begin(sql.LevelReadCommitted)).hits("uncommitted")
		r.ask(readT).within(r.pinned(`BEGIN`)).hits("uncommitted")
	}, querycache.InTransactions(true))
}

func TestInTransactionsLeavesSnapshotsAlone(t *testing.T) {
	t.Parallel()
	d := newDatabase(t)
	viaSQL := func(statements ...string) func(rig) querier {
		return func(r rig) querier { return r.pinned(statements...) }
	}
	for name, begin := range map[string]func(rig) querier{
		"BeginTx":           func(r rig) querier { return r.begin(sql.LevelRepeatableRead) },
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
		"SET in a BeginTx": func(r rig) querier {
			tx := r.begin(sql.LevelReadCommitted)
			mustExec(r.t, tx, `SET TRANSACTION ISOLATION LEVEL REPEATABLE READ`)
			return tx
		},
	} {
		t.Run(name, func(t *testing.T) {
			r := d.rig(t, cachingAll(querycache.InTransactions(true)))
			mustExec(t, r, setT("before"))
			r.ask(readT).fills("before")
			inside := r.ask(readT).within(begin(r))
			inside.misses("before")
			mustExec(t, r, setT("after"))
			inside.misses("before")
			r.ask(readT).fills("after")
			inside.misses("before")
		})
	}
}

func TestInTransactionsSeesItsOwnChanges(t *testing.T) {
	t.Parallel()
	d := newDatabase(t, `
		CREATE FUNCTION set_t() RETURNS trigger LANGUAGE plpgsql AS $$BEGIN UPDATE t SET v = 'own'; RETURN NULL; END$$;
		CREATE TRIGGER at_once AFTER UPDATE ON u FOR EACH ROW EXECUTE FUNCTION set_t();
		CREATE CONSTRAINT TRIGGER later AFTER DELETE ON u INITIALLY DEFERRED FOR EACH ROW EXECUTE FUNCTION set_t();
		CREATE SCHEMA s; CREATE TABLE s.t AS SELECT 1 AS id, 'own' AS v`)
	for name, statements := range map[string][]string{
		"trigger":           {`UPDATE u SET n = 0`},
		"deferred trigger":  {`DELETE FROM u`, `SET CONSTRAINTS ALL IMMEDIATE`},
		"dynamic SQL":       {`DO $$BEGIN EXECUTE 'UPDATE t SET v = ''own'''; END$$`},
		"savepoint":         {setT("own"), `SAVEPOINT p`, `UPDATE u SET n = 0`, `ROLLBACK TO p`},
		"skip-invalidation": {setT("own") + ` -- querycache: skip-invalidation`},
		"search_path":       {`SET LOCAL search_path = s`},
		"set_config":        {`SELECT set_config('search_path', 's', true)`},
		"temporary table":   {`CREATE TEMP TABLE t AS SELECT 1 AS id, 'own' AS v`},
		"DDL":               {`ALTER TABLE t ALTER v TYPE text USING 'own'`},
	} {
		t.Run(name, func(t *testing.T) {
			r := d.rig(t, cachingAll(querycache.InTransactions(true)), inMode(pgx.QueryExecModeExec)) // a kept plan would go on reading public.t
			tx := r.begin(sql.LevelDefault)
			r.ask(readT).within(tx).fills("one")
			for _, statement := range statements {
				mustExec(t, tx, statement)
			}
			r.ask(readT).within(tx).is("own")
			r.ask(readT).within(tx).is("own")
			must(t, tx.Rollback())
			r.ask(readT).settles("one")
		})
	}
}

func TestInTransactionsHidesNoFailure(t *testing.T) {
	t.Parallel()
	r := newRig(t, querycache.InTransactions(true), querycache.TTL(time.Minute), querycache.FailSafe(time.Hour))
	r.ask(readT).fills("one")

	aborted := r.begin(sql.LevelDefault)
	_ = r.ask(`SELECT 1 / 0`).within(aborted).fails()
	wantSQLState(t, r.ask(readT).within(aborted).fails(), "25P02")

	cutOff := r.begin(sql.LevelDefault)
	r.clock.advance(time.Minute)
	r.network.Cut()
	_ = r.ask(readT).within(cutOff).fails()
}

func TestTransactionDoesNotWaitForALoadThatItBlocks(t *testing.T) {
	t.Parallel()
	r := newRig(t, querycache.InTransactions(true))
	tx := r.begin(sql.LevelDefault)
	sending := r.server.holdBefore(t, readT)
	outer := inBackground(t, r.ask(readT).try)
	sending.await()
	inBackground(t, r.ask(readT).within(tx).try)().want(t, querycache.EventMiss, "one")
	sending.open()
	outer().want(t, querycache.EventMiss, "one")
}
