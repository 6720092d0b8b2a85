package feed

import (
	"time"

	"github.com/querycache/querycache/internal/change"
	"github.com/querycache/querycache/internal/version"
	"github.com/querycache/querycache/providers"
)

// A mirror is the instance's copy of the store's versions. Entries in the shared tier are checked
// against it, and those in memory against the instance's own version.Table. It is guarded by the
// state's mutex.
type mirror struct {
	// self is the instance's name in the store.
	self string
	// position is how far the feed has been applied, with nothing left out. No epoch is zero, so the
	// zero position is that of an empty mirror.
	position providers.Position
	// versions has the Seq of each slot's last invalidation. It is nil until the first reply.
	versions []uint64
	// log has the changes, by Seq. It is made with versions, and holds at most about logBytes.
	log      *change.Log
	logBytes int
	// clockOffset turns the instance's time into the store's. It is too large by at most clockError.
	clockOffset, clockError time.Duration
}

func (m *mirror) isEmpty() bool { return m.position.Epoch == 0 }

// reset empties the mirror, so that the store's next reply has all the versions.
func (m *mirror) reset() { m.position = providers.Position{} }

// hasReached reports whether the feed has been applied at least this far, in the same epoch.
func (m *mirror) hasReached(position providers.Position) bool {
	return m.position.Epoch == position.Epoch && m.position.Seq >= position.Seq
}

// invalidatedSince must not be called on an empty mirror. The store has no version.AnyTable, which
// wraps round to version.All.
func (m *mirror) invalidatedSince(slot version.Slot, seq uint64) bool {
	return m.versions[slot%version.Slots] > seq
}

// affectedSince must not be called on an empty mirror either.
func (m *mirror) affectedSince(reads []change.Read, seq uint64) bool {
	keepsNoLog := m.logBytes == 0
	return keepsNoLog && len(reads) > 0 || m.log.Affects(reads, seq)
}

// setClock takes a reading of the store's clock, which was made at some time between the sending of
// a request and the arrival of its reply.
func (m *mirror) setClock(storeTime, sentAt, receivedAt time.Duration) {
	m.clockOffset = storeTime - sentAt
	m.clockError = receivedAt - sentAt
}

// catchUp applies a reply, and returns what to bump in the instance's own versions. The mirror
// falls short of the reply's position if the reply leaves something out.
func (m *mirror) catchUp(reply providers.SyncReply) (others written) {
	if len(reply.Versions) == providers.Slots {
		return written{slots: m.replaceVersions(reply.Position, reply.Versions)}
	}
	if reply.Epoch != m.position.Epoch {
		return written{}
	}
	for _, missed := range reply.Missed {
		others.add(m.apply(missed))
	}
	return others
}

// replaceVersions takes all the store's versions, and returns the slots that have changed. It
// cannot tell who invalidated them, so the instance's own are among them.
func (m *mirror) replaceVersions(position providers.Position, versions []uint64) (changed []version.Slot) {
	if m.hasReached(position) {
		return nil // Notices have overtaken the reply.
	}
	// The versions come without detail, so each write counts as one of a whole table.
	for i, seq := range versions {
		if slot := version.Slot(i); version.IsTable(slot) {
			versions[version.RowsOf(slot)] = max(versions[version.RowsOf(slot)], seq)
		}
	}
	if position.Epoch == m.position.Epoch {
		for slot, seq := range versions {
			if seq > m.position.Seq {
				changed = append(changed, version.Slot(slot))
			}
		}
	} else {
		// The old epoch may have ended with invalidations that never arrived.
		changed = version.Everything()
	}
	m.position = position
	m.versions = versions
	m.log = change.NewLog(m.logBytes)
	return changed
}

// apply takes the next invalidation of the feed, and ignores any other. It returns what that
// invalidates unless this instance sent it, in which case its own versions have it already.
func (m *mirror) apply(next providers.Invalidation) (others written) {
	if m.versions == nil || next.Seq != m.position.Seq+1 {
		return written{}
	}
	m.position.Seq = next.Seq
	w := fromFeed(next)
	for _, slot := range w.slots {
		m.versions[slot] = next.Seq
	}
	if m.logBytes > 0 {
		m.log.Add(w.changes, next.Seq)
	}
	if next.From == m.self {
		return written{}
	}
	return w
}
