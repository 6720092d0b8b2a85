package scenarios

import (
	"testing"

	"github.com/redis/go-redis/v9"

	"github.com/querycache/querycache/integration/harness"
	"github.com/querycache/querycache/providers/redisstore"
)

// onStrictInstances gives each connection of a scenario an instance of its own.
func onStrictInstances(client *redis.Client) topology {
	return func(t testing.TB, dsn string, opts ...harness.ConnOption) func(string) *harness.Pool {
		// A database keeps its prefix from one scenario to the next, because writes wait
		// in a new epoch. It has been emptied behind the cache's back.
		store := func() *redisstore.Store { return redisstore.New(client, redisstore.Prefix(dsn)) }
		harness.Must(t, harness.NewCache(t, harness.SharedConfig(store(), harness.Strict)).InvalidateAll(t.Context()))
		return func(string) *harness.Pool {
			return harness.OpenInstance(t, dsn, store(), []harness.Setting{harness.Strict}, opts...).AwaitLease(t).Pool
		}
	}
}

func TestScenariosOnStrictInstances(t *testing.T) {
	runScenarios(t, scenarioTopics(t), onStrictInstances(harness.ConnectRedis(t, harness.StartRedis(t).Addr())), defaultMode)
}
