package catalog

import (
	"maps"

	"github.com/querycache/querycache/internal/analysis"
	"github.com/querycache/querycache/internal/probe"
)

// followDefinitions follows the DDL that package analysis has left for the catalog to judge. It is
// harmless if it concerns only temporary relations, and no event trigger can fire.
func (r *resolver) followDefinitions(f *analysis.Facts, sc scope) {
	hasDDL := f.Defines || len(f.Temps) > 0 || len(f.Alters) > 0
	if hasDDL && r.snapshot.hasEventTriggers {
		r.verdict.invalidateEverything("it may fire an event trigger", sc)
	}
	for _, temp := range f.Temps {
		r.session.addTemp(temp.Name, r.tempKind(temp, sc))
	}
	for _, name := range f.Alters {
		match := r.lookUpRelation(name, sc)
		surelyTemp := match.mayBeTemp() && len(match.permanent) == 0
		if !surelyTemp {
			r.verdict.invalidateEverything(analysis.ReasonDDL, sc)
		}
	}
}

// tempKind judges a new temporary relation by what its defaults and constraints would do. Creating it
// does not run those, so they are followed by a resolver of their own, which is then thrown away.
func (r *resolver) tempKind(temp analysis.Temp, sc scope) probe.TempKind {
	if temp.Linked {
		return probe.Active
	}
	trial := newResolver(resolverConfig{snapshot: r.snapshot, declarations: r.declarations}, r.session.temps)
	trial.followedCalls = maps.Clone(r.followedCalls) // a default may call the function that creates the table
	if temp.Defaults != nil {
		trial.followFacts(temp.Defaults, sc)
	}
	for _, name := range temp.Like {
		match := trial.lookUpRelation(name, sc)
		if match.temp > probe.Plain {
			return probe.Linked
		}
		for _, rel := range match.permanent {
			trial.followNewRows(rel, sc)
		}
	}
	harmless := trial.writes.isEmpty() && trial.verdict.everything == "" && trial.session.change.None()
	if harmless {
		return probe.Plain
	}
	return probe.Linked
}
