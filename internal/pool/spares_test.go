package pool

import (
	"testing"
	"testing/synctest"
	"time"

	"github.com/querycache/querycache/internal/probe"
)

// loadInBackground uses a spare in the session with this recipe, and gives it back.
func loadInBackground(t *testing.T, p *Pool, recipeID string) {
	t.Helper()
	recipe := &probe.Recipe{ID: recipeID}
	c := p.Spare(t.Context(), recipe)
	ready(t, c)
	p.KeepSpare(c, recipe)
}

func TestASpareIsUsedAgainOnlyInItsOwnSessionAndTheOldestGivesWay(t *testing.T) {
	server := new(fakeServer)
	p := newGroup(t).Open(server, nil)
	loadInBackground(t, p, "alice")
	loadInBackground(t, p, "bob")
	server.expect(t, "connect 1", "connect 2")
	loadInBackground(t, p, "alice")
	server.expect(t, "reset 1")
	loadInBackground(t, p, "carol")
	server.expect(t, "connect 3", "close 2")
}

func TestASpareIsClosedWhenItHasBeenUnusedForAWhile(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		server := new(fakeServer)
		p := newGroup(t).Open(server, nil)
		for range 2 {
			loadInBackground(t, p, "alice")
			time.Sleep(spareTime - time.Millisecond)
		}
		server.expect(t, "connect 1", "reset 1")
		time.Sleep(time.Millisecond)
		synctest.Wait()
		server.expect(t, "close 1")
	})
}
