package redis

import (
	"context"
	"math/rand/v2"
	"time"

	"github.com/querycache/querycache/integration/harness"
)

// A soakFault strikes Redis or one member's way to it.
type soakFault struct {
	name string
	// cutsOff says whose announcements it may hold up.
	cutsOff reach
	// inject returns what ends the fault, if it lasts.
	inject func(s *soak, victim *soakMember) (end func())
}

type reach int

const (
	nobody reach = iota
	theVictim
	everybody
)

var soakFaults = []soakFault{
	{"cut", theVictim, func(_ *soak, m *soakMember) func() {
		m.network.Cut()
		return m.network.Resume
	}},
	{"hung", theVictim, func(_ *soak, m *soakMember) func() {
		m.network.Hang()
		return m.network.Resume
	}},
	{"slow", nobody, func(_ *soak, m *soakMember) func() {
		m.network.Delay(harness.DefaultMaxStaleness / 16)
		return m.network.Resume
	}},
	{"deaf", nobody, func(_ *soak, m *soakMember) func() {
		m.feed.Losing.Store(true)
		return func() { m.feed.Losing.Store(false) }
	}},
	{"unsubscribed", nobody, func(s *soak, _ *soakMember) func() {
		s.Do("CLIENT", "KILL", "TYPE", "pubsub")
		return nil
	}},
	{"full", nobody, func(s *soak, _ *soakMember) func() {
		s.Do("CONFIG", "SET", "maxmemory", "1")
		return func() { s.Do("CONFIG", "SET", "maxmemory", "0") }
	}},
	{"flushed", nobody, func(s *soak, _ *soakMember) func() {
		s.Do("FLUSHDB")
		return nil
	}},
	{"evicted", nobody, func(s *soak, _ *soakMember) func() {
		s.Do("DEL", s.Redis.RandomKey(s.T.Context()).Val())
		return nil
	}},
	{"metadata evicted", nobody, func(s *soak, _ *soakMember) func() {
		s.Do("DEL", harness.MetaKey)
		return nil
	}},
	{"down", everybody, func(s *soak, _ *soakMember) func() {
		harness.Must(s.T, s.RedisServer.Stop())
		return func() { harness.Must(s.T, s.RedisServer.Start()) }
	}},
	{"restored", everybody, func(s *soak, _ *soakMember) func() {
		s.Do("SAVE")
		return s.Restart
	}},
}

// injectFault runs one fault from start to end, and returns its name. Half the time another
// member loses its messages meanwhile.
func (s *soak) injectFault(ctx context.Context, random *rand.Rand) string {
	fault, victim := soakFaults[random.IntN(len(soakFaults))], random.IntN(len(s.members))
	length := time.Duration(random.Int64N(int64(2 * harness.DefaultMaxStaleness)))
	if random.IntN(2) == 0 {
		other := s.members[(victim+1)%len(s.members)]
		other.feed.Losing.Store(true)
		defer other.feed.Losing.Store(false)
	}

	started := time.Now()
	if end := fault.inject(s, s.members[victim]); end != nil {
		pause(ctx, length)
		end()
	}
	for member, m := range s.members {
		if fault.cutsOff == everybody || fault.cutsOff == theVictim && member == victim {
			// A tag that nothing has shows when Redis takes the member's announcements again.
			harness.Eventually(s.T, "the member is back in touch", func() bool { return m.Cache.InvalidateTags(s.T.Context(), "unused") == nil })
			s.ledger.noteOutage(outage{member, started, time.Now()})
		}
	}
	return fault.name
}
