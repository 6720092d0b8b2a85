package integration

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
	"github.com/querycache/querycache/providers/redisstore"
	"github.com/querycache/querycache/walfollow"
)

// defaultLag is the default of walfollow.Config.MaxLag.
const defaultLag = time.Second

func onRedis(t testing.TB, addr string) setting {
	return func(c *querycache.Config) { c.Shared = redisstore.New(connectRedis(t, addr)) }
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
	cache, err := querycache.New(sharing(redisstore.New(redis.NewClient(&redis.Options{Addr: os.Args[1]}))))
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
func (s *site) followInAProcess(redisAddr string) (kill func()) {
	s.t.Helper()
	self, err := os.Executable()
	must(s.t, err)
	cmd := exec.CommandContext(s.t.Context(), self, redisAddr, s.config(0).DSN)
	cmd.Env, cmd.Stderr = append(cmd.Environ(), followerEnv+"=1"), s.t.Output()
	_, err = cmd.StdinPipe()
	must(s.t, err)
	output, err := cmd.StdoutPipe()
	must(s.t, err)
	must(s.t, cmd.Start())
	kill = func() { _, _ = cmd.Process.Kill(), cmd.Wait() } // both fail if it is gone already
	s.t.Cleanup(kill)
	if line, _ := bufio.NewReader(output).ReadString('\n'); line != followingLine {
		s.t.Fatalf("the follower said %q", line)
	}
	return kill
}

// checkFollowed wants every instance to hit, to follow a write from outside, and to hit again.
func (s *site) checkFollowed(value string, instances ...instance) {
	s.t.Helper()
	for _, i := range instances {
		i.probe(s.t, readT).comesToHit(s.value(readT))
	}
	s.exec(setT(value))
	for _, i := range instances {
		i.probe(s.t, readT).hitsAfresh(value, defaultLag)
	}
}

func TestFollowersShareOneSlot(t *testing.T) {
	s := parallelSite(t)
	shared := onRedis(t, startRedis(t).Addr())
	leader, _ := s.follow(s.config(ampleLag), shared, steady)
	plain := s.open(shared, steady)
	s.catchUp(plain)
	slots := s.slots()
	row := func(i instance) probe { return i.probe(t, `SELECT v FROM t WHERE id = 2`) }
	row(leader).staysUntilHit("two")
	row(plain).staysUntilHit("two")

	second, standby := s.follow(s.config(ampleLag), shared, steady)
	third, _ := s.follow(s.config(ampleLag), shared, steady)
	check := func(value string) {
		t.Helper()
		s.exec(setT(value))
		for _, i := range []instance{leader, plain, second, third} {
			s.catchUp(i)
			i.probe(t, readT).settles(value)
			row(i).hits("two")
			i.wantNoReport(t)
		}
		if now := s.slots(); len(now) != 1 || !slices.Equal(now, slots) {
			t.Errorf("the slots were %v, and are %v", slots, now)
		}
	}
	check("with standbys")
	must(t, standby.Close())
	check("after one has closed")
}

func TestFollowerKilled(t *testing.T) {
	s, addr := parallelSite(t), startRedis(t).Addr()
	shared := onRedis(t, addr)
	plain := s.open(shared)
	kill := s.followInAProcess(addr)
	s.checkFollowed("followed", plain)

	kill()
	s.exec(setT("missed"))
	plain.probe(t, readT).heldBackAfter(defaultLag, "missed")
	plain.probe(t, readU).staysUntilHit("10")
	s.awaitSlots(0)
	later := s.open(shared)
	later.probe(t, readU).staysUntilHit("10")
	later.probe(t, readT).passesThrough("missed")

	kill = s.followInAProcess(addr)
	plain.probe(t, readT).staysUntilHit("missed")
	heir, follower := s.follow(s.config(0), shared)
	s.checkFollowed("with an heir", plain, later, heir)
	kill()
	s.exec(setT("during the takeover"))
	for _, i := range []instance{plain, later, heir} {
		i.probe(t, readT).follows("during the takeover", defaultLag)
	}
	s.checkFollowed("taken over", plain, later, heir)
	s.awaitSlots(1)

	// The last follower to close gives the tables back.
	must(t, follower.Close())
	since := time.Now()
	eventually(t, "there is a hit after the bound", func() bool {
		return time.Since(since) > defaultLag && plain.probe(t, readT).is("taken over")
	})
}

func TestFollowerHandsOver(t *testing.T) {
	s := parallelSite(t)
	shared := onRedis(t, startRedis(t).Addr())
	config, proxy := s.proxiedConfig(0)
	first, _ := s.follow(config, shared)
	second, follower := s.follow(s.config(0), shared)
	plain := s.open(shared)
	s.checkFollowed("by the first", first, second, plain)

	proxy.Cut()
	s.checkFollowed("when the first has lost the database", first, second, plain)
	s.checkFollowed("by the second", first, second, plain)
	proxy.Resume()
	must(t, follower.Close())
	s.checkFollowed("when the second has closed", first, second, plain)
	s.checkFollowed("by the first again", first, second, plain)
	s.awaitSlots(1)
}

// The follower that stands by has read the publication before it grew.
func TestFollowersAgreeOnAChangedPublication(t *testing.T) {
	s := parallelSite(t)
	shared := onRedis(t, startRedis(t).Addr())
	config, proxy := s.proxiedConfig(0)
	leader, _ := s.follow(config, shared)
	standby, follower := s.follow(config, shared, func(c *querycache.Config) { c.SchemaInterval, c.Tiers = time.Second, querycache.MemoryTier })
	unaware, _ := s.follow(config, shared)
	instances := []instance{leader, standby, unaware, s.open(shared)}
	standby.probe(t, readU).staysUntilHit("10")
	standby.awaitReport(t, "public.u is cached")

	s.exec(`ALTER PUBLICATION cached ADD TABLE u`)
	awaitUncovered(t, follower)
	s.exec(`UPDATE u SET n = 11`)
	since := time.Now()
	for _, i := range instances {
		eventually(t, "there is a hit on a vouch from after the change", func() bool {
			late := time.Since(since) > 2*defaultLag
			_, hit := i.probe(t, readT).read()
			return late && hit
		})
		i.probe(t, readU).staysUntilHit("11")
	}
	proxy.Cut()
	s.exec(`UPDATE u SET n = 12`)
	leader.probe(t, readU).heldBackAfter(defaultLag, "12")
	for _, i := range instances {
		i.probe(t, readU).passesThrough("12")
	}
}

func TestFollowerOutlivesRedis(t *testing.T) {
	s, server := parallelSite(t), startRedis(t)
	shared := onRedis(t, server.Addr())
	must(t, server.Stop())
	config, proxy := s.proxiedConfig(0)
	leader, _ := s.follow(config, shared)
	plain := s.open(shared)
	leader.probe(t, readT).passesThrough("one")
	must(t, server.Start())
	s.checkFollowed("once Redis is up", leader, plain)

	must(t, server.Stop())
	s.exec(setT("while it is down"))
	plain.probe(t, readT).follows("while it is down", defaultLag)
	must(t, server.Start())
	s.checkFollowed("after a restart", leader, plain)

	// A Redis that forgets a lapsed vouch does not release its tables.
	proxy.Cut()
	plain.probe(t, readT).heldBackAfter(defaultLag, "after a restart")
	must(t, connectRedis(t, server.Addr()).FlushAll(t.Context()).Err())
	plain.probe(t, readT).heldBackAfter(defaultLag, "after a restart")
	plain.probe(t, readU).staysUntilHit("10")
	proxy.Resume()
	s.checkFollowed("after a flush", leader, plain)
}
