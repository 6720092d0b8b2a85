package footprint

import (
	"slices"

	"github.com/querycache/querycache/internal/analysis"
)

// This file finds what each column is used for. It starts at the result and works inwards, so that all
// the uses of an item's columns are known by the time that it comes to the item.
//
// On the way it finds decorations. A decoration adds values to rows, and has no say in which rows the
// result has. It is a subquery whose value is only shown, or the right side of a left join that nothing
// filters, sorts or counts by. Whatever a decoration does with a column from outside, that column is only
// shown. So one decoration can hang on another:
//
//	posts p LEFT JOIN taggings g ON g.post = p.id LEFT JOIN tags t ON t.id = g.tag

// A use is what a column has a say in. Each includes those before it.
type use uint8

const (
	unused use = iota
	// shown is for the values and the order of the result's rows that its own row is a part of.
	shown
	// selects is for anything else.
	selects
)

// A standing says how the rows of some part of a query bear on the result.
type standing struct {
	// absentCount reports that a row which is no part of the result may still be missed if it goes.
	absentCount bool
	// copiesCount reports that it may matter how often such a row is repeated.
	copiesCount bool
	// required reports that unless this part has a row, the result has none.
	required bool
}

// decisive is the standing of a part whose rows may matter in any way.
var decisive = standing{absentCount: true, copiesCount: true}

// Calls says what kinds of function a query may call, anywhere in it.
type Calls struct {
	// Aggregate can make a row out of none, and SetFunction any number out of one.
	Aggregate, SetFunction bool
}

// A paging says which of the outermost query's LIMIT and OFFSET are to be reckoned with.
type paging struct{ limit, offset bool }

type marker struct {
	calls  Calls
	top    *block
	paging paging
	// decoration is the innermost one around the part at hand, or nil.
	decoration *fence
}

// within runs mark for the part of the query that a fence surrounds.
func (m *marker) within(f *fence, mark func()) {
	around := m.decoration
	if f.decorates {
		m.decoration = f
	}
	mark()
	m.decoration = around
}

func (m *marker) markResult() {
	raiseAll(m.top.columns(), shown)
	m.markBlock(m.top, standing{required: true})
}

func raiseAll(columns []*column, u use) {
	for _, c := range columns {
		c.use = max(c.use, u)
	}
}

func (m *marker) markExpr(e expr, u use) {
	for _, c := range e.columns {
		if m.decoration != nil && !m.decoration.encloses(c.fence) {
			c.use = max(c.use, shown)
		} else {
			c.use = max(c.use, u)
		}
	}
	for _, s := range e.subqueries {
		if !s.exists {
			raiseAll(s.block.columns(), u)
		}
		s.block.fence.decorates = u == shown
		inner := decisive
		if s.block.fence.decorates {
			inner = standing{}
		}
		m.within(s.block.fence, func() { m.markBlock(s.block, inner) })
	}
}

// markBlock marks a block whose outputs have been marked, and whose rows have this standing.
func (m *marker) markBlock(b *block, outer standing) {
	q := b.query
	limit, offset := q.Limit != nil, q.Offset != nil
	if b == m.top {
		limit, offset = m.paging.limit, m.paging.offset
	}

	// The outermost LIMIT cuts off only what comes after the result. A row that goes from under an inner
	// one makes room for another, which the query around it may want.
	byPosition := offset || limit && b != m.top

	// The order of the whole result is only shown. Anywhere else it may decide which rows are taken.
	orderUse := selects
	if b == m.top && !limit && !offset && !q.DistinctOn && !m.mayReturnSet(b.orderBy) {
		orderUse = shown
	}
	m.markExpr(b.orderBy, orderUse)
	m.markExpr(b.keys, selects)
	m.markExpr(b.where, selects)

	// Where equal rows are merged, every output has a say in how many are left.
	if q.Distinct {
		raiseAll(b.columns(), shown)
	}
	countsDistinctRows := q.Distinct && (byPosition || outer.copiesCount)
	if countsDistinctRows || len(b.branches) > 0 && !q.UnionAll {
		raiseAll(b.columns(), selects)
	}
	for _, o := range b.outputs {
		if m.mayReturnSet(o.expr) {
			o.column.use = selects
		}
	}

	// An aggregate such as count(*) names no column, so any computation that selects may be one.
	computes := b.keys.computed || b.orderBy.computed && orderUse == selects
	for _, o := range b.outputs {
		if o.column.use != unused {
			m.markExpr(o.expr, o.column.use)
		}
		computes = computes || o.expr.computed && o.column.use == selects
	}
	selectsByCount := computes && m.calls.Aggregate || q.Having || b.windowed || q.DistinctOn

	mergesCopies := q.Grouped && !q.GroupingSets
	inner := standing{
		absentCount: outer.absentCount || byPosition || selectsByCount,
		copiesCount: selectsByCount || !mergesCopies && (outer.copiesCount || byPosition),
		required:    outer.required && m.needsARow(b),
	}
	for _, branch := range b.branches {
		if q.UnionAll {
			m.markBlock(branch, standing{absentCount: inner.absentCount, copiesCount: inner.copiesCount})
		} else {
			m.markBlock(branch, decisive)
		}
	}
	// A lateral item uses the columns of those before it.
	for _, it := range slices.Backward(b.from) {
		m.markItem(it, inner)
	}
}

// mayReturnSet reports an expression that may make any number of rows out of one, or none.
func (m *marker) mayReturnSet(e expr) bool { return m.calls.SetFunction && e.computed }

// needsARow reports that a block gives no row unless its FROM has one. An aggregate without GROUP BY
// gives one in any case, and then no output can be a plain column.
func (m *marker) needsARow(b *block) bool {
	q := b.query
	mayAggregate := m.calls.Aggregate || q.Having
	showsColumn := slices.ContainsFunc(b.outputs, func(o output) bool { return b.owns(o.expr.plain) })
	return !q.GroupingSets && (q.Grouped || !mayAggregate || showsColumn)
}

func (m *marker) markItem(it *item, s standing) {
	switch {
	case it.scan != nil:
		it.scan.standing = &s
	case it.recursive:
		raiseAll(it.block.columns(), selects)
		m.markBlock(it.block, decisive)
	case it.block != nil:
		m.markBlock(it.block, s)
	case it.left != nil:
		m.markJoin(it, s)
	default:
		m.markExpr(it.expr, selects)
	}
}

// markJoin marks the right side first, since that may be lateral.
func (m *marker) markJoin(join *item, s standing) {
	if join.kind != analysis.LeftJoin {
		if join.kind == analysis.FullJoin {
			s = decisive
		}
		m.markExpr(join.expr, selects)
		m.markItem(join.right, s)
		m.markItem(join.left, s)
		return
	}

	join.fence.decorates = !join.right.isSelectedBy() && (!s.copiesCount || join.matchesAtMostOne())
	right := decisive // If a row goes, NULLs take its place, and those may be wanted.
	if join.fence.decorates {
		right = standing{absentCount: s.absentCount, copiesCount: s.copiesCount}
	}
	m.within(join.fence, func() {
		m.markExpr(join.expr, selects)
		m.markItem(join.right, right)
	})
	m.markItem(join.left, s)
}

// isSelectedBy reports that one of the item's columns has been marked as one that selects.
func (it *item) isSelectedBy() bool {
	if it.left != nil {
		return it.left.isSelectedBy() || it.right.isSelectedBy()
	}
	byRow := it.scan != nil && it.scan.row.use == selects
	return byRow || slices.ContainsFunc(it.columns, func(c *column) bool { return c.use == selects })
}
