package footprint

import (
	"slices"

	"github.com/querycache/querycache/internal/analysis"
	"github.com/querycache/querycache/internal/rowkey"
)

// This file finds the rows that cannot matter.
//
// A pin on a column says that the rows with other values there could be taken out before the query runs,
// and the result would be the same. Suppose that they have been. Then every value of the column, anywhere
// in the query, is one of the pin's or NULL. So a condition that holds another column equal to it works
// as that same pin would, in its place:
//
//	FROM posts p JOIN votes v ON v.post = p.id WHERE p.id = 7      pins v.post to 7 as well
//
// Conditions and select lists add edges between columns, and flow carries each fact along them.

// maxFacts bounds the facts of one column. To drop one only costs hits.
const maxFacts = 16

// A factKind says where the values of a fact come from.
type factKind uint8

const (
	// givenFact is a pin to values in the statement.
	givenFact factKind = iota
	// nullFact and notNullFact are pins to NULL, and to anything else.
	nullFact
	notNullFact
	// joinedFact is a pin to the values that a column of a scan has.
	joinedFact
	// heldFact is no pin. It says that the rows which the result is made from have the values that the
	// result shows in one of its columns. Other rows may still matter: they could enter it.
	heldFact
	// resultFact is a pin to those same values.
	resultFact
)

// A fact is what is known of the rows that matter, by their values in one column.
type fact struct {
	kind factKind
	// given belongs to a givenFact, origin to a joinedFact, and output to the last two kinds.
	given  *givenValues
	origin *column
	output int
}

type givenValues struct {
	written []*analysis.Value
	// settled is set by binder.settlePins.
	settled []analysis.Value
}

// isSingle reports that the fact allows one value, whatever the arguments are.
func (f fact) isSingle() bool {
	if f.kind != givenFact || len(f.given.settled) != 1 {
		return false
	}
	return !f.given.settled[0].Array && !f.given.settled[0].Reused
}

// An edgeKind says how two columns are related.
type edgeKind uint8

const (
	// across leads to a column whose rows are dropped unless it is equal to this one.
	across edgeKind = iota
	// outward leads to the output that shows this column.
	outward
	// inward leads from such an output back to the column.
	inward
)

type edge struct {
	kind edgeKind
	to   *column
	// through is the block of an inward edge. nullable reports that a join there may put NULL in the column.
	through  *block
	nullable bool
}

// A filter is a WHERE or an ON, with the part of a FROM whose rows it drops.
type filter struct {
	block *block
	// root is that part, or nil for the whole FROM.
	root *item
	// dropsNothing reports the ON of a full join.
	dropsNothing bool
	// matched are the columns that it holds equal to one of another item.
	matched []*column
}

// drops reports whether the filter drops rows by a column, and whether a join under it may put NULL there.
// The columns of outer queries, and of a side that an outer join keeps, are not the filter's to drop.
func (f *filter) drops(c *column) (drops, nullable bool) {
	if f.dropsNothing || !f.block.owns(c) {
		return false, false
	}
	return c.item.isWithin(f.root)
}

// pin notes that a column is equal to one of some values. It holds on the nullable side of a join too:
// if a row is taken out there, the NULLs that stand in for it fail the condition as well.
func (f *filter) pin(c *column, values []*analysis.Value) {
	if drops, _ := f.drops(c); drops {
		c.add(fact{kind: givenFact, given: &givenValues{written: values}})
	}
}

// test notes IS NULL or IS NOT NULL. The first says nothing of a nullable side, since there any row
// matters by keeping the NULLs away. That is how an anti-join is written.
func (f *filter) test(c *column, isNull bool) {
	drops, nullable := f.drops(c)
	switch {
	case drops && !isNull:
		c.add(fact{kind: notNullFact})
	case drops && !nullable:
		c.add(fact{kind: nullFact})
	}
}

// sameClass reports two columns whose values are equal only if they have the same hash.
func sameClass(a, b *column) bool {
	return a != nil && b != nil && a.class == b.class && a.class != rowkey.None
}

// equal notes that two columns are equal. Either may be nil, for an expression that is no plain column.
func (f *filter) equal(a, b *column) {
	f.dropUnlessEqual(a, b)
	f.dropUnlessEqual(b, a)
}

func (f *filter) dropUnlessEqual(c, other *column) {
	if drops, _ := f.drops(c); !drops || !sameClass(c, other) {
		return
	}
	other.edges = append(other.edges, edge{kind: across, to: c})
	if other.item != c.item {
		f.matched = append(f.matched, c)
	}
}

// in notes that a column is equal to the output of some row of a subquery. The subquery's other rows do
// not matter: without them the condition may be false where it was NULL, which drops a row all the same.
func (f *filter) in(c, output *column) {
	if !sameClass(c, output) {
		return
	}
	c.edges = append(c.edges, edge{kind: across, to: output})
	if drops, _ := f.drops(c); drops {
		output.edges = append(output.edges, edge{kind: across, to: c})
	}
}

// add reports whether the fact is new to the column.
func (c *column) add(f fact) bool {
	if len(c.facts) >= maxFacts || slices.Contains(c.facts, f) {
		return false
	}
	c.facts = append(c.facts, f)
	return true
}

// flow carries the facts of these columns as far as they hold.
func flow(columns []*column) {
	for _, c := range columns {
		for _, f := range c.facts {
			c.spread(f)
		}
	}
}

func (c *column) spread(f fact) {
	for _, e := range c.edges {
		carried, holds := e.carry(f, c)
		if holds && e.to.add(carried) {
			e.to.spread(carried)
		}
	}
}

// carry returns what a fact of one column says of the column that the edge leads to.
func (e edge) carry(f fact, from *column) (_ fact, holds bool) {
	isTest := f.kind == nullFact || f.kind == notNullFact
	switch {
	case e.kind != inward && isTest:
		return f, false
	case e.kind == across && f.kind == heldFact && entersDecoration(from, e.to):
		// A decoration has no say in which rows the result has. So its rows matter only beside those:
		//
		//	SELECT p.id, (SELECT count(*) FROM votes v WHERE v.post = p.id) FROM posts p LIMIT 10
		f.kind = resultFact
		return f, true
	case e.kind != inward || f.kind == heldFact:
		return f, true
	case f.kind == nullFact && e.nullable:
		return f, false
	}
	return f, !e.through.dependsOnNeighbours()
}

// dependsOnNeighbours reports a block in which one row has a say in whether another comes out, or with
// what values. A filter on its output cannot be moved inside it. Grouping is no obstacle, since all the
// rows of a group have the same value in an output that is a plain column.
func (b *block) dependsOnNeighbours() bool {
	return b.query.Limit != nil || b.query.Offset != nil || b.query.DistinctOn || b.windowed
}

func entersDecoration(from, to *column) bool {
	for f := to.fence; f != nil && !f.encloses(from.fence); f = f.outer {
		if f.decorates {
			return true
		}
	}
	return false
}
