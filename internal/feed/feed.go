// Package feed keeps an instance in step with the others, through a providers.Shared.
//
// An instance mirrors the shared feed of invalidations, and may serve entries only under a lease.
// It renews the lease by fetching all that it has missed, and the same step sends all that it has
// to say. So while an instance holds a lease, it is neither behind nor silent for longer than that.
package feed

import (
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"sync"
	"sync/atomic"
	"time"

	"github.com/querycache/querycache/internal/tablelease"
	"github.com/querycache/querycache/internal/version"
	"github.com/querycache/querycache/providers"
)

// Config is what a Feed works with.
type Config struct {
	Shared providers.Shared
	// Lease is half the bound on staleness: a dead writer's lease runs out, and then a reader's.
	Lease time.Duration
	// Timeout bounds the wait for one entry, and a write's wait for its announcement.
	Timeout time.Duration
	Strict  bool
	// Started is the origin of the times that LeasedAt is given.
	Started time.Time
	// Versions is bumped for what other instances invalidate, and Applied is told afterwards.
	Versions    *version.Table
	TableLeases *tablelease.Set
	Applied     func(slots []version.Slot)
	Failed      func(error)
}

// A Feed is safe for concurrent use. It does nothing until it is joined or has something to send.
type Feed struct {
	config Config
	id     string
	// leaseEnd is the moment, by now, until which entries may be served.
	leaseEnd atomic.Int64

	reads, writes, locks, announcements breaker

	life        context.Context
	stop        context.CancelFunc
	workers     sync.WaitGroup
	calls       chan func()
	idleRunners atomic.Int32
	wake        chan struct{}
	listening   chan struct{} // closed once Watch is listening, or has failed

	mu      sync.Mutex
	running bool
	member  bool
	closed  bool
	failing bool
	mirror  mirror
	outbox  outbox
	next    *round
	// reported is the Seq that the store knows this instance to have applied.
	reported uint64
	progress providers.Progress
	// advanced is closed and replaced when progress changes.
	advanced chan struct{}
}

// A round is one Sync, which carries whatever was waiting when it began.
type round struct {
	await bool
	done  chan struct{}

	// These are set before done is closed.
	err          error
	position     providers.Position
	longestLease time.Duration
	// continued is the round that carries what this one could not.
	continued *round
}

// New returns a Feed without a lease.
func New(config Config) *Feed {
	f := &Feed{
		config: config, id: rand.Text(), next: &round{done: make(chan struct{})},
		calls: make(chan func()), wake: make(chan struct{}, 1), listening: make(chan struct{}), advanced: make(chan struct{}),
	}
	f.life, f.stop = context.WithCancel(context.Background())
	return f
}

func (f *Feed) now() time.Duration { return time.Since(f.config.Started) }

// LeasedAt reports whether entries may be served. Ask it before checking an entry's versions:
// a lease is renewed only after they have been brought up to date.
func (f *Feed) LeasedAt(now time.Duration) bool { return now < time.Duration(f.leaseEnd.Load()) }

// LeaseLength returns Config.Lease.
func (f *Feed) LeaseLength() time.Duration { return f.config.Lease }

// Join makes the instance take a lease, and waits a short while for the first one. A process that
// only sends does not join, so that it can exit at any time without disturbing the others.
func (f *Feed) Join(ctx context.Context) {
	f.mu.Lock()
	if f.member || f.closed {
		f.mu.Unlock()
		return
	}
	f.member = true
	f.workers.Go(f.watch)
	first := f.requestLocked(false)
	f.mu.Unlock()

	ctx, cancel := context.WithTimeout(ctx, min(f.config.Lease, time.Second))
	defer cancel()
	if f.wait(ctx, first) == nil {
		select {
		case <-f.listening:
		case <-ctx.Done():
		}
	}
}

// requestLocked returns a round that has not begun, and has it begin soon.
func (f *Feed) requestLocked(await bool) *round {
	if !f.running && !f.closed {
		f.running = true
		f.workers.Go(f.run)
	}
	f.next.await = f.next.await || await
	select {
	case f.wake <- struct{}{}:
	default:
	}
	return f.next
}

var errClosed = errors.New("the cache is closed")

func (f *Feed) wait(ctx context.Context, r *round) error {
	select {
	case <-r.done:
		return r.err
	case <-ctx.Done():
		return ctx.Err()
	case <-f.life.Done():
		return errClosed
	}
}

func (f *Feed) renewEvery() time.Duration { return f.config.Lease / 4 }

func (f *Feed) run() {
	timer := time.NewTimer(0)
	defer timer.Stop()
	for {
		timer.Reset(f.renewEvery())
		select {
		case <-f.wake:
		case <-timer.C:
			f.mu.Lock()
			idle := !f.member && len(f.outbox.waiting) == 0
			f.mu.Unlock()
			if idle {
				continue
			}
		case <-f.life.Done():
			return
		}
		f.sync(f.life, false)
	}
}

// slowSync bounds a Sync that no lease hangs on. It may have to connect first.
const slowSync = 5 * time.Second

func (f *Feed) sync(ctx context.Context, leave bool) {
	f.mu.Lock()
	r, sent, timeout := f.next, f.now(), slowSync
	f.next = &round{done: make(chan struct{})}
	request := providers.SyncRequest{
		Instance: f.id, Applied: f.mirror.Position, Leave: leave, Await: r.await, Slots: f.outbox.take(sent - f.renewEvery()),
	}
	request.Vouches, request.Withdrawn = f.config.TableLeases.Outgoing(f.mirror.clockOffset - f.mirror.clockError)
	if f.member && !leave {
		request.Lease, timeout = f.config.Lease, max(f.config.Lease, time.Second)
	}
	f.mu.Unlock()

	reply, err := call(ctx, f, timeout, func(ctx context.Context) (providers.SyncReply, error) { return f.config.Shared.Sync(ctx, request) })

	f.mu.Lock()
	var applied []version.Slot
	if err == nil {
		applied, err = f.applyReplyLocked(request, reply, sent)
	}
	if more := f.outbox.settle(err == nil); more && err == nil {
		r.continued = f.requestLocked(r.await)
	} else if err != nil {
		r.continued, f.next.await = f.next, f.next.await || r.await
	}
	began := err != nil && !f.failing
	f.failing = err != nil
	r.err, r.position, r.longestLease = err, reply.Position, max(reply.LongestLease, f.config.Lease)
	close(r.done)
	f.mu.Unlock()

	if began && !errors.Is(err, context.Canceled) {
		f.config.Failed(fmt.Errorf("querycache: the shared tier cannot be reached, so nothing is served until it can: %w", err))
	}
	if len(applied) > 0 {
		f.config.Applied(applied)
	}
}

func (f *Feed) applyReplyLocked(request providers.SyncRequest, reply providers.SyncReply, sent time.Duration) (applied []version.Slot, err error) {
	if request.Lease > 0 {
		first := f.mirror.Epoch == 0
		applied = f.mirror.catchUp(reply, f.id)
		if len(applied) > 0 {
			f.config.Versions.Bump(applied)
			if !first || f.failing {
				f.outbox.heard(applied)
			}
		}
		if f.mirror.Epoch != reply.Epoch || f.mirror.Seq < reply.Seq {
			f.mirror.Position = providers.Position{} // so that the next reply has all the versions
			return applied, errors.New("its reply left a gap in the feed")
		}
		f.mirror.clockOffset, f.mirror.clockError = reply.Clock-sent, f.now()-sent
		f.config.TableLeases.Incoming(request, reply, f.mirror.clockOffset)
		f.leaseEnd.Store(int64(sent + request.Lease))
		if f.reported = 0; request.Applied.Epoch == reply.Epoch {
			f.reported = request.Applied.Seq
		}
		if first {
			applied = nil // there was nothing to invalidate
		}
	}
	f.noteLocked(reply.Progress, true)
	return applied, nil
}

// noteLocked records the feed's progress, and acknowledges it if a writer waits for that.
func (f *Feed) noteLocked(p providers.Progress, certain bool) {
	if p.Epoch == f.progress.Epoch {
		p.Awaited, p.Acknowledged = max(p.Awaited, f.progress.Awaited), max(p.Acknowledged, f.progress.Acknowledged)
	} else if !certain {
		return
	}
	if p.Epoch != f.progress.Epoch || p.Acknowledged != f.progress.Acknowledged {
		close(f.advanced)
		f.advanced = make(chan struct{})
	}
	if f.progress = p; f.member && p.Awaited > max(f.reported, p.Acknowledged) {
		f.requestLocked(false)
	}
}

func (f *Feed) watch() {
	listening := sync.OnceFunc(func() { close(f.listening) })
	for f.life.Err() == nil {
		// Lost notices only cost time, and a store that is away is reported by sync.
		_, _ = call(f.life, f, 1<<62, func(ctx context.Context) (struct{}, error) {
			return struct{}{}, f.config.Shared.Watch(ctx, func(n providers.Notice) {
				f.notice(n)
				listening()
			})
		})
		listening()
		select {
		case <-time.After(min(f.renewEvery(), 250*time.Millisecond)):
		case <-f.life.Done():
		}
	}
}

func (f *Feed) notice(n providers.Notice) {
	var applied []version.Slot
	f.mu.Lock()
	if n.Appended != nil && n.Epoch == f.mirror.Epoch {
		if applied = f.mirror.apply(*n.Appended, f.id); len(applied) > 0 {
			f.config.Versions.Bump(applied)
			f.outbox.heard(applied)
		}
		if n.Appended.From == f.id && f.reported+1 == n.Seq {
			f.reported = n.Seq
		}
	}
	if n.Epoch != f.mirror.Epoch || n.Seq > f.mirror.Seq || n.Epoch == 0 {
		f.requestLocked(false)
	}
	f.noteLocked(n.Progress, false)
	f.mu.Unlock()
	if len(applied) > 0 {
		f.config.Applied(applied)
	}
}

// Close sends what is left. It says goodbye unless a commit is in flight: then the lease is
// left to run out, which makes the others invalidate everything.
func (f *Feed) Close() error {
	f.mu.Lock()
	again := f.closed
	f.closed = true
	f.mu.Unlock()
	f.stop()
	f.workers.Wait()
	f.leaseEnd.Store(0)

	f.mu.Lock()
	leave, unsent := f.member && len(f.outbox.commits) == 0, len(f.outbox.waiting) > 0
	f.mu.Unlock()
	if !again && (leave || unsent) {
		ctx, cancel := context.WithTimeout(context.Background(), max(f.config.Timeout, time.Second))
		defer cancel()
		f.sync(ctx, leave)
	}
	f.mu.Lock()
	defer f.mu.Unlock()
	if !again && f.outbox.owed {
		return errors.New("querycache: some writes could not be announced to the other instances: call InvalidateAll from any process when the shared tier is back")
	}
	return nil
}
