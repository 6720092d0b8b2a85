package session

import (
	"maps"
	"slices"
	"testing"

	"github.com/querycache/querycache/internal/catalog"
	"github.com/querycache/querycache/internal/dbtest"
	"github.com/querycache/querycache/internal/plan"
)

func TestANamedStatementIsKnownOnlyWhileNothingMayHaveReplacedIt(t *testing.T) {
	for name, test := range map[string]struct {
		sql     string
		effects catalog.Effects
		err     error
		want    []string
	}{
		"another PREPARE":      {sql: "PREPARE c AS SELECT 1", want: []string{"a", "b", "c"}},
		"a PREPARE that fails": {sql: "PREPARE a AS SELECT 2", err: errRefused, want: []string{"b"}},
		"DEALLOCATE":           {sql: "DEALLOCATE a", want: []string{"b"}},
		"DEALLOCATE ALL":       {sql: "DEALLOCATE ALL"},
		"dynamic SQL":          {sql: "SELECT f()", effects: catalog.Effects{Everything: "it runs dynamic SQL"}},
	} {
		f := newFixture(t)
		f.Follow(&plan.Plan{Effects: new(catalog.Effects)}, planner.Statement("PREPARE a AS SELECT 1; PREPARE b AS SELECT 1").Shape, nil)
		f.Follow(&plan.Plan{Effects: &test.effects}, planner.Statement(test.sql).Shape, test.err)
		dbtest.Equal(t, name, slices.Sorted(maps.Keys(f.ForPlanning().Prepared)), test.want)
	}
}
