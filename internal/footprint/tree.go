package footprint

import (
	"slices"

	"github.com/querycache/querycache/internal/analysis"
	"github.com/querycache/querycache/internal/rowkey"
)

// This file has a query as it is once its names are bound. Each mention of a view or a CTE has been
// replaced by a copy of its query.

// A block is one SELECT or set operation.
type block struct {
	query    *analysis.Query
	branches []*block
	from     []*item
	outputs  []output
	// where also has LIMIT and OFFSET. keys also has all that window functions look at.
	where, keys, orderBy expr
	windowed             bool
	// fence is set if it is a subquery in an expression.
	fence *fence
}

// An output is a column of a block, with what it is computed from.
type output struct {
	column *column
	expr   expr
}

// An expr is what one or more expressions use.
type expr struct {
	columns    []*column
	subqueries []subquery
	// plain is the column that it consists of, if it is nothing else.
	plain *column
	// computed reports that some part is more than a column, and so may be an aggregate.
	computed bool
}

type subquery struct {
	block *block
	// exists reports that only the presence of a row matters.
	exists bool
}

func plainExpr(c *column) expr { return expr{columns: []*column{c}, plain: c} }

func (e *expr) add(other expr) {
	e.columns = append(e.columns, other.columns...)
	e.subqueries = append(e.subqueries, other.subqueries...)
	e.computed = e.computed || other.computed
	e.plain = nil
}

// An item is an item of a FROM: a table, a block, a function or a join.
type item struct {
	// owner is the block in whose FROM it is, and parent the join that it is a side of, if any.
	owner  *block
	parent *item
	// columns are its own. A join has none.
	columns []*column

	scan  *scan
	block *block
	// recursive reports that the block reads its own rows.
	recursive bool
	// expr is a function's arguments or a join's ON.
	expr expr

	// kind is InnerJoin, LeftJoin or FullJoin. A right join has had its sides exchanged.
	kind        analysis.SourceKind
	left, right *item
	// fence is around the right side of a left join, and matched are the columns there that the ON holds
	// equal to others.
	fence   *fence
	matched []*column
}

// isNullable reports a side of a join that NULLs stand in for where nothing matches.
func (it *item) isNullable() bool {
	join := it.parent
	return join != nil && (join.kind == analysis.FullJoin || join.kind == analysis.LeftJoin && join.right == it)
}

// isWithin reports whether the item is root or is under it, and whether NULLs may stand in for it there.
// A nil root stands for the whole FROM.
func (it *item) isWithin(root *item) (within, nullable bool) {
	for ; it != root && it != nil; it = it.parent {
		nullable = nullable || it.isNullable()
	}
	return it == root, nullable
}

// A scan is one mention of a table.
type scan struct {
	relation *Relation
	columns  []*column
	// row stands for all that a row has, as a whole-row reference or xmin uses it.
	row *column
	// standing is set if the scan is run at all.
	standing *standing
}

// A column is one of a scan, a function or a block.
type column struct {
	// name is empty if it is not known.
	name string
	// many reports that it stands for any number of columns, as those of a function do.
	many bool
	// class, enum and nullable are as in Column.
	class    rowkey.Class
	enum     string
	nullable bool

	// item is what it is a column of. It is nil for the outputs of a block that is in no FROM.
	item *item
	// position is its place in the relation, if the item is a scan.
	position int
	// fence is the innermost one around it.
	fence *fence

	// use is set by mark. edges and facts are for flow.
	use   use
	edges []edge
	facts []fact
}

// A fence surrounds a part of a query that may turn out only to decorate the rows of the rest:
// a subquery in an expression, or the right side of a left join. See mark.go.
type fence struct {
	outer     *fence
	decorates bool
}

func (f *fence) encloses(inner *fence) bool {
	for ; inner != nil; inner = inner.outer {
		if inner == f {
			return true
		}
	}
	return false
}

func (b *block) columns() []*column {
	columns := make([]*column, len(b.outputs))
	for i := range b.outputs {
		columns[i] = b.outputs[i].column
	}
	return columns
}

// hasUnknownWidth reports that the positions of the outputs are not known.
func (b *block) hasUnknownWidth() bool {
	return slices.ContainsFunc(b.outputs, func(o output) bool { return o.column.many })
}

// owns reports whether a column is one of the block's own FROM, and not an outer query's.
func (b *block) owns(c *column) bool { return c != nil && c.item != nil && c.item.owner == b }
