package feed

import (
	"context"
	"slices"
	"time"

	"github.com/querycache/querycache/internal/version"
)

// maxUnsent bounds the slots that wait to be sent. Past it, they become "everything".
const maxUnsent = 4096

type slotSet map[version.Slot]struct{}

// An outbox merges the invalidations that the store has not taken yet.
type outbox struct {
	waiting, sending slotSet
	commits          map[*Commit]struct{}
	// schema counts the schema changes heard of. A write that one overtakes was planned without
	// it, and may have reached any table.
	schema int
	// overtaken reports a schema change while something was being sent.
	overtaken bool
	// owed reports that something unsent comes from a write, whose caller has not been told.
	owed bool
}

// heard notes what another instance has invalidated.
func (o *outbox) heard(slots []version.Slot) {
	if !slices.Contains(slots, version.Schema) {
		return
	}
	o.schema++
	if o.overtaken = o.overtaken || len(o.sending) > 0; len(o.waiting) > 0 {
		o.add(version.All)
	}
}

func (o *outbox) add(slots ...version.Slot) {
	if o.waiting == nil {
		o.waiting = slotSet{}
	}
	for _, slot := range slots {
		o.waiting[slot] = struct{}{}
	}
	if len(o.waiting) > maxUnsent {
		o.waiting = nil
		o.add(version.Everything()...)
	}
}

func (o *outbox) holds(slot version.Slot) bool {
	_, waiting := o.waiting[slot]
	_, sending := o.sending[slot]
	return waiting || sending
}

// take returns what to send. A commit that has been in flight since before overdue is announced
// again and again: it may have happened already, as in a procedure or on a lost connection.
func (o *outbox) take(overdue time.Duration) (slots []version.Slot) {
	for c := range o.commits {
		if c.announced <= overdue {
			c.announced = overdue + c.feed.renewEvery()
			for _, slot := range c.widened(c.slots) {
				if slot != version.Schema {
					o.add(slot)
				}
			}
		}
	}
	o.sending, o.waiting = o.waiting, nil
	for slot := range o.sending {
		slots = append(slots, slot)
	}
	return slots
}

// settle ends a sending, and reports whether more must follow before its writes are announced.
func (o *outbox) settle(sent bool) (more bool) {
	if !sent {
		for slot := range o.sending {
			o.add(slot)
		}
	}
	if more = o.overtaken; more {
		o.add(version.All)
	}
	o.sending, o.overtaken, o.owed = nil, false, o.owed && len(o.waiting) > 0
	return more
}

// A Commit is one that is in flight.
type Commit struct {
	feed      *Feed
	slots     []version.Slot
	announced time.Duration
	schema    int
}

// Widen makes the commit invalidate every entry.
func (c *Commit) Widen() {
	c.feed.mu.Lock()
	defer c.feed.mu.Unlock()
	c.schema = -1
}

func (c *Commit) widened(slots []version.Slot) []version.Slot {
	if c.schema == c.feed.outbox.schema || len(slots) == 0 {
		return slots
	}
	return append(slices.Clip(slots), version.All)
}

// Begin is called before a commit is sent. In strict mode it first makes sure that the store
// answers, and the commit must not be sent if it returns an error.
func (f *Feed) Begin(ctx context.Context, slots []version.Slot) (*Commit, error) {
	if f.config.Strict {
		f.mu.Lock()
		r := f.requestLocked(false)
		f.mu.Unlock()
		ctx, cancel := context.WithTimeout(ctx, 2*f.config.Lease)
		defer cancel()
		if err := f.wait(ctx, r); err != nil {
			return nil, err
		}
	}
	c := &Commit{feed: f, slots: slots, announced: f.now()}
	f.mu.Lock()
	defer f.mu.Unlock()
	if f.outbox.commits == nil {
		f.outbox.commits = map[*Commit]struct{}{}
	}
	c.schema, f.outbox.commits[c] = f.outbox.schema, struct{}{}
	return c, nil
}

// An Announcement is an invalidation on its way to the store.
type Announcement struct {
	feed  *Feed
	round *round
	// leased reports that the lease held when it was made. If it is never sent, that lease
	// runs out afterwards, and the others invalidate everything.
	leased  bool
	failing bool
}

// End ends a commit and announces what it wrote. Call it before the slots are released in the
// instance's own versions, so that there is no moment when the shared tier's old entries pass.
func (c *Commit) End(written []version.Slot) Announcement {
	f := c.feed
	f.mu.Lock()
	defer f.mu.Unlock()
	delete(f.outbox.commits, c)
	f.outbox.owed = f.outbox.owed || len(written) > 0
	return f.announceLocked(c.widened(written))
}

// Announce queues slots until the store has taken them.
func (f *Feed) Announce(slots []version.Slot) Announcement {
	f.mu.Lock()
	defer f.mu.Unlock()
	return f.announceLocked(slots)
}

func (f *Feed) announceLocked(slots []version.Slot) Announcement {
	if len(slots) == 0 {
		return Announcement{}
	}
	if f.outbox.add(slots...); slices.Contains(slots, version.Schema) {
		f.outbox.schema++
	}
	return Announcement{feed: f, round: f.requestLocked(f.config.Strict), leased: f.LeasedAt(f.now()), failing: f.failing}
}

// Settle waits as long as a write should. By default that is until the store has taken the
// announcement, or briefly, and there is no error. In strict mode it is until no instance can serve
// what was replaced, and an error means that this could not be made sure of.
func (a Announcement) Settle() error {
	f := a.feed
	switch {
	case f == nil:
		return nil
	case !f.config.Strict:
		if !a.failing && f.announcements.allows(f.now()) {
			ctx, cancel := context.WithTimeout(context.Background(), f.config.Timeout)
			defer cancel()
			f.announcements.note(f.wait(ctx, a.round) != nil, f.now())
		}
		return nil
	}
	ctx, cancel := context.WithTimeout(context.Background(), 2*f.config.Lease+f.renewEvery())
	defer cancel()
	err := f.wait(ctx, a.round)
	for ctx.Err() == nil && f.life.Err() == nil && a.round.continued != nil {
		a.round = a.round.continued
		err = f.wait(ctx, a.round)
	}
	if err == nil {
		return f.awaitAcknowledged(context.Background(), a.round)
	}
	if a.leased && ctx.Err() != nil {
		return nil // its own lease has run out, and then every lease that did not see that
	}
	return err
}

// Deliver waits until the store has taken the announcement and, in strict mode, until every
// instance has. After an error it is still sent when the store comes back.
func (a Announcement) Deliver(ctx context.Context) error {
	if a.feed == nil {
		return nil
	}
	if err := a.feed.wait(ctx, a.round); err != nil || !a.feed.config.Strict {
		return err
	}
	return a.feed.awaitAcknowledged(ctx, a.round)
}

// awaitAcknowledged waits for at most one lease: no instance renews its own without applying the feed.
func (f *Feed) awaitAcknowledged(ctx context.Context, r *round) error {
	expired := time.NewTimer(r.longestLease)
	defer expired.Stop()
	for {
		f.mu.Lock()
		p, advanced, member := f.progress, f.advanced, f.member
		f.mu.Unlock()
		if p.Epoch == r.position.Epoch && p.Acknowledged >= r.position.Seq {
			return nil
		}
		var poll <-chan time.Time
		if !member { // it gets no notices
			poll = time.After(2 * time.Millisecond)
		}
		select {
		case <-advanced:
		case <-poll:
			f.mu.Lock()
			f.requestLocked(false)
			f.mu.Unlock()
		case <-expired.C:
			return nil
		case <-ctx.Done():
			return ctx.Err()
		}
	}
}
