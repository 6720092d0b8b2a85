package result

import (
	"testing"
	"testing/synctest"
	"time"
)

func TestEachPaceStopsAtItsOwnLimits(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		for _, tt := range []struct {
			pace    Pace
			bytes   int
			elapsed time.Duration
			want    bool
		}{
			{WholeResult, 1 << 30, time.Hour, false},
			{UntilSlow, 1 << 30, 250*time.Millisecond - 1, false},
			{UntilSlow, 0, 250 * time.Millisecond, true},
			{FirstPacket, 4095, 250*time.Millisecond - 1, false},
			{FirstPacket, 4096, 0, true},
			{FirstPacket, 0, 250 * time.Millisecond, true},
		} {
			got := tt.pace.Reached(tt.bytes, time.Now().Add(-tt.elapsed))
			if got != tt.want {
				t.Errorf("pace %d after %d bytes and %v: Reached = %t", tt.pace, tt.bytes, tt.elapsed, got)
			}
		}
	})
}
