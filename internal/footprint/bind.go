package footprint

import (
	"slices"

	"github.com/querycache/querycache/internal/analysis"
)

// These bound the work for one statement, in units of about one comparison. Each mention of a view or a
// CTE counts anew, so a short text can come to any amount. Past the budget it has no footprint.
const (
	budget       = 10_000_000
	costOfColumn = 500
	costOfSource = 20_000
	costOfBlock  = 20_000
)

// A binder turns an outline into a tree. It is used once.
type binder struct {
	schema Schema
	// target is the source that a write changes, and targetRelation what it stands for. In a write,
	// any other relation that is in doubt is merely one of which nothing is known.
	target         *analysis.Source
	targetRelation *Relation

	// current is the block that is being bound, and fence the innermost around the part at hand.
	current *block
	fence   *fence
	// items are those that the sources were last bound to.
	items map[*analysis.Source]*item

	scans   []*scan
	columns []*column
	spent   int
	params  paramClasses
	// failed reports that the tree is of no use.
	failed bool
}

func newBinder(schema Schema) *binder {
	return &binder{schema: schema, items: map[*analysis.Source]*item{}, params: newParamClasses()}
}

// spend reports whether the work may go on.
func (b *binder) spend(cost int) bool {
	b.spent += cost
	b.failed = b.failed || b.spent > budget
	return !b.failed
}

func (b *binder) newColumn(name string) *column {
	b.spend(costOfColumn)
	c := &column{name: name, fence: b.fence}
	b.columns = append(b.columns, c)
	return c
}

// bindBlock binds a query that sees the names of outer, which may be nil.
func (b *binder) bindBlock(q *analysis.Query, outer *scope) *block {
	bl := &block{query: q}
	if !b.spend(costOfBlock) {
		return bl
	}
	around := b.current
	b.current = bl
	defer func() { b.current = around }()

	sc := withCTEs(q, outer)
	if len(q.Branches) > 0 {
		b.bindSetOperation(bl, sc)
	} else {
		sc = b.bindSelect(bl, sc)
	}
	for _, key := range q.Keys {
		bl.keys.add(b.bindExpr(key, sc))
	}
	for _, key := range q.OrderBy {
		bl.orderBy.add(b.bindExpr(key, sc))
	}
	for _, bound := range []*analysis.Expr{q.Limit, q.Offset} {
		if bound != nil {
			bl.where.add(b.bindExpr(bound, sc))
		}
	}
	return bl
}

// withCTEs returns the scope of a query's body.
func withCTEs(q *analysis.Query, outer *scope) *scope {
	sc := &scope{outer: outer}
	for i := range q.With {
		if q.Recursive {
			sc.ctes = append(sc.ctes, &cte{CTE: &q.With[i], scope: sc})
		} else {
			sc = &scope{outer: sc, ctes: []*cte{{CTE: &q.With[i], scope: sc}}}
		}
	}
	return sc
}

// bindSelect binds FROM, WHERE and the select list, and returns the scope with the FROM's names in it.
func (b *binder) bindSelect(bl *block, outer *scope) *scope {
	var names namespace
	for _, source := range bl.query.From {
		it, more := b.bindSource(source, outer, names)
		bl.from = append(bl.from, it)
		names = names.with(more)
	}
	sc := outer.with(names)
	if bl.query.Where != nil {
		bl.where = b.bindCondition(bl.query.Where, sc, &filter{block: bl})
	}
	for _, o := range bl.query.Outputs {
		if b.failed {
			break
		}
		for _, named := range b.expandOutput(o, sc) {
			b.addOutput(bl, named)
		}
	}
	return sc
}

// expandOutput returns the columns that an item of a select list makes.
func (b *binder) expandOutput(o analysis.Output, sc *scope) []namedExpr {
	if o.Expr.Kind != analysis.StarExpr {
		many := o.Expr.Kind == analysis.ExpandExpr
		if many {
			o.Name = ""
		}
		return []namedExpr{{name: o.Name, many: many, expr: b.bindExpr(o.Expr, sc)}}
	}
	if len(o.Expr.Name) == 0 {
		return sc.names.columns
	}
	r := sc.findRange(o.Expr.Name)
	if r == nil {
		b.failed = true
		return nil
	}
	return r.columns
}

func (b *binder) addOutput(bl *block, named namedExpr) {
	c := b.newColumn(named.name)
	c.many = named.many
	bl.outputs = append(bl.outputs, output{column: c, expr: named.expr})
	inner := named.expr.plain
	// In a grouping set's total, a column that is not grouped by is NULL whatever the rows had.
	if inner == nil || bl.query.GroupingSets {
		return
	}
	c.class, c.enum, c.nullable = inner.class, inner.enum, inner.nullable
	inner.edges = append(inner.edges, edge{kind: outward, to: c})
	if bl.owns(inner) {
		_, nullable := inner.item.isWithin(nil)
		c.edges = append(c.edges, edge{kind: inward, to: inner, through: bl, nullable: nullable})
	}
}

func (b *binder) bindSetOperation(bl *block, sc *scope) {
	for _, q := range bl.query.Branches {
		bl.branches = append(bl.branches, b.bindBlock(q, sc))
	}
	first := bl.branches[0]
	differs := func(branch *block) bool { return branch.hasUnknownWidth() || len(branch.outputs) != len(first.outputs) }
	if slices.ContainsFunc(bl.branches, differs) {
		b.bindUnevenSetOperation(bl)
		return
	}
	for i, o := range first.outputs {
		c := b.newColumn(o.column.name)
		var all expr
		agree := true
		for _, branch := range bl.branches {
			all.add(plainExpr(branch.outputs[i].column))
			agree = agree && branch.outputs[i].column.class == o.column.class
		}
		bl.outputs = append(bl.outputs, output{column: c, expr: all})
		if !agree {
			continue // The values may be converted on their way out.
		}
		c.class = o.column.class
		for _, inner := range all.columns {
			c.edges = append(c.edges, edge{kind: inward, to: inner, through: bl})
		}
	}
}

// bindUnevenSetOperation is for branches whose outputs cannot be paired, as where one selects * from a
// function. They become one output, which stands for any number of columns.
func (b *binder) bindUnevenSetOperation(bl *block) {
	all := expr{computed: true}
	for _, branch := range bl.branches {
		all.columns = append(all.columns, branch.columns()...)
	}
	b.addOutput(bl, namedExpr{many: true, expr: all})
}

// bindFenced runs bind inside a new fence, and returns that.
func (b *binder) bindFenced(bind func()) *fence {
	f := &fence{outer: b.fence}
	b.fence = f
	bind()
	b.fence = f.outer
	return f
}

// settlePins ends the binding. It drops the pins whose values may not be compared as their column's are.
func (b *binder) settlePins() {
	for _, c := range b.columns {
		c.facts = slices.DeleteFunc(c.facts, func(f fact) bool {
			if f.kind != givenFact {
				return false
			}
			var accepted bool
			f.given.settled, accepted = b.params.settle(f.given.written, c)
			return !accepted
		})
	}
}
