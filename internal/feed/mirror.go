package feed

import (
	"time"

	"github.com/querycache/querycache/internal/version"
	"github.com/querycache/querycache/providers"
)

// A mirror is the instance's copy of the shared versions. Entries in the shared tier are checked
// against it, and those in memory against the instance's own version.Table.
type mirror struct {
	providers.Position
	versions []uint64
	// clockOffset turns the instance's time into the store's. It is too large by at most clockError.
	clockOffset, clockError time.Duration
}

// catchUp applies a reply, and returns the slots that others have invalidated.
func (m *mirror) catchUp(reply providers.SyncReply, self string) (slots []version.Slot) {
	switch {
	case len(reply.Versions) != providers.Slots:
		for _, missed := range reply.Missed {
			if reply.Epoch == m.Epoch {
				slots = append(slots, m.apply(missed, self)...)
			}
		}
	case reply.Epoch != m.Epoch:
		m.Position, m.versions = reply.Position, reply.Versions
		return version.Everything()
	case reply.Seq > m.Seq:
		for slot, seq := range reply.Versions {
			if seq > m.Seq {
				slots = append(slots, version.Slot(slot))
			}
		}
		m.Position, m.versions = reply.Position, reply.Versions
	}
	return slots
}

// apply takes the next invalidation, and ignores any other.
func (m *mirror) apply(next providers.Invalidation, self string) (slots []version.Slot) {
	if next.Seq != m.Seq+1 || m.versions == nil {
		return nil
	}
	m.Seq = next.Seq
	for _, slot := range next.Slots {
		if m.versions[slot%providers.Slots] = next.Seq; next.From != self {
			slots = append(slots, slot%providers.Slots)
		}
	}
	return slots
}

// Position returns how far the feed has been applied. Taken before a query is sent, it is the
// stamp of the result in the shared tier.
func (f *Feed) Position() providers.Position {
	f.mu.Lock()
	defer f.mu.Unlock()
	return f.mirror.Position
}

// Current reports that none of the slots has been invalidated since stamp, counting what this
// instance has yet to send. It also gives the store's time, by which shared entries age.
func (f *Feed) Current(stamp providers.Position, lists ...[]version.Slot) (clock time.Duration, current bool) {
	f.mu.Lock()
	defer f.mu.Unlock()
	if stamp.Epoch != f.mirror.Epoch || stamp.Epoch == 0 {
		return 0, false
	}
	for _, slots := range lists {
		for _, slot := range slots {
			if f.mirror.versions[slot%version.Slots] > stamp.Seq || f.outbox.holds(slot) {
				return 0, false
			}
		}
	}
	return f.now() + f.mirror.clockOffset, true
}
