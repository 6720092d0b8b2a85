package feed

import (
	"sync/atomic"
	"time"
)

// A lease is the instance's permission to serve entries. Every hit reads it, so it takes no lock.
// The zero lease has lapsed.
type lease struct {
	end atomic.Int64 // a time.Duration by the instance's clock
}

func (l *lease) holdsAt(now time.Duration) bool { return now < time.Duration(l.end.Load()) }

func (l *lease) renewUntil(end time.Duration) { l.end.Store(int64(end)) }

func (l *lease) revoke() { l.end.Store(0) }
