package integration

import (
	"context"
	"errors"
	"slices"
	"testing"

	"go.uber.org/goleak"

	"github.com/querycache/querycache/walfollow"
)

func TestFollowerSlotAdvances(t *testing.T) {
	s := parallelSite(t)
	busy := s.neighbour(t)
	i, _ := s.follow(s.config(ampleLag))
	i.probe(t, readT).fills("one")
	if s.value(`SELECT bool_and(temporary) AND count(*) = 1 FROM pg_replication_slots`) != "true" {
		t.Fatal("want one slot, and a temporary one")
	}

	for _, write := range []func(){
		func() {},
		func() { s.exec(`UPDATE u SET n = n + 1`) },
		func() {
			busy.exec(`INSERT INTO t SELECT n, 'bulk' FROM generate_series(4, 20000) n`, setT("elsewhere"))
		},
	} {
		write()
		end := s.value(`SELECT pg_current_wal_insert_lsn()::text`)
		eventually(t, "the slot lets go of the log before "+end, func() bool {
			// A slot moves to the records of running transactions, which otherwise come every 15 seconds.
			s.exec(`CHECKPOINT`)
			return s.value(`SELECT restart_lsn >= $1::text::pg_lsn FROM pg_replication_slots`, end) == "true"
		})
	}
	i.probe(t, readT).hits("one")
	i.wantNoReport(t)
}

func TestFollowerDropsASlotThatHoldsTooMuch(t *testing.T) {
	s := parallelSite(t)
	config := s.config(shortLag)
	config.MaxRetainedBytes = 1 << 20
	i, _ := s.follow(config)
	first := s.slots()[0]

	// The slot cannot pass an open transaction, nor can the next one be made before that ends.
	tx, _ := s.beginWriting()
	s.checkOutage(i, func() {
		mustExec(t, tx, `INSERT INTO u SELECT n, n FROM generate_series(3, 30000) n`)
		eventually(t, "the slot is dropped", func() bool { return !slices.Contains(s.slots(), first) })
	}, func() { must(t, tx.Rollback()) })
	i.awaitReport(t, "MaxRetainedBytes")
	s.awaitSlots(1)
}

// It counts the process's goroutines, and so runs alone.
func TestFollowerLeavesNothingBehind(t *testing.T) {
	server := startSite(t)
	run := func(name string, body func(*testing.T, *site, instance)) {
		t.Run(name, func(t *testing.T) {
			s := server.neighbour(t)
			existing := goleak.IgnoreCurrent()
			i := s.open()
			body(t, s, i)
			s.awaitSlots(0)
			s.await(`SELECT count(*) = 0 FROM pg_stat_activity WHERE usename = 'follower'`)
			must(t, i.cache.Close())
			eventually(t, "no goroutine is left", func() bool { return goleak.Find(existing, ignorePools) == nil })
		})
	}
	run("Close", func(t *testing.T, s *site, i instance) {
		follower := startFollower(t, i.cache, s.config(ampleLag))
		s.catchUp(i)
		i.probe(t, readT).fills("one")
		must(t, errors.Join(follower.Close(), follower.Close()))
		i.probe(t, readT).hits("one")
	})
	run("Close while the server is silent", func(t *testing.T, s *site, i instance) {
		config, proxy := s.proxiedConfig(shortLag)
		follower := startFollower(t, i.cache, config)
		i.probe(t, readT).staysUntilHit("one")
		proxy.Hang()
		s.exec(setT("missed"))
		i.probe(t, readT).heldBackAfter(shortLag, "missed")
		must(t, inBackground(t, follower.Close)())
		i.probe(t, readT).fills("missed")
		must(t, proxy.Close())
	})
	run("the cache is closed first", func(t *testing.T, s *site, i instance) {
		follower := startFollower(t, i.cache, s.config(ampleLag))
		must(t, inBackground(t, i.cache.Close)())
		s.awaitSlots(0)
		must(t, follower.Close())
	})
	run("Start is cancelled while it waits for a transaction", func(t *testing.T, s *site, i instance) {
		tx, xid := s.beginWriting()
		ctx, cancel := context.WithCancel(t.Context())
		defer cancel()
		started := inBackground(t, func() error {
			_, err := walfollow.Start(ctx, i.cache, s.config(ampleLag))
			return err
		})
		s.awaitWaiterFor(xid)
		cancel()
		checkOwnError(t, started(), context.Canceled, "long transaction")
		s.awaitSlots(0)
		i.probe(t, readT).fills("one")
		must(t, tx.Rollback())
	})
}
