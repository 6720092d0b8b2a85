package scenarios

import (
	"flag"
	"fmt"
	"strings"
	"sync"
	"testing"

	"github.com/jackc/pgx/v5"

	"github.com/querycache/querycache/integration/harness"
)

var allScenariosInEveryMode = flag.Bool("scenarios.everymode", false,
	"run all scenarios in each of pgx's query modes, not only the basic ones")

// defaultMode is the query mode that pgx uses unless told otherwise.
const defaultMode = pgx.QueryExecModeCacheStatement

func TestScenarios(t *testing.T) {
	runScenarios(t, scenarioTopics(t), throughOneCache, defaultMode)
}

func TestScenariosInOtherModes(t *testing.T) {
	topics := []string{"statements"}
	if *allScenariosInEveryMode {
		topics = scenarioTopics(t)
	}
	for _, mode := range []pgx.QueryExecMode{
		pgx.QueryExecModeCacheDescribe,
		pgx.QueryExecModeDescribeExec,
		pgx.QueryExecModeExec,
		pgx.QueryExecModeSimpleProtocol,
	} {
		t.Run(mode.String(), func(t *testing.T) { runScenarios(t, topics, throughOneCache, mode) })
	}
}

// runScenarios plays each scenario on bare pgx and on cached, and compares the two.
func runScenarios(t *testing.T, topics []string, cached topology, mode pgx.QueryExecMode) {
	shelf := newDatabaseShelf(t)
	for _, topic := range topics {
		for _, s := range loadScenarios(t, topic) {
			t.Run(topic+"/"+s.name, func(t *testing.T) {
				t.Parallel()
				want := s.playBare(t, shelf, mode)
				if flaws := s.flaws(want); len(flaws) > 0 {
					t.Fatalf("the scenario is wrong about bare pgx:\n%s", strings.Join(flaws, "\n"))
				}
				for _, fault := range s.faults(s.play(t, shelf, cached, harness.InMode(mode)), want) {
					t.Error(fault)
				}
			})
		}
	}
}

// bareTranscripts holds what bare pgx has replied, for the tests that compare the same scenario
// with different caches. It maps a bareRun to a transcript.
var bareTranscripts sync.Map

type bareRun struct {
	script string
	mode   pgx.QueryExecMode
}

// playBare plays the scenario on bare pgx, unless an earlier test has.
func (s scenario) playBare(t *testing.T, shelf databaseShelf, mode pgx.QueryExecMode) transcript {
	t.Helper()
	run := bareRun{s.String(), mode}
	if replies, ok := bareTranscripts.Load(run); ok {
		return replies.(transcript)
	}
	replies := s.play(t, shelf, withoutCache, harness.InMode(mode))
	bareTranscripts.Store(run, replies)
	return replies
}

// flaws lists the steps that did not end on bare pgx as the scenario says. Without
// this check, a misspelled statement would fail alike on both sides and prove nothing.
func (s scenario) flaws(bare transcript) (flaws []string) {
	for i, step := range s.steps {
		if last := bare[i][len(bare[i])-1]; last.sqlState != step.sqlState {
			flaws = append(flaws, fmt.Sprintf("step %d: %v\n\tgave %v", i+1, step, last))
		}
	}
	return flaws
}

// faults lists the steps at which the cache broke a promise.
func (s scenario) faults(got, want transcript) (faults []string) {
	for i, step := range s.steps {
		if fault := step.fault(got[i], want[i]); fault != "" {
			faults = append(faults, fmt.Sprintf("step %d: %v\n\t%s", i+1, step, fault))
		}
	}
	return faults
}

func (s scenarioStep) fault(got, want []reply) string {
	for i := range want {
		if got[i].sqlState != want[i].sqlState || s.verb != "live" && got[i].rows != want[i].rows {
			return fmt.Sprintf("wrong answer to call %d\n\t got %v\n\twant %v", i+1, got[i], want[i])
		}
		if s.verb == "live" && !got[i].reached {
			return fmt.Sprintf("call %d did not reach the server", i+1)
		}
	}
	if s.demandsHit() && got[len(got)-1].reached {
		return "reached the server, want a hit"
	}
	return ""
}

func (s scenarioStep) demandsHit() bool { return s.verb == "warm" || s.verb == "kept" }

// The runner is worth only as much as its power to fail.
func TestScenarioRunnerFindsFaults(t *testing.T) {
	// A cache for each connection, and nothing between them.
	unconnectedCaches := func(t testing.TB, dsn string, opts ...harness.ConnOption) func(string) *harness.Pool {
		return func(string) *harness.Pool {
			return harness.OpenPool(t, dsn, harness.NewCache(t, harness.CacheAll()), opts...)
		}
	}
	shelf := newDatabaseShelf(t)
	for _, test := range []struct {
		script string
		cached topology
		want   string
	}{
		{"a warm TABLE t\nb exec DELETE FROM t\na read TABLE t", unconnectedCaches, "wrong answer"},
		{"a warm TABLE t", withoutCache, "want a hit"},
		{"a kept TABLE t", throughOneCache, "want a hit"},
		{"a live TABLE t", throughOneCache, "did not reach"},
		{"a read TABLE misspelled", throughOneCache, "42P01"},
		{"a read TABLE t !! 42501", throughOneCache, "gave"},
	} {
		scenarios, err := parseScenarios("== faulty\n" + test.script)
		harness.Must(t, err)
		s := scenarios[0]
		bare := s.play(t, shelf, withoutCache)
		found := append(s.flaws(bare), s.faults(s.play(t, shelf, test.cached), bare)...)
		if len(found) != 1 || !strings.Contains(found[0], test.want) {
			t.Errorf("%v\nfound %q, want one complaint with %q", s, found, test.want)
		}
	}
}
