package scenarios

import (
	"flag"
	"fmt"
	"math/rand/v2"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/querycache/querycache/integration/harness"
)

var (
	joinsSeed       = flag.Uint64("joins.seed", 1, "the seed of TestTwinJoins's first round; 0 picks one")
	joinsStatements = flag.Int("joins.statements", 0, "how many statements TestTwinJoins sends through the cache; 0 means a few thousand")
	joinsShrink     = flag.Bool("joins.shrink", true, "shrink the scenario of a stale answer that TestTwinJoins finds")
	joinsErrors     = flag.Bool("joins.errors", false, "log the statements of TestTwinJoins that the server refuses")
)

// roundStatements is the length of a round. Shorter ones would spend their time creating schemas.
const roundStatements = 4000

// TestTwinJoins looks for answers that go stale because a write invalidated too little. Each round
// draws a schema, keeps a working set of random queries cached, and reads them all again after each
// small write. Every hit is compared with what bare pgx gets from the same database. Some rounds
// have a theme: see themeOf. By default it plays the same few rounds each time. For more, and for others:
//
//	go -C integration test ./scenarios -v -timeout=0 -run '^TestTwinJoins$' -joins.statements=1000000 -joins.seed=0
//
// A failure is shrunk and printed as a scenario, ready for testdata/scenarios. That runner compares
// two databases row by row, so it needs an ORDER BY, and cannot be shown xmin or an OID.
func TestTwinJoins(t *testing.T) { playRounds(t, throughOneCache, 2*roundStatements) }

// TestTwinJoinsOnStrictInstances is TestTwinJoins with an instance for each of its two connections.
func TestTwinJoinsOnStrictInstances(t *testing.T) {
	playRounds(t, onStrictInstances(harness.ConnectRedis(t, harness.StartRedis(t).Addr())), roundStatements/4)
}

func playRounds(t *testing.T, open topology, statements int) {
	if *joinsStatements > 0 {
		statements = *joinsStatements
	}
	firstSeed := *joinsSeed
	if firstSeed == 0 {
		firstSeed = uint64(rand.Uint32())
	}
	shelf, started := newDatabaseShelf(t), time.Now()

	var (
		rounds atomic.Int64
		failed atomic.Bool
		mu     sync.Mutex
		total  joinsTally
	)
	// playNext plays the next round, and reports whether there may be more to play.
	playNext := func(t *testing.T) bool {
		number := int(rounds.Add(1) - 1)
		seed, length := firstSeed+uint64(number), min(roundStatements, statements-number*roundStatements)
		if length <= 0 || failed.Load() {
			return false
		}
		var tally joinsTally
		var stale *staleAnswer
		shelf.lend(t, nil, func(t testing.TB, dsn string) { tally, stale = playRound(t, dsn, open, seed, length) })
		if stale != nil && !failed.Swap(true) {
			t.Errorf("the cache differs from the database with -joins.seed=%d -joins.statements=%d:\n%s",
				seed, roundStatements, stale.report(t, shelf, open))
		}
		mu.Lock()
		defer mu.Unlock()
		total.add(tally)
		return true
	}
	// Subtests are started from goroutines, since -parallel would allow fewer than there are databases.
	var workers sync.WaitGroup
	for range cap(shelf) {
		workers.Go(func() {
			t.Run("worker", func(t *testing.T) {
				for playNext(t) {
					continue
				}
			})
		})
	}
	workers.Wait()

	t.Logf("with -joins.seed=%d, %.0f statements a second\n%v", firstSeed, float64(total.statements())/time.Since(started).Seconds(), total)
	if !t.Failed() {
		total.judge(t)
	}
}

// A joinsTally shows that the rounds did exercise the cache. The checks on bare pgx are not counted.
type joinsTally struct {
	queries, invalidQueries int
	reads, hits             int
	// These count the reads that came straight after a change to a table of theirs.
	readsAfterWrite, hitsAfterWrite int
	// Writes include the statements that begin and end a transaction.
	writes, failedWrites int
	changes              int
}

func (tally joinsTally) statements() int { return tally.reads + tally.writes }

func (tally *joinsTally) add(other joinsTally) {
	tally.queries += other.queries
	tally.invalidQueries += other.invalidQueries
	tally.reads += other.reads
	tally.hits += other.hits
	tally.readsAfterWrite += other.readsAfterWrite
	tally.hitsAfterWrite += other.hitsAfterWrite
	tally.writes += other.writes
	tally.failedWrites += other.failedWrites
	tally.changes += other.changes
}

func (tally joinsTally) String() string {
	return strings.Join([]string{
		fmt.Sprintf("%d statements", tally.statements()),
		fmt.Sprintf("%d writes, of which %d failed, made %d changes", tally.writes, tally.failedWrites, tally.changes),
		fmt.Sprintf("%d queries, of which %d were not valid", tally.queries, tally.invalidQueries),
		fmt.Sprintf("%d reads, of which %d were hits", tally.reads, tally.hits),
		fmt.Sprintf("%d reads after a write to one of their tables, of which %d were hits", tally.readsAfterWrite, tally.hitsAfterWrite),
	}, "\n")
}

func (tally joinsTally) judge(t *testing.T) {
	t.Helper()
	if tally.invalidQueries*10 > tally.queries || tally.changes*5 < tally.writes {
		t.Error("too many queries are not valid, or too few writes change a row, so the generators test little")
	}
	if tally.hitsAfterWrite == 0 || tally.hits*10 < tally.reads {
		t.Error("there were too few hits to test anything")
	}
}

// The rounds are worth only as much as their power to fail.
func TestTwinJoinsFindsStaleAnswers(t *testing.T) {
	// Each connection has a cache of its own, which never hears of the other's writes.
	unconnected := func(t testing.TB, dsn string, opts ...harness.ConnOption) func(string) *harness.Pool {
		return func(string) *harness.Pool {
			return harness.OpenPool(t, dsn, harness.NewCache(t, harness.CacheAll()), opts...)
		}
	}
	shelf := newDatabaseShelf(t)
	var stale *staleAnswer
	shelf.lend(t, nil, func(t testing.TB, dsn string) { _, stale = playRound(t, dsn, unconnected, 1, roundStatements) })
	if stale == nil {
		t.Fatal("no stale answer was found")
	}
	printed, err := parseScenarios(stale.histories[0].String())
	harness.Must(t, err)
	if stale.replay(t, shelf, unconnected, &printed[0]) == "" {
		t.Errorf("the scenario does not repeat the stale answer:\n%v", printed[0])
	}
}
