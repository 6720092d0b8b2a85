package catalog

import (
	"maps"
	"sync"

	"github.com/querycache/querycache/internal/analysis"
	"github.com/querycache/querycache/internal/version"
)

// WithoutCatalog returns the effects of a statement when there is no catalog. They are exact if the
// statement is SelfContained. Any other statement invalidates every entry, and cause says why.
func WithoutCatalog(statement *analysis.Statement, cause string) *Effects {
	e := new(Snapshot).Resolve(statement, NewNames(nil, false, nil), nil)
	if statement.SelfContained() {
		return e
	}
	e.Everything = cause
	e.Uncacheable = cause
	e.Missing = false

	// Only DDL in plain sight invalidates the catalog. If calls did too, those that overlap would
	// keep each other without one for good.
	e.Invalidates = []version.Slot{version.All}
	if len(statement.Alters) > 0 {
		e.Invalidates = version.Everything()
	}
	e.Narrow = Narrow{Invalidates: e.Invalidates}
	created := e.Change.Temps
	e.Change = AnyChange()
	e.Change.Temps = created
	return e
}

// Guess returns the effects of a statement when there is no current snapshot. last is the latest one,
// or nil if there has been none.
//
// A statement that looks read-only is only left uncached, for the reason given as cause. It names no
// table to write and none of the user's functions, and wrote nothing under last. Any other gets the
// effects of WithoutCatalog. A view may still hide a write, so the caller must resolve the statement
// again when it has a snapshot.
func Guess(last *Snapshot, statement *analysis.Statement, names *Names, declarations []Declaration, cause string) *Effects {
	if last == nil {
		last = builtinsOnly()
	}
	before := resolve(resolverConfig{snapshot: last, declarations: declarations, guessing: true}, statement, names)
	wroteBefore := before.Everything != "" || len(before.Writes) > 0
	readOnly := !wroteBefore && len(statement.Writes) == 0 && !statement.Procedural
	if readOnly {
		return &Effects{Uncacheable: cause, Change: before.Change, LeavesSettings: true, Bindings: before.Bindings}
	}
	e := WithoutCatalog(statement, cause)
	e.Bindings = before.Bindings
	return e
}

// builtinsOnly returns a snapshot of nothing but the built-in functions that builtin.go names. Each
// takes any arguments. With it, SELECT count(*) FROM t looks read-only before any catalog has been read.
var builtinsOnly = sync.OnceValue(func() *Snapshot {
	names := map[string]bool{}
	for _, set := range []map[string]bool{everyday, sessionOnly, readsClock, sessionLocks, transactionLocks} {
		maps.Copy(names, set)
	}
	s := new(Snapshot)
	for name := range names {
		qualified := analysis.Name{Schema: "pg_catalog", Name: name}
		s.functions.add(&function{object: object{qualified}, volatility: volatile, variadic: true})
	}
	return s
})
