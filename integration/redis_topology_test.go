package integration

import (
	"fmt"
	"strconv"
	"sync/atomic"
	"testing"

	"github.com/redis/go-redis/v9"

	"github.com/querycache/querycache"
	"github.com/querycache/querycache/internal/testserver"
	"github.com/querycache/querycache/providers"
	"github.com/querycache/querycache/providers/providertest"
	"github.com/querycache/querycache/providers/redisstore"
)

func checkConformance(t *testing.T, client redis.UniversalClient) {
	var stores atomic.Int64
	providertest.Shared(t, func(*testing.T) providers.Shared {
		return redisstore.New(client, redisstore.Prefix(fmt.Sprintf("conformance%d:", stores.Add(1))))
	})
}

func TestRedisCluster(t *testing.T) {
	t.Parallel()
	cluster, err := testserver.StartCluster()
	must(t, err)
	t.Cleanup(func() { must(t, cluster.Close()) })
	connect := func(t *testing.T) *redis.ClusterClient {
		return closedWith(t, redis.NewClusterClient(&redis.ClusterOptions{Addrs: cluster.Addrs()}))
	}
	startTwo := func(t *testing.T, settings ...setting) (a, b instance) {
		dsn := newDatabase(t).dsn()
		start := func() instance {
			return openInstance(t, dsn, redisstore.New(connect(t), redisstore.Prefix(t.Name())), settings).awaitLease(t)
		}
		return start(), start()
	}

	t.Run("entries spread over the nodes", func(t *testing.T) {
		a, b := startTwo(t, steady)
		for n := range 100 {
			a.probe(t, `SELECT n + $1 FROM u WHERE id = 1`, n).fills(strconv.Itoa(10 + n))
			b.hitsInRedis(b.probe(t, `SELECT n + $1 FROM u WHERE id = 1`, n), strconv.Itoa(10+n))
		}
		for _, addr := range cluster.Addrs() {
			if n := connectRedis(t, addr).DBSize(t.Context()).Val(); n < 5 {
				t.Errorf("%s holds %d keys", addr, n)
			}
		}
		checkCooperation(t, "one", a, b)
	})
	t.Run("conformance", func(t *testing.T) { checkConformance(t, connect(t)) })
	t.Run("strict", func(t *testing.T) {
		a, b := startTwo(t, strict)
		b.probe(t, readT).staysUntilHit("one")
		for n := range 20 {
			mustExec(t, a, setT(strconv.Itoa(n)))
			b.probe(t, readT).staysUntilHit(strconv.Itoa(n))
		}
	})
	t.Run("every node restarts empty", func(t *testing.T) {
		a, b := startTwo(t)
		b.probe(t, readT).staysUntilHit("one")
		for _, node := range cluster.Nodes() {
			must(t, node.Stop())
		}
		mustExec(t, a, setT("new"))
		b.probe(t, readT).follows("new", stalenessBound)
		for _, node := range cluster.Nodes() {
			must(t, node.Start())
		}
		checkCooperation(t, "new", a.awaitLease(t), b.awaitLease(t))
	})
}

func TestRedisSentinel(t *testing.T) {
	t.Parallel()
	set, err := testserver.StartSentinelSet()
	must(t, err)
	t.Cleanup(func() { must(t, set.Close()) })
	connect := func(t *testing.T) *redis.Client {
		return closedWith(t, redis.NewFailoverClient(&redis.FailoverOptions{MasterName: testserver.SentinelMaster, SentinelAddrs: set.Addrs()}))
	}

	t.Run("conformance", func(t *testing.T) { checkConformance(t, connect(t)) })
	t.Run("failover to a replica that missed a write", func(t *testing.T) {
		dsn := newDatabase(t).dsn()
		start := func() instance {
			return openInstance(t, dsn, redisstore.New(connect(t)), []setting{withTiers(querycache.SharedTier)}).awaitLease(t)
		}
		a, b := start(), start()
		a.probe(t, readT).staysUntilHit("one")

		master, replica := connectRedis(t, set.Master().Addr()), connectRedis(t, set.Replica().Addr())
		eventually(t, "the replica has the entry", func() bool { return master.DBSize(t.Context()).Val() == replica.DBSize(t.Context()).Val() })
		must(t, replica.ConfigSet(t.Context(), "masterauth", "wrong").Err())
		must(t, master.ClientKillByFilter(t.Context(), "TYPE", "replica").Err())
		mustExec(t, a, setT("new"))
		b.probe(t, readT).follows("new", stalenessBound)

		must(t, set.Master().Stop())
		a.probe(t, readT).staysUntilMiss("new")
		b.probe(t, readT).staysUntilMiss("new")
		must(t, set.AwaitFailover())
		start().probe(t, readT).staysUntilHit("new")
		checkCooperation(t, "new", a.awaitLease(t), b.awaitLease(t))
	})
}
