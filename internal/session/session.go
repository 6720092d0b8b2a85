// Package session holds what the cache knows of one session on the server. A [Session] has three parts:
//
//   - a [Tracker] for its role, settings, search path and advisory locks, which decide what a statement
//     means and which entries it may share;
//   - a [Transaction], which says whether one is open;
//   - [Prepared], its notes on the statements and functions that the server has prepared there.
//
// The package sends nothing to the server. Package request tells it of each statement, asks the server
// whatever is in doubt, and gives it the answer. A Session belongs to one connection, and is not safe
// for concurrent use. Of shared state it reads only the versions, to learn of schema changes.
package session

import (
	"github.com/querycache/querycache/internal/analysis"
	"github.com/querycache/querycache/internal/catalog"
	"github.com/querycache/querycache/internal/plan"
	"github.com/querycache/querycache/internal/probe"
	"github.com/querycache/querycache/internal/version"
)

// A Session is what is known of one session on the server.
type Session struct {
	Tracker     Tracker
	Transaction Transaction
	Prepared    Prepared

	// named are the statements that SQL's PREPARE has given names to.
	named map[string]*analysis.Statement
	// touched reports that the session may differ from the one that the connection started in.
	touched bool
	// defaults are the Defaults of the first snapshot that the session met, if metCatalog.
	defaults   string
	metCatalog bool
}

// New returns a Session of which nothing is known. keptByDriver is how many statements the driver
// may keep prepared by itself.
func New(versions *version.Table, keptByDriver int) *Session {
	s := new(Session)
	s.Prepared = newPrepared(&s.Tracker, versions, keptByDriver)
	return s
}

// Start records what the server has said of the session. snapshot is the current catalog, or nil.
func (s *Session) Start(state *probe.State, snapshot *catalog.Snapshot) {
	if s.Tracker.State() == nil {
		s.Prepared.noteFirstProbe(state)
	}
	s.Tracker.start(state, snapshot)
	s.Prepared.noteProbe()
	if snapshot != nil && !s.metCatalog {
		s.defaults = snapshot.Defaults
		s.metCatalog = true
	}
}

// ForPlanning returns what a plan depends on.
func (s *Session) ForPlanning() plan.Session {
	return plan.Session{Names: s.Tracker.Names(), Prepared: s.named}
}

// Touch notes that the session may have been changed for good.
func (s *Session) Touch() { s.touched = true }

// Touched reports whether Touch has been called.
func (s *Session) Touched() bool { return s.touched }

// Pristine reports that the session, which has just been probed, is what a new connection's would be.
func (s *Session) Pristine(snapshot *catalog.Snapshot) bool {
	state := s.Tracker.State()
	// A connection from before an ALTER ROLE ... SET says nothing of new ones.
	sameDefaults := s.defaults == snapshot.Defaults
	return !s.touched && sameDefaults && len(state.Temps) == 0 && state.SameDatabase(snapshot.Session)
}

// Follow notes what a statement that returned err has done to the settings and to the statements
// that are prepared by name. Transaction.Follow does the rest.
func (s *Session) Follow(p *plan.Plan, shape *plan.Shape, err error) {
	change := &p.Change
	if !change.None() {
		s.Tracker.apply(change, err == nil)
	}
	// A guess takes any statement to change temporary tables. Believing that here would outdate
	// every prepared statement for good.
	changesTemps := change.TempsChange && !p.Guessed || len(change.Temps) > 0
	if changesTemps {
		s.Prepared.noteTempsChanged()
	}

	// Dynamic SQL can prepare and deallocate too. A statement that failed for a missing name ran none.
	failedForName := p.Missing && err != nil
	mayRunDynamicSQL := p.Everything != "" && !p.IsDDL() && !failedForName
	if shape.DeallocatesAll || mayRunDynamicSQL {
		s.named = nil
	}
	for name, prepared := range shape.Prepares {
		delete(s.named, name)
		if err != nil || prepared == nil {
			continue
		}
		if s.named == nil {
			s.named = map[string]*analysis.Statement{}
		}
		s.named[name] = prepared
	}
}

// FollowUnseen notes that the program is about to use the connection where the cache cannot see.
func (s *Session) FollowUnseen() {
	change := catalog.AnyChange()
	const succeeded = false // Nothing is certain of what will happen.
	s.Tracker.apply(&change, succeeded)
	s.Prepared.noteUnseen()
	s.named = nil
	s.Transaction.readCommitted = false
}

// EndTransaction notes that a transaction is over, and whether the session is in another.
func (s *Session) EndTransaction(next Status) {
	s.Transaction.status = next
	s.Transaction.readCommitted = false
	s.Tracker.endTransaction()
}
