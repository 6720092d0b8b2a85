package footprint

import (
	"slices"

	"github.com/querycache/querycache/internal/analysis"
)

// This file looks names up as the server does. Where a name might stand for several things, it gives
// an expression that uses them all and is not plain, so that nothing is concluded from it.

// A scope holds the names that one level of a query adds to those around it.
type scope struct {
	outer *scope
	names namespace
	ctes  []*cte
}

// A namespace holds the names of some items of a FROM.
type namespace struct {
	// ranges are found by a qualified name, and columns by a bare one or by a star.
	ranges  []*rangeName
	columns []namedExpr
}

// A rangeName is the name of a table or its like, such as the p of p.id.
type rangeName struct {
	// name has a schema if it is a relation's own, and not an alias.
	name    analysis.Name
	columns []namedExpr
	// row is what the name uses when it stands alone.
	row expr
}

// A namedExpr is a column as the query sees it. That of a JOIN ... USING may be made from two.
type namedExpr struct {
	// name and many are as in column.
	name string
	many bool
	expr expr
}

// A cte is a query of a WITH, with the scope in which it was written.
type cte struct {
	*analysis.CTE
	scope *scope
	// binding reports that its query is being bound, and selfReferring that it has come upon itself.
	binding, selfReferring bool
}

func (n namespace) with(more namespace) namespace {
	return namespace{ranges: slices.Concat(n.ranges, more.ranges), columns: slices.Concat(n.columns, more.columns)}
}

func (sc *scope) with(names namespace) *scope { return &scope{outer: sc, names: names} }

func (sc *scope) findCTE(name analysis.Name) *cte {
	if name.Schema != "" || name.HasOID() {
		return nil
	}
	for ; sc != nil; sc = sc.outer {
		for _, c := range sc.ctes {
			if c.Name == name.Name {
				return c
			}
		}
	}
	return nil
}

// findRange returns what the qualifier of a column stands for, or nil.
func (sc *scope) findRange(qualifier []string) *rangeName {
	name := analysis.Name{Name: qualifier[len(qualifier)-1]}
	if len(qualifier) > 1 {
		name.Schema = qualifier[len(qualifier)-2]
	}
	for ; sc != nil; sc = sc.outer {
		for _, r := range sc.names.ranges {
			if name.Covers(r.name) {
				return r
			}
		}
	}
	return nil
}

// findAmong returns what a name may stand for in a list, and whether it surely is there. If not, it may
// be any column whose name is not known.
func findAmong(columns []namedExpr, name string) (found []expr, surely bool) {
	var unnamed []expr
	for _, c := range columns {
		switch c.name {
		case name:
			found = append(found, c.expr)
		case "":
			unnamed = append(unnamed, c.expr)
		}
	}
	if len(found) > 0 {
		return found, true // If an unnamed one had this name too, the server would refuse the query.
	}
	return unnamed, false
}

// oneOf returns the expression for a name that stands for one of these.
func oneOf(candidates []expr, surely bool) expr {
	if surely && len(candidates) == 1 {
		return candidates[0]
	}
	e := expr{computed: true}
	for _, candidate := range candidates {
		e.add(candidate)
	}
	return e
}

// find returns what a dotted name stands for, and whether it can stand for anything.
func (sc *scope) find(name []string) (_ expr, ok bool) {
	last := name[len(name)-1]
	if len(name) == 1 {
		return sc.findBare(last)
	}
	r := sc.findRange(name[:len(name)-1])
	if r == nil {
		return expr{}, false
	}
	found, surely := findAmong(r.columns, last)
	if !surely { // It may be a system column, or a function of the row: p.total for total(p).
		found = []expr{r.row}
	}
	return oneOf(found, surely), true
}

// systemColumns are those that a query which can be cached may name.
var systemColumns = []string{"xmin", "tableoid", "ctid", "xmax", "cmin", "cmax"}

// findBare looks for a column, from the innermost level outwards, and only then for a whole row.
func (sc *scope) findBare(name string) (_ expr, ok bool) {
	var candidates []expr
	for level := sc; level != nil; level = level.outer {
		found, surely := findAmong(level.names.columns, name)
		if surely {
			return oneOf(append(candidates, found...), len(candidates) == 0), true
		}
		candidates = append(candidates, found...)
		if slices.Contains(systemColumns, name) {
			for _, r := range level.names.ranges {
				candidates = append(candidates, r.row)
			}
		}
	}
	if r := sc.findRange([]string{name}); r != nil {
		candidates = append(candidates, r.row)
	}
	return oneOf(candidates, false), len(candidates) > 0
}
