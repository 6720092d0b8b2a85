package workload_test

import (
	"testing"

	"github.com/querycache/querycache"
	"github.com/querycache/querycache/integration/harness"
	"github.com/querycache/querycache/integration/workload"
	"github.com/querycache/querycache/providers/redisstore"
)

// shortLength keeps the test to a few seconds under the race detector. So short a play has more
// first reads and a lower ceiling than the method's, which "make bench" plays.
const shortLength = 500

func TestHitsAreNearTheCeiling(t *testing.T) {
	t.Parallel()
	workloads, err := workload.Load("../../testdata/workloads/*.txt")
	harness.Must(t, err)
	for _, w := range workloads {
		t.Run(w.Name+" on one instance", func(t *testing.T) {
			t.Parallel()
			allowed := 5.0
			if w.Name == "forum" {
				allowed = 3
			}
			wantNearCeiling(t, deploy(t, w, patient()), allowed)
		})
		t.Run(w.Name+" on two strict instances", func(t *testing.T) {
			t.Parallel()
			config := patient()
			config.Shared = redisstore.New(harness.ConnectRedis(t, harness.StartRedis(t).Addr()))
			// On a new Redis the first strict write waits out a lease, so a longer one would slow the test.
			harness.Strict(&config)
			wantNearCeiling(t, deploy(t, w, config, config), 5)
		})
	}
}

// wantNearCeiling plays the workload, and wants right answers and at most so many points lost.
func wantNearCeiling(t *testing.T, d *workload.Deployment, allowed float64) {
	t.Helper()
	report, err := d.Play(t.Context(), shortLength)
	harness.Must(t, err)
	t.Logf("%.1f%% hits of a possible %.1f%%", report.HitPercent(), report.CeilingPercent())
	lost := report.PointsLost(report.Tally)
	if lost > allowed {
		t.Errorf("lost %.1f points, want at most %v; to see where, run make bench BENCHFLAGS='-run applications -statements -pages %d'", lost, allowed, shortLength)
	}
}

// patient returns a Config under which a busy machine cannot cost hits by being late with the catalog.
func patient() querycache.Config { return querycache.Config{CatalogWait: harness.LongTimeout} }

// deploy deploys a workload in a new database, until the test ends.
func deploy(t *testing.T, w *workload.Workload, configs ...querycache.Config) *workload.Deployment {
	t.Helper()
	d, err := workload.Deploy(t.Context(), w, harness.NewDatabase(t).DSN(), configs...)
	harness.Must(t, err)
	t.Cleanup(func() { harness.Must(t, d.Close()) })
	return d
}
