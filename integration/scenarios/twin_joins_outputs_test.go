package scenarios

import (
	"fmt"
	"slices"
)

// An output is an item of a select list.
type output struct {
	sql, name string
	domain    *domain
	source    field // This is zero unless the output is just that field.
}

func (o output) String() string {
	if o.name == o.source.name {
		return o.sql
	}
	return o.sql + " AS " + o.name
}

func (g *queryGenerator) showAll(fields []field, s scope) (outputs []output) {
	for _, f := range fields {
		outputs = append(outputs, output{sql: g.refer(f, s), name: f.name, domain: f.domain, source: f})
	}
	return outputs
}

// imitations has names that an output may borrow. A name always has the same type, so that a query
// stays valid whichever column the server takes it for.
var imitations = map[string][]string{"int": {"id", "id", "id", "author", "post", "voter", "n"}, "text": {"name", "title"}}

// nameOutputs gives each output a name of its own, and some the name of a key that they are not.
func (g *queryGenerator) nameOutputs(outputs []output) {
	used := map[string]bool{"": true}
	for i := range outputs {
		o := &outputs[i]
		names := imitations[o.domain.sqlType]
		if len(names) > 0 && (g.chance(10) || o.name == "" && g.chance(30)) {
			o.name = pick(g.dice, names...)
		}
		if used[o.name] {
			o.name = g.freshName("c")
		}
		used[o.name] = true
	}
}

// columns returns plain columns of the wanted domains. If any will do, it shows most keys and a few others.
func (g *queryGenerator) columns(p *selectParts, want []*domain) (outputs []output) {
	fields := p.from.fields
	if want == nil {
		shown := filtered(fields, func(f field) bool { return f.identifies && g.chance(70) })
		for range pick(g.dice, 1, 2, 2, 3) {
			f := g.anyField(fields)
			if !slices.Contains(shown, f) {
				shown = append(shown, f)
			}
		}
		return g.showAll(shuffled(g.dice, shown), p.scope)
	}
	for _, d := range want {
		fitting := filtered(fields, func(f field) bool { return f.domain.sqlType == d.sqlType })
		if len(fitting) == 0 || g.chance(3) {
			outputs = append(outputs, output{sql: d.blank() + "::" + d.sqlType, domain: d})
			continue
		}
		f := pick(g.dice, preferring(fitting, func(f field) bool { return f.domain == d })...)
		outputs = append(outputs, g.showAll([]field{f}, p.scope)...)
	}
	return outputs
}

// integer returns an expression of that type, which is one of the fields if any will do.
func (g *queryGenerator) integer(fields []field, s scope) string {
	f := pick(g.dice, preferring(fields, func(f field) bool { return f.domain.sqlType == "int" })...)
	if f.domain.sqlType != "int" {
		return "length(" + g.refer(f, s) + "::text)"
	}
	return g.refer(f, s)
}

// expression returns an output that is computed, or that uses columns without naming them.
func (g *queryGenerator) expression(p *selectParts) output {
	f, row := g.anyField(p.from.fields), pick(g.dice, p.from.aliases...)
	integer := g.integer(p.from.fields, p.scope)
	choices := []output{
		{sql: fmt.Sprintf(pick(g.dice, "%s::text", "to_jsonb(%s)::text", "ROW(%s.*)::text"), row), domain: texts},
		{sql: "coalesce(" + g.refer(f, p.scope) + ", " + f.domain.blank() + ")", domain: f.domain},
		{sql: "(" + integer + " % 6 + 1)", domain: userIDs},
		{sql: "(" + g.condition(p.from.fields, p.scope) + ")", domain: booleans},
		{sql: "CASE WHEN " + g.pin(p.from.fields, p.scope) + " THEN " + integer + " END", domain: userIDs},
		{sql: "name_of(" + integer + ")", domain: texts},
	}
	if len(p.from.tables) > 0 {
		table := pick(g.dice, p.from.tables...)
		choices = append(choices,
			output{sql: table + ".xmin::text", domain: texts},
			output{sql: table + ".tableoid::text", domain: texts},
			output{sql: pick(g.dice, table+".weight", "("+table+").weight", "weight("+table+")"), domain: numbers})
	}
	return pick(g.dice, choices...)
}

func (g *queryGenerator) aggregate(p *selectParts) output {
	column, integer := g.refer(g.anyField(p.from.fields), p.scope), g.integer(p.from.fields, p.scope)
	return pick(g.dice,
		output{sql: "count(*)", domain: numbers},
		output{sql: "count(" + pick(g.dice, "", "DISTINCT ") + column + ")", domain: numbers},
		output{sql: "count(*) FILTER (WHERE " + g.pin(p.from.fields, p.scope) + ")", domain: numbers},
		output{sql: "sum(" + integer + ")::int", domain: numbers},
		output{sql: pick(g.dice, "min(", "max(") + integer + ")", domain: userIDs},
		output{sql: "array_agg(" + column + " ORDER BY " + column + ")::text", domain: texts})
}

func (g *queryGenerator) window(p *selectParts) output {
	column := func() string { return g.refer(g.anyField(p.from.fields), p.scope) }
	integer := g.integer(p.from.fields, p.scope)
	partition := pick(g.dice, "", "PARTITION BY "+column())
	// These give the same value to rows that tie, so they need no total order.
	calls := []string{
		"count(*) OVER (" + partition + ")",
		"max(" + integer + ") OVER (" + partition + ")",
		"count(*) OVER (" + partition + " ORDER BY " + column() + ")",
	}
	if p.key != nil {
		over := " OVER (" + partition + " ORDER BY " + column() + ", " + commaList(p.key, field.qualified) + ")"
		calls = append(calls, "row_number()"+over, "rank()"+over, "lag("+integer+")"+over)
	}
	return output{sql: pick(g.dice, calls...), domain: numbers}
}

// scalarSubquery returns a subquery for the select list. It can never find more than one row.
func (g *queryGenerator) scalarSubquery(outer scope) output {
	g.depth++
	defer func() { g.depth-- }()
	of := pick(g.dice, userIDs, postIDs, numbers, texts)
	request := queryRequest{outer: outer, want: []*domain{of}}
	switch pick(g.dice, "lookup", "lookup", "aggregate", "aggregate", "first", "exists", "array") {
	case "lookup":
		if lookup, found := g.lookup(outer); found {
			return lookup
		}
	case "first":
		request.oneRow = true
		return output{sql: "(" + g.query(request).sql + ")", domain: of}
	case "exists":
		return output{sql: "EXISTS (" + g.query(request).sql + ")", domain: booleans}
	case "array":
		return output{sql: "ARRAY(SELECT * FROM (" + g.query(request).sql + ") listed ORDER BY 1)::text", domain: texts}
	}
	from := g.from(outer)
	aggregate := g.aggregate(&selectParts{from: from, scope: outer.inside(from.fields)})
	return output{sql: "(SELECT " + aggregate.sql + " FROM " + from.sql + g.where(from, outer) + ")", domain: aggregate.domain}
}

// lookup returns a subquery that finds a row by its key, if the outer query has values for one.
func (g *queryGenerator) lookup(outer scope) (_ output, found bool) {
	table := pick(g.dice, g.favored...)
	item := tableRelation(table, table.name).as(g.alias(table.name))
	s, where := outer.inside(item.fields), ""
	for i, key := range item.key {
		fitting := filtered(outer[0], func(f field) bool { return f.domain == key.domain && f.from != "" })
		if len(fitting) == 0 {
			return output{}, false
		}
		if i > 0 {
			where += " AND "
		}
		where += g.refer(key, s) + " = " + g.refer(pick(g.dice, fitting...), s)
	}
	shown := pick(g.dice, item.fields...)
	return output{sql: fmt.Sprintf("(SELECT %s FROM %s WHERE %s)", g.refer(shown, s), item.sql, where), domain: shown.domain}, item.key != nil
}
