package feed

import (
	"crypto/rand"
	"errors"
	"sync"
	"time"

	"github.com/querycache/querycache/internal/change"
	"github.com/querycache/querycache/internal/version"
	"github.com/querycache/querycache/providers"
)

var errGap = errors.New("its reply left a gap in the feed")

// A state is what an instance knows of the feed and has to say to it. Each method is one atomic
// step. None of them waits, calls the store or calls the cache's user.
//
// The mirror and the outbox share one mutex so that an invalidation moves from the second to the
// first in one step. A check of a shared entry therefore always finds it in one of them.
type state struct {
	config *Config
	// id is the instance's name in the store.
	id    string
	lease *lease
	// startRounds starts the goroutine that makes the rounds. It is called at most once, with mu held
	// and closed unset, so Close cannot miss that goroutine when it waits.
	startRounds func()
	// roundWanted tells that goroutine not to wait for the next renewal.
	roundWanted chan struct{}

	mu            sync.Mutex
	roundsStarted bool
	// member reports that the instance has joined, and so keeps a lease and a mirror.
	member bool
	closed bool
	// failing reports that the last round failed.
	failing  bool
	mirror   mirror
	outbox   outbox
	progress progress
	// next is the round that has not begun yet.
	next *round
}

func newState(config *Config, lease *lease, startRounds func()) *state {
	id := rand.Text()
	return &state{
		config:      config,
		id:          id,
		lease:       lease,
		startRounds: startRounds,
		roundWanted: make(chan struct{}, 1),
		mirror:      mirror{self: id, logBytes: config.LogBytes},
		outbox:      newOutbox(),
		progress:    newProgress(),
		next:        newRound(),
	}
}

// join makes the instance a member, and returns the round that takes its first lease. It does
// nothing if the instance is a member already, or closed. It calls startWatching on the same terms
// as startRounds.
func (s *state) join(startWatching func()) (first *round, joined bool) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.member || s.closed {
		return nil, false
	}
	s.member = true
	startWatching()
	return s.requestRoundLocked(), true
}

// close keeps further goroutines from starting.
func (s *state) close() (wasOpen bool) {
	s.mu.Lock()
	defer s.mu.Unlock()
	wasOpen = !s.closed
	s.closed = true
	return wasOpen
}

// lastRound says which round Close has to make, if any.
func (s *state) lastRound() (kind roundKind, needed bool) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.member && !s.outbox.hasCommitsInFlight() {
		return leavingRound, true
	}
	return ordinaryRound, s.outbox.hasWaiting()
}

func (s *state) hasUnannouncedWrites() bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.outbox.hasWrites
}

func (s *state) position() providers.Position {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.mirror.position
}

// current implements [Feed.Current].
func (s *state) current(stamp providers.Position, reads []change.Read, dependencies [][]version.Slot) (clock time.Duration, current bool) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.mirror.isEmpty() || stamp.Epoch != s.mirror.position.Epoch {
		return 0, false
	}
	for _, slots := range dependencies {
		for _, slot := range slots {
			if s.mirror.invalidatedSince(slot, stamp.Seq) || s.outbox.contains(slot) {
				return 0, false
			}
		}
	}
	if s.mirror.affectedSince(reads, stamp.Seq) || s.outbox.affects(reads) {
		return 0, false
	}
	return s.config.now() + s.mirror.clockOffset, true
}

func (s *state) beginCommit(c *commitRecord) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.outbox.beginCommit(c)
}

func (s *state) widenCommit(c *commitRecord) {
	s.mu.Lock()
	defer s.mu.Unlock()
	c.widened = true
}

func (s *state) endCommit(c *commitRecord, slots []version.Slot, changes []change.Change) receipt {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.announceLocked(s.outbox.endCommit(c, slots), changes)
}

func (s *state) announce(slots []version.Slot, changes []change.Change) receipt {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.announceLocked(slots, changes)
}

func (s *state) announceLocked(slots []version.Slot, changes []change.Change) receipt {
	if len(slots) == 0 {
		return receipt{}
	}
	s.outbox.announce(slots, changes)
	carrier := s.requestRoundLocked()
	if s.config.Strict {
		carrier.awaited = true
	}
	return receipt{round: carrier, leased: s.lease.holdsAt(s.config.now()), storeFailing: s.failing}
}

// An acknowledgement says whether every member has applied the feed up to some position.
type acknowledgement struct {
	acknowledged bool
	// changed is closed when the answer may have changed.
	changed <-chan struct{}
	// getsNotices reports that the instance hears of such a change without making a round.
	getsNotices bool
}

func (s *state) acknowledgementOf(position providers.Position) acknowledgement {
	s.mu.Lock()
	defer s.mu.Unlock()
	return acknowledgement{
		acknowledged: s.progress.acknowledges(position),
		changed:      s.progress.changed,
		getsNotices:  s.member,
	}
}

// requestRound returns a round that has not begun, and has it begin soon.
func (s *state) requestRound() *round {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.requestRoundLocked()
}

func (s *state) requestRoundLocked() *round {
	if !s.roundsStarted && !s.closed {
		s.roundsStarted = true
		s.startRounds()
	}
	select {
	case s.roundWanted <- struct{}{}:
	default:
	}
	return s.next
}

// isIdle reports that there is neither a lease to renew nor anything to send.
func (s *state) isIdle() bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	return !s.member && !s.outbox.hasWaiting()
}

// beginRound fills in the next round's request. The caller must send it, and pass the outcome to
// endRound before it begins another.
func (s *state) beginRound(kind roundKind) *round {
	s.mu.Lock()
	defer s.mu.Unlock()
	r := s.next
	s.next = newRound()

	r.sentAt = s.config.now()
	s.outbox.repeatOverdueCommits(r.sentAt, s.config.renewEvery())
	slots, detail := s.outbox.beginSending()
	r.request = providers.SyncRequest{
		Instance: s.id,
		Applied:  s.mirror.position,
		Leave:    kind == leavingRound,
		Await:    r.awaited,
		Slots:    slots,
		Detail:   detail,
	}
	// With the least offset that the clocks can have, a table lease can only end early in the store.
	leastOffset := s.mirror.clockOffset - s.mirror.clockError
	r.request.Vouches, r.request.Withdrawn = s.config.TableLeases.Outgoing(leastOffset)
	if s.member && kind == ordinaryRound {
		r.request.Lease = s.config.Lease
	}
	return r
}

// roundNews is what the cache has to be told after a round, once the mutex is free.
type roundNews struct {
	// applied are the slots that other instances have invalidated.
	applied []version.Slot
	// outage is the round's error if the round before had none, so that an outage is reported once.
	outage error
}

// endRound takes what Sync returned, and releases those who wait for the round.
func (s *state) endRound(r *round, reply providers.SyncReply, err error) roundNews {
	s.mu.Lock()
	defer s.mu.Unlock()
	var news roundNews
	if err == nil && r.request.Lease > 0 {
		news.applied, err = s.applyReplyLocked(r, reply)
	}
	if err == nil {
		s.noteProgressLocked(reply.Progress)
	} else {
		// The store may have taken the slots all the same. Sending them twice only invalidates more.
		s.outbox.putBack()
	}

	overtaken := s.outbox.endSending()
	switch {
	case err != nil:
		// No round is requested, so a store that is down is not called in a tight loop.
		r.continuation = s.next
	case overtaken:
		r.continuation = s.requestRoundLocked()
	}
	if r.continuation != nil && r.awaited {
		r.continuation.awaited = true
	}

	if !s.failing {
		news.outage = err
	}
	s.failing = err != nil

	r.err = err
	r.position = reply.Position
	r.longestLease = max(reply.LongestLease, s.config.Lease)
	close(r.done)
	return news
}

// applyReplyLocked brings a member up to date and renews its lease. It returns the slots of which
// the cache has to be told, also with an error.
//
// The versions are bumped before the lease and the table leases are extended, and a reader checks
// those before the versions. If either side went the other way round, this could happen:
//
//  1. The instance is cut off, its lease lapses, and another instance invalidates an entry.
//  2. The store comes back, and this function begins.
//  3. A reader finds the entry's versions unchanged, because they have not been bumped yet.
//  4. The same reader finds the lease renewed, and serves an entry that may be stale by any amount.
func (s *state) applyReplyLocked(r *round, reply providers.SyncReply) (applied []version.Slot, err error) {
	firstReply := s.mirror.isEmpty()
	others := s.mirror.catchUp(reply)
	applied = others.slots
	if len(applied) > 0 {
		s.config.Versions.Bump(applied, others.changes...)
		// A first reply invalidates everything because the mirror was empty, which is no sign of a
		// schema change. But if it was late in coming, there may have been one in the meantime.
		promptFirstReply := firstReply && !s.failing
		if !promptFirstReply {
			s.outbox.noteRemote(applied)
		}
	}
	if !s.mirror.hasReached(reply.Position) {
		s.mirror.reset()
		return applied, errGap
	}

	s.mirror.setClock(reply.Clock, r.sentAt, s.config.now())
	s.config.TableLeases.Incoming(r.request, reply, s.mirror.clockOffset)
	// The lease counts from the sending. The store counts from the arrival, which is later, so the
	// instance has stopped serving by the time that the store takes its lease for lapsed.
	s.lease.renewUntil(r.sentAt + r.request.Lease)
	s.progress.noteReported(r.request.Applied, reply.Epoch)
	if firstReply {
		return nil, nil // There was nothing to invalidate.
	}
	return applied, nil
}

// applyNotice takes a notice from Shared.Watch, and returns the slots that another instance has
// invalidated. It never renews the lease, since the notices that came after it may have been lost.
func (s *state) applyNotice(n providers.Notice) (applied []version.Slot) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if n.Appended != nil && n.Epoch == s.mirror.position.Epoch {
		others := s.mirror.apply(*n.Appended)
		applied = others.slots
		if len(applied) > 0 {
			s.config.Versions.Bump(applied, others.changes...)
			s.outbox.noteRemote(applied)
		}
		if n.Appended.From == s.id {
			s.progress.noteOwnInvalidation(n.Seq)
		}
	}

	// The zero notice says that Watch has just begun to listen, or could not read something.
	mayHaveMissed := n.Epoch == 0
	if mayHaveMissed || !s.mirror.hasReached(n.Position) {
		s.requestRoundLocked()
	}
	// A notice can be late, so only a reply is believed about which epoch is the present one.
	if n.Epoch == s.progress.latest.Epoch {
		s.noteProgressLocked(n.Progress)
	}
	return applied
}

// noteProgressLocked records the feed's progress. If a strict writer waits for this instance, it
// requests a round, which tells the store how far the instance has applied.
func (s *state) noteProgressLocked(p providers.Progress) {
	s.progress.update(p)
	if s.member && s.progress.owesAcknowledgement() {
		s.requestRoundLocked()
	}
}
