// Package bounded makes caches that are bounded in bytes and own no goroutine.
package bounded

import (
	"math"

	"github.com/maypok86/otter/v2"
)

// overhead is what otter spends on an entry: its node, its table slot and its share of the sketch.
const overhead = 128

// New returns a cache that keeps the most useful values that fit in maxBytes.
func New[K comparable, V interface{ Size() int }](maxBytes int64) *otter.Cache[K, V] {
	return otter.Must(&otter.Options[K, V]{
		MaximumWeight: uint64(max(maxBytes, 1)),
		Weigher:       func(_ K, v V) uint32 { return uint32(min(v.Size()+overhead, math.MaxInt32)) },
		// Evicting on the caller's goroutine keeps the bound tight, and leaves nothing to stop.
		Executor: func(maintain func()) { maintain() },
	})
}
