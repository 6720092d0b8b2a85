package catalog

import (
	"slices"

	"github.com/querycache/querycache/internal/analysis"
	"github.com/querycache/querycache/internal/probe"
)

// A Change is what a statement may do to its session.
type Change struct {
	Sets []analysis.Set
	// Temps are the temporary relations that it creates.
	Temps map[string]probe.TempKind
	// TempsChange reports that it creates or drops some.
	TempsChange bool
	// Certain reports that the Sets happen, in order, if the statement succeeds.
	Certain bool
	// Locks reports that it may take or release advisory locks for the session, and TransactionLocks
	// that it may take one until the transaction ends.
	Locks, TransactionLocks bool
	// Mode reports that it changes how the session reads values, in a way that no setting shows.
	Mode bool
}

// AnyChange is the Change of a statement of which nothing is known.
func AnyChange() Change {
	return Change{Sets: []analysis.Set{{}}, TempsChange: true, Locks: true, TransactionLocks: true}
}

// None reports whether the session stays as it is.
func (c *Change) None() bool {
	return len(c.Sets) == 0 && !c.TempsChange && !c.Locks && !c.TransactionLocks && !c.Mode
}

// Lasts reports whether some of the change can outlast the transaction.
func (c *Change) Lasts() bool {
	return c.TempsChange || c.Locks || c.Mode || slices.ContainsFunc(c.Sets, func(s analysis.Set) bool { return !s.Local })
}
