package analysis

import "slices"

// outlineWrite returns the outline of an INSERT, an UPDATE or a DELETE, or nil. ctes are the names that
// a WITH has brought into scope, its own among them.
func (o *outliner) outlineWrite(n *node, ctes []string) *Modification {
	o.failed = false
	m := &Modification{Target: o.source(n.get("relation"))}
	if n.name == "InsertStmt" {
		o.insert(m, n)
	} else {
		m.Query = &Query{From: slices.Concat([]*Source{m.Target}, o.sources(n.get("fromClause")), o.sources(n.get("usingClause")))}
		if n.has("whereClause") {
			m.Query.Where = o.expr(n.get("whereClause"))
		}
		m.Updated = o.assignments(n.get("targetList"))
	}
	if n.has("returningList") {
		m.Returning = &Query{From: []*Source{m.Target}, Outputs: o.outputs(n.get("returningList"))}
		if n.name != "InsertStmt" {
			m.Returning.From = m.Query.From
		}
	}
	if o.failed {
		return nil
	}
	// Only the names of the CTEs matter, which hide tables.
	var hiding []CTE
	for _, name := range ctes {
		hiding = append(hiding, CTE{Name: name})
	}
	for _, q := range []*Query{m.Query, m.Returning} {
		if q != nil {
			q.With = slices.Concat(hiding, q.With)
		}
	}
	return m
}

func (o *outliner) insert(m *Modification, n *node) {
	source := n.get("selectStmt", "SelectStmt")
	if source == nil {
		return
	}
	m.Query = o.query(source)
	for _, column := range n.get("cols").list() {
		m.Listed = append(m.Listed, column.str("ResTarget", "name"))
	}
	valuesIgnored := n.str("override") == "OVERRIDING_USER_VALUE"
	// A set operation gives its values a type of its own, and a grouping set may turn them into NULL.
	if valuesIgnored || len(m.Query.Branches) > 0 || m.Query.GroupingSets {
		return
	}
	m.Inserted = o.insertedValues(outputRows(source), n.get("cols").list())

	conflict := n.get("onConflictClause")
	if conflict.str("action") != "ONCONFLICT_UPDATE" {
		return
	}
	m.Updated = o.assignments(conflict.get("targetList"))
	for _, element := range conflict.get("infer", "indexElems").list() {
		name := element.str("IndexElem", "name") // An expression has none.
		if name != "" {
			m.Conflict = append(m.Conflict, name)
		}
	}
}

// insertedValues returns the columns for which every row has a plain value.
func (o *outliner) insertedValues(rows [][]node, columns []node) (inserted []Assignment) {
	for position := range rows[0] {
		a := Assignment{Position: position}
		for _, row := range rows {
			if position >= len(row) || hasStar([][]node{row[position : position+1]}) {
				return inserted // A star moves the cells after it.
			}
			if value, ok := o.value(outputValue(&row[position]), false); ok {
				a.Values = append(a.Values, value)
			}
		}
		setsPart := false
		if position < len(columns) {
			a.Column = columns[position].str("ResTarget", "name")
			setsPart = columns[position].has("ResTarget", "indirection")
		}
		if len(a.Values) == len(rows) && !setsPart {
			inserted = append(inserted, a)
		}
	}
	return inserted
}

// assignments returns the items of a SET that give a whole column a plain value.
func (o *outliner) assignments(targets *node) (updated []Assignment) {
	for _, item := range targets.list() {
		target := item.get("ResTarget")
		if target.has("indirection") {
			continue
		}
		a := Assignment{Column: target.str("name")}
		a.Excluded = slices.Equal(target.get("val", "ColumnRef", "fields").words(), []string{"excluded", a.Column})
		if value, ok := o.value(target.get("val"), false); ok {
			a.Values = []*Value{value}
		}
		if a.Excluded || len(a.Values) > 0 {
			updated = append(updated, a)
		}
	}
	return updated
}
