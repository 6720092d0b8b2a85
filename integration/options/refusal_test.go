package options

import (
	"math"
	"regexp"
	"strings"
	"testing"
	"time"

	"github.com/querycache/querycache"
	"github.com/querycache/querycache/integration/harness"
	"github.com/querycache/querycache/providers/redisstore"
)

func wantRefusal(t *testing.T, err error, names string) {
	t.Helper()
	if err == nil || !strings.HasPrefix(err.Error(), "querycache:") {
		t.Errorf("got error %v, want the cache's own about %s", err, names)
		return
	}
	for name := range strings.FieldsSeq(names) {
		if !strings.Contains(err.Error(), name) {
			t.Errorf("%q does not name %s", err, name)
		}
	}
}

func refusalOf(config querycache.Config) error {
	cache, err := querycache.New(config)
	if err != nil {
		return err
	}
	return cache.Close()
}

func TestWrongOptionsAreRefusedByName(t *testing.T) {
	t.Parallel()
	fx := harness.NewFixture(t)
	minute := querycache.TTL(time.Minute)
	for _, tc := range []struct {
		names string
		opts  []querycache.Option
	}{
		{"TTL Until", []querycache.Option{minute, querycache.Until(time.Now())}},
		{"TTL Sliding", []querycache.Option{minute, querycache.Sliding(time.Hour)}},
		{"TTL TierTTL", []querycache.Option{minute, querycache.TierTTL(querycache.MemoryTier, time.Hour)}},
		{"TTL RefreshEvery", []querycache.Option{minute, querycache.RefreshEvery(time.Minute)}},
		{"TTL FailSafe", []querycache.Option{minute, querycache.FailSafe(time.Second)}},
		{"Forever RefreshAhead", []querycache.Option{querycache.TTL(querycache.Forever), querycache.RefreshAhead(0.5)}},
		{"SoftTimeout HardTimeout", []querycache.Option{querycache.FailSafe(time.Hour), querycache.SoftTimeout(time.Second), querycache.HardTimeout(time.Second)}},
		{"SoftTimeout FailSafe", []querycache.Option{querycache.SoftTimeout(time.Second)}},
		{"SharedFlight Config.Shared", []querycache.Option{querycache.SharedFlight(true)}},
		{"StoreInBackground Config.Shared", []querycache.Option{querycache.StoreInBackground(true)}},
		{"TierTTL Config.Shared", []querycache.Option{querycache.TierTTL(querycache.SharedTier, time.Second)}},
		{"TierTTL", []querycache.Option{querycache.TierTTL(querycache.BothTiers, time.Second)}},
		{"TierTTL", []querycache.Option{querycache.TierTTL(querycache.MemoryTier, -1)}},
		{"Sliding FailSafe RetryAfter", []querycache.Option{querycache.Sliding(-1), querycache.FailSafe(-1), querycache.RetryAfter(-1)}},
		{"SoftTimeout HardTimeout WaitTimeout", []querycache.Option{querycache.SoftTimeout(-1), querycache.HardTimeout(-1), querycache.WaitTimeout(-1)}},
		{"RefreshEvery", []querycache.Option{querycache.RefreshEvery(-1)}},
		{"Jitter RefreshAhead Verify", []querycache.Option{querycache.Jitter(1), querycache.RefreshAhead(1), querycache.Verify(1.1)}},
		{"Jitter RefreshAhead Verify", []querycache.Option{querycache.Jitter(-0.1), querycache.RefreshAhead(-0.1), querycache.Verify(-0.1)}},
		{"Jitter Verify", []querycache.Option{querycache.Jitter(math.NaN()), querycache.Verify(math.NaN())}},
		{"DependsOn", []querycache.Option{querycache.DependsOn(`"open`)}},
	} {
		wantRefusal(t, refusalOf(harness.CacheAll(tc.opts...)), tc.names)
		wantRefusal(t, refusalOf(querycache.Config{Policy: querycache.CacheMarked(tc.opts...)}), tc.names)
		wantRefusal(t, fx.Ask(harness.ReadT).With(tc.opts...).Try().Err, tc.names)
	}
	if n := fx.Tracer.Count(harness.ReadT); n != 0 {
		t.Errorf("%d refused queries reached the server", n)
	}
	fx.Ask(harness.ReadT).With(querycache.Option{}).MissesThenHits("one")
}

func TestOptionsOfDifferentLayersCombine(t *testing.T) {
	t.Parallel()
	read := harness.NewFixture(t, querycache.TTL(time.Hour), querycache.Sliding(time.Minute), querycache.FailSafe(2*time.Hour)).Ask(harness.ReadT)
	read.With(querycache.TTL(time.Second)).MissesThenHits("one")
	read.With(querycache.SoftTimeout(harness.LongTimeout)).Hits("one")
}

func TestWrongPoliciesAreRefusedByName(t *testing.T) {
	t.Parallel()
	all, marked := querycache.CacheAll(), querycache.CacheMarked()
	for names, policy := range map[string]querycache.Policy{
		"TTL":                 querycache.CacheAll(querycache.TTL(0)),
		"AnyOf CacheAll":      marked.AnyOf("t"),
		"Only CacheAll":       marked.Only("t"),
		"Except CacheAll":     marked.Except("t"),
		"Skip CacheAll":       marked.Skip(regexp.MustCompile("x")),
		"AnyOf Except orders": all.AnyOf("orders").Except("ORDERS"),
		"Only Except orders":  all.Except("orders").Only("orders"),
		"Skip nil":            all.Skip(nil),
		"TableTTL Except":     all.TableTTL("t", 0),
		"TableTTL":            all.TableTTL("", time.Second),
		"AnyOf Only Except":   all.AnyOf(`"a`).Only(`"b`).Except(`"c`),
	} {
		wantRefusal(t, refusalOf(querycache.Config{Policy: policy}), "Config.Policy "+names)
	}
	wantRefusal(t, refusalOf(querycache.Config{MaxBackgroundLoads: -1}), "Config.MaxBackgroundLoads")
}

func TestSharedOptionsNeedSharedEntries(t *testing.T) {
	t.Parallel()
	config := harness.CacheAll(querycache.SharedFlight(true))
	config.Shared, config.Tiers = redisstore.New(harness.ConnectRedis(t, harness.StartRedis(t).Addr())), querycache.MemoryTier
	wantRefusal(t, refusalOf(config), "SharedFlight Config.Tiers")
}
