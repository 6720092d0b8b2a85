package analysis

import "slices"

// A pinFinder finds the pins of a query before the queryWalker reaches the query's relations.
// A pin that is missed only costs hits, but a wrong one gives stale answers. So it knows a few plain
// forms, and passes over all others.
type pinFinder struct {
	literals *literalReader
	// enabled is set only in SQL whose parameters and literals are those that the caller sent.
	// That leaves out the bodies of functions, and the statements of PREPARE.
	enabled bool
	// paramUses counts the places where each parameter stands.
	paramUses map[int]int

	// byRelation holds the pins that have been found, by the RangeVar that they are on.
	byRelation map[*node][]Pin
	// outermost and sole are the sources of Read.Outermost and Read.Sole.
	outermost []*node
	sole      bool
}

// start enables the finder for the statements of a caller's text.
func (p *pinFinder) start(commands []*node) {
	p.enabled = true
	p.byRelation = map[*node][]Pin{}
	p.paramUses = map[int]int{}
	for _, command := range commands {
		command.each(func(n *node) {
			if n.name == "ParamRef" {
				p.paramUses[n.num("number")]++
			}
		})
	}
}

// find finds the pins that a query puts on its own relations, leaving its subqueries aside.
// A MERGE has none, since its condition does not bound the rows that it inserts.
func (p *pinFinder) find(query *node, isOutermost bool) {
	if !p.enabled || query.name == "MergeStmt" {
		return
	}
	if query.name == "InsertStmt" {
		p.findInValues(query)
		return
	}
	p.findInConditions(query, isOutermost)
}

// findInConditions pins the target of an UPDATE or a DELETE, or the relations in a SELECT's FROM.
func (p *pinFinder) findInConditions(query *node, isOutermost bool) {
	var from fromList
	items := query.get("fromClause").list()
	if query.has("relation") {
		from.relations = append(from.relations, query.get("relation"))
	} else {
		for i := range items {
			from.add(items[i].unwrap())
		}
	}
	p.condition(&from, query.get("whereClause"))
	if !isOutermost {
		return
	}

	// An ON sees only its own join's relations, and a name that it does not find there may be an
	// outer query's. So it counts only in the outermost query, and only with a qualified name.
	if !from.hasOuterJoin {
		for _, join := range from.joins {
			joined := fromList{needsQualifier: true}
			joined.add(join)
			p.condition(&joined, join.get("quals"))
		}
	}
	grouped := query.has("groupClause") || query.has("havingClause")
	if query.name == "SelectStmt" && !grouped {
		p.outermost = from.relations
		p.sole = len(items) == 1 && items[0].unwrap().name == "RangeVar"
	}
}

// condition finds the pins in a WHERE or an ON. Only what every row must meet counts: the parts of an AND.
func (p *pinFinder) condition(from *fromList, condition *node) {
	if condition.str("BoolExpr", "boolop") == "AND_EXPR" {
		for _, part := range condition.get("BoolExpr", "args").list() {
			p.condition(from, &part)
		}
		return
	}
	column, values, ok := p.equality(condition.get("A_Expr"))
	if !ok {
		return
	}
	// The pin goes to each relation that the column may belong to. The catalog knows which of
	// them has it, and if two do, the server refuses the statement.
	pin := Pin{Column: column[len(column)-1], Values: values}
	for _, relation := range from.relations {
		if from.mayOwn(relation, column) {
			p.byRelation[relation] = append(p.byRelation[relation], pin)
		}
	}
}

// equality reads column = value, column IN (values) and column = ANY (array). It returns the parts
// of the column's dotted name, and reports false for any other expression.
func (p *pinFinder) equality(n *node) (column []string, values []Value, ok bool) {
	if !slices.Equal(n.get("name").words(), []string{"="}) {
		return nil, nil, false
	}
	left := n.get("lexpr")
	right := n.get("rexpr")
	switch n.str("kind") {
	case "AEXPR_OP":
		if !left.has("ColumnRef") {
			left, right = right, left
		}
		if right != nil { // OPERATOR(=) can stand as a prefix
			values, ok = p.values([]node{*right}, false)
		}
	case "AEXPR_IN":
		values, ok = p.values(right.get("List", "items").list(), false)
	case "AEXPR_OP_ANY":
		elements := right.get("A_ArrayExpr", "elements")
		if elements != nil {
			values, ok = p.values(elements.list(), false)
		} else {
			values, ok = p.values([]node{*right}, true)
		}
	}
	column = left.get("ColumnRef", "fields").words()
	return column, values, ok && len(column) > 0
}

// values reports false unless there are expressions, and each is a parameter or a literal.
// With array, each stands for its elements.
func (p *pinFinder) values(expressions []node, array bool) ([]Value, bool) {
	var values []Value
	for i := range expressions {
		value, ok := p.value(&expressions[i], array)
		if !ok {
			return nil, false
		}
		values = append(values, value)
	}
	return values, len(values) > 0
}

func (p *pinFinder) value(n *node, array bool) (Value, bool) {
	value := Value{Array: array}
	cast := n.get("TypeCast")
	if cast != nil {
		name := castType(cast)
		hasModifier := cast.has("typeName", "typmods") // 'abc'::varchar(2) is 'ab'
		inOtherSchema := name.Schema != "" && name.Schema != "pg_catalog"
		if hasModifier || inOtherSchema || castsToArray(cast) != array {
			return Value{}, false
		}
		value.Cast = name.Name
		n = cast.get("arg")
	}

	var found bool
	if n.has("A_Const") {
		// NULL, TRUE and negative numbers are not found, since no blank stands at their location.
		value.Literal, found = p.literals.indexAt(n.num("A_Const", "location"))
	} else {
		value.Param = n.num("ParamRef", "number")
		found = value.Param != 0
	}
	value.Reused = p.paramUses[value.Param] > 1
	return value, found
}

// findInValues pins the columns for which every row of an INSERT has a parameter or a literal.
func (p *pinFinder) findInValues(insert *node) {
	rows := valuesRows(insert.get("selectStmt", "SelectStmt"))
	valuesIgnored := insert.str("override") == "OVERRIDING_USER_VALUE"
	if len(rows) == 0 || valuesIgnored {
		return
	}
	columns := insert.get("cols").list()
	var pins []Pin
	for position := range rows[0] {
		var cells []node
		for _, row := range rows {
			if position >= len(row) || slices.ContainsFunc(row[:position], mayExpand) {
				return
			}
			cells = append(cells, row[position])
		}
		values, ok := p.values(cells, false)
		if !ok {
			continue
		}
		pin := Pin{Position: position, Values: values}
		if position < len(columns) {
			pin.Column = columns[position].str("ResTarget", "name")
		}
		pins = append(pins, pin)
	}
	p.byRelation[insert.get("relation")] = pins
}

// mayExpand reports a cell that may be row.*, which stands for several columns and moves the ones after it.
func mayExpand(cell node) bool { return cell.has("A_Indirection") || cell.has("ColumnRef") }

// A fromList holds the relations that a condition can pin: those of a FROM whose columns go by their
// own names.
type fromList struct {
	relations, joins []*node
	// hasOuterJoin reports a join that lets rows through which fail its ON.
	hasOuterJoin bool
	// needsQualifier reports that a bare column name pins nothing. With USING and NATURAL, it may
	// stand for either side.
	needsQualifier bool
}

// add adds an item of a FROM. An alias that renames columns, or that covers a join, leaves it out.
func (f *fromList) add(item *node) {
	switch {
	case item.name == "RangeVar" && !item.has("alias", "colnames"):
		f.relations = append(f.relations, item)
	case item.name == "JoinExpr" && !item.has("alias"):
		if item.str("jointype") != "JOIN_INNER" {
			f.hasOuterJoin = true
		}
		if item.has("usingClause") || item.is("isNatural") {
			f.needsQualifier = true
		}
		f.add(item.get("larg").unwrap())
		f.add(item.get("rarg").unwrap())
		f.joins = append(f.joins, item)
	}
}

// mayOwn reports whether a column, given as the parts of its dotted name, may be one of the relation's.
func (f *fromList) mayOwn(relation *node, column []string) bool {
	if len(column) == 1 {
		return !f.needsQualifier
	}
	visible := relationName(relation)
	alias := relation.str("alias", "aliasname")
	if alias != "" {
		visible = Name{Name: alias}
	}
	qualifier := nameOf(column[:len(column)-1])
	return qualifier.Covers(visible)
}
