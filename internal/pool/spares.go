package pool

import (
	"slices"
	"sync"
	"time"

	"github.com/querycache/querycache/internal/backend"
)

// spareTime is how long an unused background connection is kept.
const spareTime = 30 * time.Second

// spares are a pool's idle connections for loads in the background.
type spares struct {
	limit int

	mu     sync.Mutex
	idle   []*spare // oldest first
	closed bool
}

type spare struct {
	// recipe is the ID of the probe.Recipe that its session was made with.
	recipe string
	conn   *Conn
	timer  *time.Timer
}

// take returns a connection that is in the session with this recipe, or nil.
func (s *spares) take(recipe string) *Conn {
	return s.remove(func(p *spare) bool { return p.recipe == recipe })
}

// put keeps a connection for a while, in place of the oldest if there are too many.
func (s *spares) put(recipe string, c *Conn) {
	if !s.add(&spare{recipe: recipe, conn: c}) {
		backend.Close(c)
		return
	}
	s.discard(func(*spare) bool { return len(s.idle) > s.limit })
}

func (s *spares) add(p *spare) bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.closed {
		return false
	}
	p.timer = time.AfterFunc(spareTime, func() {
		s.discard(func(other *spare) bool { return other == p })
	})
	s.idle = append(s.idle, p)
	return true
}

// remove returns the oldest connection that matches, or nil. match is called under the lock.
func (s *spares) remove(match func(*spare) bool) *Conn {
	s.mu.Lock()
	defer s.mu.Unlock()
	i := slices.IndexFunc(s.idle, match)
	if i < 0 {
		return nil
	}
	p := s.idle[i]
	p.timer.Stop()
	s.idle = slices.Delete(s.idle, i, i+1)
	return p.conn
}

// discard closes the connections that match, and reports whether there were any.
func (s *spares) discard(match func(*spare) bool) (found bool) {
	for {
		c := s.remove(match)
		if c == nil {
			return found
		}
		backend.Close(c)
		found = true
	}
}

// closeIdle closes all the connections, and reports whether there were any.
func (s *spares) closeIdle() bool { return s.discard(func(*spare) bool { return true }) }

// close is closeIdle, after which put keeps nothing.
func (s *spares) close() {
	s.mu.Lock()
	s.closed = true
	s.mu.Unlock()
	s.closeIdle()
}
