// Package walfollow tests that a follower of the write-ahead log invalidates for outside writes,
// and stops the cache from serving when it falls behind.
package walfollow
