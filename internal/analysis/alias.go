package analysis

// An aliasFinder records the names that a statement makes for rows and columns. The catalog finds a
// column's type by its name alone, so it must be told that "day" here is made from text:
//
//	SELECT day::date FROM (SELECT note AS day FROM orders) o
type aliasFinder struct{ facts *Facts }

// visit records the names that n makes, if it is something that makes any.
func (a aliasFinder) visit(n *node) {
	switch n.name {
	case "ResTarget": // a column that is assigned, or one that is output
		name := n.str("name")
		if name != "" {
			a.facts.Columns = appendUnlessRecent(a.facts.Columns, name)
		}
	case "RangeSubselect":
		a.subquery(n.get("subquery").unwrap(), n.get("alias", "colnames").words())
	case "CommonTableExpr":
		a.subquery(n.get("ctequery").unwrap(), n.get("aliascolnames").words())
	case "RangeFunction":
		a.function(n)
	case "RangeTableFunc", "JsonTable":
		a.facts.Derived = true
	case "ColumnDef", "RangeTableFuncCol":
		a.addUnknown([]string{n.str("colname")})
	case "JoinExpr":
		a.addUnknown(n.get("alias", "colnames").words())
	case "alias", "join_using_alias":
		a.addRange(n.str("aliasname"))
	}
}

// table records the names of a RangeVar: its own, its alias, and those that the alias gives its columns.
func (a aliasFinder) table(relation *node) {
	a.addRange(relation.str("relname"))
	a.addRange(relation.str("alias", "aliasname"))
	a.addUnknown(relation.get("alias", "colnames").words())
}

// function records the columns of a function in FROM. One that returns a plain value gives
// its column the name of its alias, or else its own.
func (a aliasFinder) function(n *node) {
	source := operandOf(n.get("functions"))
	for _, name := range n.get("alias", "colnames").words() {
		a.add(name, source)
	}
	a.add(n.str("alias", "aliasname"), source)
	for _, call := range source.Calls {
		a.add(call.Name.Name, source)
	}
}

// subquery records the output columns of a subquery, the first of which may be renamed.
func (a aliasFinder) subquery(query *node, renamed []string) {
	a.facts.Derived = true
	rows := outputRows(query)
	if len(rows) == 0 {
		return
	}
	// A star stands for several columns, so positions mean nothing beside one.
	starred := hasStar(rows)
	if starred {
		a.addUnknown(renamed)
		renamed = nil
	}
	for position := range rows[0] {
		name := outputName(&rows[0][position])
		if position < len(renamed) {
			name = renamed[position]
		}
		if name == "" {
			continue
		}
		source := Operand{Computed: starred && len(rows) > 1}
		for _, row := range rows {
			if position < len(row) {
				source.include(outputValue(&row[position]))
			}
		}
		a.add(name, source)
	}
}

// addUnknown records names that are given to columns by position, and whose values may be anything.
func (a aliasFinder) addUnknown(names []string) {
	a.facts.Positional = max(a.facts.Positional, len(names))
	for _, name := range names {
		a.add(name, Operand{Computed: true})
	}
}

func (a aliasFinder) add(name string, source Operand) {
	a.facts.Derived = true
	a.facts.Aliases = append(a.facts.Aliases, Alias{Name: name, Source: source})
}

func (a aliasFinder) addRange(name string) {
	a.facts.Ranges = appendUnlessRecent(a.facts.Ranges, name)
}

// outputRows returns the lists of expressions that make a query's rows: one for each branch of
// a set operation, and one for each row of VALUES.
func outputRows(query *node) [][]node {
	switch {
	case query.has("larg"):
		return append(outputRows(query.get("larg")), outputRows(query.get("rarg"))...)
	case query.has("returningList"):
		return [][]node{query.get("returningList").list()}
	case query.has("valuesLists"):
		return valuesRows(query)
	default:
		return [][]node{query.get("targetList").list()}
	}
}

// valuesRows returns the expressions in each row of a VALUES, or nil for another kind of query.
func valuesRows(query *node) [][]node {
	var rows [][]node
	for _, row := range query.get("valuesLists").list() {
		rows = append(rows, row.get("List", "items").list())
	}
	return rows
}

// outputValue returns the expression of an item of outputRows. Those of VALUES are bare.
func outputValue(item *node) *node {
	value := item.get("ResTarget", "val")
	if value == nil {
		return item
	}
	return value
}

// hasStar reports whether one of the expressions is *, t.* or (expression).*.
func hasStar(rows [][]node) bool {
	for _, row := range rows {
		for i := range row {
			value := outputValue(&row[i])
			if endsInStar(value.get("ColumnRef", "fields")) || endsInStar(value.get("A_Indirection", "indirection")) {
				return true
			}
		}
	}
	return false
}

func endsInStar(parts *node) bool {
	list := parts.list()
	return len(list) > 0 && list[len(list)-1].has("A_Star")
}

// outputName returns the name that the server gives to an output column, or "" if that does not
// come from a column, a function or AS.
func outputName(item *node) string {
	label := item.str("ResTarget", "name")
	if label != "" {
		return label
	}
	value := outputValue(item).unwrap()
	switch value.name {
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
