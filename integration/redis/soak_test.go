package redis

import (
	"context"
	"errors"
	"flag"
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

// A soak is three instances that read and raise counters.
type soak struct {
	*harness.Fleet
	members []*soakMember
	ledger  ledger
	// committed counts the writes to each counter that took effect.
	committed [len(soakCounters)]atomic.Int64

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
	for _, c := range soakCounters {
		setup = append(setup, c.setup)
	}
	s := &soak{Fleet: harness.NewFleet(harness.NewDatabase(t, setup...), func(c *querycache.Config) { c.Strict = isStrict })}
	for _, tiers := range []querycache.Tier{querycache.BothTiers, querycache.MemoryTier, querycache.SharedTier} {
		m := &soakMember{network: s.StartProxy()}
		m.Instance = s.OpenOn(m.feed.Connect(t, m.network.Addr()), harness.WithTiers(tiers)).AwaitLease(t)
		m.SetMaxIdleConns(len(soakCounters) + 2)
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
		for counter, c := range soakCounters {
			if c.step == nil || counter%len(s.members) == member {
				repeat(c.meanPause, func() error { return s.raise(member, counter) })
			}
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

func (s *soak) readAll(member int) error {
	for counter, c := range soakCounters {
		started := time.Now()
		value, err := c.read(s.members[member].Pool)
		if err != nil {
			return err
		}
		s.reads.Add(1)
		s.ledger.noteRead(counterRead{member: member, counter: counter, value: value, started: started})
	}
	return nil
}

func (s *soak) raise(member, counter int) error {
	write := counterWrite{member: member}
	statement := soakCounters[counter].raise(int(s.committed[counter].Load()))
	err := raiseCounter(s.members[member].Pool, statement, &write.value)
	write.returned = time.Now()
	switch {
	case errors.Is(err, querycache.ErrWriteRefused):
		s.refused.Add(1)
	case errors.Is(err, querycache.ErrWriteUnannounced):
		s.unannounced.Add(1)
		s.committed[counter].Add(1)
	case err != nil:
		return err
	default:
		s.ledger.noteWrite(counter, write)
		s.committed[counter].Add(1)
	}
	return nil
}

// raiseCounter runs a statement that returns a counter's new value, in a transaction or without.
func raiseCounter(p *harness.Pool, statement string, value *int) error {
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

// settlesOn wants the member to read the value within the bound on staleness, and to keep to it until
// it is a hit.
func (m *soakMember) settlesOn(t testing.TB, c soakCounter, want int) {
	t.Helper()
	due, seen := time.Now().Add(harness.DefaultMaxStaleness), false
	harness.Eventually(t, "the last value is a hit", func() bool {
		started, asked := time.Now(), m.Tracer.Count(c.query)
		got, err := c.read(m.Pool)
		harness.Must(t, err)
		if got != want && (seen || started.After(due)) {
			t.Fatalf("%s gives %d after the soak, want %d", c.query, got, want)
		}
		seen = got == want
		return seen && m.Tracer.Count(c.query) == asked
	})
}

func (s *soak) judge(isStrict bool) {
	t, outside := s.T, s.Bare()
	var committed, writes, asked int
	for counter, c := range soakCounters {
		value, err := c.read(outside)
		harness.Must(t, err)
		committed, writes = committed+value, writes+len(s.ledger.writes[counter])
		for _, m := range s.members {
			asked += m.Tracer.Count(c.query)
			m.settlesOn(t, c, value)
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
