package harness

import (
	"runtime"
	"runtime/debug"
	"slices"
	"testing"
	"time"

	"go.uber.org/goleak"
)

// LiveHeap collects garbage and returns the size of the heap. A test that calls it cannot be
// parallel.
func LiveHeap() int64 {
	var stats runtime.MemStats
	runtime.GC()
	runtime.ReadMemStats(&stats)
	return int64(stats.HeapAlloc)
}

// IgnorePools makes goleak excuse the goroutine that each open sql.DB has.
var IgnorePools = goleak.IgnoreTopFunction("database/sql.(*DB).connectionOpener")

// BuildFlags returns the flags that let another build reuse this one's
// compiled packages. The parser alone takes minutes.
func BuildFlags() (flags []string) {
	if info, ok := debug.ReadBuildInfo(); ok {
		for _, setting := range info.Settings {
			if setting.Key == "-race" || setting.Key == "-tags" {
				flags = append(flags, setting.Key+"="+setting.Value)
			}
		}
	}
	return flags
}

// ReportLatencies sorts latencies, and reports their median and 99th percentile.
func ReportLatencies(b *testing.B, latencies []time.Duration) {
	slices.Sort(latencies)
	b.ReportMetric(float64(latencies[len(latencies)/2].Microseconds()), "median-µs")
	b.ReportMetric(float64(latencies[len(latencies)*99/100].Microseconds()), "p99-µs")
}

// A CleanupScope is a testing.TB whose cleanups run at Close, not when the test ends.
type CleanupScope struct {
	testing.TB
	cleanups []func()
}

// Cleanup registers f to be called by Close.
func (s *CleanupScope) Cleanup(f func()) { s.cleanups = append(s.cleanups, f) }

// Close calls the cleanups, last first.
func (s *CleanupScope) Close() {
	for _, f := range slices.Backward(s.cleanups) {
		f()
	}
}
