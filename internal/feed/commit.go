package feed

import (
	"github.com/querycache/querycache/internal/change"
	"github.com/querycache/querycache/internal/version"
)

// A Commit is a database commit that is in flight, from [Feed.Begin] until [Commit.End].
type Commit struct {
	feed *Feed
	// record belongs to the outbox, and is guarded by the state's mutex.
	record commitRecord
}

// Widen makes the commit invalidate every entry, unless it ends with nothing written.
func (c *Commit) Widen() { c.feed.state.widenCommit(&c.record) }

// End ends the commit and announces what it wrote, which is nothing if it is known to have failed.
//
// Call it while the slots are still pending in the instance's own versions. The other way round,
// the instance could undo its own write:
//
//  1. The writer ends the pending state, and has not called End yet.
//  2. A reader misses in memory, and finds the old entry in the shared tier.
//  3. Neither the mirror nor the outbox knows of the write, so the entry passes [Feed.Current].
//  4. The reader keeps it in memory, under a stamp that is later than the write.
func (c *Commit) End(slots []version.Slot, changes ...change.Change) Announcement {
	return Announcement{feed: c.feed, receipt: c.feed.state.endCommit(&c.record, slots, changes)}
}
