package walfollow

import (
	"context"
	"errors"
	"slices"
	"testing"

	"go.uber.org/goleak"

	"github.com/querycache/querycache/integration/harness"
	"github.com/querycache/querycache/walfollow"
)

func TestFollowerSlotAdvances(t *testing.T) {
	t.Parallel()
	pub := harness.StartPublisher(t)
	busy := pub.NewDatabase(t)
	i, _ := pub.Follow(pub.FollowerConfig(harness.LongLag))
	i.Probe(t, harness.ReadT).MissesThenHits("one")
	if pub.Value(`SELECT bool_and(temporary) AND count(*) = 1 FROM pg_replication_slots`) != "true" {
		t.Fatal("want one slot, and a temporary one")
	}

	for _, write := range []func(){
		func() {},
		func() { pub.Exec(`UPDATE u SET n = n + 1`) },
		func() {
			busy.Exec(`INSERT INTO t SELECT n, 'bulk' FROM generate_series(4, 20000) n`, harness.SetT("elsewhere"))
		},
	} {
		write()
		end := pub.Value(`SELECT pg_current_wal_insert_lsn()::text`)
		harness.Eventually(t, "the slot lets go of the log before "+end, func() bool {
			// A slot moves to the records of running transactions, which otherwise come every 15 seconds.
			pub.Exec(`CHECKPOINT`)
			return pub.Value(`SELECT restart_lsn >= $1::text::pg_lsn FROM pg_replication_slots`, end) == "true"
		})
	}
	i.Probe(t, harness.ReadT).Hits("one")
	i.WantNoReport(t)
}

func TestFollowerDropsASlotThatHoldsTooMuch(t *testing.T) {
	t.Parallel()
	pub := harness.StartPublisher(t)
	config := pub.FollowerConfig(harness.ShortLag)
	config.MaxRetainedBytes = 1 << 20
	i, _ := pub.Follow(config)
	first := pub.Slots()[0]

	// The slot cannot pass an open transaction, nor can the next one be made before that ends.
	tx, _ := beginWriting(pub)
	checkOutage(pub, i, func() {
		harness.MustExec(t, tx, `INSERT INTO u SELECT n, n FROM generate_series(3, 30000) n`)
		harness.Eventually(t, "the slot is dropped", func() bool { return !slices.Contains(pub.Slots(), first) })
	}, func() { harness.Must(t, tx.Rollback()) })
	i.AwaitReport(t, "MaxRetainedBytes")
	pub.AwaitSlots(1)
}

// It counts the process's goroutines, and so runs alone.
func TestFollowerLeavesNothingBehind(t *testing.T) {
	server := harness.StartPublisher(t)
	run := func(name string, body func(*testing.T, *harness.Publisher, harness.Instance)) {
		t.Run(name, func(t *testing.T) {
			pub := server.NewDatabase(t)
			existing := goleak.IgnoreCurrent()
			i := pub.Open()
			body(t, pub, i)
			pub.AwaitSlots(0)
			pub.Await(`SELECT count(*) = 0 FROM pg_stat_activity WHERE usename = 'follower'`)
			harness.Must(t, i.Cache.Close())
			harness.Eventually(t, "no goroutine is left", func() bool { return goleak.Find(existing, harness.IgnorePools) == nil })
		})
	}
	run("Close", func(t *testing.T, pub *harness.Publisher, i harness.Instance) {
		follower := harness.StartFollower(t, i.Cache, pub.FollowerConfig(harness.LongLag))
		pub.CatchUp(i)
		i.Probe(t, harness.ReadT).MissesThenHits("one")
		harness.Must(t, errors.Join(follower.Close(), follower.Close()))
		i.Probe(t, harness.ReadT).Hits("one")
	})
	run("Close while the server is silent", func(t *testing.T, pub *harness.Publisher, i harness.Instance) {
		config, proxy := pub.ProxiedFollowerConfig(harness.ShortLag)
		follower := harness.StartFollower(t, i.Cache, config)
		i.Probe(t, harness.ReadT).StaysUntilHit("one")
		proxy.Hang()
		pub.Exec(harness.SetT("missed"))
		i.Probe(t, harness.ReadT).StopsHittingAfter(harness.ShortLag, "missed")
		harness.Must(t, harness.InBackground(t, follower.Close)())
		i.Probe(t, harness.ReadT).MissesThenHits("missed")
		harness.Must(t, proxy.Close())
	})
	run("the cache is closed first", func(t *testing.T, pub *harness.Publisher, i harness.Instance) {
		follower := harness.StartFollower(t, i.Cache, pub.FollowerConfig(harness.LongLag))
		harness.Must(t, harness.InBackground(t, i.Cache.Close)())
		pub.AwaitSlots(0)
		harness.Must(t, follower.Close())
	})
	run("Start is cancelled while it waits for a transaction", func(t *testing.T, pub *harness.Publisher, i harness.Instance) {
		tx, xid := beginWriting(pub)
		ctx, cancel := context.WithCancel(t.Context())
		defer cancel()
		started := harness.InBackground(t, func() error {
			_, err := walfollow.Start(ctx, i.Cache, pub.FollowerConfig(harness.LongLag))
			return err
		})
		awaitWaiterFor(pub, xid)
		cancel()
		harness.WantOwnError(t, started(), context.Canceled, "long transaction")
		pub.AwaitSlots(0)
		i.Probe(t, harness.ReadT).MissesThenHits("one")
		harness.Must(t, tx.Rollback())
	})
}
