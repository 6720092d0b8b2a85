package querycache

import (
	"bytes"
	"context"
	"database/sql/driver"
	"errors"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/querycache/querycache/internal/backend"
	"github.com/querycache/querycache/internal/key"
	"github.com/querycache/querycache/internal/probe"
)

const (
	// maxBackgroundTime bounds one background load.
	maxBackgroundTime = 5 * time.Minute
	// spareTime is how long an unused background connection is kept.
	spareTime = 30 * time.Second
)

var errOtherSession = errors.New("querycache: a background connection could not be given the query's session, so the query is loaded only when it is asked for")

// A job is a query that can be run again, on another connection, after its caller has returned.
type job struct {
	connector *connector
	values    context.Context // the caller's, for the driver's hooks and tracers
	request   request
	read      read
	session   probe.Recipe
}

// jobFor returns nil for a query whose arguments cannot be copied, or whose session may hold more
// than the cache can see.
func (c *conn) jobFor(ctx context.Context, r *request, q *read) *job {
	if r.marks.scope != "" || r.private || q.inTransaction || r.background {
		return nil
	}
	args, ok := key.Clone(r.args)
	if !ok {
		return nil
	}
	m := *r.marks
	m.observers = nil
	j := &job{
		connector: c.connector, values: context.WithValue(context.WithoutCancel(ctx), marksKey{}, &m), read: *q,
		request: request{sql: r.statement.sql, args: args, marks: &m, background: true, statement: r.statement, plan: r.plan},
		session: c.session.Recipe(r.plan.Settings),
	}
	if r.sql != r.statement.sql { // pgx is to rewrite it
		j.request.sql = strings.Clone(r.sql)
	}
	j.read.key, j.read.depends = bytes.Clone(q.key), c.cache.dependsOf(r, 0)
	return j
}

// delegate hands a flight to the background, if a timeout may end the caller's wait for it.
func (c *conn) delegate(ctx context.Context, r *request, q *read, f *flight) bool {
	o := &q.options
	if r.foreground || o.hard == 0 && (o.soft == 0 || c.cache.fromMemory(q) == nil && !c.cache.sharesEntries(q)) {
		return false
	}
	j := c.jobFor(ctx, r, q)
	return j != nil && j.fly(f, false)
}

// fly leads a flight in the background, and reports false if there is no room for that.
func (j *job) fly(f *flight, refresh bool) bool {
	cache := j.connector.cache
	return j.start(func(ctx context.Context, c *conn, r *request, q *read, err error) {
		defer cache.flights.finish(f, outcome{abandoned: true})
		if err == nil {
			var rows driver.Rows
			if rows, err = c.lead(ctx, r, q, f); err == nil {
				err = rows.Close()
			}
		} else if unavailable(err) {
			c.failed(ctx, &j.request, q, f, outcome{err: err})
		}
		switch {
		case err != nil && cache.life.Err() == nil && (refresh || errors.Is(err, errOtherSession)):
			cache.counters.errors.Add(1)
			cache.failures.note(q.hash, failure{err, cache.now() + q.options.retryAfter})
			cache.note(ctx, &j.request, Event{Kind: EventError, Err: err})
		case err == nil && refresh:
			cache.note(ctx, &j.request, Event{Kind: EventRefreshed})
		}
	})
}

// start runs work on a background connection in the job's session, or tells it why there is none.
// It reports false, and does not run it, if Config.MaxBackgroundLoads are under way.
func (j *job) start(work func(context.Context, *conn, *request, *read, error)) bool {
	k, cache := j.connector, j.connector.cache
	if cache.loading.Add(1) <= int32(cache.config.MaxBackgroundLoads) && cache.spawn(func() {
		defer cache.loading.Add(-1)
		limited, cancel := context.WithTimeout(cache.life, maxBackgroundTime)
		defer cancel()
		ctx := checkoutContext{limited, j.values}
		r, q, c := j.request, j.read, k.spares.take(j.session.ID)
		if c == nil {
			c = newConn(j.values, k)
			c.own = true
		}
		reusable := false
		defer func() { k.spares.put(j.session.ID, c, reusable, cache.config.MaxBackgroundLoads) }()
		cache.shield(ctx, "a background load", func() {
			err := errPanicked
			cache.shield(ctx, "a background load", func() { err = j.enter(ctx, c, &r) })
			if inner := c.inner; inner != nil {
				defer context.AfterFunc(ctx, func() { backend.Interrupt(inner) })()
			}
			work(ctx, c, &r, &q, err)
			reusable = err == nil && c.IsValid()
		})
	}) {
		return true
	}
	cache.loading.Add(-1)
	return false
}

// enter gives a connection the job's session, and proves it by building the key again.
func (j *job) enter(ctx context.Context, c *conn, r *request) error {
	c.checkout = j.values
	if _, err := c.ready(ctx); err != nil {
		return err
	}
	if c.traits.Borrowed {
		return errOtherSession // it would go back to the user's pool in the job's session
	}
	inner := c.inner
	defer context.AfterFunc(ctx, func() { backend.Interrupt(inner) })()
	c.touched = true
	if err := j.session.Apply(ctx, c.inner); err != nil {
		if backend.Unreachable(err) {
			return outage(err)
		}
		return errOtherSession
	}
	c.session.Forget()
	if err := c.analyze(ctx, r); err != nil {
		return err
	}
	if unavailable(r.lookupErr) {
		return outage(r.lookupErr)
	}
	if !r.plan.passive || r.plan.Uncacheable != "" {
		return errOtherSession
	}
	again := read{options: j.read.options}
	refusal, err := c.keyFor(ctx, r, &again)
	if err == nil && (refusal != "" || !bytes.Equal(again.key, j.read.key)) {
		return errOtherSession
	}
	return err
}

// spares are a connector's idle background connections.
type spares struct {
	mu     sync.Mutex
	idle   []*spare
	closed bool
}

type spare struct {
	session string
	conn    *conn
	timer   *time.Timer
}

func (s *spares) take(session string) *conn {
	return s.remove(func(p *spare) bool { return p.session == session })
}

func (s *spares) remove(match func(*spare) bool) *conn {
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

// put keeps a connection for a while if it is reusable, and at most limit of them.
func (s *spares) put(session string, c *conn, reusable bool, limit int) {
	s.mu.Lock()
	if reusable && !s.closed {
		p := &spare{session: session, conn: c}
		p.timer = time.AfterFunc(spareTime, func() { s.discard(func(other *spare) bool { return other == p }) })
		s.idle, c = append(s.idle, p), nil
	}
	s.mu.Unlock()
	if c != nil {
		backend.Close(c)
	}
	s.discard(func(*spare) bool { return len(s.idle) > limit })
}

// discard closes the connections that match, and reports whether there were any.
func (s *spares) discard(match func(*spare) bool) (found bool) {
	for c := s.remove(match); c != nil; c = s.remove(match) {
		backend.Close(c)
		found = true
	}
	return found
}

func (s *spares) closeIdle() bool { return s.discard(func(*spare) bool { return true }) }

func (s *spares) close() {
	s.mu.Lock()
	s.closed = true
	s.mu.Unlock()
	s.closeIdle()
}
