package tiers

import (
	"sync/atomic"
	"time"

	"github.com/querycache/querycache/internal/change"
	"github.com/querycache/querycache/internal/option"
	"github.com/querycache/querycache/internal/result"
	"github.com/querycache/querycache/internal/version"
)

// An entry is a result with what is needed to tell whether it may be served. It is current while
// nothing has invalidated it, and fresh until it expires. Once it is in a tier, only
// lastUsed and the memory of its watch change.
type entry struct {
	key  string
	rows result.Rows
	// dependencies are the slots of what its query reads, and extra those that the user added.
	dependencies, extra []version.Slot
	// watch has the columns and rows that it depends on, in the tables that it does not depend on whole.
	watch version.Watch
	// stamp was taken before the query was sent.
	stamp uint64

	// loaded is when the query was sent, and lifetime counts from then.
	loaded, lifetime time.Duration
	// expires is when the memory tier must look elsewhere. That is sooner under a memory TTL.
	expires time.Duration
	// lastUsed is a time.Duration too. It is kept up only under Sliding.
	lastUsed atomic.Int64
}

// Size implements [providers.Entry].
func (e *entry) Size() int {
	return 208 + len(e.key) + 4*(len(e.dependencies)+len(e.extra)) + change.SizeOf(e.watch.Reads) + e.rows.Size()
}

// fresh reports that the entry is young enough, for the caller who stored it and for q.
func (e *entry) fresh(q *Query, now time.Duration) bool {
	if now >= e.expires || q.ForceReload {
		return false
	}
	if q.refreshing && e.loaded <= q.replaceUpTo {
		return false
	}
	o := q.Options
	// A TTLFunc may have made the lifetime longer than the TTL. The TTL is then part of the key.
	if o.TTLFunc == nil && now-e.loaded >= o.TTL {
		return false
	}
	return o.Sliding == 0 || now-time.Duration(e.lastUsed.Load()) < o.Sliding
}

// setLifetime sets how long the entry lives, counted from when it was loaded.
func (e *entry) setLifetime(lifetime time.Duration, o *option.Values, now time.Duration) {
	e.lifetime = lifetime
	e.expires = later(e.loaded, lifetime)
	if o.MemoryTTL > 0 {
		e.expires = min(e.expires, later(now, o.MemoryTTL))
	}
	e.lastUsed.Store(int64(now))
}
