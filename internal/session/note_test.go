package session

import (
	"fmt"
	"testing"

	"github.com/querycache/querycache/internal/dbtest"
)

func TestANoteLastsForAsLongAsSomethingKeepsItsTextPrepared(t *testing.T) {
	call := bound(query, original)
	prepare := func(f *fixture) (release func()) {
		return f.Prepared.Retain(f.Prepared.NoteSending(Sending{Bound: call, Prepares: true}))
	}
	sendOthers := func(f *fixture, n int) {
		for i := range n {
			f.send(bound(fmt.Sprint("SELECT ", i), original), Kept)
		}
	}
	for name, test := range map[string]struct {
		steps func(*fixture)
		kept  bool
	}{
		"never prepared":                 {func(f *fixture) { f.Prepared.NoteSending(Sending{Bound: call}) }, false},
		"in the driver's cache":          {func(f *fixture) { f.send(call, Kept); f.send(call, Unchanged) }, true},
		"dropped by the driver":          {func(f *fixture) { f.send(call, Kept); f.send(call, Dropped) }, false},
		"among the driver's last":        {func(f *fixture) { f.send(call, Kept); sendOthers(f, keptByDriver) }, true},
		"long pushed out of that cache":  {func(f *fixture) { f.send(call, Kept); sendOthers(f, 10*keptByDriver) }, false},
		"prepared by the program":        {func(f *fixture) { prepare(f); f.send(call, Dropped); sendOthers(f, 10*keptByDriver) }, true},
		"closed by the program":          {func(f *fixture) { prepare(f)() }, false},
		"prepared twice and closed once": {func(f *fixture) { prepare(f); prepare(f)() }, true},
		"closed, but cached as well":     {func(f *fixture) { f.send(call, Kept); prepare(f)() }, true},
	} {
		f := newFixture(t)
		test.steps(f)
		// Only a text that still has its note can be outdated.
		f.changeSchema()
		dbtest.Equal(t, name, f.Prepared.Outdated(bound(query, shadowed)), test.kept)
	}
}
