package walfollow

import (
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"sync"
	"time"

	"github.com/querycache/querycache/internal/backend"
	"github.com/querycache/querycache/internal/workers"
)

// maxRetryPause bounds the pause between attempts to lead, which doubles with each that fails.
const maxRetryPause = time.Second

var errDeposed = errors.New("another follower has taken over")

// A role is the outcome of an election.
type role int

const (
	// A standby relies on the leader's invalidations and table lease, which come through the feed.
	standby role = iota
	// The leader reads the log.
	leader
)

// A candidate is a follower's main loop. It leads while it has the leader's lock, and otherwise
// stands by. The lock only saves work: two leaders at once invalidate everything twice.
type candidate struct {
	*parts
	// owner is this follower's name as the holder of the lock.
	owner string
	// startOutcome gets one value, for Start to return.
	startOutcome chan error

	// The rest belongs to the goroutine that calls run.

	role role
	// started reports that startOutcome has had its value.
	started bool
	// failing reports that a term as leader has ended, and none since has brought the follower up to
	// date. It keeps an outage from being reported more than once.
	failing bool
	// pause is the wait before the next election.
	pause time.Duration
	// began is when run was called, and refreshed when the publication was last read on standby.
	began, refreshed time.Time
}

func newCandidate(p *parts) *candidate {
	return &candidate{parts: p, owner: rand.Text(), startOutcome: make(chan error, 1)}
}

// run leads or stands by until ctx ends, or until the start has failed.
func (c *candidate) run(ctx context.Context) {
	defer func() {
		c.finishStart(errors.New("the cache was closed"))
		c.lease.release(c.role)
	}()
	c.began = time.Now()
	c.refreshed = c.began
	c.pause = c.config.heartbeatInterval()

	for ctx.Err() == nil {
		c.role = c.elect(ctx)
		if c.role == leader {
			err := c.lead(ctx)
			c.unlock(ctx)
			if ctx.Err() != nil {
				return
			}
			deposed := errors.Is(err, errDeposed)
			if !deposed && !c.started {
				c.finishStart(err)
				return
			}
			if !deposed && !c.failing {
				c.target.Report(fmt.Errorf("querycache: walfollow: the published tables are not served until it reconnects: %w", err))
			}
			c.failing = true
			c.pause = min(2*c.pause, maxRetryPause)
		} else {
			c.standBy(ctx)
		}
		workers.Sleep(ctx, c.pause)
	}
}

// finishStart gives Start its result, unless it has had one.
func (c *candidate) finishStart(err error) {
	if !c.started {
		c.started = true
		c.startOutcome <- err
	}
}

// upToDate is called each time that this follower, as the leader, has extended the table lease.
func (c *candidate) upToDate() {
	c.finishStart(nil)
	c.failing = false
	c.pause = c.config.heartbeatInterval()
}

// elect tries for the lock. A follower that cannot reach the shared tier stands by.
func (c *candidate) elect(ctx context.Context) role {
	held, _ := c.lock(ctx)
	if held {
		return leader
	}
	return standby
}

// lock takes or renews the leader's lock, which has the same name as the table lease.
func (c *candidate) lock(ctx context.Context) (held, answered bool) {
	return c.target.Lock(ctx, c.lease.name, c.owner, c.config.lockTTL())
}

// unlock gives the lock up even if ctx has ended, so that a standby can take over at once.
func (c *candidate) unlock(ctx context.Context) {
	c.target.Lock(context.WithoutCancel(ctx), c.lease.name, c.owner, 0)
}

// standBy is one turn of a follower that does not lead.
func (c *candidate) standBy(ctx context.Context) {
	c.lease.grant()
	// Start waits for the leader's table lease, but no longer than it takes to replace a dead leader.
	waitedEnough := time.Since(c.began) > c.config.lockTTL()+c.config.MaxLag
	if !c.lease.inForce() && !waitedEnough {
		return
	}
	c.finishStart(nil)
	if time.Since(c.refreshed) > c.target.SchemaInterval() {
		c.refreshPublication(ctx)
		c.refreshed = time.Now()
	}
}

// refreshPublication keeps Uncovered and the warnings up to date on a standby. It drops its errors,
// since the leader reports what is wrong with the server.
func (c *candidate) refreshPublication(ctx context.Context) {
	conn, err := c.server.connect(ctx)
	if err != nil {
		return
	}
	defer backend.Close(conn)
	_ = c.publication.refresh(ctx, conn)
}

// lead follows the log until something fails, and returns the first failure. One goroutine renews
// the lock, another reads the stream, and the caller's applies what has been read.
func (c *candidate) lead(ctx context.Context) error {
	var workers sync.WaitGroup
	ctx, fail := context.WithCancelCause(ctx)
	defer workers.Wait()
	defer fail(nil)
	workers.Go(func() { fail(c.keepLock(ctx)) })

	s, err := openStream(ctx, c.parts)
	if err != nil {
		fail(err)
		return context.Cause(ctx)
	}
	workers.Go(func() {
		defer s.close()
		fail(s.read(ctx))
	})
	fail(apply(ctx, c.parts, s, c.upToDate))
	return context.Cause(ctx)
}

// keepLock renews the lock until ctx ends or another follower has it. While the shared tier does not
// answer, the leader carries on.
func (c *candidate) keepLock(ctx context.Context) error {
	for workers.Sleep(ctx, c.config.lockTTL()/4) {
		held, answered := c.lock(ctx)
		if answered && !held {
			return errDeposed
		}
	}
	return ctx.Err()
}
