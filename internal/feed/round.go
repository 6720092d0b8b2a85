package feed

import (
	"time"

	"github.com/querycache/querycache/providers"
)

// A round is one call of Shared.Sync. It carries all that is in the outbox when it begins, so the
// writers who announce while one round is under way share the next.
type round struct {
	// awaited reports that a strict writer will wait for the acknowledgement of this round. It is
	// guarded by the state's mutex.
	awaited bool

	// These are set when the round begins, and only its sender reads them.
	request providers.SyncRequest
	sentAt  time.Duration

	// done is closed when the round is over. The fields below it may be read only after that.
	done chan struct{}
	err  error
	// position is the end of the feed, with this round's slots in it.
	position providers.Position
	// longestLease is at least the longest lease of any member.
	longestLease time.Duration
	// continuation is the round that carries what this one could not, or nil.
	continuation *round
}

func newRound() *round { return &round{done: make(chan struct{})} }

// A roundKind says what a round does about a member's lease.
type roundKind int

const (
	// ordinaryRound renews it.
	ordinaryRound roundKind = iota
	// leavingRound ends it, without the invalidation that a lapse causes.
	leavingRound
)
