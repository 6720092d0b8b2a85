// Package feed keeps an instance in step with the others, through a providers.Shared. That is the
// shared tier, which is called the store here.
//
// The store keeps the feed: the ordered list of every instance's invalidations. Each instance has
//
//   - a mirror, which is its copy of the feed as far as it has applied it;
//   - an outbox, which holds its own invalidations until the store has taken them; and
//   - a lease, without which it may serve no entry.
//
// One call of Shared.Sync, a round, sends the outbox, fetches what the mirror has missed and renews
// the lease. So an instance that holds a lease has been neither behind nor silent for longer than
// the lease lasts. When a lease lapses, the store invalidates everything, since its holder may have
// died between a commit and the announcement. Notices from Shared.Watch make invalidations arrive
// sooner, and no guarantee depends on them.
//
// A reader checks [Feed.LeasedAt] before it trusts an entry. A writer calls [Feed.Begin] before it
// sends a commit, [Commit.End] when the commit is over, and then [Announcement.Settle].
//
// Inside, a state holds the mirror, the outbox and the rounds under one mutex, and does no I/O. The
// lease and the breakers are atomics, so that a reader takes no lock. A syncer runs the two goroutines
// that call Sync and Watch, and hands their results to the state. A client makes the calls for entries
// and locks.
//
// Outside its own state, the package bumps Config.Versions and exchanges Config.TableLeases with the
// store. It knows nothing of SQL, of connections or of what an entry holds.
package feed
