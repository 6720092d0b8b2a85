package workers

import (
	"testing"
	"testing/synctest"
	"time"
)

func TestCloseRefusesNewWorkAndOnlyCancelStopsWhatRuns(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		g := NewGroup()
		g.Go(func() {
			<-g.Context().Done()
			time.Sleep(time.Second)
		})
		g.Close()
		if !g.Closed() || g.Go(func() { t.Error("work ran after Close") }) {
			t.Error("the group is still open")
		}
		began := time.Now()
		time.AfterFunc(time.Minute, g.Cancel)
		g.Wait()
		waited := time.Since(began)
		if waited != time.Minute+time.Second {
			t.Errorf("Wait took %v, want a minute until Cancel and a second for the work to end", waited)
		}
	})
}

func TestALimitsPlaceIsTakenOnlyWhileWorkRuns(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		g, limit, gate := NewGroup(), &Limit{Max: 1}, make(chan struct{})
		if !g.GoLimited(limit, func() { <-gate }) {
			t.Error("work was refused while there was room")
		}
		if limit.HasRoom() || g.GoLimited(limit, func() {}) {
			t.Error("there is room past Max")
		}
		close(gate)
		synctest.Wait()
		g.Close()
		if g.GoLimited(limit, func() {}) {
			t.Error("work was started after Close")
		}
		if !limit.HasRoom() {
			t.Error("work that has ended, or was refused, keeps its place")
		}
	})
}
