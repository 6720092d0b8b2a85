package scenarios

import (
	"fmt"
	"slices"
	"strings"
)

// where returns a WHERE clause or nothing. In a subquery it usually refers to the query around it.
func (g *queryGenerator) where(from fromItem, outer scope) string {
	s, conditions := outer.inside(from.fields), slices.Clone(from.conditions)
	count := pick(g.dice, 0, 1, 1, 1, 1, 2)
	if g.depth > 1 {
		count = pick(g.dice, 0, 0, 0, 1) // Filters at every level would leave most results empty.
	}
	if len(outer) > 0 && g.chance(90) {
		conditions = append(conditions, g.link(from.fields, outer[pick(g.dice, 0, 0, len(outer)-1)], s))
	}
	if len(outer) > 0 && g.chance(12) {
		conditions = append(conditions, g.pin(outer[0], s))
	}
	for range count {
		conditions = append(conditions, g.condition(from.fields, s))
	}
	if g.spend(35) {
		conditions = append(conditions, g.subqueryCondition(from.fields, s))
	}
	if len(conditions) == 0 {
		return ""
	}
	return " WHERE " + strings.Join(shuffled(g.dice, conditions), " AND ")
}

// anyField returns one of the fields, and an id more often than the others.
func (g *queryGenerator) anyField(fields []field) field {
	if g.chance(45) {
		fields = preferring(fields, func(f field) bool { return f.domain.isID() })
	}
	return pick(g.dice, fields...)
}

// link returns an equality between two sets of fields, most often from a reference to a key.
func (g *queryGenerator) link(these, those []field, s scope) string {
	type pair struct{ a, b field }
	var pairs []pair
	for _, a := range these {
		for _, b := range those {
			if a.domain.sqlType == b.domain.sqlType {
				pairs = append(pairs, pair{a, b})
			}
		}
	}
	if len(pairs) == 0 {
		return "true"
	}
	if g.chance(92) {
		pairs = preferring(pairs, func(p pair) bool { return p.a.domain == p.b.domain })
	}
	if g.chance(75) {
		pairs = preferring(pairs, func(p pair) bool { return p.a.identifies != p.b.identifies })
	}
	equal := func(p pair) string {
		sides := shuffled(g.dice, []string{g.refer(p.a, s), g.refer(p.b, s)})
		return sides[0] + " = " + sides[1]
	}
	first, second := pick(g.dice, pairs...), pick(g.dice, pairs...)
	switch {
	case first.a != second.a && first.b != second.b && g.chance(30):
		return equal(first) + " AND " + equal(second)
	case g.chance(4):
		return g.refer(first.a, s) + pick(g.dice, " < ", " <> ", " IS NOT DISTINCT FROM ") + g.refer(first.b, s)
	}
	return equal(first)
}

// condition returns a test that pins one of the fields, or that only seems to.
func (g *queryGenerator) condition(fields []field, s scope) string {
	if g.chance(75) {
		return g.pin(fields, s)
	}
	f := g.anyField(fields)
	column, value := g.refer(f, s), f.domain.blank()
	switch pick(g.dice, "or", "or", "not", "tested", "operator", "operator", "list", "coalesce", "columns") {
	case "or":
		return "(" + g.pin(fields, s) + " OR " + g.condition(fields, s) + ")"
	case "not":
		return "NOT (" + g.pin(fields, s) + pick(g.dice, "", " AND "+g.pin(fields, s)) + ")"
	case "tested":
		return "(" + g.pin(fields, s) + ")" + pick(g.dice, " IS NOT TRUE", " IS FALSE", " IS NULL", " = false", " IS TRUE")
	case "operator":
		return column + pick(g.dice, " <> ", " < ", " >= ", " IS DISTINCT FROM ", " IS NOT DISTINCT FROM ") + value
	case "list":
		array := "({" + f.domain.name + "[]})"
		return column + pick(g.dice, " NOT IN ("+value+", "+value+")", " <> ALL"+array, " <> ANY"+array, " = ALL"+array)
	case "coalesce":
		return fmt.Sprintf("coalesce(%s, %s) = %[2]s", column, value)
	}
	return g.link(fields, fields, s)
}

// pin returns a test that fixes one or two of the fields to known values.
func (g *queryGenerator) pin(fields []field, s scope) string {
	f := g.anyField(fields)
	column, value := g.refer(f, s), f.domain.blank()
	switch {
	case f.domain == booleans && g.chance(70):
		return pick(g.dice, column, "NOT "+column, column+pick(g.dice, " IS TRUE", " IS NOT TRUE", " IS FALSE", " IS NOT FALSE"))
	case f.domain == days || !f.identifies && g.chance(15):
		return column + pick(g.dice, " IS NULL", " IS NOT NULL")
	}
	other := g.anyField(fields)
	columns, values := "("+column+", "+g.refer(other, s)+")", "("+value+", "+other.domain.blank()+")"
	switch pick(g.dice, "equal", "equal", "equal", "equal", "equal", "mirrored", "cast", "in", "in", "any", "row", "null") {
	case "mirrored":
		return value + " = " + column
	case "cast":
		return column + " = " + value + "::" + f.domain.sqlType
	case "in":
		return column + " IN (" + value + ", " + pick(g.dice, value, value, value, null) + ")"
	case "any":
		return column + " = ANY({" + f.domain.name + "[]})"
	case "row":
		return columns + pick(g.dice, " = "+values, " IN ("+values+", "+values+")", " > "+values, " <> "+values, " IS NOT NULL")
	case "null":
		return column + pick(g.dice, " IS NULL", " IS NOT NULL") // On a key, the first is an anti-join.
	}
	return column + " = " + value
}

func (g *queryGenerator) subqueryCondition(fields []field, s scope) string {
	f := g.anyField(fields)
	request := queryRequest{want: []*domain{f.domain}}
	if g.chance(25) {
		request.outer = s
	}
	var condition string
	switch pick(g.dice, "exists", "exists", "in", "in", "row", "scalar") {
	case "exists":
		condition = pick(g.dice, "", "NOT ") + "EXISTS (" + g.query(queryRequest{outer: s, allowsStar: true}).sql + ")"
	case "in":
		condition = g.refer(f, s) + pick(g.dice, " IN ", " IN ", " IN ", " = ANY ", " NOT IN ", " >= ALL ", " < ANY ") + "(" + g.query(request).sql + ")"
	case "row":
		other := g.anyField(fields)
		request.want = append(request.want, other.domain)
		condition = fmt.Sprintf("(%s, %s) IN (%s)", g.refer(f, s), g.refer(other, s), g.query(request).sql)
	case "scalar":
		request.oneRow = true
		condition = g.refer(f, s) + pick(g.dice, " = ", " = ", " <> ") + "(" + g.query(request).sql + ")"
	}
	if g.chance(10) {
		return "(" + condition + " OR " + g.pin(fields, s) + ")"
	}
	return condition
}
