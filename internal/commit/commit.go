package commit

import (
	"cmp"
	"context"
	"time"

	"github.com/querycache/querycache/internal/change"
	"github.com/querycache/querycache/internal/feed"
	"github.com/querycache/querycache/internal/probe"
	"github.com/querycache/querycache/internal/version"
	"github.com/querycache/querycache/internal/workers"
)

// A Commit is a statement in flight that may commit some writes. It must be ended once, by Finish,
// FinishLater or Cancel.
type Commit struct {
	invalidator *Invalidator
	written     Invalidation
	mark        version.Mark
	// shared is nil without a shared tier.
	shared *feed.Commit
}

// widen makes a commit that has not been sent yet invalidate every entry.
func (c *Commit) widen() {
	versions := c.invalidator.Versions
	versions.EndPending(c.mark, nil)
	c.written.Slots = append(c.written.Slots, version.All)
	c.written.Cause = causeOvertaken
	c.mark = versions.MarkPending(c.written.Slots, c.written.Changes...)
	if c.shared != nil {
		c.shared.Widen()
	}
}

// Narrow takes the changes of writes that have been described again, now that more is known of them.
// Those that it began with stay pending until it ends.
func (c *Commit) Narrow(writes *Writes) { c.written.Changes = writes.invalidation().Changes }

// Finish invalidates what was written, once the server is done with the statement. It is called after
// an error too: a text can commit and then fail, and so can a procedure.
func (c *Commit) Finish(ctx context.Context) feed.Announcement {
	announcement := c.end(c.written.Slots, c.written.Changes)
	c.written.Cause = cmp.Or(c.written.Cause, causeWrite)
	c.invalidator.report(ctx, c.written)
	return announcement
}

// Cancel ends a commit that is known to have written nothing.
func (c *Commit) Cancel() { c.end(nil, nil) }

func (c *Commit) end(slots []version.Slot, changes []change.Change) feed.Announcement {
	var announcement feed.Announcement
	if c.shared != nil {
		// This comes first, so that there is no moment when the shared tier's old entries pass.
		announcement = c.shared.End(slots, changes...)
	}
	c.invalidator.Versions.EndPending(c.mark, slots, changes...)
	return announcement
}

// FinishLater is Finish for a statement that the server may still be working on, as after a lost
// connection. The slots stay pending until watch shows the server's process to be gone. If it cannot
// be seen working, they stay pending for grace.
func (c *Commit) FinishLater(group *workers.Group, grace time.Duration, watch func(context.Context) probe.Activity) {
	later := *c
	later.written.Cause = cmp.Or(c.written.Cause, causeUnknown)
	// If the cache is closed, the slots stay pending for good, and nothing is served anyway.
	group.Go(func() {
		defer later.Finish(group.Context())
		awaitEnd(group.Context(), grace, watch)
	})
}

const (
	// watchTimeout bounds one look at the server's process.
	watchTimeout = time.Second
	// maxWatchPause is what the pause between looks grows to.
	maxWatchPause = 100 * time.Millisecond
)

func awaitEnd(ctx context.Context, grace time.Duration, watch func(context.Context) probe.Activity) {
	deadline := time.Now().Add(grace)
	for pause := time.Millisecond; ; pause = min(2*pause, maxWatchPause) {
		limited, cancel := context.WithTimeout(ctx, watchTimeout)
		activity := watch(limited)
		cancel()
		graceOver := activity == probe.Unseen && time.Now().After(deadline)
		if activity == probe.Gone || graceOver {
			return
		}
		if !workers.Sleep(ctx, pause) {
			return
		}
	}
}
