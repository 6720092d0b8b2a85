package main

import (
	"slices"
	"strings"
	"testing"

	"github.com/redis/go-redis/v9"

	"github.com/querycache/querycache"
	"github.com/querycache/querycache/providers/redisstore"
)

// couponCodes are those of the coupons 1 to 4. Two differ only as text, and the others are awkward
// on a command line.
var couponCodes = []string{"007", "7", "a=b, c", ""}

// freshCoupons returns the ids of the coupons for which the instance knows of the last load.
func (in *instance) freshCoupons() (ids []int) {
	in.t.Helper()
	ctx := querycache.Cacheable(in.t.Context())
	for i, code := range couponCodes {
		var uses int
		must(in.t, in.db.QueryRowContext(ctx, `SELECT uses FROM coupons WHERE id = $1 AND "Code" = $2`, i+1, code).Scan(&uses))
		if uses == in.loads {
			ids = append(ids, i+1)
		}
	}
	return ids
}

// loadCoupons is load, and changes every coupon behind the cache's back too.
func (in *instance) loadCoupons() {
	in.t.Helper()
	must(in.t, in.cache.InvalidateTables(in.t.Context(), "coupons"))
	eventually(in.t, "all the coupons hit", func() bool {
		hits := in.cache.Stats().Hits
		in.freshCoupons()
		return in.cache.Stats().Hits == hits+uint64(len(couponCodes))
	})
	execute(in.t, in.databaseURL, `UPDATE coupons SET uses = uses + 1`)
	in.load()
}

func (in *instance) wantFreshCoupons(ids ...int) {
	in.t.Helper()
	if got := in.freshCoupons(); !slices.Equal(got, ids) {
		in.t.Errorf("the instance has the new uses of the coupons %v, want those of %v", got, ids)
	}
}

func TestInvalidateWhere(t *testing.T) {
	t.Parallel()
	const prefix = "coupons:"
	in := startInstance(t, redis.NewClient(&redis.Options{Addr: redisServer.Addr()}), redisstore.Prefix(prefix))
	_, err := in.db.ExecContext(t.Context(), `
		CREATE TABLE coupons (id int PRIMARY KEY, "Code" text UNIQUE, uses int DEFAULT 0);
		INSERT INTO coupons VALUES (1, '007'), (2, '7'), (3, 'a=b, c'), (4, '')`)
	must(t, err)
	loadAndRun := func(databaseURL string, args ...string) outcome {
		in.loadCoupons()
		e := env{"REDIS_URL": "redis://" + redisServer.Addr(), "DATABASE_URL": databaseURL}
		return e.run(t, append([]string{"invalidate", "-prefix", prefix, "-strict"}, args...)...)
	}

	loadAndRun(in.databaseURL, "coupons", "-where", "id=2", "-tag", "c").prints("invalidated coupons for 1 value of id, tag c\n")
	in.wantFreshCoupons(2)
	in.wantFresh("products")

	loadAndRun(in.databaseURL, "-where", `"Code"=007`, "coupons", `-where="Code"=a=b, c`, "--where", `"Code"=`).
		prints(`invalidated coupons for 3 values of "Code"` + "\n")
	in.wantFreshCoupons(1, 3, 4)
	in.wantFresh()

	loadAndRun(in.databaseURL, "coupons", "-where", "code=7", "-tag", "c").fails(1, `no column "code"`, "whole table")
	in.wantFreshCoupons(1, 2, 3, 4)
	in.wantFresh("products")

	loadAndRun(in.databaseURL, "missing", "-where", "id=1").fails(1, "no such table", "missing")
	in.wantFreshCoupons()

	got := loadAndRun("", "coupons", "-where", "id=1")
	if got.code != 0 || got.out != "invalidated coupons\n" || !strings.Contains(got.err, "the whole table") {
		t.Errorf("with no database it gave %+v, want the table invalidated and a warning", got)
	}
	in.wantFreshCoupons(1, 2, 3, 4)
	in.wantFresh()

	got = loadAndRun(postgres.DSN("missing"), "coupons", "-where", "id=1")
	if got.code != 0 || got.out != "invalidated everything\n" || !strings.Contains(got.err, "not checked") {
		t.Errorf("with a database that cannot be read it gave %+v, want everything invalidated and a warning", got)
	}
	in.wantFreshCoupons(1, 2, 3, 4)
}
