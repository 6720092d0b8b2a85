package catalog

import (
	"slices"

	"github.com/querycache/querycache/internal/analysis"
	"github.com/querycache/querycache/internal/probe"
)

// A Change is what a statement may do to its session. The zero Change is none.
type Change struct {
	// Sets are its changes to settings.
	Sets []analysis.Set
	// Certain reports that the Sets happen, in order, if the statement succeeds. Those in a function's
	// body may not.
	Certain bool
	// Temps are the temporary relations that it creates.
	Temps map[string]probe.TempKind
	// TempsChange reports that it creates or drops some.
	TempsChange bool
	// Locks reports that it may take or release advisory locks for the session.
	Locks bool
	// TransactionLocks reports that it may take one until the transaction ends.
	TransactionLocks bool
	// Mode reports that it changes how the session reads values, in a way that no setting shows.
	Mode bool
}

// AnyChange returns the Change of a statement of which nothing is known.
func AnyChange() Change {
	var c Change
	c.includeAnything()
	return c
}

// includeAnything widens the change to that of a statement which may do anything.
func (c *Change) includeAnything() {
	c.Sets = append(c.Sets, analysis.Set{}) // of any setting
	c.Certain = false
	c.TempsChange = true
	c.Locks = true
	c.TransactionLocks = true
}

// None reports whether the session stays as it is.
func (c *Change) None() bool {
	return len(c.Sets) == 0 && !c.TempsChange && !c.Locks && !c.TransactionLocks && !c.Mode
}

// SetsReplicationRole reports a change to the setting that turns the checks of foreign keys off.
func (c *Change) SetsReplicationRole() bool {
	return slices.ContainsFunc(c.Sets, func(s analysis.Set) bool { return s.Name == "session_replication_role" })
}

// Lasts reports whether some of the change can outlast the transaction.
func (c *Change) Lasts() bool {
	setsForSession := slices.ContainsFunc(c.Sets, func(s analysis.Set) bool { return !s.Local })
	return setsForSession || c.TempsChange || c.Locks || c.Mode
}

// notTemp is the kind of a name that is not among a session's temporary relations.
const notTemp probe.TempKind = 0

// sessionEffects follows the session while a statement is resolved.
type sessionEffects struct {
	change Change
	// temps are the temporary relations that the session had, and those that the statement has created so far.
	temps map[string]probe.TempKind
	// pathMayChange reports that the search path may change while the statement runs.
	pathMayChange bool
	// changesLiteralSettings becomes Effects.ChangesLiteralSettings.
	changesLiteralSettings bool
}

func (s *sessionEffects) hasTemp(name string) bool { return s.temps[name] != notTemp }

// addTemp notes that a temporary relation is created. With IF NOT EXISTS an older one may stay, so the
// name gets the kind that reaches further.
func (s *sessionEffects) addTemp(name string, kind probe.TempKind) {
	if s.temps == nil {
		s.temps = map[string]probe.TempKind{}
	}
	if s.change.Temps == nil {
		s.change.Temps = map[string]probe.TempKind{}
	}
	kind = max(kind, s.temps[name])
	s.temps[name] = kind
	s.change.Temps[name] = kind
}

// hasTriggeredChild reports a temporary table with triggers or rules that inherits from a permanent one.
func (s *sessionEffects) hasTriggeredChild() bool {
	for _, kind := range s.temps {
		if kind == probe.TriggeredChild {
			return true
		}
	}
	return false
}

// addFacts notes what the facts plainly do to the session. The resolver judges the relations that they create.
func (s *sessionEffects) addFacts(f *analysis.Facts, sc scope) {
	for _, set := range f.Sets {
		s.addSet(set, sc)
	}
	if f.TempsChange {
		s.change.TempsChange = true
	}
	if f.Unlocks {
		s.change.Locks = true
	}
}

func (s *sessionEffects) addSet(set analysis.Set, sc scope) {
	s.change.Sets = append(s.change.Sets, set)
	if set.OfAnySetting() || slices.Contains(probe.LiteralSettings, set.Name) {
		s.changesLiteralSettings = true
	}
	// A path is loose when the transaction may have changed it, and the transaction's end may change it back.
	mayRestorePath := set.Name == analysis.Undo && !sc.exact
	if set.OfAnySetting() || probe.ResolvesNames(set.Name) || mayRestorePath {
		s.pathMayChange = true
	}
}
