package redis

import (
	"fmt"
	"strconv"
	"sync/atomic"
	"testing"

	"github.com/redis/go-redis/v9"

	"github.com/querycache/querycache"
	"github.com/querycache/querycache/integration/harness"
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
	harness.Must(t, err)
	t.Cleanup(func() { harness.Must(t, cluster.Close()) })
	connect := func(t *testing.T) *redis.ClusterClient {
		return harness.CloseAtEnd(t, redis.NewClusterClient(&redis.ClusterOptions{Addrs: cluster.Addrs()}))
	}
	startTwo := func(t *testing.T, settings ...harness.Setting) (a, b harness.Instance) {
		dsn := harness.NewDatabase(t).DSN()
		start := func() harness.Instance {
			return harness.OpenInstance(t, dsn, redisstore.New(connect(t), redisstore.Prefix(t.Name())), settings).AwaitLease(t)
		}
		return start(), start()
	}

	t.Run("entries spread over the nodes", func(t *testing.T) {
		a, b := startTwo(t, harness.LongLease)
		for n := range 100 {
			a.Probe(t, `SELECT n + $1 FROM u WHERE id = 1`, n).MissesThenHits(strconv.Itoa(10 + n))
			b.HitsInRedis(b.Probe(t, `SELECT n + $1 FROM u WHERE id = 1`, n), strconv.Itoa(10+n))
		}
		for _, addr := range cluster.Addrs() {
			if n := harness.ConnectRedis(t, addr).DBSize(t.Context()).Val(); n < 5 {
				t.Errorf("%s holds %d keys", addr, n)
			}
		}
		harness.CheckCooperation(t, "one", a, b)
	})
	t.Run("conformance", func(t *testing.T) { checkConformance(t, connect(t)) })
	t.Run("strict", func(t *testing.T) {
		a, b := startTwo(t, harness.Strict)
		b.Probe(t, harness.ReadT).StaysUntilHit("one")
		for n := range 20 {
			harness.MustExec(t, a, harness.SetT(strconv.Itoa(n)))
			b.Probe(t, harness.ReadT).StaysUntilHit(strconv.Itoa(n))
		}
	})
	t.Run("every node restarts empty", func(t *testing.T) {
		a, b := startTwo(t)
		b.Probe(t, harness.ReadT).StaysUntilHit("one")
		for _, node := range cluster.Nodes() {
			harness.Must(t, node.Stop())
		}
		harness.MustExec(t, a, harness.SetT("new"))
		b.Probe(t, harness.ReadT).BecomesWithin("new", harness.DefaultMaxStaleness)
		for _, node := range cluster.Nodes() {
			harness.Must(t, node.Start())
		}
		harness.CheckCooperation(t, "new", a.AwaitLease(t), b.AwaitLease(t))
	})
}

func TestRedisSentinel(t *testing.T) {
	t.Parallel()
	set, err := testserver.StartSentinelSet()
	harness.Must(t, err)
	t.Cleanup(func() { harness.Must(t, set.Close()) })
	connect := func(t *testing.T) *redis.Client {
		return harness.CloseAtEnd(t, redis.NewFailoverClient(&redis.FailoverOptions{MasterName: testserver.SentinelMaster, SentinelAddrs: set.Addrs()}))
	}

	t.Run("conformance", func(t *testing.T) { checkConformance(t, connect(t)) })
	t.Run("failover to a replica that missed a write", func(t *testing.T) {
		dsn := harness.NewDatabase(t).DSN()
		start := func() harness.Instance {
			return harness.OpenInstance(t, dsn, redisstore.New(connect(t)), []harness.Setting{harness.WithTiers(querycache.SharedTier)}).AwaitLease(t)
		}
		a, b := start(), start()
		a.Probe(t, harness.ReadT).StaysUntilHit("one")

		master, replica := harness.ConnectRedis(t, set.Master().Addr()), harness.ConnectRedis(t, set.Replica().Addr())
		harness.Eventually(t, "the replica has the entry", func() bool { return master.DBSize(t.Context()).Val() == replica.DBSize(t.Context()).Val() })
		harness.Must(t, replica.ConfigSet(t.Context(), "masterauth", "wrong").Err())
		harness.Must(t, master.ClientKillByFilter(t.Context(), "TYPE", "replica").Err())
		harness.MustExec(t, a, harness.SetT("new"))
		b.Probe(t, harness.ReadT).BecomesWithin("new", harness.DefaultMaxStaleness)

		harness.Must(t, set.Master().Stop())
		a.Probe(t, harness.ReadT).StaysUntilMiss("new")
		b.Probe(t, harness.ReadT).StaysUntilMiss("new")
		harness.Must(t, set.AwaitFailover())
		start().Probe(t, harness.ReadT).StaysUntilHit("new")
		harness.CheckCooperation(t, "new", a.AwaitLease(t), b.AwaitLease(t))
	})
}
