package analysis

import "slices"

// A Pin says that only rows in which a column has one of some values matter: the rows that a
// WHERE lets through, or those that an INSERT adds.
type Pin struct {
	// Column is empty in an INSERT without a column list, where Position counts from zero.
	Column   string
	Position int
	Values   []Value
}

// A Value is a parameter or a literal.
type Value struct {
	// Param is n for $n, and zero for a literal, which is at that index of Text.Literals.
	Param, Literal int
	// Cast is the built-in type that it is cast to, if any.
	Cast string
	// Array reports that it stands for each of its elements.
	Array bool
	// Reused reports a parameter that stands elsewhere too, and may get its type from there.
	Reused bool
}

// pinFrom finds the pins that a statement's conditions put on the relations in its own FROM, or
// on its target. Only conditions that every row must meet count: the parts of an AND.
func (w *walker) pinFrom(n *node) {
	if w.nested {
		return
	}
	var from fromList
	if target := n.get("relation"); target != nil {
		from.relations = append(from.relations, target)
	}
	items := n.get("fromClause").list()
	for i := 0; i < len(items) && n.get("relation") == nil; i++ {
		from.add(items[i].only())
	}
	w.pinAll(&from, n.get("whereClause"))
	// An ON sees only its own join's relations, and a name that it does not find there may be an
	// outer query's. So it counts only in the outermost query, and only with a qualified name.
	for i := 0; i < len(from.joins) && !from.outer && w.depth == 1; i++ {
		var joined fromList
		joined.add(from.joins[i])
		joined.merged = true
		w.pinAll(&joined, from.joins[i].get("quals"))
	}
	if w.depth == 1 && n.name == "SelectStmt" && n.get("groupClause") == nil && n.get("havingClause") == nil {
		w.outermost, w.sole = from.relations, len(items) == 1 && items[0].only().name == "RangeVar"
	}
}

func (w *walker) pinAll(from *fromList, condition *node) {
	if and := condition.get("BoolExpr"); and.str("boolop") == "AND_EXPR" {
		for _, part := range and.get("args").list() {
			w.pinAll(from, &part)
		}
	} else if column, values := w.equality(condition.get("A_Expr")); values != nil {
		w.pin(from, column, values)
	}
}

type fromList struct {
	relations, joins []*node
	outer            bool // an outer join lets rows through that fail its ON
	merged           bool // USING and NATURAL make a bare name stand for either side
}

func (f *fromList) add(item *node) {
	switch {
	case item.name == "RangeVar" && item.get("alias", "colnames") == nil:
		f.relations = append(f.relations, item)
	case item.name == "JoinExpr" && item.get("alias") == nil:
		f.outer = f.outer || item.str("jointype") != "JOIN_INNER"
		f.merged = f.merged || item.get("usingClause") != nil || item.is("isNatural")
		f.add(item.get("larg").only())
		f.add(item.get("rarg").only())
		f.joins = append(f.joins, item)
	}
}

// pin gives a pin to each relation that the column may belong to. The catalog knows which of
// them has it, and if two do, the server refuses the statement.
func (w *walker) pin(from *fromList, column []string, values []Value) {
	name, qualifier := column[len(column)-1], nameOf(column[:len(column)-1])
	for _, relation := range from.relations {
		visible := relationName(relation)
		if alias := relation.str("alias", "aliasname"); alias != "" {
			visible = Name{Name: alias}
		}
		if len(column) == 1 && !from.merged || len(column) > 1 && qualifier.Covers(visible) {
			if w.pins == nil {
				w.pins = map[*node][]Pin{}
			}
			w.pins[relation] = append(w.pins[relation], Pin{Column: name, Values: values})
		}
	}
}

// equality reads column = value, column IN (values) and column = ANY (array).
func (w *walker) equality(n *node) (column []string, values []Value) {
	if !slices.Equal(n.get("name").words(), []string{"="}) {
		return nil, nil
	}
	left, right := n.get("lexpr"), n.get("rexpr")
	switch n.str("kind") {
	case "AEXPR_OP":
		if left.get("ColumnRef") == nil {
			left, right = right, left
		}
		if right != nil {
			values = w.values([]node{*right}, false)
		}
	case "AEXPR_IN":
		values = w.values(right.get("List", "items").list(), false)
	case "AEXPR_OP_ANY":
		if elements := right.get("A_ArrayExpr", "elements"); elements != nil {
			values = w.values(elements.list(), false)
		} else {
			values = w.values([]node{*right}, true)
		}
	}
	if column = left.get("ColumnRef", "fields").words(); len(column) == 0 {
		return nil, nil
	}
	return column, values
}

// values returns nil unless every item is a parameter or a literal.
func (w *walker) values(items []node, array bool) (values []Value) {
	for i := range items {
		n, value := &items[i], Value{Array: array}
		if cast := n.get("TypeCast"); cast != nil {
			name := nameOf(cast.get("typeName", "names").words())
			if cast.get("typeName", "typmods") != nil || (cast.get("typeName", "arrayBounds") != nil) != array ||
				name.Schema != "" && name.Schema != "pg_catalog" {
				return nil
			}
			n, value.Cast = cast.get("arg"), name.Name
		}
		found := false
		if value.Param = n.num("ParamRef", "number"); n.get("A_Const") != nil {
			value.Literal, found = w.literalIndex(n.num("A_Const", "location"))
		}
		if !found && value.Param == 0 {
			return nil
		}
		value.Reused = w.uses[value.Param] > 1
		values = append(values, value)
	}
	return values
}

// pinInsert finds the columns for which every row of an INSERT has a parameter or a literal.
func (w *walker) pinInsert(n *node) {
	rows, columns := n.get("selectStmt", "SelectStmt", "valuesLists").list(), n.get("cols").list()
	if w.nested || len(rows) == 0 || n.str("override") == "OVERRIDING_USER_VALUE" {
		return
	}
	var pins []Pin
	for position := range rows[0].get("List", "items").list() {
		var items []node
		for _, row := range rows {
			cells := row.get("List", "items").list()
			// row.* stands for several columns, and moves the ones after it.
			if position >= len(cells) || slices.ContainsFunc(cells[:position], expands) {
				return
			}
			items = append(items, cells[position])
		}
		pin := Pin{Position: position, Values: w.values(items, false)}
		if position < len(columns) {
			pin.Column = columns[position].str("ResTarget", "name")
		}
		if pin.Values != nil {
			pins = append(pins, pin)
		}
	}
	if w.pins == nil {
		w.pins = map[*node][]Pin{}
	}
	w.pins[n.get("relation")] = pins
}

func expands(cell node) bool {
	return cell.get("A_Indirection") != nil || cell.get("ColumnRef") != nil
}
