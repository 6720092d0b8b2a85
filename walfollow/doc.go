// Package walfollow keeps a cache fresh under writers that bypass it, such as psql, batch jobs and
// services in other languages. It follows PostgreSQL's write-ahead log by logical replication.
//
// It creates nothing on the server but a temporary replication slot. It needs wal_level = logical,
// a role with REPLICATION, and a publication: see [PublicationSQL].
//
// A [Follower] invalidates for each commit in the log, once other sessions can see it. It also keeps
// proving that it is up to date, and each proof extends a lease on the published tables. If that
// table lease lapses, reads of those tables go to the database until the follower has caught up.
//
// A Follower owns its goroutines and up to three connections to the server. It changes nothing in the
// cache but by invalidating and through its table lease.
package walfollow

// The parts, in the order in which a change passes through them:
//
//	candidate    takes the leader's lock, or stands by
//	stream       owns the replication connection and its slot
//	decoder      turns pgoutput's messages into commits, each with the slots that it invalidates
//	applier      invalidates for the commits that are visible, and extends the table lease
//	heartbeats   say how far the table lease may be extended
//
// They share a server, which makes connections, a publication, which knows the tables that are
// followed, and the tableLease. They reach the cache through follow.Target.
//
// A "slot" in this package is a version.Slot, unless it is called a replication slot.
