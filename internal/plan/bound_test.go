package plan

import (
	"testing"

	"github.com/jackc/pgx/v5"

	"github.com/querycache/querycache/internal/backend"
	"github.com/querycache/querycache/internal/change"
	"github.com/querycache/querycache/internal/dbtest"
	"github.com/querycache/querycache/internal/footprint"
)

func TestACallIsNarrowedToItsOwnRows(t *testing.T) {
	planner, snapshot := NewPlanner(testConfig()), loadSnapshot(t)
	bind := func(sql string, args ...any) *Bound {
		id, b := NewIdentifier(planner), new(Bound)
		id.Identify(t.Context(), b, sql, backend.NamedValues(args), nil)
		b.Plan = planner.Plan(b.Statement, snapshot, onPath("public"))
		return b
	}
	read := bind("SELECT total FROM orders WHERE id = $1", 1)
	reads := read.Plan.Narrow.Query.Run(read.Values()).Reads

	for name, test := range map[string]struct {
		write *Bound
		want  bool
	}{
		"the row, by a literal":     {bind("DELETE FROM orders WHERE id = 1"), true},
		"another row, by a literal": {bind("DELETE FROM orders WHERE id = 2"), false},
		"the row, after an option":  {bind("DELETE FROM orders WHERE id = $1", pgx.QueryExecModeExec, 1), true},
		"the row, by name":          {bind("DELETE FROM orders WHERE id = @id", pgx.NamedArgs{"id": 1}), true},
		"another row, by name":      {bind("DELETE FROM orders WHERE id = @id", pgx.NamedArgs{"id": 2}), false},
	} {
		changes := footprint.Changes(test.write.Plan.Narrow.Writes, test.write.Values(), nil)
		dbtest.Equal(t, name+": invalidates the read", change.Affects(changes, reads), test.want)
	}
}
