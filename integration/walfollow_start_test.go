package integration

import (
	"strings"
	"testing"
	"time"

	"github.com/querycache/querycache"
	"github.com/querycache/querycache/walfollow"
)

func wantStartToFail(t testing.TB, cache *querycache.Cache, config walfollow.Config, mentions ...string) {
	t.Helper()
	follower, err := walfollow.Start(t.Context(), cache, config)
	if follower != nil || err == nil || !strings.HasPrefix(err.Error(), "querycache: ") {
		t.Fatalf("Start = %v, %v, want the cache's error", follower, err)
	}
	for _, mention := range mentions {
		if !strings.Contains(err.Error(), mention) {
			t.Errorf("%q does not mention %q", err, mention)
		}
	}
}

// refuses wants Start to fail, and to leave the cache as it was.
func (s *site) refuses(config walfollow.Config, mentions ...string) {
	s.t.Helper()
	i := s.open()
	i.probe(s.t, readT).fills("one")
	wantStartToFail(s.t, i.cache, config, mentions...)
	i.probe(s.t, readT).hits("one")
}

func TestFollowerStartNamesCauseAndRemedy(t *testing.T) {
	t.Parallel()
	s := startSite(t, "max_replication_slots=1", "max_wal_senders=1")
	good := s.config(ampleLag)

	config := good
	config.Publication = "Cached"
	s.refuses(config, `no publication "Cached"`, `CREATE PUBLICATION "Cached"`, "replica identity")

	s.exec(`CREATE ROLE "Plain" LOGIN`)
	config = good
	config.DSN = s.dsnAs("Plain", s.server.Addr())
	s.refuses(config, "lacks the REPLICATION privilege", `ALTER ROLE "Plain" REPLICATION`)

	config, proxy := s.proxiedConfig(ampleLag)
	proxy.Cut()
	s.refuses(config, "connecting by Config.DSN")

	s.exec(`SELECT pg_create_physical_replication_slot('taken')`)
	s.refuses(good, "no replication slot is free", "raise max_replication_slots")
	s.exec(`SELECT pg_drop_replication_slot('taken')`)

	// One sender and one slot are enough, for one follower after another.
	for range 3 {
		i, follower := s.follow(good)
		s.refuses(good, "no connection is free", "raise max_wal_senders")
		s.catchUp(i)
		must(t, follower.Close())
	}
}

func TestFollowerStartNeedsALogicalPrimary(t *testing.T) {
	t.Parallel()
	s := startSite(t, "wal_level=replica")
	s.refuses(s.config(0), "wal_level is replica", "ALTER SYSTEM SET wal_level = logical", "restart")

	standby, err := s.server.StartStandby()
	must(t, err)
	t.Cleanup(func() { must(t, standby.Close()) })
	config := s.config(0)
	config.DSN = s.dsnAs("follower", standby.Addr())
	s.refuses(config, "leads to a standby", "give the primary's")
}

func TestFollowerStartChecksItsArguments(t *testing.T) {
	s := parallelSite(t)
	for mention, spoil := range map[string]func(*walfollow.Config){
		"Config.DSN is empty":                 func(c *walfollow.Config) { c.DSN = "" },
		"Config.DSN: ":                        func(c *walfollow.Config) { c.DSN += "&connect_timeout=soon" },
		"Config.Publication is empty":         func(c *walfollow.Config) { c.Publication = "" },
		"Config.MaxLag is under 10ms":         func(c *walfollow.Config) { c.MaxLag = time.Millisecond },
		"Config.MaxLag is under":              func(c *walfollow.Config) { c.MaxLag = -time.Second },
		"Config.MaxRetainedBytes is negative": func(c *walfollow.Config) { c.MaxRetainedBytes = -1 },
	} {
		config := s.config(0)
		spoil(&config)
		s.refuses(config, mention)
	}
	wantStartToFail(t, s.open(onRedis(t, startRedis(t).Addr()), steady).cache, s.config(time.Second), "Config.MaxLag is under 4s")
	wantStartToFail(t, nil, s.config(0), "the cache is nil")
	closed := s.open().cache
	must(t, closed.Close())
	wantStartToFail(t, closed, s.config(0), "the cache is closed")

	// A DSN that was written for pg_recvlogical will do.
	config := s.config(0)
	config.DSN += "&replication=database&application_name=mine"
	i, _ := s.follow(config)
	s.catchUp(i)
}
