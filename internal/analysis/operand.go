package analysis

import "strings"

// This file finds where values come from, as far as the text shows. The catalog turns that into types.

func operand(n *node) (o Operand) {
	o.include(n)
	return o
}

// include adds the sources of an expression. Conditions only choose among values, and so are none.
func (o *Operand) include(n *node) {
	if n == nil {
		return
	}
	switch n.name {
	case "whereClause", "sortClause":
		return
	case "CaseWhen":
		o.include(n.get("result"))
		return
	case "FuncCall":
		o.Calls = append(o.Calls, OperandCall{nameOf(n.get("funcname").words()), operand(n.get("args"))})
		return
	case "ColumnRef":
		o.Columns = add(o.Columns, lastWord(n.get("fields")))
	case "TypeCast":
		o.Casts = add(o.Casts, nameOf(n.get("typeName", "names").words()))
	case "A_Expr":
		// Arithmetic and comparisons give no text. Any other operator might.
		operator := lastWord(n.get("name"))
		o.Computed = o.Computed || strings.Trim(operator, "+-*/%<>=") != "" || strings.HasPrefix(operator, "->")
	case "A_Indirection", "XmlSerialize", "SQLValueFunction":
		o.Computed = true
	}
	for i := range n.kids {
		o.include(&n.kids[i])
	}
}

// lastWord returns the last part of a dotted name, or "" if that is a star or a subscript.
func lastWord(parts *node) string { return nameOf(parts.words()).Name }

func argument(n *node) Argument {
	switch n = n.only(); n.name {
	case "ColumnRef":
		return Argument{Column: lastWord(n.get("fields"))}
	case "FuncCall":
		return Argument{Call: nameOf(n.get("funcname").words())}
	case "TypeCast":
		if n.get("typeName", "arrayBounds") == nil {
			return Argument{Cast: nameOf(n.get("typeName", "names").words())}
		}
	}
	return Argument{}
}

// noteAliases records the columns that n makes, if it is something that makes any.
func (w *walker) noteAliases(n *node) {
	switch n.name {
	case "ResTarget": // a column that is assigned, or one that is output
		if name := n.str("name"); name != "" {
			w.facts.Columns = add(w.facts.Columns, name)
		}
	case "RangeSubselect":
		w.subqueryAliases(n.get("subquery").only(), n.get("alias", "colnames").words())
	case "CommonTableExpr":
		w.subqueryAliases(n.get("ctequery").only(), n.get("aliascolnames").words())
	case "RangeFunction":
		w.functionAliases(n)
	case "RangeTableFunc", "JsonTable":
		w.facts.Derived = true
	case "ColumnDef", "RangeTableFuncCol":
		w.unknownAliases([]string{n.str("colname")})
	case "JoinExpr":
		w.unknownAliases(n.get("alias", "colnames").words())
	case "alias", "join_using_alias":
		w.facts.Ranges = add(w.facts.Ranges, n.str("aliasname"))
	}
}

// tableAlias records the names that a table is given.
func (w *walker) tableAlias(table *node) {
	w.facts.Ranges = add(add(w.facts.Ranges, table.str("relname")), table.str("alias", "aliasname"))
	w.unknownAliases(table.get("alias", "colnames").words())
}

// unknownAliases records columns whose values may be anything.
func (w *walker) unknownAliases(names []string) {
	w.facts.Positional = max(w.facts.Positional, len(names))
	for _, name := range names {
		w.alias(name, Operand{Computed: true})
	}
}

func (w *walker) alias(name string, source Operand) {
	w.facts.Derived = true
	w.facts.Aliases = append(w.facts.Aliases, Alias{name, source})
}

// functionAliases records the columns of a function in FROM. One that returns a plain value gives
// its column the name of its alias, or else its own.
func (w *walker) functionAliases(n *node) {
	source := operand(n.get("functions"))
	names := append(n.get("alias", "colnames").words(), n.str("alias", "aliasname"))
	for _, call := range source.Calls {
		names = append(names, call.Name.Name)
	}
	for _, name := range names {
		w.alias(name, source)
	}
}

// subqueryAliases records the output columns of a subquery, the first of which may be renamed.
func (w *walker) subqueryAliases(query *node, renamed []string) {
	w.facts.Derived = true
	rows := outputRows(query)
	if len(rows) == 0 {
		return
	}
	shifted := false // a star stands for several columns, so positions mean nothing
	for _, row := range rows {
		for i := range row {
			shifted = shifted || isStar(outputValue(&row[i]))
		}
	}
	if shifted {
		w.unknownAliases(renamed)
		renamed = nil
	}
	for position := range rows[0] {
		name := outputName(&rows[0][position])
		if position < len(renamed) {
			name = renamed[position]
		}
		source := Operand{Computed: shifted && len(rows) > 1}
		for _, row := range rows {
			if position < len(row) {
				source.include(outputValue(&row[position]))
			}
		}
		if name != "" {
			w.alias(name, source)
		}
	}
}

// outputRows returns the lists of expressions that make a query's rows: one for each branch of
// a set operation, and one for each row of VALUES.
func outputRows(query *node) (rows [][]node) {
	switch {
	case query.get("larg") != nil:
		return append(outputRows(query.get("larg")), outputRows(query.get("rarg"))...)
	case query.get("returningList") != nil:
		return [][]node{query.get("returningList").list()}
	case query.get("valuesLists") == nil:
		return [][]node{query.get("targetList").list()}
	}
	for _, row := range query.get("valuesLists").list() {
		rows = append(rows, row.get("List", "items").list())
	}
	return rows
}

func outputValue(item *node) *node {
	if value := item.get("ResTarget", "val"); value != nil {
		return value
	}
	return item
}

func isStar(value *node) bool {
	for _, parts := range []*node{value.get("ColumnRef", "fields"), value.get("A_Indirection", "indirection")} {
		if list := parts.list(); len(list) > 0 && list[len(list)-1].get("A_Star") != nil {
			return true
		}
	}
	return false
}

// outputName returns the name that the server gives to an output column, or "" if that does not
// come from a column, a function or AS.
func outputName(item *node) string {
	if name := item.str("ResTarget", "name"); name != "" {
		return name
	}
	switch value := outputValue(item).only(); value.name {
	case "ColumnRef":
		return lastWord(value.get("fields"))
	case "FuncCall":
		return lastWord(value.get("funcname"))
	case "A_Indirection":
		return lastWord(value.get("indirection"))
	case "TypeCast", "CollateClause":
		return outputName(value.get("arg"))
	case "CaseExpr":
		return outputName(value.get("defresult"))
	}
	return ""
}
