package options

import (
	"slices"
	"testing"

	"github.com/querycache/querycache"
	"github.com/querycache/querycache/integration/harness"
)

func awaitVerified(fx harness.Fixture, n uint64) {
	fx.T.Helper()
	harness.Eventually(fx.T, "a hit is verified", func() bool { return fx.Cache.Stats().Verified >= n })
}

// wantMismatches closes the cache, which waits for comparisons that are under way.
func wantMismatches(fx harness.Fixture, want uint64) {
	fx.T.Helper()
	harness.Must(fx.T, fx.Cache.Close())
	if s := fx.Cache.Stats(); s.Mismatches != want {
		fx.T.Errorf("the counts are %+v, want %d mismatches", s, want)
	}
}

func TestVerify(t *testing.T) {
	t.Parallel()
	harness.WithOptions(t, func(t *testing.T, fx harness.Fixture) {
		read, sibling := fx.Ask(harness.ReadT), fx.Ask(readTAndU).With(querycache.Verify(0))
		sibling.MissesThenHits("one10")
		read.Misses("one")
		read.Answers(querycache.EventHit, "one")
		awaitVerified(fx, 1)

		fx.WriteOutside(harness.SetT("unseen"))
		read.Answers(querycache.EventHit, "one")
		fx.AwaitEvents(querycache.EventMismatch, 1)
		if e := fx.Events.Of(querycache.EventMismatch)[0]; !slices.Equal(e.Tables, []string{"public.t"}) || e.SQL == "" {
			t.Errorf("the event is %+v", e)
		}
		read.Misses("unseen")
		sibling.MissesThenHits("unseen10")
		wantMismatches(fx, 1)
	}, querycache.Verify(1))
}

func TestVerifyComparesRowsAsABag(t *testing.T) {
	t.Parallel()
	const first = `DELETE FROM t; INSERT INTO t VALUES (1, 'a'), (2, 'a'), (3, 'b'), (4, NULL)`
	d := harness.NewDatabase(t)
	for change, mismatches := range map[string]uint64{
		`UPDATE t SET v = v WHERE id < 3`:   0,
		`UPDATE t SET v = 'b' WHERE id = 2`: 1,
		`UPDATE t SET v = '' WHERE id = 4`:  1,
		`DELETE FROM t WHERE id = 2`:        1,
	} {
		t.Run(change, func(t *testing.T) {
			fx := d.Fixture(t, harness.CacheAll(querycache.Verify(1)))
			fx.WriteOutside(first)
			read := fx.Ask(`SELECT v FROM t`)
			read.Misses("a")
			fx.WriteOutside(change)
			read.Answers(querycache.EventHit, "a")
			awaitVerified(fx, 1)
			wantMismatches(fx, mismatches)
		})
	}
}

func TestVerifyBlamesNoWriteThroughTheWrapper(t *testing.T) {
	t.Parallel()
	config := harness.CacheAll(querycache.Verify(1))
	config.MaxBackgroundLoads = 1 // so that a later comparison proves the first to be over
	fx := harness.NewDatabase(t).Fixture(t, config)
	read := fx.Ask(harness.ReadT)
	read.Misses("one")
	sending := fx.Tracer.HoldBefore(t, harness.ReadT)
	read.Answers(querycache.EventHit, "one")
	sending.Await()
	harness.MustExec(t, fx, harness.SetT("new"))
	sending.Open()
	harness.Eventually(t, "a later hit is verified", func() bool { read.Is("new"); return fx.Cache.Stats().Verified > 0 })
	wantMismatches(fx, 0)
}

func TestVerifySamples(t *testing.T) {
	t.Parallel()
	const hits = 64
	config := harness.CacheAll(querycache.Verify(0.25))
	config.MaxBackgroundLoads = hits
	fx := harness.NewDatabase(t).Fixture(t, config)
	fx.Ask(harness.ReadT).Misses("one")
	for range hits {
		fx.Ask(harness.ReadT).Answers(querycache.EventHit, "one")
		harness.Must(t, fx.Ping()) // lets comparisons end, so that they need few connections
	}
	awaitVerified(fx, 1)
	wantMismatches(fx, 0)
	if n := fx.Tracer.Count(harness.ReadT) - 1; n > 40 { // seven standard deviations
		t.Errorf("%d of %d hits were run again, want about a quarter", n, hits)
	}
}
