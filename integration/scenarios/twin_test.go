package scenarios

import (
	"flag"
	"os"
	"strings"
	"testing"

	"pgregory.net/rapid"

	"github.com/querycache/querycache/integration/harness"
)

// TestTwin plays random scenarios on bare pgx and through the cache. By default
// it plays the same few each time. For more, and for others:
//
//	go -C integration test ./scenarios -run TestTwin -rapid.checks=1000 -rapid.seed=0
//
// A failure is printed as a scenario, ready for testdata/scenarios.
func TestTwin(t *testing.T) { playTwins(t, "10", drawTwinScenario) }

// TestTwinRows is TestTwin for invalidation by row.
func TestTwinRows(t *testing.T) { playTwins(t, "4", drawRowScenario) }

func playTwins(t *testing.T, checks string, draw func(*rapid.T) scenario) {
	defaultRapidFlag(t, "seed", "1")
	defaultRapidFlag(t, "checks", checks)
	defaultRapidFlag(t, "nofailfile", "true")

	shelf := newDatabaseShelf(t)
	var tally twinTally
	rapid.Check(t, func(rt *rapid.T) {
		// As one value, the scenario's thousands of draws stay out of the log.
		s := *rapid.Custom(func(rt *rapid.T) *quietScenario {
			return &quietScenario{draw(rt)}
		}).Draw(rt, "scenario")
		want := s.play(t, shelf, withoutCache)
		got := s.play(t, shelf, throughOneCache)
		settled := s.settle(want)
		if faults := settled.faults(got, want); len(faults) > 0 {
			rt.Logf("\n%v\n%s", settled, faults[0])
			rt.Fatal("the cache differs from its twin")
		}
		tally.add(settled, got)
	})

	t.Logf("%+v", tally)
	if tally.failed*5 > tally.steps {
		t.Errorf("%d of %d steps fail on bare pgx, so the generators test little", tally.failed, tally.steps)
	}
	if tally.demandedHits == 0 || tally.hits*5 < tally.steps {
		t.Errorf("only %d of %d steps were hits, %d of them on demand", tally.hits, tally.steps, tally.demandedHits)
	}
}

type quietScenario struct{ scenario }

func (*quietScenario) GoString() string { return "(see below)" }

// A twinTally shows that the scenarios did exercise the cache.
type twinTally struct {
	steps, failed, hits, demandedHits int
}

func (tally *twinTally) add(s scenario, got transcript) {
	for i, step := range s.steps {
		tally.steps++
		if step.sqlState != "" {
			tally.failed++
		} else if !got[i][len(got[i])-1].reached {
			tally.hits++
		}
		if step.demandsHit() {
			tally.demandedHits++
		}
	}
}

// defaultRapidFlag sets one of rapid's flags until the test ends, unless the
// command line or the environment has set it.
func defaultRapidFlag(t *testing.T, name, value string) {
	t.Helper()
	f := flag.Lookup("rapid." + name)
	_, given := os.LookupEnv("RAPID_" + strings.ToUpper(name))
	flag.Visit(func(set *flag.Flag) { given = given || set == f })
	if given {
		return
	}
	harness.Must(t, f.Value.Set(value))
	t.Cleanup(func() { harness.Must(t, f.Value.Set(f.DefValue)) })
}
