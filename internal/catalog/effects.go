package catalog

import (
	"cmp"
	"slices"
	"strings"

	"github.com/querycache/querycache/internal/analysis"
	"github.com/querycache/querycache/internal/version"
)

// Effects are all that a statement reads and writes, whatever its arguments are. They keep no Snapshot
// alive. They are shared between goroutines, so neither they nor the slices in them may be changed.
type Effects struct {
	// Reads and Writes are sorted by name. They hold the tables under a view, and not the view.
	Reads, Writes []Table
	// Relations are the names of Reads and of the views on the way to them, in no order.
	Relations []analysis.Name
	// Dependencies are the slots that the result depends on.
	Dependencies []version.Slot
	// Invalidates are the slots that the statement must bump.
	Invalidates []version.Slot
	// Narrow has both again, in more detail than whole tables.
	Narrow Narrow
	// Settings are those that the result depends on, beyond the ones that are in every key.
	Settings []string

	// Uncacheable says why the result cannot be kept. It is empty if the result can.
	Uncacheable string
	// Everything says why the statement invalidates everything. It is empty if Writes is complete.
	Everything string
	// Missing reports that the only cause of that is a name which the catalog lacks.
	Missing bool
	// Constant reports a statement made only of constants, such as SELECT 1, whose purpose is to see
	// whether the server is there.
	Constant bool

	// Change is what the statement may do to its session.
	Change Change
	// LeavesSettings reports that it may give an empty value to settings that had none, as a call of
	// a function with SET app.tenant does.
	LeavesSettings bool

	// Bindings are what the server settles when it first plans the statement and the functions that
	// it runs. The statement's own comes first.
	Bindings []Binding
	// KeepsLiterals reports that one of its functions may keep, in a plan, a value that the session's
	// settings gave a meaning to: '2024-03-01' in the time zone of its first call.
	KeepsLiterals bool
	// ChangesLiteralSettings reports that a part of it may run under other such settings than the session's.
	ChangesLiteralSettings bool
	// Policies reports that row security applies to one of its tables.
	Policies bool
	// OwnersRights sums up the rights of the other roles for whom row security may be applied: the
	// owners of views and of SECURITY DEFINER functions.
	OwnersRights uint64
}

// ReasonHiddenRoles is why a query is not cached if it depends on a role that is not watched.
const ReasonHiddenRoles = "it depends on the rights of another role than the catalog's, which may not read pg_roles and pg_auth_members"

// IsDDL reports that the statement invalidates everything because it changes the schema.
func (e *Effects) IsDDL() bool { return isDDLReason(e.Everything) }

func isDDLReason(reason string) bool { return strings.HasPrefix(reason, analysis.ReasonDDL) }

// A Table is a relation that holds rows.
type Table struct {
	Name analysis.Name
	version.Relation
}

func sortTables(tables []Table) {
	slices.SortFunc(tables, func(a, b Table) int {
		return cmp.Or(cmp.Compare(a.Name.Schema, b.Name.Schema), cmp.Compare(a.Name.Name, b.Name.Name))
	})
}

// A Declaration is what the user says that a function does. It adds to what can be read from the
// function's body, and stands in for what cannot. A bare name stands for that name in every schema.
type Declaration struct {
	Function      analysis.Name
	Reads, Writes []analysis.Name
	Settings      []string
}
