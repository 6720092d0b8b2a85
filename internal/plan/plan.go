package plan

import (
	"crypto/sha256"
	"slices"
	"time"

	"github.com/querycache/querycache/internal/analysis"
	"github.com/querycache/querycache/internal/catalog"
	"github.com/querycache/querycache/internal/event"
	"github.com/querycache/querycache/internal/result"
)

// planSize is about what a plan takes before its lists.
const planSize = 1024

// A Plan is what a shape does under one snapshot of the catalog and one way of resolving names.
// It has nothing to do with the server's plan for running it.
type Plan struct {
	*catalog.Effects
	// Key is zero in a fixed plan and in a guess.
	Key Key
	// Tables are the sorted names of what it writes or, if it writes nothing, of what it reads.
	Tables []string
	// ReadOnly reports that it changes nothing: no table, not the session, not the transaction.
	ReadOnly bool
	// Guessed reports that it was made without a current catalog, and so is to be reviewed.
	Guessed bool
	// ToReview is what a guess was made from: the shape, with the statements that it EXECUTEs.
	// Other plans are remembered, and must not keep a parse alive that their size does not count.
	ToReview *analysis.Statement

	// Ruling is the answer of Config.Rule, if its result can be cached at all.
	Ruling Ruling
	// Counter counts the events of its tables. It is nil in a plan that is not remembered.
	Counter *event.Counter
	Columns result.Memo
}

// A Key is all that a plan follows from.
type Key struct {
	shape uint64
	// Snapshot is the ID of a catalog.Snapshot, and Names that of a catalog.Names.
	Snapshot uint64
	Names    [sha256.Size]byte
}

// A Ruling is what the user's policy says of a query's tables.
type Ruling struct {
	// Refusal says why the query is cached only if it is marked. It is empty if the policy allows its tables.
	Refusal string
	// TTL is that of its tables, if the policy gives them one.
	TTL time.Duration
}

func newPlan(parsed *analysis.Statement, effects *catalog.Effects) *Plan {
	writes := len(effects.Invalidates) > 0
	changesPrepared := len(parsed.Prepares) > 0 || parsed.DeallocatesAll
	changesSession := !effects.Change.None() || changesPrepared
	changesTransaction := parsed.Control != analysis.Stay

	p := &Plan{Effects: effects, ReadOnly: !writes && !changesSession && !changesTransaction}
	if writes {
		p.Tables = TableNames(effects.Writes)
	} else {
		p.Tables = TableNames(effects.Reads)
	}
	return p
}

// Size implements [providers.Entry].
func (p *Plan) Size() int {
	tables := len(p.Relations) + len(p.Writes)
	slots := len(p.Dependencies) + len(p.Invalidates)
	return planSize + 160*tables + 32*len(p.Bindings) + 4*slots + p.Narrow.Size()
}

// TableNames returns the qualified names of tables, sorted.
func TableNames(tables []catalog.Table) []string {
	var names []string
	for _, t := range tables {
		names = append(names, t.Name.String())
	}
	slices.Sort(names)
	return slices.Clip(names)
}
