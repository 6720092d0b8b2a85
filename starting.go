package querycache

import (
	"maps"
	"sync"
	"sync/atomic"

	"github.com/jackc/pgx/v5/pgconn"

	"github.com/querycache/querycache/internal/catalog"
	"github.com/querycache/querycache/internal/probe"
)

// startingSessions is what a connector knows of the session in which its next connection would
// start. While that is known, the connection need not be made until a statement needs the server.
type startingSessions struct {
	// latest is the session of a connection of the user's. Without one, the catalog's will do if it
	// came from the same connector.
	latest atomic.Pointer[startingSession]

	// A pgxpool hands its connections out again. Those that are odd may be in another session.
	anyOdd atomic.Bool
	mu     sync.Mutex
	odd    map[*pgconn.PgConn]<-chan struct{} // closed with the connection
}

type startingSession struct {
	state    *probe.State
	snapshot uint64
}

// startingSession returns the session that a connection made now would be in, or nil if that is not known.
func (k *connector) startingSession(snapshot *catalog.Snapshot) *probe.State {
	if snapshot == nil || !k.uniform.Load() || k.starts.hasOdd() {
		return nil
	}
	return k.usualSession(snapshot)
}

func (k *connector) usualSession(snapshot *catalog.Snapshot) *probe.State {
	if latest := k.starts.latest.Load(); latest != nil && latest.snapshot == snapshot.ID {
		return latest.state
	}
	if k.own.separate {
		return nil
	}
	return snapshot.Session
}

// noteSession tells the connector what the server has just said of a connection's session.
func (c *conn) noteSession(snapshot *catalog.Snapshot) {
	k, state := c.connector, c.session.State()
	if c.own || snapshot == nil || !k.uniform.Load() {
		return
	}
	// A connection from before an ALTER ROLE ... SET says nothing of new ones.
	pristine := !c.touched && c.defaults == snapshot.Defaults && len(state.Temps) == 0 && onServerOf(state, snapshot)
	usual := k.usualSession(snapshot)
	if pristine && (usual == nil || !c.traits.Borrowed) {
		usual = state
		k.starts.latest.Store(&startingSession{state, snapshot.ID})
	}
	if c.traits.Borrowed {
		alike := usual != nil && state.Digest == usual.Digest && state.Server == usual.Server && len(state.Temps) == 0
		c.markOdd(!alike || c.session.MayHoldLock() || c.session.InUnseenMode())
	}
}

// touch notes that the session may have been changed for good.
func (c *conn) touch() {
	c.touched = true
	if c.traits.Borrowed {
		c.markOdd(true)
	}
}

func (c *conn) markOdd(odd bool) {
	s := &c.connector.starts
	if !odd && !s.anyOdd.Load() || !c.connector.uniform.Load() {
		return
	}
	pgConn := c.underPgx.PgConn()
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.odd == nil {
		s.odd = map[*pgconn.PgConn]<-chan struct{}{}
	}
	if odd {
		s.odd[pgConn] = pgConn.CleanupDone()
	} else {
		delete(s.odd, pgConn)
	}
	s.anyOdd.Store(len(s.odd) > 0)
}

func (s *startingSessions) hasOdd() bool {
	if !s.anyOdd.Load() {
		return false
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	maps.DeleteFunc(s.odd, func(_ *pgconn.PgConn, closed <-chan struct{}) bool {
		select {
		case <-closed:
			return true
		default:
			return false
		}
	})
	s.anyOdd.Store(len(s.odd) > 0)
	return len(s.odd) > 0
}
