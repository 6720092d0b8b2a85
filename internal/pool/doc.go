// Package pool is the cache's side of the program's connection pools. It does no pooling for them.
//
// A [Pool] stands for one wrapped connector. It owns what the pool's connections have in common: the
// monitor of their database's catalog, the session that a new one starts in, and the few connections
// that the cache makes for itself. A [Conn] stands for one connection. It owns the driver's
// connection, what is known of its session, and its uncommitted writes. It puts off connecting for
// as long as that is safe, so that a hit makes no round trip. A [Group] is all the pools of one cache.
//
// The package connects, resets, pings and closes. It sends none of the user's statements, and knows
// nothing of plans or entries.
package pool
