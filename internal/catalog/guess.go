package catalog

import (
	"maps"
	"sync"

	"github.com/querycache/querycache/internal/analysis"
	"github.com/querycache/querycache/internal/version"
)

// WithoutCatalog returns the effects of a statement without a catalog. It is exact if the statement
// is SelfContained. Otherwise it invalidates everything, and cause says why.
func WithoutCatalog(statement *analysis.Statement, cause string) *Effects {
	e := new(Snapshot).Resolve(statement, NewNames(nil, false, nil), nil)
	if statement.SelfContained() {
		return e
	}
	// Only DDL in plain sight invalidates the catalog. If calls did too, those that overlap would
	// keep each other without one for good.
	e.Everything, e.Uncacheable, e.Missing, e.Invalidates = cause, cause, false, []version.Slot{version.All}
	if len(statement.Alters) > 0 {
		e.Invalidates = version.Everything()
	}
	temps := e.Change.Temps
	e.Change = AnyChange()
	e.Change.Temps = temps
	return e
}

// Guess is WithoutCatalog, except for a plain read, which is only left uncached. That is a statement that
// names no table to write and none of the user's functions, and that wrote nothing under the last
// snapshot, which may be nil. A view may still hide a write, so the caller must resolve the
// statement again when it has a catalog.
func Guess(last *Snapshot, statement *analysis.Statement, names *Names, declarations []Declaration, cause string) *Effects {
	if last == nil {
		last = knownBuiltins()
	}
	before := last.resolve(statement, names, declarations, true)
	e := &Effects{Uncacheable: cause, Change: before.Change, LeavesSettings: true}
	writes := before.Everything != "" || len(before.Writes) > 0
	if writes || len(statement.Writes) > 0 || statement.Procedural {
		e = WithoutCatalog(statement, cause)
	}
	e.Bindings = before.Bindings
	return e
}

// knownBuiltins is a catalog of nothing but the built-in functions that this package names.
var knownBuiltins = sync.OnceValue(func() *Snapshot {
	names := map[string]bool{}
	for _, set := range []map[string]bool{everyday, sessionOnly, readsClock, advisoryLocks, transactionLocks} {
		maps.Copy(names, set)
	}
	s := new(Snapshot)
	for name := range names {
		s.functions.add(&function{object: object{analysis.Name{Schema: "pg_catalog", Name: name}}, volatility: 'v', variadic: true})
	}
	return s
})
