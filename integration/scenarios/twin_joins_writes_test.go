package scenarios

import (
	"fmt"
	"maps"
	"slices"
	"strings"
)

// A target is what is known of the query that a write is aimed at.
type target struct {
	used   map[string]bool      // the names that it mentions
	values map[*domain][]string // the values that it asks for
}

// A writeGenerator drafts small writes to one row, or near it, of a table that a query uses.
type writeGenerator struct {
	*forum
	target
	state forumState
	table *forumTable
	row   forumRow

	// relation is what the statement names: the table, a part of it, or its view.
	relation string
}

// aim chooses the row that the next writes are about.
func (g *writeGenerator) aim() {
	tables := preferring(g.tables, func(t *forumTable) bool { return g.used[t.name] })
	if g.chance(15) {
		tables = g.favored // Cascades and triggers come from tables that the query does not use.
	}
	g.table = pick(g.dice, tables...)
	// A cascade can drain several tables at once. Parents come first, so they are filled first.
	drained := filtered(g.tables, func(t *forumTable) bool { return len(g.state[t.name]) < usualRows-1 })
	if len(drained) > 0 && g.chance(25) {
		g.table = drained[0]
	}
	g.row = g.state.oldRow(g.dice, g.table)
	if g.chance(6) {
		g.row = g.state.newRow(g.dice, g.table) // A write that looks for this finds nothing.
	}
}

// wantedRow returns a new row that often has values which the query asks for. Chance alone would
// seldom move a row into a result that has several pins.
func (g *writeGenerator) wantedRow() forumRow {
	row := g.state.newRow(g.dice, g.table)
	if g.chance(40) {
		return row
	}
	for _, c := range g.table.columns {
		if !g.used[c.name] || len(g.values[c.domain]) == 0 {
			continue
		}
		value := pick(g.dice, g.values[c.domain]...)
		// Where a constraint forbids repeating the value, the write is wasted.
		mayBeUnique := c.name == "id" || slices.Contains(g.table.distinct, c.name)
		repeats := mayBeUnique && g.state.has(g.table.name, forumRow{c.name: value}, c.name)
		forbidden := repeats && slices.Contains(g.table.conflicts, "("+c.name+")")
		if !forbidden && g.chance(80) {
			row[c.name] = value
		}
	}
	return row
}

// write returns any one statement, and leans towards keeping the table at its usual size.
func (g *writeGenerator) write() string {
	g.relation = g.table.name
	switch {
	case len(g.table.parts) > 0 && g.chance(25):
		g.relation = pick(g.dice, g.table.parts...)
	case g.chance(10):
		g.relation += "_view"
	}
	size := len(g.state[g.table.name])
	switch {
	case size < usualRows && g.chance(min(30*(usualRows-size), 80)):
		return g.insert()
	case size > usualRows && g.chance(min(25*(size-usualRows), 60)):
		return g.delete()
	case g.aboutInserts && g.chance(60):
		return pick(g.dice, g.insert, g.insert, g.insert, g.upsert, g.delete)()
	}
	return pick(g.dice, g.update, g.update, g.update, g.update, g.update, g.update, g.update, g.update, g.update,
		g.delete, g.delete, g.insert, g.insert, g.insert, g.insert, g.upsert, g.upsert, g.merge)()
}

// name returns what the relation calls a column. The view swaps the names of the first two.
func (g *writeGenerator) name(c forumColumn) string {
	position := slices.Index(g.table.columns, c)
	if strings.HasSuffix(g.relation, "_view") && position < 2 {
		return g.table.columns[1-position].name
	}
	return c.name
}

// match returns a condition that the row meets, most often by its identity.
func (g *writeGenerator) match(table *forumTable, row forumRow, spell func(forumColumn) string) string {
	var columns []forumColumn
	for _, name := range table.identity {
		columns = append(columns, table.column(name))
	}
	switch other := pick(g.dice, table.columns[1:]...); {
	case g.chance(15):
		columns = []forumColumn{other}
	case g.chance(20):
		columns = append(columns, other)
	}
	var tests []string
	for _, c := range columns {
		tests = append(tests, g.test(spell(c), c.domain, row[c.name]))
	}
	return strings.Join(tests, " AND ")
}

// test returns a condition that holds where the column has the value.
func (g *writeGenerator) test(column string, of *domain, value string) string {
	switch {
	case value == null:
		return column + " IS NULL"
	case of == booleans && value == "true":
		return column
	case of == booleans:
		return pick(g.dice, "NOT "+column, column+" IS NOT TRUE", column+" = false")
	case g.chance(85):
		return column + " = " + of.blankFor(value)
	}
	return pick(g.dice,
		fmt.Sprintf("%s IN (%s, %s)", column, of.blank(), of.blankFor(value)),
		fmt.Sprintf("%s = ANY({%s[]=%s})", column, of.name, value),
		fmt.Sprintf("(%[1]s = %[2]s OR %[1]s = %[3]s)", column, of.blank(), of.blankFor(value)),
		fmt.Sprintf("NOT %s <> %s", column, of.blankFor(value)),
		column+" IS NOT NULL")
}

// where returns the end of an UPDATE or a DELETE of x. The keyword brings in another table.
func (g *writeGenerator) where(keyword string) string {
	own := func(c forumColumn) string { return "x." + g.name(c) }
	if g.chance(85) {
		return " WHERE " + g.match(g.table, g.row, pick(g.dice, own, g.name))
	}
	other := pick(g.dice, g.tables...)
	otherRow := g.state.oldRow(g.dice, other)
	// The link is one that holds between the two rows, if there is any.
	var links []string
	for _, a := range g.table.columns[:3] {
		for _, b := range other.columns[:3] {
			if a.domain.isID() && b.domain.isID() && g.row[a.name] == otherRow[b.name] {
				links = append(links, own(a)+" = y."+b.name)
			}
		}
	}
	link := "x.n = y.n"
	if len(links) > 0 {
		link = pick(g.dice, links...)
	}
	condition := link + " AND " + g.match(other, otherRow, func(c forumColumn) string { return "y." + c.name })
	if g.chance(25) {
		return fmt.Sprintf(" WHERE EXISTS (SELECT FROM %s y WHERE %s)", other.name, condition)
	}
	return fmt.Sprintf(" %s %s y WHERE %s", keyword, other.name, condition)
}

// changedColumn returns a column to set, most often one that the query uses.
func (g *writeGenerator) changedColumn() forumColumn {
	columns := g.table.writable()
	if g.chance(70) {
		columns = preferring(columns, func(c forumColumn) bool { return g.used[c.name] })
	}
	if g.chance(70) {
		columns = preferring(columns, func(c forumColumn) bool { return !slices.Contains(g.table.identity, c.name) })
	}
	return pick(g.dice, columns...)
}

// assignments returns a SET list for x. The source, if any, names another row to take values from.
func (g *writeGenerator) assignments(source string) string {
	first, second := g.changedColumn(), g.changedColumn()
	changed := g.wantedRow()
	for tries := 0; changed[first.name] == g.row[first.name] && tries < 5; tries++ {
		changed = g.wantedRow()
	}
	value := func(c forumColumn) string { return g.value(c, changed[c.name], source) }
	// A later write of the same transaction then finds the row by its new value.
	g.row = maps.Clone(g.row)
	g.row[first.name] = changed[first.name]
	switch {
	case first == second || g.chance(80):
		return g.name(first) + " = " + value(first)
	case g.chance(30):
		return fmt.Sprintf("(%s, %s) = (%s, %s)", g.name(first), g.name(second), value(first), value(second))
	}
	return fmt.Sprintf("%s = %s, %s = %s", g.name(first), value(first), g.name(second), value(second))
}

// value returns what to assign to a column: usually the given value, and sometimes an expression.
func (g *writeGenerator) value(c forumColumn, value, source string) string {
	alike := pick(g.dice, filtered(g.table.columns, func(other forumColumn) bool { return other.domain == c.domain })...)
	switch {
	case source != "" && g.chance(60):
		return source + "." + g.name(pick(g.dice, c, c, c, alike))
	case c.domain == days && g.chance(50):
		return "now()"
	case g.chance(80):
		return c.domain.blankFor(value)
	case c.domain == numbers:
		// The server rounds a fraction as it assigns it.
		return pick(g.dice, "(x."+c.name+" + 1) % 4", "(x."+c.name+" + 1) % 4", "1.6", "'02'")
	case c.domain == booleans:
		return "NOT x." + c.name
	}
	typed := c.domain.blankFor(value) + "::" + c.domain.sqlType
	return pick(g.dice, "DEFAULT", typed, "x."+g.name(alike), "(SELECT "+typed+")", "coalesce("+typed+", x."+g.name(c)+")")
}

// only returns the relation of an UPDATE or a DELETE, which sometimes leaves out the children.
func (g *writeGenerator) only() string {
	if len(g.table.parts) == 1 && g.chance(20) {
		return "ONLY " + g.relation
	}
	return g.relation
}

func (g *writeGenerator) update() string {
	where := g.where("FROM")
	return "UPDATE " + g.only() + " x SET " + g.assignments("") + where
}

func (g *writeGenerator) delete() string { return "DELETE FROM " + g.only() + " x" + g.where("USING") }

// rowToInsert returns a new row. Some repeat a key, which only a lax constraint lets in, and some
// have a parent that is missing.
func (g *writeGenerator) rowToInsert() forumRow {
	row := g.wantedRow()
	switch c := pick(g.dice, g.table.columns...); {
	case g.chance(15), g.aboutInserts && g.chance(15):
		for _, name := range pick(g.dice, g.table.identity, g.table.distinct) {
			row[name] = g.row[name]
		}
	case g.chance(15):
		row[c.name] = pick(g.dice, c.domain.values...)
	}
	return row
}

// insertedColumns returns the columns to give, in any order. The others take their defaults.
func (g *writeGenerator) insertedColumns() []forumColumn {
	return shuffled(g.dice, filtered(g.table.writable(), func(c forumColumn) bool {
		return slices.Contains(g.table.identity, c.name) && g.chance(95) || c.name == "n" || g.chance(80)
	}))
}

func blanksFor(row forumRow, columns []forumColumn) string {
	return commaList(columns, func(c forumColumn) string { return c.domain.blankFor(row[c.name]) })
}

func (g *writeGenerator) into(columns []forumColumn) string {
	return fmt.Sprintf("INSERT INTO %s AS x (%s) ", g.relation, commaList(columns, g.name))
}

func (g *writeGenerator) insert() string {
	columns, old := g.insertedColumns(), g.row
	g.row = g.rowToInsert()
	into, values := g.into(columns), blanksFor(g.row, columns)
	byName := func(c forumColumn) string { return c.name }
	switch pick(g.dice, "values", "values", "values", "values", "ignore", "ignore", "two rows", "by position", "select", "copy",
		"computed", "computed", "computed") {
	case "computed":
		// The cache cannot know these values, so only a key that was found can spare an entry.
		return into + "VALUES (" + commaList(columns, func(c forumColumn) string {
			return "(SELECT " + c.domain.blankFor(g.row[c.name]) + "::" + c.domain.sqlType + ")"
		}) + ")"
	case "ignore":
		return into + "VALUES (" + values + ") ON CONFLICT DO NOTHING"
	case "two rows":
		return into + "VALUES (" + values + "), (" + blanksFor(g.rowToInsert(), columns) + ") ON CONFLICT DO NOTHING"
	case "by position":
		return fmt.Sprintf("INSERT INTO %s VALUES (%s)", pick(g.dice, g.table.name, g.table.name+"_view"), blanksFor(g.row, g.table.columns[:2]))
	case "select":
		return fmt.Sprintf("%sSELECT %s WHERE NOT EXISTS (SELECT FROM %s WHERE %s)", into, values, g.table.name, g.match(g.table, g.row, byName))
	case "copy":
		copied := commaList(columns, func(c forumColumn) string {
			if c.name == g.table.identity[0] || slices.Contains(g.table.distinct, c.name) {
				return c.domain.blankFor(g.row[c.name])
			}
			return c.name
		})
		return fmt.Sprintf("%sSELECT %s FROM %s WHERE %s", into, copied, g.table.name, g.match(g.table, old, byName))
	}
	return into + "VALUES (" + values + ")"
}

// upsert proposes a row that has only the conflict key in common with the row that it may update.
func (g *writeGenerator) upsert() string {
	if len(g.table.conflicts) == 0 {
		return g.insert()
	}
	g.relation = g.table.name
	conflict, proposed := pick(g.dice, g.table.conflicts...), g.wantedRow()
	if g.chance(75) {
		for _, name := range wordPattern.FindAllString(conflict, -1) {
			proposed[name] = g.row[name]
		}
	}
	columns := g.insertedColumns()
	return fmt.Sprintf("%sVALUES (%s) ON CONFLICT %s DO UPDATE SET %s%s", g.into(columns), blanksFor(proposed, columns), conflict,
		g.assignments("excluded"), pick(g.dice, "", "", "", " WHERE x.n <> {number}", " WHERE excluded.kind = {kind}"))
}

func (g *writeGenerator) merge() string {
	g.relation = g.table.name
	if g.chance(30) {
		g.row = g.state.newRow(g.dice, g.table)
	}
	columns, proposed := g.insertedColumns(), g.wantedRow()
	source := commaList(g.table.columns, func(c forumColumn) string {
		return c.domain.blankFor(proposed[c.name]) + "::" + c.domain.sqlType + " AS " + c.name
	})
	on := g.match(g.table, g.row, func(c forumColumn) string { return "x." + c.name })
	update := " WHEN MATCHED THEN UPDATE SET " + g.assignments("y")
	insert := fmt.Sprintf(" WHEN NOT MATCHED THEN INSERT (%s) VALUES (%s)", commaList(columns, g.name),
		pick(g.dice, blanksFor(proposed, columns), commaList(columns, func(c forumColumn) string { return "y." + c.name })))
	return fmt.Sprintf("MERGE INTO %s x USING (SELECT %s) y ON %s%s", g.relation, source, on,
		pick(g.dice, update, update+insert, " WHEN MATCHED THEN DELETE"+insert, " WHEN MATCHED AND x.n > 1 THEN DELETE"+update))
}

// replace frees the row's identity and inserts another row with it, in one statement. A foreign key
// that has no action allows that, so the rows that refer to it get a new parent.
func (g *writeGenerator) replace() string {
	g.relation = g.table.name
	columns, successor := g.table.writable(), g.state.newRow(g.dice, g.table)
	first := g.table.columns[0]
	rekey := fmt.Sprintf("UPDATE %s x SET %s = %s%s", g.relation, first.name, first.domain.blankFor(successor[first.name]), g.where("FROM"))
	for _, name := range g.table.identity {
		successor[name] = g.row[name]
	}
	return fmt.Sprintf("WITH freed AS (%s RETURNING 1) %sSELECT %s FROM freed",
		pick(g.dice, g.delete(), rekey), g.into(columns), blanksFor(successor, columns))
}
