// Package querycache caches PostgreSQL query results behind database/sql, and keeps them the same
// as the database's.
//
// # Getting started
//
// Make a [Cache], and open the pool through it with [Cache.Connector], or with [Cache.Driver] and
// sql.Register. Nothing else in the program changes. Queries are cached if their context is marked
// [Cacheable], or if the [Policy] says so, as [CacheAll] does.
//
// # Freshness
//
// The cache parses each statement and reads the catalog to find its tables, through views,
// partitions, functions, triggers and cascades. A write through the pool invalidates what it
// changes, at commit: the entries that use the columns which it sets, and hold or may gain the rows
// which it writes. Entries are kept apart by role, search path and the settings that a query depends on.
//
// What cannot be proved current is not cached, such as a query that reads the clock. [Explain]
// says what the cache would do with a statement, and why.
//
// The cache cannot see writes that bypass it. Follow a bulk job with [Cache.InvalidateTables] or
// [Cache.InvalidateRows], or let package walfollow read the write-ahead log.
//
// # Several instances
//
// With [Config.Shared] set to a store from package redisstore, instances share entries and
// invalidate each other, within [Config.MaxStaleness] if messages are lost or a reader is cut off.
// A writer that is cut off from Redis leaves the others stale until it is back. With [Config.Strict],
// its writes are refused instead, and a write returns only when no instance can serve what it replaced.
// Without a shared tier, a second process that writes makes entries stale.
//
// # Lifetimes and outages
//
// An [Option] works as a policy's default and for one query. [TTL] and its relatives bound an entry's
// life, [Tags] groups entries, [FailSafe] serves expired ones while the database is away, and
// [RefreshAhead] reloads them before they expire. Callers who miss together share one query.
//
// # Seeing it work
//
// [Cache.Stats] counts, [Config.OnEvent] and [Config.Logger] get each [Event], and [Observe] tells a
// caller how its own query was answered. [Verify] checks a sample of hits against the database.
// Package otelquerycache turns events into OpenTelemetry metrics and span attributes.
package querycache
