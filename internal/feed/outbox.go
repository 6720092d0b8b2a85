package feed

import (
	"slices"
	"time"

	"github.com/querycache/querycache/internal/change"
	"github.com/querycache/querycache/internal/version"
)

// maxWaiting bounds the slots that wait to be sent. Past it, they become version.Everything.
const maxWaiting = 4096

type slotSet map[version.Slot]struct{}

func (s slotSet) contains(slot version.Slot) bool {
	_, found := s[slot]
	return found
}

// An outbox merges the invalidations that the store has not taken yet, and keeps track of the commits
// that will add to them. It is guarded by the state's mutex.
//
// It also deals with a schema change that overtakes a write:
//
//  1. Instance A plans a write to table t, which has no triggers.
//  2. Instance B gives t a trigger that writes to table u, and announces the schema change.
//  3. The instances invalidate everything, and cache u again.
//  4. A's write runs, and changes u too. A announces only t.
//
// So if a schema change is heard of at any time between the beginning of a commit and the store's
// taking its slots, version.All is sent as well. slotsOf sees to that while the commit is in flight,
// noteRemote while its slots are waiting, and endSending while they are being sent.
type outbox struct {
	// waiting are the slots for the next round, and sending those of the round that is under way.
	waiting, sending slotSet
	// These are the changes that go with them.
	waitingChanges, sendingChanges change.Set
	// sendingOvertaken reports that a schema change was heard of while sending had slots.
	sendingOvertaken bool
	// hasWrites reports that some of the slots come from a commit. Unlike the caller of Announce, a
	// writer is not told if they cannot be sent, so Close has to say it.
	hasWrites bool

	inFlight map[*commitRecord]struct{}
	// schemaChanges counts the schema changes that this instance has announced or heard of.
	schemaChanges int
}

// A commitRecord is what the outbox keeps of a commit in flight.
type commitRecord struct {
	// slots and changes are those that the commit may write.
	slots   []version.Slot
	changes []change.Change
	// announcedAt is when they were last put in the outbox or, before that, when the commit began.
	announcedAt time.Duration
	// schemaChanges is the outbox's count when the commit began.
	schemaChanges int
	// widened reports that Commit.Widen has been called.
	widened bool
}

func newOutbox() outbox { return outbox{inFlight: map[*commitRecord]struct{}{}} }

func (o *outbox) hasWaiting() bool { return len(o.waiting) > 0 }

func (o *outbox) hasCommitsInFlight() bool { return len(o.inFlight) > 0 }

// contains reports whether the store has yet to confirm an invalidation of the slot.
func (o *outbox) contains(slot version.Slot) bool {
	return o.waiting.contains(slot) || o.sending.contains(slot)
}

// affects is contains for the changes.
func (o *outbox) affects(reads []change.Read) bool {
	return change.Affects(o.waitingChanges.Changes(), reads) || change.Affects(o.sendingChanges.Changes(), reads)
}

func (o *outbox) add(slots ...version.Slot) {
	if o.waiting == nil {
		o.waiting = slotSet{}
	}
	for _, slot := range slots {
		o.waiting[slot] = struct{}{}
	}
	if len(o.waiting) > maxWaiting {
		o.waiting = nil
		o.add(version.Everything()...)
	}
}

// announce queues what this instance has invalidated.
func (o *outbox) announce(slots []version.Slot, changes []change.Change) {
	o.add(slots...)
	o.waitingChanges.Add(changes)
	if slices.Contains(slots, version.Schema) {
		o.schemaChanges++
	}
}

// noteRemote looks for a schema change in what another instance has invalidated.
func (o *outbox) noteRemote(slots []version.Slot) {
	if !slices.Contains(slots, version.Schema) {
		return
	}
	o.schemaChanges++
	if len(o.sending) > 0 {
		o.sendingOvertaken = true
	}
	if o.hasWaiting() {
		o.add(version.All)
	}
}

func (o *outbox) beginCommit(c *commitRecord) {
	c.schemaChanges = o.schemaChanges
	o.inFlight[c] = struct{}{}
}

// endCommit forgets a commit, and returns the slots that the caller must announce for it.
func (o *outbox) endCommit(c *commitRecord, written []version.Slot) []version.Slot {
	delete(o.inFlight, c)
	if len(written) > 0 {
		o.hasWrites = true
	}
	return o.slotsOf(c, written)
}

// slotsOf returns what a commit invalidates if it has written these slots.
func (o *outbox) slotsOf(c *commitRecord, written []version.Slot) []version.Slot {
	overtaken := c.schemaChanges != o.schemaChanges
	mayReachAnyTable := c.widened || overtaken
	if len(written) == 0 || !mayReachAnyTable {
		return written
	}
	return append(slices.Clip(written), version.All)
}

// repeatOverdueCommits queues the slots of the commits that are still in flight, once in each interval.
// Such a commit may have happened already, as in a procedure or on a lost connection. Its writer goes
// on renewing its lease, so no lapse would tell the others.
func (o *outbox) repeatOverdueCommits(now, interval time.Duration) {
	for c := range o.inFlight {
		if now-c.announcedAt < interval {
			continue
		}
		c.announcedAt = now
		o.waitingChanges.Add(c.changes)
		for _, slot := range o.slotsOf(c, c.slots) {
			// Schema waits for the end, or every instance would read its catalog at each renewal.
			if slot != version.Schema {
				o.add(slot)
			}
		}
	}
}

// beginSending returns the slots for a round, in no order, and their detail. They stay in the outbox
// until endSending.
func (o *outbox) beginSending() (slots []version.Slot, detail []byte) {
	o.sending, o.sendingChanges = o.waiting, o.waitingChanges
	o.waiting, o.waitingChanges = nil, change.Set{}
	return toFeed(o.sending, o.sendingChanges.Changes())
}

// putBack has the slots of a round that failed wait for the next. It comes before endSending.
func (o *outbox) putBack() {
	for slot := range o.sending {
		o.add(slot)
	}
	o.waitingChanges.Add(o.sendingChanges.Changes())
}

// endSending forgets the slots of a round. If a schema change has overtaken them, it queues
// version.All, and their writes do not count as announced until that has been sent too.
func (o *outbox) endSending() (overtaken bool) {
	overtaken = o.sendingOvertaken
	if overtaken {
		o.add(version.All)
	}
	o.sending, o.sendingChanges = nil, change.Set{}
	o.sendingOvertaken = false
	if !o.hasWaiting() {
		o.hasWrites = false
	}
	return overtaken
}
