package feed

import (
	"context"
	"errors"
	"time"

	"github.com/querycache/querycache/internal/change"
	"github.com/querycache/querycache/internal/version"
	"github.com/querycache/querycache/providers"
)

const (
	// maxJoinWait bounds the wait for the first lease, however long a lease is.
	maxJoinWait = time.Second
	// minCloseWait is the least time that the last round gets, however short Config.Timeout is.
	minCloseWait = time.Second
)

var errUnannounced = errors.New("querycache: some writes could not be announced to the other instances: call InvalidateAll from any process when the shared tier is back")

// A Feed is an instance's link to the shared tier. It starts no goroutine until it is used, and is
// safe for concurrent use.
type Feed struct {
	config Config
	lease  lease

	state  *state
	syncer *syncer
	client *client
	// settleBreaker spares writes the wait for their announcements while those keep coming late.
	settleBreaker breaker

	// life ends at Close.
	life context.Context
	stop context.CancelFunc
}

// New returns a Feed without a lease.
func New(config Config) *Feed {
	f := &Feed{config: config}
	f.life, f.stop = context.WithCancel(context.Background())
	runners := newRunners(f.life)
	f.client = &client{config: &f.config, runners: runners}
	f.state = newState(&f.config, &f.lease, func() { f.syncer.startRounds() })
	f.syncer = newSyncer(f.life, &f.config, f.state, runners)
	return f
}

// Join makes the instance a member, which is one that keeps a lease. The first call waits a short
// while for that lease. A process that only sends does not join, so that it can exit at any time
// without disturbing the others.
func (f *Feed) Join(ctx context.Context) {
	first, joined := f.state.join(f.syncer.startWatching)
	if !joined {
		return
	}
	ctx, cancel := context.WithTimeout(ctx, min(f.config.Lease, maxJoinWait))
	defer cancel()
	if err := f.wait(ctx, first); err != nil {
		return // The syncer reports a failure, and keeps trying.
	}
	select {
	case <-f.syncer.listening:
	case <-ctx.Done():
	}
}

// LeasedAt reports whether entries may be served at a time since Config.Started. Call it before
// checking an entry's versions: state.applyReplyLocked says why.
func (f *Feed) LeasedAt(now time.Duration) bool { return f.lease.holdsAt(now) }

// LeaseLength returns Config.Lease.
func (f *Feed) LeaseLength() time.Duration { return f.config.Lease }

// Position returns how far the feed has been applied. Taken before a query is sent, it is the
// stamp of the result in the shared tier.
func (f *Feed) Position() providers.Position { return f.state.position() }

// Current reports whether none of the reads and slots has been invalidated since stamp, counting what
// this instance has yet to send. If so, it also gives the store's time, by which shared entries age.
func (f *Feed) Current(stamp providers.Position, reads []change.Read, slots ...[]version.Slot) (clock time.Duration, current bool) {
	return f.state.current(stamp, reads, slots)
}

// Get returns a stored value. It returns nil if there is none, or if the store does not answer.
func (f *Feed) Get(ctx context.Context, key string) []byte { return f.client.get(ctx, key) }

// Set stores a value, and reports whether it did.
func (f *Feed) Set(ctx context.Context, key string, value []byte, ttl time.Duration) bool {
	return f.client.set(ctx, key, value, ttl)
}

// Lock takes or renews a lock or, with a ttl of zero, gives it up. It also reports whether the
// store answered.
func (f *Feed) Lock(ctx context.Context, name, owner string, ttl time.Duration) (held, answered bool) {
	return f.client.lock(ctx, name, owner, ttl)
}

// Begin is called before a commit is sent, with what it may write. The caller must not
// change that, and must end the Commit. In strict mode Begin first makes sure that the store
// answers, and the commit must not be sent if it returns an error.
func (f *Feed) Begin(ctx context.Context, slots []version.Slot, changes ...change.Change) (*Commit, error) {
	if f.config.Strict {
		probe := f.state.requestRound()
		// There is time for a round that is under way, and then for this one.
		ctx, cancel := context.WithTimeout(ctx, 2*f.config.Lease)
		defer cancel()
		if err := f.wait(ctx, probe); err != nil {
			return nil, err
		}
	}
	c := &Commit{feed: f, record: commitRecord{slots: slots, changes: changes, announcedAt: f.config.now()}}
	f.state.beginCommit(&c.record)
	return c, nil
}

// Announce queues slots and changes until the store has taken them. It is for a write that is committed
// already. Like [Commit.End], it comes before the bump in the instance's own versions.
func (f *Feed) Announce(slots []version.Slot, changes ...change.Change) Announcement {
	return Announcement{feed: f, receipt: f.state.announce(slots, changes)}
}

// Close stops the goroutines and sends what is left. A member gives up its lease, unless a commit
// is in flight: then the lease is left to lapse, which makes the others invalidate everything.
// The first call returns an error if a write is still unannounced. Later calls send nothing.
func (f *Feed) Close() error {
	wasOpen := f.state.close()
	f.stop()
	f.syncer.wait()
	f.lease.revoke()
	if !wasOpen {
		return nil
	}

	kind, needed := f.state.lastRound()
	if needed {
		ctx, cancel := context.WithTimeout(context.Background(), max(f.config.Timeout, minCloseWait))
		defer cancel()
		f.syncer.sync(ctx, kind)
	}
	if f.state.hasUnannouncedWrites() {
		return errUnannounced
	}
	return nil
}

var errClosed = errors.New("the cache is closed")

// wait returns the outcome of a round, unless ctx ends or the feed closes first.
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
