package integration

import (
	"context"
	"database/sql"
	"testing"
	"time"

	"github.com/querycache/querycache/walfollow"
)

// startSiteWithoutItsStandby starts a server on which only commitUnseen waits for a standby.
func startSiteWithoutItsStandby(t testing.TB, names string) *site {
	return startSite(t, "synchronous_standby_names="+names, "synchronous_commit=local")
}

// commitUnseen commits a write that is in the log, but that no other session sees until reveal.
func (s *site) commitUnseen(write string) (reveal func()) {
	s.t.Helper()
	wait := inBackground(s.t, func() error {
		_, err := s.outside.ExecContext(s.t.Context(), `BEGIN; SET LOCAL synchronous_commit = on; `+write+`; COMMIT`)
		return err
	})
	s.await(`SELECT count(*) = 1 FROM pg_stat_activity WHERE wait_event = 'SyncRep'`)
	return func() {
		s.t.Helper()
		if s.value(`SELECT count(pg_cancel_backend(pid)) FROM pg_stat_activity WHERE wait_event = 'SyncRep'`) != "1" {
			s.t.Fatal("the commit has stopped waiting for its standby")
		}
		must(s.t, wait())
	}
}

// beginWriting returns an open transaction, and its id.
func (s *site) beginWriting() (tx *sql.Tx, xid string) {
	s.t.Helper()
	tx, err := s.outside.BeginTx(s.t.Context(), nil)
	must(s.t, err)
	must(s.t, tx.QueryRow(`SELECT txid_current()`).Scan(&xid))
	return tx, xid
}

// awaitWaiterFor returns once someone waits for the transaction to end.
func (s *site) awaitWaiterFor(xid string) {
	s.t.Helper()
	s.await(`SELECT count(*) > 0 FROM pg_locks WHERE transactionid::text = $1 AND NOT granted`, xid)
}

func TestFollowerWaitsUntilACommitIsVisible(t *testing.T) {
	t.Parallel()
	s := startSiteWithoutItsStandby(t, "absent")
	i, _ := s.follow(s.config(ampleLag))
	row, other := i.probe(t, readT), i.probe(t, `SELECT v FROM t WHERE id = 2`)
	other.fills("two")

	reveal := s.commitUnseen(setT("new"))
	s.catchUp(i) // the follower has read the commit, and later ones do not wait for it
	row.fills("one")
	reveal()
	row.comesToHit("new")
	other.hits("two")
}

// A new slot waits for two generations of transactions. One of the third can commit before the
// point from which the log is sent, and be seen only later.
func TestFollowerWaitsForACommitFromBeforeItsSlot(t *testing.T) {
	t.Parallel()
	s := startSiteWithoutItsStandby(t, "absent")
	i := s.open()
	first, firstID := s.beginWriting()
	started := inBackground(t, func() error {
		_, err := walfollow.Start(context.Background(), i.cache, s.config(ampleLag)) // it ends with its cache
		return err
	})
	s.awaitWaiterFor(firstID)
	second, secondID := s.beginWriting()
	must(t, first.Commit())
	s.awaitWaiterFor(secondID)
	reveal := s.commitUnseen(setT("new"))
	must(t, second.Commit())
	must(t, started())

	s.catchUp(i)
	i.probe(t, readT).staysUntilHit("one")
	reveal()
	i.probe(t, readT).comesToHit("new")
}

func TestFollowerIsNeverASynchronousStandby(t *testing.T) {
	t.Parallel()
	s := startSiteWithoutItsStandby(t, "*")
	i, _ := s.follow(s.config(ampleLag))
	reveal := s.commitUnseen(setT("new"))
	s.catchUp(i)
	for range 2 { // the second report was made after the commit had been read
		last := s.value(`SELECT coalesce(reply_time, '-infinity')::text FROM pg_stat_replication`)
		s.await(`SELECT coalesce(reply_time > $1::text::timestamptz, false) FROM pg_stat_replication`, last)
	}
	if state := s.value(`SELECT sync_state FROM pg_stat_replication`); state != "async" {
		t.Errorf("the follower's sync_state is %s", state)
	}
	i.probe(t, readT).fills("one")
	reveal()
	i.probe(t, readT).comesToHit("new")
}

// The server flushes an open transaction's log in whole pages, and so to the middle of a record,
// which no reader of the log can pass.
func TestFollowerServesBesideAnIdleTransaction(t *testing.T) {
	s := parallelSite(t)
	i, _ := s.follow(s.config(shortLag))
	tx, _ := s.beginWriting()
	mustExec(t, tx, `INSERT INTO t SELECT n, 'bulk' FROM generate_series(4, 50000) n`)
	count := i.probe(t, `SELECT count(*) FROM t`)

	const flushed = `SELECT pg_current_wal_flush_lsn()::text`
	at, since := "", time.Now()
	eventually(t, "there is a hit long after the log has stopped in a record", func() bool {
		if now := s.value(flushed); now != at {
			at, since = now, time.Now()
		}
		if time.Since(since) < 2*shortLag {
			return false
		}
		if s.value(`SELECT sent_lsn = pg_current_wal_flush_lsn() FROM pg_stat_replication`) == "true" {
			mustExec(t, tx, `UPDATE t SET v = v WHERE id BETWEEN 4 AND 5000`) // something has flushed it all
			since = time.Now()
			return false
		}
		return count.is("3") && s.value(flushed) == at
	})
	must(t, tx.Commit())
	count.hitsAfresh("50000", shortLag)
}
