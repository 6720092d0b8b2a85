package commit

import (
	"context"
	"crypto/sha256"
	"sync"

	"github.com/querycache/querycache/internal/analysis"
	"github.com/querycache/querycache/internal/catalog"
	"github.com/querycache/querycache/internal/version"
)

// maxGuesses bounds the statements that wait for a review. Past it, the review invalidates every entry,
// and leaves any change to the schema for the monitor's next check to find.
const maxGuesses = 1024

// A Guess is a statement that ran without a catalog, and so was judged by its text: a plain read
// invalidated nothing, and anything else every entry. But a view can hide a write, and a function or a
// trigger can change the schema. So once its transaction is over and there is a catalog, it is reviewed.
type Guess struct {
	Statement *analysis.Statement
	Names     *catalog.Names
	// TakenForRead reports that it invalidated nothing.
	TakenForRead bool
}

// Guesses is a set of them. The zero set is empty.
type Guesses struct {
	byKey    map[guessKey]Guess
	overflow bool
}

type guessKey struct {
	statement    *analysis.Statement
	names        [sha256.Size]byte
	takenForRead bool
}

// Empty reports that there is nothing to review.
func (gs Guesses) Empty() bool { return len(gs.byKey) == 0 }

func (gs *Guesses) add(g Guess) {
	key := guessKey{statement: g.Statement, names: g.Names.ID, takenForRead: g.TakenForRead}
	_, known := gs.byKey[key]
	if !known && len(gs.byKey) >= maxGuesses {
		gs.overflow = true
		return
	}
	if gs.byKey == nil {
		gs.byKey = map[guessKey]Guess{}
	}
	gs.byKey[key] = g
}

// A Reviewer holds the guesses of one pool until there is a catalog. It is safe for concurrent use.
type Reviewer struct {
	Invalidator  *Invalidator
	Catalog      Catalog
	Declarations []catalog.Declaration

	mu      sync.Mutex
	waiting Guesses
}

// Submit adds the guesses of a transaction that is over, and reviews them at once if it can.
func (r *Reviewer) Submit(ctx context.Context, guesses Guesses) {
	r.mu.Lock()
	for _, g := range guesses.byKey {
		r.waiting.add(g)
	}
	if guesses.overflow {
		r.waiting.overflow = true
	}
	r.mu.Unlock()
	r.Review(ctx)
}

// Review goes through the guesses that wait, if there is a catalog, and invalidates what they missed.
func (r *Reviewer) Review(ctx context.Context) {
	snapshot, due := r.take()
	hiddenWrite := due.overflow
	mayChangeSchema := false
	for _, g := range due.byKey {
		effects := snapshot.Resolve(g.Statement, g.Names, r.Declarations)
		if g.TakenForRead && len(effects.Writes) > 0 {
			hiddenWrite = true
		}
		if effects.Everything != "" && !effects.Missing {
			mayChangeSchema = true
		}
	}
	switch {
	case mayChangeSchema:
		r.Invalidator.Invalidate(ctx, Invalidation{Slots: version.Everything(), Cause: causeReview})
	case hiddenWrite:
		r.Invalidator.Invalidate(ctx, Invalidation{Slots: []version.Slot{version.All}, Cause: causeReview})
	}
}

// take returns the current snapshot and the guesses that wait, or neither.
func (r *Reviewer) take() (*catalog.Snapshot, Guesses) {
	r.mu.Lock()
	defer r.mu.Unlock()
	snapshot := r.Catalog.Current()
	if snapshot == nil {
		return nil, Guesses{}
	}
	due := r.waiting
	r.waiting = Guesses{}
	return snapshot, due
}
