package footprint

import (
	"slices"

	"github.com/querycache/querycache/internal/analysis"
)

// bindSource binds an item of a FROM, and returns the names that it gives to the query. It sees the names
// of outer and, if it is lateral, those of the items before it.
func (b *binder) bindSource(s *analysis.Source, outer *scope, before namespace) (*item, namespace) {
	it := &item{owner: b.current}
	if !b.spend(costOfSource) {
		return it, namespace{}
	}
	name := analysis.Name{Name: s.Alias}
	renamed := s.Renamed
	switch s.Kind {
	case analysis.NamedSource:
		own, ownRenamed := b.bindNamed(it, s, outer)
		if s.Alias == "" {
			name = own
		}
		renamed = append(slices.Clip(renamed), ownRenamed[min(len(renamed), len(ownRenamed)):]...)
	case analysis.SubquerySource:
		if s.Lateral {
			outer = outer.with(before)
		}
		b.bindSubquery(it, s.Query, outer)
	case analysis.FunctionSource:
		it.expr = b.bindExpr(s.Expr, outer.with(before))
		b.addUnknownColumns(it, renamed)
	default:
		return it, b.bindJoin(it, s, outer, before)
	}
	b.items[s] = it
	// A row without columns can still be tested for NULL, and that would mark nothing.
	b.failed = b.failed || len(it.columns) == 0

	var columns []namedExpr
	row := expr{computed: true}
	for _, c := range it.columns {
		c.item = it
		columns = append(columns, namedExpr{name: c.name, many: c.many, expr: plainExpr(c)})
		row.columns = append(row.columns, c)
	}
	if it.scan != nil {
		row.columns = []*column{it.scan.row}
	}
	columns = b.rename(columns, renamed)
	return it, namespace{ranges: []*rangeName{{name: name, columns: columns, row: row}}, columns: columns}
}

// rename gives the first columns new names.
func (b *binder) rename(columns []namedExpr, names []string) []namedExpr {
	columns = slices.Clone(columns)
	for i, name := range names {
		if i >= len(columns) || columns[i].many {
			b.failed = true
			break
		}
		columns[i].name = name
	}
	return columns
}

// addUnknownColumns gives an item the columns with these names, and any number of others.
func (b *binder) addUnknownColumns(it *item, names []string) {
	for _, name := range names {
		it.columns = append(it.columns, b.newColumn(name))
	}
	rest := b.newColumn("")
	rest.many = true
	it.columns = append(it.columns, rest)
}

func (b *binder) bindSubquery(it *item, q *analysis.Query, outer *scope) {
	it.block = b.bindBlock(q, outer)
	it.columns = it.block.columns()
}

// bindNamed binds a table, a view or a CTE. It returns its name, and any names that it gives its columns.
func (b *binder) bindNamed(it *item, s *analysis.Source, outer *scope) (_ analysis.Name, renamed []string) {
	relation := b.targetRelation
	if s != b.target {
		if c := outer.findCTE(s.Name); c != nil {
			b.bindCTE(it, c, max(len(s.Renamed), len(c.Renamed)))
			return s.Name, c.Renamed
		}
		relation = b.schema(s.Name, s.Only)
	}
	switch {
	case relation == nil:
		b.failed = b.failed || b.target == nil
		b.addUnknownColumns(it, s.Renamed)
		return s.Name, nil
	case relation.View != nil:
		b.bindView(it, relation)
	default:
		b.bindTable(it, relation)
	}
	return relation.Name, nil
}

func (b *binder) bindView(it *item, view *Relation) {
	b.bindSubquery(it, view.View, nil)
	if len(it.columns) != len(view.Columns) {
		b.failed = true
		return
	}
	for i, c := range it.columns {
		c.name = view.Columns[i].Name
	}
}

func (b *binder) bindTable(it *item, table *Relation) {
	for position, of := range table.Columns {
		c := b.newColumn(of.Name)
		c.class, c.enum, c.nullable, c.position = of.Class, of.Enum, of.Nullable, position
		it.columns = append(it.columns, c)
	}
	it.scan = &scan{relation: table, columns: it.columns, row: b.newColumn("")}
	b.scans = append(b.scans, it.scan)
}

// bindCTE binds a mention of a CTE, of whose columns so many will be renamed.
func (b *binder) bindCTE(it *item, c *cte, renamed int) {
	if c.Query == nil || c.binding {
		c.selfReferring = c.binding
		b.addUnknownColumns(it, make([]string, renamed))
		return
	}
	c.binding = true
	b.bindSubquery(it, c.Query, c.scope)
	c.binding = false
	if !c.selfReferring {
		return
	}
	// A row that the query around it does not want may still lead to one that it does. So the item gets
	// columns of its own, to which no edge leads. SEARCH and CYCLE may add more.
	it.recursive = true
	var names []string
	for _, inner := range it.columns {
		b.failed = b.failed || inner.many
		names = append(names, inner.name)
	}
	it.columns = nil
	b.addUnknownColumns(it, names)
}

func (b *binder) bindJoin(join *item, s *analysis.Source, outer *scope, before namespace) namespace {
	var first, second namespace
	bindFirst := func() { join.left, first = b.bindSource(s.Left, outer, before) }
	bindSecond := func() { join.right, second = b.bindSource(s.Right, outer, before.with(first)) }
	join.kind = s.Kind
	switch s.Kind {
	case analysis.LeftJoin:
		bindFirst()
		join.fence = b.bindFenced(bindSecond)
	case analysis.RightJoin:
		join.fence = b.bindFenced(bindFirst)
		bindSecond()
		join.kind, join.left, join.right = analysis.LeftJoin, join.right, join.left
	default:
		bindFirst()
		bindSecond()
	}
	join.left.parent, join.right.parent = join, join

	// An ON may drop the rows of any side that the join does not keep whole.
	on := &filter{block: b.current, root: join, dropsNothing: join.kind == analysis.FullJoin}
	if join.kind == analysis.LeftJoin {
		on.root = join.right
		b.fence = join.fence // A subquery in the ON belongs with the right side.
		defer func() { b.fence = join.fence.outer }()
	}
	names := first.with(second)
	if s.Expr != nil {
		join.expr = b.bindCondition(s.Expr, outer.with(names), on)
	}
	merged := b.bindUsing(join, s, first.columns, second.columns, on)
	join.matched = on.matched

	isMerged := func(c namedExpr) bool {
		return slices.ContainsFunc(merged, func(m namedExpr) bool { return m.name == c.name })
	}
	names.columns = slices.Concat(merged, slices.DeleteFunc(names.columns, isMerged))
	if s.UsingAlias != "" {
		names.ranges = append(names.ranges, newRangeName(s.UsingAlias, merged))
	}
	if s.Alias != "" { // It hides the names of the sides.
		names.columns = b.rename(names.columns, s.Renamed)
		names.ranges = []*rangeName{newRangeName(s.Alias, names.columns)}
	}
	return names
}

func newRangeName(alias string, columns []namedExpr) *rangeName {
	r := &rangeName{name: analysis.Name{Name: alias}, columns: columns, row: expr{computed: true}}
	for _, c := range columns {
		r.row.add(c.expr)
	}
	return r
}

// bindUsing adds the conditions of USING or NATURAL to a join, and returns the columns that they merge.
func (b *binder) bindUsing(join *item, s *analysis.Source, first, second []namedExpr, on *filter) (merged []namedExpr) {
	names := s.Using
	if s.Natural {
		names = b.commonNames(first, second)
	}
	for _, name := range names {
		if !b.spend(len(b.columns)) {
			break
		}
		inFirst, firstSure := findAmong(first, name)
		inSecond, secondSure := findAmong(second, name)
		left, right := oneOf(inFirst, firstSure), oneOf(inSecond, secondSure)
		join.expr.add(left)
		join.expr.add(right)
		on.equal(left.plain, right.plain)
		// An unnamed column that is merged leaves the list, and the positions after it are not known.
		b.failed = b.failed || !firstSure && !hasMany(first) || !secondSure && !hasMany(second)

		value := left
		switch {
		case s.Kind == analysis.FullJoin || !sameClass(left.plain, right.plain):
			value = oneOf([]expr{left, right}, false)
		case s.Kind == analysis.RightJoin:
			value = right
		}
		merged = append(merged, namedExpr{name: name, expr: value})
	}
	return merged
}

func hasMany(columns []namedExpr) bool {
	return slices.ContainsFunc(columns, func(c namedExpr) bool { return c.many })
}

func (b *binder) commonNames(first, second []namedExpr) (names []string) {
	if !b.spend(len(first) * len(second)) {
		return nil
	}
	isUnnamed := func(c namedExpr) bool { return c.name == "" }
	b.failed = b.failed || slices.ContainsFunc(first, isUnnamed) || slices.ContainsFunc(second, isUnnamed)
	for _, c := range first {
		if _, surely := findAmong(second, c.name); surely {
			names = append(names, c.name)
		}
	}
	return names
}
