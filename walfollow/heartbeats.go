package walfollow

import (
	"slices"
	"time"

	"github.com/jackc/pglogrepl"
)

// A heartbeat is a claim that waits for its proof: once the stream has passed a position, every commit
// from before some time has been read. It writes nothing to the database:
//
//  1. The applier notes the time, and then asks the server where its log ends and what its clock says.
//  2. It asks the WAL sender for a keepalive, which queues behind all that has been sent already.
//  3. The stream gets a message from at least that far in the log, sent no earlier than that reading
//     of the server's clock. So nothing from before step 1 is still on its way.
type heartbeat struct {
	// at is the time of step 1, by the target's clock.
	at time.Duration
	// serverMicros is the reading of the server's clock.
	serverMicros int64
	// lsn is how far the stream must get. It is zero, which every stream has passed, if the WAL sender
	// had nothing left to send.
	lsn pglogrepl.LSN
}

// A sample is what the server said in step 1 of a heartbeat.
type sample struct {
	// at is the time, and reached the stream's position, from just before the server was asked.
	at      time.Duration
	reached position
	// flushed is the end of the log.
	flushed position
	// senderWaiting reports that the WAL sender was waiting for more log.
	senderWaiting bool
}

// heartbeats are those that have not been proved yet. They belong to the applier.
type heartbeats struct {
	maxLag time.Duration
	// unproved is in order of time, and of lsn too, so it is proved from the front.
	unproved []heartbeat
	// lastFlushed is the end of the log in the last sample.
	lastFlushed position
}

// add begins a heartbeat.
func (h *heartbeats) add(s sample) {
	next := heartbeat{at: s.at, serverMicros: s.flushed.serverMicros, lsn: s.flushed.lsn}

	// The log can be flushed to the middle of a record, which the stream cannot pass. But a WAL sender
	// that has woken since the log last grew, and waits for more, has sent all that there is.
	logUnchanged := s.flushed.lsn == h.lastFlushed.lsn
	senderHasWoken := s.reached.serverMicros >= h.lastFlushed.serverMicros
	if s.senderWaiting && logUnchanged && senderHasWoken {
		next.lsn = 0
	}
	h.lastFlushed = s.flushed

	h.unproved = slices.DeleteFunc(h.unproved, func(old heartbeat) bool {
		tooOldToHelp := old.at+h.maxLag < next.at
		wouldBlockNext := old.lsn > next.lsn
		return tooOldToHelp || wouldBlockNext
	})
	h.unproved = append(h.unproved, next)
}

// prove drops the heartbeats that a stream at this position has proved. If there are any, it returns
// the time until which the latest lets the published tables be served.
func (h *heartbeats) prove(reached position) (until time.Duration, proved bool) {
	for len(h.unproved) > 0 {
		first := h.unproved[0]
		if reached.lsn < first.lsn || reached.serverMicros < first.serverMicros {
			break
		}
		h.unproved = h.unproved[1:]
		until = first.at + h.maxLag
		proved = true
	}
	return until, proved
}
