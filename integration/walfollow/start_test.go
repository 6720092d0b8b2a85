package walfollow

import (
	"strings"
	"testing"
	"time"

	"github.com/querycache/querycache"
	"github.com/querycache/querycache/integration/harness"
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

// wantRefused wants Start to fail, and to leave the cache as it was.
func wantRefused(pub *harness.Publisher, config walfollow.Config, mentions ...string) {
	pub.T.Helper()
	i := pub.Open()
	i.Probe(pub.T, harness.ReadT).MissesThenHits("one")
	wantStartToFail(pub.T, i.Cache, config, mentions...)
	i.Probe(pub.T, harness.ReadT).Hits("one")
}

func TestFollowerStartNamesCauseAndRemedy(t *testing.T) {
	t.Parallel()
	pub := harness.StartPublisher(t, "max_replication_slots=1", "max_wal_senders=1")
	good := pub.FollowerConfig(harness.LongLag)

	config := good
	config.Publication = "Cached"
	wantRefused(pub, config, `no publication "Cached"`, `CREATE PUBLICATION "Cached"`, "replica identity")

	pub.Exec(`CREATE ROLE "Plain" LOGIN`)
	config = good
	config.DSN = pub.DSNAs("Plain", pub.Server.Addr())
	wantRefused(pub, config, "lacks the REPLICATION privilege", `ALTER ROLE "Plain" REPLICATION`)

	config, proxy := pub.ProxiedFollowerConfig(harness.LongLag)
	proxy.Cut()
	wantRefused(pub, config, "connecting by Config.DSN")

	pub.Exec(`SELECT pg_create_physical_replication_slot('taken')`)
	wantRefused(pub, good, "no replication slot is free", "raise max_replication_slots")
	pub.Exec(`SELECT pg_drop_replication_slot('taken')`)

	// One sender and one slot are enough, for one follower after another.
	for range 3 {
		i, follower := pub.Follow(good)
		wantRefused(pub, good, "no connection is free", "raise max_wal_senders")
		pub.CatchUp(i)
		harness.Must(t, follower.Close())
	}
}

func TestFollowerStartNeedsALogicalPrimary(t *testing.T) {
	t.Parallel()
	pub := harness.StartPublisher(t, "wal_level=replica")
	wantRefused(pub, pub.FollowerConfig(0), "wal_level is replica", "ALTER SYSTEM SET wal_level = logical", "restart")

	standby, err := pub.Server.StartStandby()
	harness.Must(t, err)
	t.Cleanup(func() { harness.Must(t, standby.Close()) })
	config := pub.FollowerConfig(0)
	config.DSN = pub.DSNAs("follower", standby.Addr())
	wantRefused(pub, config, "leads to a standby", "give the primary's")
}

func TestFollowerStartChecksItsArguments(t *testing.T) {
	t.Parallel()
	pub := harness.StartPublisher(t)
	for mention, spoil := range map[string]func(*walfollow.Config){
		"Config.DSN is empty":                 func(c *walfollow.Config) { c.DSN = "" },
		"Config.DSN: ":                        func(c *walfollow.Config) { c.DSN += "&connect_timeout=soon" },
		"Config.Publication is empty":         func(c *walfollow.Config) { c.Publication = "" },
		"Config.MaxLag is under 10ms":         func(c *walfollow.Config) { c.MaxLag = time.Millisecond },
		"Config.MaxLag is under":              func(c *walfollow.Config) { c.MaxLag = -time.Second },
		"Config.MaxRetainedBytes is negative": func(c *walfollow.Config) { c.MaxRetainedBytes = -1 },
	} {
		config := pub.FollowerConfig(0)
		spoil(&config)
		wantRefused(pub, config, mention)
	}
	wantStartToFail(t, pub.Open(onRedis(t, harness.StartRedis(t).Addr()), harness.LongLease).Cache, pub.FollowerConfig(time.Second), "Config.MaxLag is under 4s")
	wantStartToFail(t, nil, pub.FollowerConfig(0), "the cache is nil")
	closed := pub.Open().Cache
	harness.Must(t, closed.Close())
	wantStartToFail(t, closed, pub.FollowerConfig(0), "the cache is closed")

	// A DSN that was written for pg_recvlogical will do.
	config := pub.FollowerConfig(0)
	config.DSN += "&replication=database&application_name=mine"
	i, _ := pub.Follow(config)
	pub.CatchUp(i)
}
