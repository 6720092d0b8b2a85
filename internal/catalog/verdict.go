package catalog

import (
	"fmt"

	"github.com/querycache/querycache/internal/analysis"
)

// A verdict holds the reasons for giving up on a statement, in the words that the user will see.
// Of each kind it keeps the first. Its fields become those of the same names in Effects.
type verdict struct {
	uncacheable string
	everything  string
	missing     bool
}

// doNotCache notes that the result can change without any write, or that the statement must run each time.
func (v *verdict) doNotCache(reason string, sc scope) {
	if v.uncacheable == "" {
		v.uncacheable = sc.explain(reason)
	}
}

// invalidateEverything notes that the statement may do anything. The reason replaces that of a missing
// name, which a newer snapshot could put right.
func (v *verdict) invalidateEverything(reason string, sc scope) {
	if sc.declared {
		return
	}
	if v.everything == "" || v.missing {
		v.everything = sc.explain(reason)
		v.missing = false
	}
}

// missingName notes a name that the snapshot lacks. It may be a mistake, or an object that was created
// after the snapshot and may do anything.
func (v *verdict) missingName(kind string, name analysis.Name, sc scope) {
	if sc.declared || v.everything != "" {
		return
	}
	v.everything = sc.explain(fmt.Sprintf("%s %s is not in the catalog", kind, name))
	v.missing = true
}

// checkImmutable is called where the statement reads something that can change. An IMMUTABLE function
// promises not to, so the server may call it once and keep the value in a plan for as long as the
// connection lasts. No invalidation reaches that plan.
func (v *verdict) checkImmutable(what string, sc scope) {
	if sc.immutableCaller == "" {
		return
	}
	reason := fmt.Sprintf("%s is declared IMMUTABLE but reads %s: declare it STABLE", sc.immutableCaller, what)
	v.doNotCache(reason, scope{}) // the reason names the place already
}
