package walfollow

import (
	"bufio"
	"context"
	"fmt"
	"io"
	"os"
	"os/exec"
	"slices"
	"testing"
	"time"

	"github.com/redis/go-redis/v9"

	"github.com/querycache/querycache"
	"github.com/querycache/querycache/integration/harness"
	"github.com/querycache/querycache/providers/redisstore"
	"github.com/querycache/querycache/walfollow"
)

// defaultLag is the default of walfollow.Config.MaxLag.
const defaultLag = time.Second

func onRedis(t testing.TB, addr string) harness.Setting {
	return func(c *querycache.Config) { c.Shared = redisstore.New(harness.ConnectRedis(t, addr)) }
}

// followerEnv makes the test binary follow the log until it is killed or its input ends.
// Its arguments are then the address of Redis and a DSN.
const (
	followerEnv   = "QUERYCACHE_TEST_FOLLOWER"
	followingLine = "following\n"
)

func init() {
	if os.Getenv(followerEnv) == "" {
		return
	}
	cache, err := querycache.New(harness.SharedConfig(redisstore.New(redis.NewClient(&redis.Options{Addr: os.Args[1]}))))
	if err == nil {
		_, err = walfollow.Start(context.Background(), cache, walfollow.Config{DSN: os.Args[2], Publication: "cached"})
	}
	if err != nil {
		fmt.Println(err)
		os.Exit(1)
	}
	fmt.Print(followingLine)
	_, _ = io.Copy(io.Discard, os.Stdin)
	os.Exit(0)
}

// followInAProcess returns once a follower runs in a process of its own.
func followInAProcess(pub *harness.Publisher, redisAddr string) (kill func()) {
	pub.T.Helper()
	self, err := os.Executable()
	harness.Must(pub.T, err)
	cmd := exec.CommandContext(pub.T.Context(), self, redisAddr, pub.FollowerConfig(0).DSN)
	cmd.Env, cmd.Stderr = append(cmd.Environ(), followerEnv+"=1"), pub.T.Output()
	_, err = cmd.StdinPipe()
	harness.Must(pub.T, err)
	output, err := cmd.StdoutPipe()
	harness.Must(pub.T, err)
	harness.Must(pub.T, cmd.Start())
	kill = func() { _, _ = cmd.Process.Kill(), cmd.Wait() } // both fail if it is gone already
	pub.T.Cleanup(kill)
	if line, _ := bufio.NewReader(output).ReadString('\n'); line != followingLine {
		pub.T.Fatalf("the follower said %q", line)
	}
	return kill
}

// checkFollowed wants every instance to hit, to follow a write from outside, and to hit again.
func checkFollowed(pub *harness.Publisher, value string, instances ...harness.Instance) {
	pub.T.Helper()
	for _, i := range instances {
		i.Probe(pub.T, harness.ReadT).EventuallyHits(pub.Value(harness.ReadT))
	}
	pub.Exec(harness.SetT(value))
	for _, i := range instances {
		i.Probe(pub.T, harness.ReadT).HitsWithin(value, defaultLag)
	}
}

func TestFollowersShareOneSlot(t *testing.T) {
	t.Parallel()
	pub := harness.StartPublisher(t)
	shared := onRedis(t, harness.StartRedis(t).Addr())
	leader, _ := pub.Follow(pub.FollowerConfig(harness.LongLag), shared, harness.LongLease)
	plain := pub.Open(shared, harness.LongLease)
	pub.CatchUp(plain)
	slots := pub.Slots()
	row := func(i harness.Instance) harness.Probe { return i.Probe(t, `SELECT v FROM t WHERE id = 2`) }
	row(leader).StaysUntilHit("two")
	row(plain).StaysUntilHit("two")

	second, standby := pub.Follow(pub.FollowerConfig(harness.LongLag), shared, harness.LongLease)
	third, _ := pub.Follow(pub.FollowerConfig(harness.LongLag), shared, harness.LongLease)
	check := func(value string) {
		t.Helper()
		pub.Exec(harness.SetT(value))
		for _, i := range []harness.Instance{leader, plain, second, third} {
			pub.CatchUp(i)
			i.Probe(t, harness.ReadT).HitsOnSecondRead(value)
			row(i).Hits("two")
			i.WantNoReport(t)
		}
		if now := pub.Slots(); len(now) != 1 || !slices.Equal(now, slots) {
			t.Errorf("the slots were %v, and are %v", slots, now)
		}
	}
	check("with standbys")
	harness.Must(t, standby.Close())
	check("after one has closed")
}

func TestFollowerKilled(t *testing.T) {
	t.Parallel()
	pub, addr := harness.StartPublisher(t), harness.StartRedis(t).Addr()
	shared := onRedis(t, addr)
	plain := pub.Open(shared)
	kill := followInAProcess(pub, addr)
	checkFollowed(pub, "followed", plain)

	kill()
	pub.Exec(harness.SetT("missed"))
	plain.Probe(t, harness.ReadT).StopsHittingAfter(defaultLag, "missed")
	plain.Probe(t, harness.ReadU).StaysUntilHit("10")
	pub.AwaitSlots(0)
	later := pub.Open(shared)
	later.Probe(t, harness.ReadU).StaysUntilHit("10")
	later.Probe(t, harness.ReadT).PassesThrough("missed")

	kill = followInAProcess(pub, addr)
	plain.Probe(t, harness.ReadT).StaysUntilHit("missed")
	heir, follower := pub.Follow(pub.FollowerConfig(0), shared)
	checkFollowed(pub, "with an heir", plain, later, heir)
	kill()
	pub.Exec(harness.SetT("during the takeover"))
	for _, i := range []harness.Instance{plain, later, heir} {
		i.Probe(t, harness.ReadT).BecomesWithin("during the takeover", defaultLag)
	}
	checkFollowed(pub, "taken over", plain, later, heir)
	pub.AwaitSlots(1)

	// The last follower to close gives the tables back.
	harness.Must(t, follower.Close())
	since := time.Now()
	harness.Eventually(t, "there is a hit after the bound", func() bool {
		return time.Since(since) > defaultLag && plain.Probe(t, harness.ReadT).Is("taken over")
	})
}

func TestFollowerHandsOver(t *testing.T) {
	t.Parallel()
	pub := harness.StartPublisher(t)
	shared := onRedis(t, harness.StartRedis(t).Addr())
	config, proxy := pub.ProxiedFollowerConfig(0)
	first, _ := pub.Follow(config, shared)
	second, follower := pub.Follow(pub.FollowerConfig(0), shared)
	plain := pub.Open(shared)
	checkFollowed(pub, "by the first", first, second, plain)

	proxy.Cut()
	checkFollowed(pub, "when the first has lost the database", first, second, plain)
	checkFollowed(pub, "by the second", first, second, plain)
	proxy.Resume()
	harness.Must(t, follower.Close())
	checkFollowed(pub, "when the second has closed", first, second, plain)
	checkFollowed(pub, "by the first again", first, second, plain)
	pub.AwaitSlots(1)
}

// The follower that stands by has read the publication before it grew.
func TestFollowersAgreeOnAChangedPublication(t *testing.T) {
	t.Parallel()
	pub := harness.StartPublisher(t)
	shared := onRedis(t, harness.StartRedis(t).Addr())
	config, proxy := pub.ProxiedFollowerConfig(0)
	leader, _ := pub.Follow(config, shared)
	standby, follower := pub.Follow(config, shared, func(c *querycache.Config) { c.SchemaInterval, c.Tiers = time.Second, querycache.MemoryTier })
	unaware, _ := pub.Follow(config, shared)
	instances := []harness.Instance{leader, standby, unaware, pub.Open(shared)}
	standby.Probe(t, harness.ReadU).StaysUntilHit("10")
	standby.AwaitReport(t, "public.u is cached")

	pub.Exec(`ALTER PUBLICATION cached ADD TABLE u`)
	awaitUncovered(t, follower)
	pub.Exec(`UPDATE u SET n = 11`)
	since := time.Now()
	for _, i := range instances {
		harness.Eventually(t, "there is a hit on a vouch from after the change", func() bool {
			late := time.Since(since) > 2*defaultLag
			_, hit := i.Probe(t, harness.ReadT).Read()
			return late && hit
		})
		i.Probe(t, harness.ReadU).StaysUntilHit("11")
	}
	proxy.Cut()
	pub.Exec(`UPDATE u SET n = 12`)
	leader.Probe(t, harness.ReadU).StopsHittingAfter(defaultLag, "12")
	for _, i := range instances {
		i.Probe(t, harness.ReadU).PassesThrough("12")
	}
}

func TestFollowerOutlivesRedis(t *testing.T) {
	t.Parallel()
	pub, server := harness.StartPublisher(t), harness.StartRedis(t)
	shared := onRedis(t, server.Addr())
	harness.Must(t, server.Stop())
	config, proxy := pub.ProxiedFollowerConfig(0)
	leader, _ := pub.Follow(config, shared)
	plain := pub.Open(shared)
	leader.Probe(t, harness.ReadT).PassesThrough("one")
	harness.Must(t, server.Start())
	checkFollowed(pub, "once Redis is up", leader, plain)

	harness.Must(t, server.Stop())
	pub.Exec(harness.SetT("while it is down"))
	plain.Probe(t, harness.ReadT).BecomesWithin("while it is down", defaultLag)
	harness.Must(t, server.Start())
	checkFollowed(pub, "after a restart", leader, plain)

	// A Redis that forgets a lapsed vouch does not release its tables.
	proxy.Cut()
	plain.Probe(t, harness.ReadT).StopsHittingAfter(defaultLag, "after a restart")
	harness.Must(t, harness.ConnectRedis(t, server.Addr()).FlushAll(t.Context()).Err())
	plain.Probe(t, harness.ReadT).StopsHittingAfter(defaultLag, "after a restart")
	plain.Probe(t, harness.ReadU).StaysUntilHit("10")
	proxy.Resume()
	checkFollowed(pub, "after a flush", leader, plain)
}
