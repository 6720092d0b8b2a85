package walfollow

import (
	"context"
	"errors"
	"slices"
	"testing"

	"github.com/querycache/querycache"
	"github.com/querycache/querycache/integration/harness"
	"github.com/querycache/querycache/internal/testserver"
)

// checkOutage wants the published table held back from when begin returns, and served afresh after end.
func checkOutage(pub *harness.Publisher, i harness.Instance, begin, end func()) {
	pub.T.Helper()
	row, untouched, unpublished := i.Probe(pub.T, harness.ReadT), i.Probe(pub.T, `SELECT v FROM t WHERE id = 2`), i.Probe(pub.T, harness.ReadU)
	joined := i.Probe(pub.T, `SELECT v || n FROM t JOIN u USING (id) WHERE id = 3 - 2`)
	row.EventuallyHits("one")
	joined.EventuallyHits("one10")
	untouched.EventuallyHits("two")
	unpublished.EventuallyHits("10")

	begin()
	pub.Exec(harness.SetT("missed"))
	row.StopsHittingAfter(harness.ShortLag, "missed")
	joined.PassesThrough("missed10")
	untouched.PassesThrough("two")
	unpublished.Hits("10")

	end()
	row.StaysUntilHit("missed")
	joined.StaysUntilHit("missed10")
	untouched.StaysUntilHit("two")
	pub.Exec(harness.SetT("followed"))
	row.HitsWithin("followed", harness.ShortLag)
	unpublished.Hits("10")
}

func TestFollowerOutages(t *testing.T) {
	t.Parallel()
	server := harness.StartPublisher(t)
	for name, fault := range map[string]func(*testserver.Proxy){
		"disconnected": (*testserver.Proxy).Cut,
		"silent":       (*testserver.Proxy).Hang,
		"slow":         func(p *testserver.Proxy) { p.Delay(2 * harness.ShortLag) },
	} {
		t.Run(name, func(t *testing.T) {
			pub := server.NewDatabase(t)
			config, proxy := pub.ProxiedFollowerConfig(harness.ShortLag)
			i, _ := pub.Follow(config)
			checkOutage(pub, i, func() { fault(proxy) }, proxy.Resume)
			if got := i.Reports("not served until it reconnects"); name == "disconnected" && got != 1 {
				t.Errorf("the outage was reported %d times: %v", got, i.Errors.Err())
			}
		})
	}
	t.Run("behind", func(t *testing.T) {
		pub, stuck := server.NewDatabase(t), harness.NewGate(t)
		i, _ := pub.Follow(pub.FollowerConfig(harness.ShortLag), func(c *querycache.Config) {
			c.OnEvent = func(_ context.Context, e querycache.Event) {
				if e.Kind == querycache.EventInvalidated && slices.Contains(e.Tables, "public.barrier") {
					stuck.Pass()
				}
			}
		})
		checkOutage(pub, i, func() { pub.Exec(`UPDATE barrier SET n = 1`); stuck.Await() }, stuck.Open)
	})
	t.Run("terminated and locked out", func(t *testing.T) {
		pub := server.NewDatabase(t)
		i, _ := pub.Follow(pub.FollowerConfig(harness.ShortLag))
		checkOutage(pub, i, func() {
			pub.Exec(`ALTER ROLE follower NOREPLICATION`, `SELECT pg_terminate_backend(active_pid) FROM pg_replication_slots`)
			pub.AwaitSlots(0)
		}, func() { pub.Exec(`ALTER ROLE follower REPLICATION`) })
	})
}

func TestFollowerGivesUpOnASilentServer(t *testing.T) {
	t.Parallel()
	pub := harness.StartPublisher(t)
	config, proxy := pub.ProxiedFollowerConfig(harness.ShortLag)
	i, _ := pub.Follow(config)
	checkOutage(pub, i, proxy.Hang, func() {
		i.AwaitReport(t, "not served until it reconnects")
		proxy.Resume()
	})
	pub.AwaitSlots(1)
}

func TestFollowerOutlivesARestart(t *testing.T) {
	t.Parallel()
	pub := harness.StartPublisher(t)
	pub.Outside.SetMaxIdleConns(0)
	config, proxy := pub.ProxiedFollowerConfig(harness.ShortLag)
	i, _ := pub.Follow(config)
	row := i.Probe(t, harness.ReadT)
	row.StaysUntilHit("one")

	proxy.Refuse() // so that the write below comes before the follower is back
	harness.Must(t, errors.Join(pub.Server.Stop(), pub.Server.Start()))
	if slots := pub.Slots(); len(slots) > 0 {
		t.Errorf("the slots %v survived", slots)
	}
	pub.Exec(harness.SetT("missed"))
	harness.Eventually(t, "the pool has reconnected", func() bool { return i.PingContext(t.Context()) == nil })
	row.StopsHittingAfter(harness.ShortLag, "missed")

	proxy.Resume()
	row.StaysUntilHit("missed")
	pub.Exec(harness.SetT("followed"))
	row.HitsWithin("followed", harness.ShortLag)
}
