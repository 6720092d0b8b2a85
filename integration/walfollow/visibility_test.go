package walfollow

import (
	"context"
	"database/sql"
	"testing"
	"time"

	"github.com/querycache/querycache/integration/harness"
	"github.com/querycache/querycache/walfollow"
)

// startPublisherWithoutItsStandby starts a server on which only commitUnseen waits for a standby.
func startPublisherWithoutItsStandby(t testing.TB, names string) *harness.Publisher {
	return harness.StartPublisher(t, "synchronous_standby_names="+names, "synchronous_commit=local")
}

// commitUnseen commits a write that is in the log, but that no other session sees until reveal.
func commitUnseen(pub *harness.Publisher, write string) (reveal func()) {
	pub.T.Helper()
	wait := harness.InBackground(pub.T, func() error {
		_, err := pub.Outside.ExecContext(pub.T.Context(), `BEGIN; SET LOCAL synchronous_commit = on; `+write+`; COMMIT`)
		return err
	})
	pub.Await(`SELECT count(*) = 1 FROM pg_stat_activity WHERE wait_event = 'SyncRep'`)
	return func() {
		pub.T.Helper()
		if pub.Value(`SELECT count(pg_cancel_backend(pid)) FROM pg_stat_activity WHERE wait_event = 'SyncRep'`) != "1" {
			pub.T.Fatal("the commit has stopped waiting for its standby")
		}
		harness.Must(pub.T, wait())
	}
}

// beginWriting returns an open transaction, and its id.
func beginWriting(pub *harness.Publisher) (tx *sql.Tx, xid string) {
	pub.T.Helper()
	tx, err := pub.Outside.BeginTx(pub.T.Context(), nil)
	harness.Must(pub.T, err)
	harness.Must(pub.T, tx.QueryRow(`SELECT txid_current()`).Scan(&xid))
	return tx, xid
}

// awaitWaiterFor returns once someone waits for the transaction to end.
func awaitWaiterFor(pub *harness.Publisher, xid string) {
	pub.T.Helper()
	pub.Await(`SELECT count(*) > 0 FROM pg_locks WHERE transactionid::text = $1 AND NOT granted`, xid)
}

func TestFollowerWaitsUntilACommitIsVisible(t *testing.T) {
	t.Parallel()
	pub := startPublisherWithoutItsStandby(t, "absent")
	i, _ := pub.Follow(pub.FollowerConfig(harness.LongLag))
	row, other := i.Probe(t, harness.ReadT), i.Probe(t, `SELECT v FROM t WHERE id = 2`)
	other.MissesThenHits("two")

	reveal := commitUnseen(pub, harness.SetT("new"))
	pub.CatchUp(i) // the follower has read the commit, and later ones do not wait for it
	row.MissesThenHits("one")
	reveal()
	row.EventuallyHits("new")
	other.Hits("two")
}

// A new slot waits for two generations of transactions. One of the third can commit before the
// point from which the log is sent, and be seen only later.
func TestFollowerWaitsForACommitFromBeforeItsSlot(t *testing.T) {
	t.Parallel()
	pub := startPublisherWithoutItsStandby(t, "absent")
	i := pub.Open()
	first, firstID := beginWriting(pub)
	started := harness.InBackground(t, func() error {
		_, err := walfollow.Start(context.Background(), i.Cache, pub.FollowerConfig(harness.LongLag)) // it ends with its cache
		return err
	})
	awaitWaiterFor(pub, firstID)
	second, secondID := beginWriting(pub)
	harness.Must(t, first.Commit())
	awaitWaiterFor(pub, secondID)
	reveal := commitUnseen(pub, harness.SetT("new"))
	harness.Must(t, second.Commit())
	harness.Must(t, started())

	pub.CatchUp(i)
	i.Probe(t, harness.ReadT).StaysUntilHit("one")
	reveal()
	i.Probe(t, harness.ReadT).EventuallyHits("new")
}

func TestFollowerIsNeverASynchronousStandby(t *testing.T) {
	t.Parallel()
	pub := startPublisherWithoutItsStandby(t, "*")
	i, _ := pub.Follow(pub.FollowerConfig(harness.LongLag))
	reveal := commitUnseen(pub, harness.SetT("new"))
	pub.CatchUp(i)
	for range 2 { // the second report was made after the commit had been read
		last := pub.Value(`SELECT coalesce(reply_time, '-infinity')::text FROM pg_stat_replication`)
		pub.Await(`SELECT coalesce(reply_time > $1::text::timestamptz, false) FROM pg_stat_replication`, last)
	}
	if state := pub.Value(`SELECT sync_state FROM pg_stat_replication`); state != "async" {
		t.Errorf("the follower's sync_state is %s", state)
	}
	i.Probe(t, harness.ReadT).MissesThenHits("one")
	reveal()
	i.Probe(t, harness.ReadT).EventuallyHits("new")
}

// The server flushes an open transaction's log in whole pages, and so to the middle of a record,
// which no reader of the log can pass.
func TestFollowerServesBesideAnIdleTransaction(t *testing.T) {
	t.Parallel()
	pub := harness.StartPublisher(t)
	i, _ := pub.Follow(pub.FollowerConfig(harness.ShortLag))
	tx, _ := beginWriting(pub)
	harness.MustExec(t, tx, `INSERT INTO t SELECT n, 'bulk' FROM generate_series(4, 50000) n`)
	count := i.Probe(t, `SELECT count(*) FROM t`)

	const flushed = `SELECT pg_current_wal_flush_lsn()::text`
	at, since := "", time.Now()
	harness.Eventually(t, "there is a hit long after the log has stopped in a record", func() bool {
		if now := pub.Value(flushed); now != at {
			at, since = now, time.Now()
		}
		if time.Since(since) < 2*harness.ShortLag {
			return false
		}
		if pub.Value(`SELECT sent_lsn = pg_current_wal_flush_lsn() FROM pg_stat_replication`) == "true" {
			harness.MustExec(t, tx, `UPDATE t SET v = v WHERE id BETWEEN 4 AND 5000`) // something has flushed it all
			since = time.Now()
			return false
		}
		return count.Is("3") && pub.Value(flushed) == at
	})
	harness.Must(t, tx.Commit())
	count.HitsWithin("50000", harness.ShortLag)
}
