package pool

import (
	"maps"
	"sync"
	"sync/atomic"

	"github.com/jackc/pgx/v5/pgconn"

	"github.com/querycache/querycache/internal/catalog"
	"github.com/querycache/querycache/internal/probe"
	"github.com/querycache/querycache/internal/session"
)

// startingSession is what a pool knows of the session in which its next connection would start.
// While that is known, the connection need not be made until a statement needs the server.
type startingSession struct {
	// uniform reports that the pool has connected, and has no hook that could give a connection a
	// session of its own. Nothing is known without that.
	uniform atomic.Bool
	// latest is the session of a recent connection of the user's.
	latest atomic.Pointer[probedSession]
	// catalogIsAlike reports that the catalog's connection comes from the same connector, so that its
	// session will do while there is no latest.
	catalogIsAlike bool

	// A pgxpool hands its connections out again, so the next one may be any of them. unusual holds
	// those that may be in another session, and anyUnusual reports without the lock that there are some.
	anyUnusual atomic.Bool
	mu         sync.Mutex
	unusual    map[*pgconn.PgConn]<-chan struct{} // The channel is closed with the connection.
}

// A probedSession holds for as long as the snapshot with this ID does.
type probedSession struct {
	state    *probe.State
	snapshot uint64
}

// get returns the session, or nil if it is not known. snapshot may be nil.
func (s *startingSession) get(snapshot *catalog.Snapshot) *probe.State {
	if snapshot == nil || !s.uniform.Load() || s.hasUnusual() {
		return nil
	}
	return s.usual(snapshot)
}

// usual returns the session of a connection that is new to the server, or nil.
func (s *startingSession) usual(snapshot *catalog.Snapshot) *probe.State {
	latest := s.latest.Load()
	if latest != nil && latest.snapshot == snapshot.ID {
		return latest.state
	}
	if s.catalogIsAlike {
		return snapshot.Session
	}
	return nil
}

// noteNew takes note of a probe on a connection that the driver has made for this pool.
func (s *startingSession) noteNew(probed *session.Session, snapshot *catalog.Snapshot) {
	if s.uniform.Load() && probed.Pristine(snapshot) {
		s.latest.Store(&probedSession{state: probed.Tracker.State(), snapshot: snapshot.ID})
	}
}

// noteBorrowed takes note of a probe on a pgxpool's connection. The program may have changed that
// where the cache cannot see, so it is compared with the usual session and does not replace it.
func (s *startingSession) noteBorrowed(conn *pgconn.PgConn, probed *session.Session, snapshot *catalog.Snapshot) {
	if !s.uniform.Load() {
		return
	}
	state, usual := probed.Tracker.State(), s.usual(snapshot)
	if usual == nil && probed.Pristine(snapshot) {
		usual = state
		s.latest.Store(&probedSession{state: state, snapshot: snapshot.ID})
	}
	sameSettings := usual != nil && state.Digest == usual.Digest && state.Server == usual.Server
	if sameSettings && len(state.Temps) == 0 && probed.Tracker.HiddenState() == "" {
		s.setUsual(conn)
	} else {
		s.setUnusual(conn)
	}
}

func (s *startingSession) setUnusual(conn *pgconn.PgConn) {
	if !s.uniform.Load() {
		return
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.unusual == nil {
		s.unusual = map[*pgconn.PgConn]<-chan struct{}{}
	}
	s.unusual[conn] = conn.CleanupDone()
	s.anyUnusual.Store(true)
}

func (s *startingSession) setUsual(conn *pgconn.PgConn) {
	if !s.anyUnusual.Load() {
		return
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	delete(s.unusual, conn)
	s.anyUnusual.Store(len(s.unusual) > 0)
}

// hasUnusual reports whether one of the unusual connections is still open, and forgets the others.
func (s *startingSession) hasUnusual() bool {
	if !s.anyUnusual.Load() {
		return false
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	maps.DeleteFunc(s.unusual, func(_ *pgconn.PgConn, closed <-chan struct{}) bool {
		select {
		case <-closed:
			return true
		default:
			return false
		}
	})
	s.anyUnusual.Store(len(s.unusual) > 0)
	return len(s.unusual) > 0
}
