package scenarios

import (
	"fmt"
	"slices"
)

// A field is a column as a query sees it.
type field struct {
	from, name string // from is empty for a column that USING has merged
	domain     *domain
	// identifies reports that it is part of a table's identity, which queries like to show and join by.
	identifies bool
}

func (f field) qualified() string {
	if f.from == "" {
		return f.name
	}
	return f.from + "." + f.name
}

func fieldsNamed(fields []field, name string) []field {
	return filtered(fields, func(f field) bool { return f.name == name })
}

// A scope has the fields of each level of a query, with the innermost first.
type scope [][]field

func (s scope) inside(fields []field) scope { return append(scope{fields}, s...) }

// refer spells a field, often without its table if the server would still find it.
func (g *queryGenerator) refer(f field, s scope) string {
	for _, level := range s {
		namesakes := fieldsNamed(level, f.name)
		if len(namesakes) == 1 && namesakes[0] == f && g.chance(50) {
			return f.name
		}
		if len(namesakes) > 0 {
			break
		}
	}
	return f.qualified()
}

// A relation is something that FROM can name: a table, a view, a CTE or a subquery.
type relation struct {
	name    string
	columns []field
	key     []int // the positions of columns that no two rows share, or nil
	isTable bool
}

func tableRelation(table *forumTable, name string) relation {
	r := relation{name: name, isTable: true}
	for i, c := range table.columns {
		r.columns = append(r.columns, field{name: c.name, domain: c.domain, identifies: slices.Contains(table.identity, c.name)})
		if slices.Contains(table.key, c.name) {
			r.key = append(r.key, i)
		}
	}
	return r
}

// swapped exchanges the names of the first two columns, so that another column imitates the key.
func (r relation) swapped() relation {
	r.columns = slices.Clone(r.columns)
	r.columns[0].name, r.columns[1].name = r.columns[1].name, r.columns[0].name
	return r
}

// A fromItem is all or part of a FROM clause.
type fromItem struct {
	sql     string
	fields  []field
	key     []field  // fields that no two rows share, or nil
	aliases []string // names that stand for a whole row
	tables  []string // the aliases that have system columns
	// conditions belong in WHERE, where a comma join has its link.
	conditions []string
}

func (r relation) as(alias string) fromItem {
	item := fromItem{sql: r.name + " " + alias, aliases: []string{alias}}
	if alias == r.name {
		item.sql = r.name
	}
	for _, c := range r.columns {
		c.from = alias
		item.fields = append(item.fields, c)
	}
	for _, position := range r.key {
		item.key = append(item.key, item.fields[position])
	}
	if r.isTable {
		item.tables = item.aliases
	}
	return item
}

// alias returns a name that the statement has not used. It may be a table's, and not the right one.
func (g *queryGenerator) alias(own string) string {
	name := pick(g.dice, own, own, pick(g.dice, g.tables...).name, "", "", "", "", "")
	if name == "" || g.taken[name] {
		name = g.freshName("t")
	}
	g.taken[name] = true
	return name
}

// item returns one thing to select from. It can see the fields in s.
func (g *queryGenerator) item(s scope) fromItem {
	switch {
	case len(g.ctes) > 0 && g.chance(65):
		return pick(g.dice, g.ctes...).as(g.alias(""))
	case g.spend(25):
		return g.subquery(s)
	case len(g.views) > 0 && g.chance(15):
		view := pick(g.dice, g.views...)
		return view.as(g.alias(view.name))
	}

	table := pick(g.dice, g.favored...)
	r := tableRelation(table, table.name)
	switch {
	case len(table.parts) > 0 && g.chance(20):
		r.name = pick(g.dice, table.parts...)
	case len(table.parts) == 1 && g.chance(20):
		r.name = "ONLY " + r.name
	case g.chance(5):
		r = r.swapped()
		item := r.as(g.alias(""))
		item.sql = fmt.Sprintf("%s AS %s (%s, %s)", r.name, item.aliases[0], r.columns[0].name, r.columns[1].name)
		return item
	}
	return r.as(g.alias(table.name))
}

func (g *queryGenerator) subquery(s scope) fromItem {
	query := g.query(queryRequest{outer: s, allowsStar: true})
	return query.relation("(" + query.sql + ")").as(g.alias(""))
}

// function returns a call in FROM that takes its argument from the items on its left.
func (g *queryGenerator) function(left []field) fromItem {
	integers := filtered(left, func(f field) bool { return f.domain.sqlType == "int" })
	argument := "{user}::int"
	if len(integers) > 0 {
		argument = pick(g.dice, integers...).qualified()
	}
	if g.chance(40) {
		r := tableRelation(g.table("posts"), "posts_by("+argument+")")
		r.isTable = false
		return r.as(g.alias(""))
	}
	call := fmt.Sprintf(pick(g.dice, "generate_series(1, %s %% 3)", "unnest(ARRAY[%s, 2])"), argument)
	column := field{name: pick(g.dice, "id", "author", "n"), domain: userIDs}
	item := relation{name: call, columns: []field{column}}.as(g.alias(""))
	item.sql += " (" + column.name + ")"
	return item
}

func (g *queryGenerator) from(outer scope) fromItem {
	item := g.item(nil)
	for g.spend(55) {
		var isLast bool
		item, isLast = g.join(item, outer)
		if isLast {
			break
		}
	}
	return item
}

// join adds an item on the right. Some joins must be the last, as another would hide their names.
func (g *queryGenerator) join(left fromItem, outer scope) (joined fromItem, isLast bool) {
	kind := pick(g.dice, "JOIN", "JOIN", "JOIN", "JOIN", "LEFT JOIN", "LEFT JOIN", "LEFT JOIN", "LEFT JOIN", "RIGHT JOIN", "FULL JOIN")
	switch {
	case g.chance(10):
		right := g.subquery(outer.inside(left.fields))
		return left.beside(right, pick(g.dice, "JOIN", "LEFT JOIN")+" LATERAL", " ON true"), false
	case g.chance(4):
		return left.beside(g.function(left.fields), pick(g.dice, "JOIN", "LEFT JOIN"), " ON true"), false
	}

	right := g.item(nil)
	if g.spend(15) {
		right = g.joinOn(right, g.item(nil), pick(g.dice, "JOIN", "LEFT JOIN"), outer)
		right.sql = "(" + right.sql + ")"
	}
	shared := filtered(right.fields, func(f field) bool {
		return len(fieldsNamed(left.fields, f.name)) == 1 && len(fieldsNamed(right.fields, f.name)) == 1
	})
	switch {
	case len(shared) > 0 && g.chance(15):
		return g.joinUsing(left, right, kind, shared), true
	case g.chance(8):
		joined = left.beside(right, ",", "")
		joined.conditions = []string{g.link(right.fields, left.fields, outer.inside(joined.fields))}
		return joined, true
	}
	return g.joinOn(left, right, kind, outer), false
}

func (g *queryGenerator) joinOn(left, right fromItem, kind string, outer scope) fromItem {
	both := slices.Concat(left.fields, right.fields)
	s := outer.inside(both)
	on := g.link(right.fields, left.fields, s)
	if g.chance(30) {
		on += " AND " + g.condition(both, s)
	}
	if kind != "FULL JOIN" && g.chance(4) { // The server can do a full join only on an equality.
		on += " OR " + g.condition(both, s)
	}
	return left.beside(right, kind, " ON "+on)
}

func (g *queryGenerator) joinUsing(left, right fromItem, kind string, shared []field) fromItem {
	var joined fromItem
	if len(shared) <= 3 && g.chance(50) {
		joined = left.beside(right, "NATURAL "+kind, "")
	} else {
		shared = shuffled(g.dice, shared)[:min(len(shared), pick(g.dice, 1, 1, 2))]
		joined = left.beside(right, kind, " USING ("+commaList(shared, func(f field) string { return f.name })+")")
	}
	visible := filtered(joined.fields, func(f field) bool { return len(fieldsNamed(joined.fields, f.name)) == 1 })
	for _, merged := range shared {
		merged.from = ""
		joined.fields, visible = append(joined.fields, merged), append(visible, merged)
	}
	if g.chance(30) {
		return relation{name: "(" + joined.sql + ")", columns: visible}.as(g.alias(""))
	}
	return joined
}

func (left fromItem) beside(right fromItem, kind, condition string) fromItem {
	joined := fromItem{
		sql:     left.sql + " " + kind + " " + right.sql + condition,
		fields:  slices.Concat(left.fields, right.fields),
		aliases: slices.Concat(left.aliases, right.aliases),
		tables:  slices.Concat(left.tables, right.tables),
	}
	// After a full join, a row from each side may have nothing but NULL in both keys.
	isFull := kind == "FULL JOIN" || kind == "NATURAL FULL JOIN"
	if left.key != nil && right.key != nil && !isFull {
		joined.key = slices.Concat(left.key, right.key)
	}
	return joined
}
