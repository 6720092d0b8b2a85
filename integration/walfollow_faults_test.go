package integration

import (
	"context"
	"errors"
	"slices"
	"testing"

	"github.com/querycache/querycache"
	"github.com/querycache/querycache/internal/testserver"
)

// checkOutage wants the published table held back from when begin returns, and served afresh after end.
func (s *site) checkOutage(i instance, begin, end func()) {
	s.t.Helper()
	row, untouched, unpublished := i.probe(s.t, readT), i.probe(s.t, `SELECT v FROM t WHERE id = 2`), i.probe(s.t, readU)
	joined := i.probe(s.t, `SELECT v || n FROM t JOIN u USING (id) WHERE id = 3 - 2`)
	row.comesToHit("one")
	joined.comesToHit("one10")
	untouched.comesToHit("two")
	unpublished.comesToHit("10")

	begin()
	s.exec(setT("missed"))
	row.heldBackAfter(shortLag, "missed")
	joined.passesThrough("missed10")
	untouched.passesThrough("two")
	unpublished.hits("10")

	end()
	row.staysUntilHit("missed")
	joined.staysUntilHit("missed10")
	untouched.staysUntilHit("two")
	s.exec(setT("followed"))
	row.hitsAfresh("followed", shortLag)
	unpublished.hits("10")
}

func TestFollowerOutages(t *testing.T) {
	server := parallelSite(t)
	for name, fault := range map[string]func(*testserver.Proxy){
		"disconnected": (*testserver.Proxy).Cut,
		"silent":       (*testserver.Proxy).Hang,
		"slow":         func(p *testserver.Proxy) { p.Delay(2 * shortLag) },
	} {
		t.Run(name, func(t *testing.T) {
			s := server.neighbour(t)
			config, proxy := s.proxiedConfig(shortLag)
			i, _ := s.follow(config)
			s.checkOutage(i, func() { fault(proxy) }, proxy.Resume)
			if got := i.reports("not served until it reconnects"); name == "disconnected" && got != 1 {
				t.Errorf("the outage was reported %d times: %v", got, i.reported.joined())
			}
		})
	}
	t.Run("behind", func(t *testing.T) {
		s, stuck := server.neighbour(t), newGate(t)
		i, _ := s.follow(s.config(shortLag), func(c *querycache.Config) {
			c.OnEvent = func(_ context.Context, e querycache.Event) {
				if e.Kind == querycache.EventInvalidated && slices.Contains(e.Tables, "public.barrier") {
					stuck.pass()
				}
			}
		})
		s.checkOutage(i, func() { s.exec(`UPDATE barrier SET n = 1`); stuck.await() }, stuck.open)
	})
	t.Run("terminated and locked out", func(t *testing.T) {
		s := server.neighbour(t)
		i, _ := s.follow(s.config(shortLag))
		s.checkOutage(i, func() {
			s.exec(`ALTER ROLE follower NOREPLICATION`, `SELECT pg_terminate_backend(active_pid) FROM pg_replication_slots`)
			s.awaitSlots(0)
		}, func() { s.exec(`ALTER ROLE follower REPLICATION`) })
	})
}

func TestFollowerGivesUpOnASilentServer(t *testing.T) {
	s := parallelSite(t)
	config, proxy := s.proxiedConfig(shortLag)
	i, _ := s.follow(config)
	s.checkOutage(i, proxy.Hang, func() {
		i.awaitReport(t, "not served until it reconnects")
		proxy.Resume()
	})
	s.awaitSlots(1)
}

func TestFollowerOutlivesARestart(t *testing.T) {
	s := parallelSite(t)
	s.outside.SetMaxIdleConns(0)
	config, proxy := s.proxiedConfig(shortLag)
	i, _ := s.follow(config)
	row := i.probe(t, readT)
	row.staysUntilHit("one")

	proxy.Refuse() // so that the write below comes before the follower is back
	must(t, errors.Join(s.server.Stop(), s.server.Start()))
	if slots := s.slots(); len(slots) > 0 {
		t.Errorf("the slots %v survived", slots)
	}
	s.exec(setT("missed"))
	eventually(t, "the pool has reconnected", func() bool { return i.PingContext(t.Context()) == nil })
	row.heldBackAfter(shortLag, "missed")

	proxy.Resume()
	row.staysUntilHit("missed")
	s.exec(setT("followed"))
	row.hitsAfresh("followed", shortLag)
}
