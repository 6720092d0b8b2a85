// Package bounded makes caches that are bounded in bytes and own no goroutine.
package bounded

import (
	"math"

	"github.com/maypok86/otter/v2"
)

// overhead is what otter spends on an entry: its node, its table slot and its share of the sketch.
const overhead = 128

// minRemembered is the least number of keys that otter sizes its counts of use for. Left alone, it
// sizes them for the values that fit, and halves them every ten times that many uses. With a few large
// values it would then forget each one before its key came round again, and keep none long enough to hit.
const minRemembered = 1024

// New returns a cache that keeps the most useful values that fit in maxBytes.
func New[K comparable, V interface{ Size() int }](maxBytes int64) *otter.Cache[K, V] {
	return otter.Must(&otter.Options[K, V]{
		MaximumWeight:   uint64(max(maxBytes, 1)),
		InitialCapacity: minRemembered,
		Weigher:         func(_ K, v V) uint32 { return uint32(min(v.Size()+overhead, math.MaxInt32)) },
		// Evicting on the caller's goroutine keeps the bound tight, and leaves nothing to stop.
		Executor: func(maintain func()) { maintain() },
	})
}
