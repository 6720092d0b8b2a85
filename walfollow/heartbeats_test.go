package walfollow

import (
	"testing"
	"time"

	"github.com/jackc/pglogrepl"
)

func at(lsn pglogrepl.LSN, serverMicros int64) position {
	return position{lsn: lsn, serverMicros: serverMicros}
}

// wantProof checks how far a stream at this position extends the table lease. Zero is not at all.
func wantProof(t *testing.T, h *heartbeats, reached position, want time.Duration) {
	t.Helper()
	until, proved := h.prove(reached)
	if until != want || proved != (want != 0) {
		t.Errorf("prove(%v) = %d, %t, want %d", reached, until, proved, want)
	}
}

func TestAHeartbeatNeedsBothItsPositionAndItsTime(t *testing.T) {
	h := &heartbeats{maxLag: 1000}
	h.add(sample{at: 1, flushed: at(10, 100)})
	h.add(sample{at: 2, flushed: at(20, 200)})
	h.add(sample{at: 3, flushed: at(30, 300)})
	wantProof(t, h, at(9, 500), 0)
	wantProof(t, h, at(50, 99), 0)
	wantProof(t, h, at(20, 200), 1002)
	wantProof(t, h, at(20, 200), 0)
	wantProof(t, h, at(30, 300), 1003)
}

func TestAHeartbeatThatIsOlderThanMaxLagIsDropped(t *testing.T) {
	h := &heartbeats{maxLag: 1000}
	h.add(sample{at: 1, flushed: at(10, 100)})
	h.add(sample{at: 1002, flushed: at(20, 200)})
	wantProof(t, h, at(10, 100), 0)
}

// The log ends at 15, in the middle of a record, and the stream stays at 10.
func TestOnlyAWaitingSenderExcusesAnUnreachablePosition(t *testing.T) {
	for name, c := range map[string]struct {
		second sample
		want   time.Duration
	}{
		"it has woken and waits": {sample{reached: at(10, 100), flushed: at(15, 200), senderWaiting: true}, 1002},
		"it is busy":             {sample{reached: at(10, 100), flushed: at(15, 200)}, 0},
		"it has not woken":       {sample{reached: at(10, 99), flushed: at(15, 200), senderWaiting: true}, 0},
		"the log has grown":      {sample{reached: at(10, 100), flushed: at(16, 200), senderWaiting: true}, 0},
	} {
		t.Run(name, func(t *testing.T) {
			h := &heartbeats{maxLag: 1000}
			h.add(sample{at: 1, flushed: at(15, 100)})
			c.second.at = 2
			h.add(c.second)
			wantProof(t, h, at(10, 199), 0)
			wantProof(t, h, at(10, 200), c.want)
		})
	}
}
