package scenarios

import (
	"fmt"
	"slices"
	"strings"
	"testing"
)

// A staleAnswer is a hit that differed from the database's answer.
type staleAnswer struct {
	fault   string
	ordered bool
	// histories are scenarios that end in the wrong answer. The first starts where the query was
	// last loaded, which is usually enough, and the second where it was first read.
	histories []scenario
}

// report returns the shortest scenario that it can find for the wrong answer, and what is wrong.
func (stale *staleAnswer) report(t testing.TB, shelf databaseShelf, open topology) string {
	t.Helper()
	if !*joinsShrink {
		return fmt.Sprintf("%v\n%s", stale.histories[0], stale.fault)
	}
	for _, s := range stale.histories {
		fault := stale.replay(t, shelf, open, &s)
		if fault == "" {
			continue
		}
		stillFails := func(shorter scenario) bool { return stale.replay(t, shelf, open, &shorter) != "" }
		last := s.steps[len(s.steps)-1:]
		s.steps = slices.Concat(shrink(s.steps[:len(s.steps)-1], func(steps []scenarioStep) bool {
			return stillFails(scenario{setup: s.setup, steps: slices.Concat(steps, last)})
		}), last)
		s.setup = shrink(s.setup, func(setup []string) bool { return stillFails(scenario{setup: setup, steps: s.steps}) })
		fault = stale.replay(t, shelf, open, &s)
		return fmt.Sprintf("%v\n%s", s, fault)
	}
	return fmt.Sprintf("%v\n%s\nThis does not fail by itself, so other queries or timing had a part.", stale.histories[0], stale.fault)
}

// replay plays a scenario on an empty database, and says what is wrong with its last answer, if
// anything. It notes in the steps which of them fail now, as the scenario runner demands.
func (stale *staleAnswer) replay(t testing.TB, shelf databaseShelf, open topology, s *scenario) (fault string) {
	t.Helper()
	shelf.lend(t, nil, func(t testing.TB, dsn string) {
		if _, err := openOwner(t, dsn).Exec(strings.Join(s.setup, "; ")); err != nil {
			return // Shrinking has dropped something that the rest of the setup needs.
		}
		stage, last := newStage(t, dsn, open), len(s.steps)-1
		s.steps = slices.Clone(s.steps)
		for i, step := range s.steps[:last] {
			s.steps[i].sqlState = stage.play(step).sqlState
		}
		_, fault = stage.check(s.steps[last], stale.ordered)
	})
	return fault
}

// shrink drops runs of items, from long runs to single items, wherever the rest still fail. It works
// from the end, because later statements need earlier ones.
func shrink[T any](items []T, stillFails func([]T) bool) []T {
	for _, length := range []int{16, 4, 1} {
		for end := len(items); end > 0; end -= length {
			shorter := slices.Concat(items[:max(0, end-length)], items[end:])
			if stillFails(shorter) {
				items = shorter
			}
		}
	}
	return items
}
