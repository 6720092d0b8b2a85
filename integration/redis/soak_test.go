package redis

import (
	"context"
	"errors"
	"flag"
	"fmt"
	"math/rand/v2"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/querycache/querycache"
	"github.com/querycache/querycache/integration/harness"
	"github.com/querycache/querycache/internal/testserver"
)

var (
	soakTime = flag.Duration("soak.time", 3*time.Second, "how long TestSoak runs in each mode")
	soakSeed = flag.Uint64("soak.seed", 0, "the seed of TestSoak's faults; 0 picks one")
)

// soakWritePauses has the mean pause between one instance's writes to each counter. An
// invalidation that is lost shows only on a counter that is then left alone for a while.
var soakWritePauses = [...]time.Duration{50 * time.Millisecond, time.Second, 3 * time.Second, 6 * time.Second, 12 * time.Second}

const soakCounters = len(soakWritePauses)

// A soak is three instances that read and raise counters, each the only row of a table.
type soak struct {
	*harness.Fleet
	members []*soakMember
	ledger  ledger

	reads, refused, unannounced atomic.Int64
}

type soakMember struct {
	harness.Instance
	network *testserver.Proxy
	feed    harness.LossyFeed
}

func TestSoak(t *testing.T) {
	t.Parallel()
	seed := *soakSeed
	if seed == 0 {
		seed = rand.Uint64()
	}
	for mode, isStrict := range map[string]bool{"default": false, "strict": true} {
		t.Run(mode, func(t *testing.T) {
			t.Parallel()
			s := newSoak(t, isStrict)
			faults := s.run(rand.New(rand.NewPCG(seed, 0)))
			t.Logf("%v with -soak.seed=%d; faults: %v", *soakTime, seed, faults)
			s.judge(isStrict)
		})
	}
}

func newSoak(t *testing.T, isStrict bool) *soak {
	var setup []string
	for counter := range soakCounters {
		setup = append(setup, fmt.Sprintf(`CREATE TABLE counter%d AS SELECT 0 AS n`, counter))
	}
	s := &soak{Fleet: harness.NewFleet(harness.NewDatabase(t, setup...), func(c *querycache.Config) { c.Strict = isStrict })}
	for _, tiers := range []querycache.Tier{querycache.BothTiers, querycache.MemoryTier, querycache.SharedTier} {
		m := &soakMember{network: s.StartProxy()}
		m.Instance = s.OpenOn(m.feed.Connect(t, m.network.Addr()), harness.WithTiers(tiers)).AwaitLease(t)
		m.SetMaxIdleConns(soakCounters + 2)
		s.members = append(s.members, m)
	}
	s.Do("SAVE")
	return s
}

func (s *soak) run(random *rand.Rand) (faults map[string]int) {
	ctx, cancel := context.WithTimeout(s.T.Context(), *soakTime)
	var clients sync.WaitGroup
	defer clients.Wait()
	defer cancel()
	repeat := func(meanPause time.Duration, work func() error) {
		clients.Go(func() {
			for pause(ctx, rand.N(2*meanPause)) {
				if err := work(); err != nil {
					s.T.Error(err)
					return
				}
			}
		})
	}
	for member := range s.members {
		repeat(time.Millisecond, func() error { return s.readAll(member) })
		for counter, meanPause := range soakWritePauses {
			repeat(meanPause, func() error { return s.raise(member, counter) })
		}
	}

	faults = map[string]int{}
	for pause(ctx, time.Duration(random.Int64N(int64(2*harness.DefaultMaxStaleness)))) {
		faults[s.injectFault(ctx, random)]++
	}
	return faults
}

// pause waits, and reports whether ctx is still live.
func pause(ctx context.Context, d time.Duration) bool {
	select {
	case <-time.After(d):
	case <-ctx.Done():
	}
	return ctx.Err() == nil
}

func readCounter(counter int) string { return fmt.Sprintf(`SELECT n FROM counter%d`, counter) }

func (s *soak) readAll(member int) error {
	for counter := range soakCounters {
		read := counterRead{member: member, counter: counter, started: time.Now()}
		if err := s.members[member].QueryRow(readCounter(counter)).Scan(&read.value); err != nil {
			return err
		}
		s.reads.Add(1)
		s.ledger.noteRead(read)
	}
	return nil
}

func (s *soak) raise(member, counter int) error {
	write := counterWrite{member: member}
	err := raiseCounter(s.members[member].Pool, counter, &write.value)
	write.returned = time.Now()
	switch {
	case errors.Is(err, querycache.ErrWriteRefused):
		s.refused.Add(1)
	case errors.Is(err, querycache.ErrWriteUnannounced):
		s.unannounced.Add(1)
	case err != nil:
		return err
	default:
		s.ledger.noteWrite(counter, write)
	}
	return nil
}

// raiseCounter adds one, in a transaction or without.
func raiseCounter(p *harness.Pool, counter int, value *int) error {
	statement := fmt.Sprintf(`UPDATE counter%d SET n = n + 1 RETURNING n`, counter)
	if rand.N(2) == 0 {
		return p.QueryRow(statement).Scan(value)
	}
	tx, err := p.Begin()
	if err != nil {
		return err
	}
	if err := tx.QueryRow(statement).Scan(value); err != nil {
		return errors.Join(err, tx.Rollback())
	}
	return tx.Commit()
}

func (s *soak) judge(isStrict bool) {
	t, outside := s.T, s.Bare()
	var committed, writes, asked int
	for counter := range soakCounters {
		var value int
		harness.Must(t, outside.QueryRow(readCounter(counter)).Scan(&value))
		committed, writes = committed+value, writes+len(s.ledger.writes[counter])
		for _, m := range s.members {
			asked += m.Tracer.Count(readCounter(counter))
			m.Probe(t, readCounter(counter)).BecomesWithin(fmt.Sprint(value), harness.DefaultMaxStaleness)
			m.Probe(t, readCounter(counter)).StaysUntilHit(fmt.Sprint(value))
		}
	}
	reads := int(s.reads.Load())
	stale, violations := s.ledger.audit(isStrict)
	t.Logf("%d reads, %d hits (%.1f%%), %d stale, %d outside the guarantee", reads, reads-asked,
		100*float64(reads-asked)/float64(reads), stale, len(violations))
	t.Logf("%d writes, %d refused, %d unannounced", writes, s.refused.Load(), s.unannounced.Load())

	for _, violation := range violations[:min(len(violations), 5)] {
		t.Error(violation)
	}
	if reads == asked || writes == 0 {
		t.Error("there were no hits or no writes, so nothing was tested")
	}
	if want := writes + int(s.unannounced.Load()); committed != want {
		t.Errorf("the database has %d writes, and callers were told of %d", committed, want)
	}
}
