package feed

import "github.com/querycache/querycache/providers"

// A progress follows the acknowledgements by which strict writes work, in both directions: those
// that this instance's writers wait for, and those that other writers wait for from this instance.
// It is guarded by the state's mutex.
type progress struct {
	// latest is what replies and notices have said.
	latest providers.Progress
	// changed is closed and replaced when latest.Epoch or latest.Acknowledged changes.
	changed chan struct{}
	// reported is the Seq that the store knows this instance to have applied.
	reported uint64
}

func newProgress() progress { return progress{changed: make(chan struct{})} }

// update takes what a reply or a notice says. The two can overtake each other, so within an epoch
// the higher numbers stay.
func (p *progress) update(next providers.Progress) {
	sameEpoch := next.Epoch == p.latest.Epoch
	if sameEpoch {
		next.Awaited = max(next.Awaited, p.latest.Awaited)
		next.Acknowledged = max(next.Acknowledged, p.latest.Acknowledged)
	}
	if !sameEpoch || next.Acknowledged != p.latest.Acknowledged {
		close(p.changed)
		p.changed = make(chan struct{})
	}
	p.latest = next
}

// acknowledges reports whether every member that can still serve has applied the feed this far.
func (p *progress) acknowledges(position providers.Position) bool {
	return p.latest.Epoch == position.Epoch && p.latest.Acknowledged >= position.Seq
}

// owesAcknowledgement reports that a writer waits for more than this instance has reported.
func (p *progress) owesAcknowledgement() bool {
	return p.latest.Awaited > max(p.reported, p.latest.Acknowledged)
}

// noteReported records that the store, in its present epoch, has been told how far the instance has
// applied. It ignores a position in any other epoch.
func (p *progress) noteReported(applied providers.Position, storeEpoch uint64) {
	if applied.Epoch == storeEpoch {
		p.reported = applied.Seq
	} else {
		p.reported = 0
	}
}

// noteOwnInvalidation saves a round. The store counts an invalidation as applied by its sender, if
// the sender had applied all before it.
func (p *progress) noteOwnInvalidation(seq uint64) {
	if seq == p.reported+1 {
		p.reported = seq
	}
}
