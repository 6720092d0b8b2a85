package main

import (
	"database/sql"
	"maps"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/redis/go-redis/v9"

	"github.com/querycache/querycache"
	"github.com/querycache/querycache/internal/testserver"
	"github.com/querycache/querycache/providers/redisstore"
)

// An instance is a running program that caches the number of rows in each table.
type instance struct {
	t           *testing.T
	databaseURL string
	db          *sql.DB
	cache       *querycache.Cache
	loads       int // the number of rows that each table really has
}

// tagOf gives the tag of the query on each table.
var tagOf = map[string]string{"public.orders": "a", `"Order Lines"`: "b", "products": "c", "sales.orders": "d"}

func startInstance(t *testing.T, client redis.UniversalClient, opts ...redisstore.Option) *instance {
	t.Helper()
	t.Cleanup(func() { must(t, client.Close()) })
	in := &instance{t: t, databaseURL: newDatabase(t)}
	var err error
	// Entries stay in memory, and the lease and the wait are long enough for a busy machine.
	in.cache, err = querycache.New(querycache.Config{
		Shared: redisstore.New(client, opts...), Tiers: querycache.MemoryTier, MaxStaleness: 3 * time.Second,
		CatalogWait: time.Minute,
	})
	must(t, err)
	t.Cleanup(func() { must(t, in.cache.Close()) })
	config, err := parseDatabaseURL(in.databaseURL)
	must(t, err)
	in.db = openDatabase(in.cache, config)
	t.Cleanup(func() { must(t, in.db.Close()) })
	return in
}

// fresh returns the tables for which the instance knows of the last load.
func (in *instance) fresh() (tables []string) {
	in.t.Helper()
	for _, table := range slices.Sorted(maps.Keys(tagOf)) {
		var rows int
		ctx := querycache.Cacheable(in.t.Context(), querycache.Tags(tagOf[table]))
		must(in.t, in.db.QueryRowContext(ctx, "SELECT count(*) FROM "+table).Scan(&rows))
		if rows == in.loads {
			tables = append(tables, table)
		}
	}
	return tables
}

// load warms the cache, and then adds a row to every table behind its back.
func (in *instance) load() {
	in.t.Helper()
	must(in.t, in.cache.InvalidateTags(in.t.Context(), slices.Collect(maps.Values(tagOf))...))
	eventually(in.t, "all four queries hit", func() bool {
		hits := in.cache.Stats().Hits
		return len(in.fresh()) == len(tagOf) && in.cache.Stats().Hits == hits+uint64(len(tagOf))
	})
	execute(in.t, in.databaseURL, `INSERT INTO orders SELECT count(*) FROM orders; INSERT INTO "Order Lines" VALUES (0);
		INSERT INTO products VALUES (0); INSERT INTO sales.orders VALUES (0)`)
	in.loads++
	in.wantFresh()
}

func (in *instance) wantFresh(tables ...string) {
	in.t.Helper()
	if got := in.fresh(); !slices.Equal(got, tables) {
		in.t.Errorf("the instance has the new rows of %q, want those of %q", got, tables)
	}
}

func eventually(t *testing.T, what string, condition func() bool) {
	t.Helper()
	for deadline := time.Now().Add(30 * time.Second); !condition(); time.Sleep(2 * time.Millisecond) {
		if time.Now().After(deadline) {
			t.Fatalf("gave up waiting until %s", what)
		}
	}
}

var everyTable = slices.Sorted(maps.Keys(tagOf))

func TestInvalidateReachesARunningInstance(t *testing.T) {
	t.Parallel()
	const prefix = "shop:"
	in := startInstance(t, redis.NewClient(&redis.Options{Addr: redisServer.Addr()}), redisstore.Prefix(prefix))
	redisOnly := env{"REDIS_URL": "redis://" + redisServer.Addr()}
	both := env{"REDIS_URL": redisOnly["REDIS_URL"], "DATABASE_URL": in.databaseURL}
	for _, test := range []struct {
		env    env
		args   []string
		prints string
		fresh  []string
	}{
		{redisOnly, []string{"products"}, "products", []string{"products"}},
		{redisOnly, []string{"sales.orders", `"Order Lines"`}, `sales.orders, "Order Lines"`, []string{`"Order Lines"`, "sales.orders"}},
		{redisOnly, []string{"ORDERS"}, "ORDERS", []string{"public.orders", "sales.orders"}},
		{redisOnly, []string{"all_orders"}, "all_orders", []string{"public.orders"}},
		{both, []string{"public.orders"}, "public.orders", []string{`"Order Lines"`, "public.orders"}},
		{both, []string{"-tag", "a", "products", "-tag=d"}, "products, tag a, tag d", []string{"products", "public.orders", "sales.orders"}},
		{both, []string{"--all"}, "everything", everyTable},
		{env{"REDIS_URL": "wrong"}, []string{"-redis", redisOnly["REDIS_URL"], "products"}, "products", []string{"products"}},
	} {
		in.load()
		test.env.run(t, append([]string{"invalidate", "-prefix", prefix, "-strict"}, test.args...)...).prints("invalidated " + test.prints + "\n")
		in.wantFresh(test.fresh...)
	}

	in.load()
	both.run(t, "invalidate", "-prefix", prefix, "-strict", "missing", "products").fails(1, "no such table", "missing")
	in.wantFresh("products")

	// The names cannot be followed without the catalog, so nothing may stay.
	in.load()
	got := redisOnly.run(t, "invalidate", "-prefix", prefix, "-strict", "-database", postgres.DSN("missing"), "products")
	if got.code != 0 || got.out != "invalidated everything\n" || !strings.Contains(got.err, `"missing" does not exist`) {
		t.Errorf("without its database it gave %+v, want everything invalidated and a warning with the cause", got)
	}
	in.wantFresh(everyTable...)

	in.load()
	closed := newDatabase(t)
	execute(t, closed, `CREATE ROLE restricted LOGIN; REVOKE SELECT ON pg_catalog.pg_trigger FROM PUBLIC`)
	defer execute(t, closed, `DROP ROLE restricted`)
	got = redisOnly.run(t, "invalidate", "-prefix", prefix, "-strict", "-database", closed+"&user=restricted", "products")
	if got.code != 0 || got.out != "invalidated everything\n" || !strings.Contains(got.err, "permission denied") {
		t.Errorf("without its catalog it gave %+v, want everything invalidated and a warning with the cause", got)
	}
	in.wantFresh(everyTable...)

	in.load()
	got = redisOnly.run(t, "invalidate", "-prefix", prefix, "-strict", "-timeout", "6s", "-database", testserver.PostgresDSN(hungServer(t), "shop"), "products")
	if got.code != 0 || got.out != "invalidated everything\n" || !strings.Contains(got.err, "not checked") {
		t.Errorf("with a hung database it gave %+v, want everything invalidated and a warning", got)
	}
	in.wantFresh(everyTable...)
}

// checkReaches runs the command with its default prefix, and without waiting for the instance.
func checkReaches(in *instance, args ...string) {
	in.load()
	env{}.run(in.t, append([]string{"invalidate", "products"}, args...)...).prints("invalidated products\n")
	eventually(in.t, "the instance has the new product", func() bool { return slices.Contains(in.fresh(), "products") })
}

func TestInvalidateThroughACluster(t *testing.T) {
	t.Parallel()
	cluster, err := testserver.StartCluster()
	must(t, err)
	t.Cleanup(func() { must(t, cluster.Close()) })
	in := startInstance(t, redis.NewClusterClient(&redis.ClusterOptions{Addrs: cluster.Addrs()}))
	checkReaches(in, "-cluster", "-redis", "redis://"+cluster.Addrs()[0])
}

func TestInvalidateThroughASentinel(t *testing.T) {
	t.Parallel()
	set, err := testserver.StartSentinelSet()
	must(t, err)
	t.Cleanup(func() { must(t, set.Close()) })
	in := startInstance(t, redis.NewClient(&redis.Options{Addr: set.Master().Addr()}))
	checkReaches(in, "-redis", "redis://"+set.Addrs()[0]+"?master_name="+testserver.SentinelMaster)
}

func TestInvalidateFailures(t *testing.T) {
	t.Parallel()
	guarded, err := testserver.StartRedis("--requirepass", "right")
	must(t, err)
	defer guarded.Close()
	right := env{"REDIS_URL": "redis://:right@" + guarded.Addr()}
	right.run(t, "invalidate", "orders, products").fails(1, "orders, products")
	env{"REDIS_URL": "redis://:" + password + "@" + guarded.Addr()}.run(t, "invalidate", "-all").fails(1, "WRONGPASS")
	env{"REDIS_URL": "redis://" + hungServer(t)}.run(t, "invalidate", "-all", "-timeout", "100ms").fails(1, "-timeout")

	must(t, guarded.Stop())
	got := right.run(t, "invalidate", "orders", "-tag", "a")
	if got.fails(1, "may not have reached", "refused"); strings.Count(got.err, "\n") != 1 {
		t.Errorf("one fault was reported as %q, want one line", got.err)
	}
}
