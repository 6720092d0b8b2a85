package analysis

import "slices"

// ClockFunctions give the present time, and so never NULL, unless the user has a function of the same name.
var ClockFunctions = []string{"now", "clock_timestamp", "statement_timestamp", "transaction_timestamp"}

// expr outlines an expression, which stands as the only child of n.
func (o *outliner) expr(n *node) *Expr {
	value, isValue := o.value(n, false)
	if isValue {
		return &Expr{Kind: ValueExpr, Value: value}
	}
	inner := n.unwrap()
	special := o.special(inner)
	if special != nil {
		return special
	}
	return o.computed(inner)
}

// computed outlines anything as an OtherExpr of all the columns and queries under it.
func (o *outliner) computed(n *node) *Expr {
	var args []*Expr
	for i := range n.list() {
		kid := &n.kids[i]
		special := o.special(kid)
		if special == nil {
			special = o.computed(kid)
		}
		args = append(args, special)
	}
	return computedFrom(args...)
}

// special outlines the kinds of node that have a kind of Expr, and returns nil for any other.
func (o *outliner) special(n *node) *Expr {
	switch n.name {
	case "ColumnRef":
		name := n.get("fields").words()
		if endsInStar(n.get("fields")) {
			return &Expr{Kind: StarExpr, Name: name[:len(name)-1]}
		}
		return &Expr{Kind: NameExpr, Name: name}
	case "A_Indirection":
		if endsInStar(n.get("indirection")) {
			return &Expr{Kind: ExpandExpr, Args: o.computed(n).Args}
		}
	case "SubLink":
		return o.subLink(n)
	case "SelectStmt": // as in JSON_ARRAY(SELECT ...)
		return &Expr{Kind: SubqueryExpr, Query: o.query(n)}
	case "BoolExpr":
		return o.boolean(n)
	case "BooleanTest":
		return o.booleanTest(n)
	case "NullTest":
		kind := IsNullExpr
		if n.str("nulltesttype") != "IS_NULL" {
			kind = NotNullExpr
		}
		return &Expr{Kind: kind, Args: []*Expr{o.expr(n.get("arg"))}}
	case "A_Expr":
		return o.equality(n)
	case "relname":
		o.failed = true
	}
	if n.has("over") || n.has("constructor", "over") {
		return &Expr{Kind: WindowExpr, Args: o.computed(n).Args}
	}
	return nil
}

func (o *outliner) exprs(list []node) []*Expr {
	exprs := make([]*Expr, len(list))
	for i := range list {
		exprs[i] = o.expr(&list[i])
	}
	return exprs
}

func (o *outliner) subLink(n *node) *Expr {
	e := &Expr{Kind: SubqueryExpr, Query: o.query(n.get("subselect", "SelectStmt"))}
	if n.has("testexpr") {
		e.Args = []*Expr{o.expr(n.get("testexpr"))}
	}
	byEquality := !n.has("operName") || isEquals(n.get("operName")) // IN has no operator in sight
	switch kind := n.str("subLinkType"); {
	case kind == "EXISTS_SUBLINK":
		e.Kind = ExistsExpr
	case kind == "ANY_SUBLINK" && byEquality:
		e.Kind = InSubqueryExpr
	}
	return e
}

func isEquals(operator *node) bool { return slices.Equal(operator.words(), []string{"="}) }

func (o *outliner) boolean(n *node) *Expr {
	args := o.exprs(n.get("args").list())
	switch n.str("boolop") {
	case "AND_EXPR":
		return &Expr{Kind: AndExpr, Args: args}
	case "NOT_EXPR":
		return equals(args[0], constant(False))
	}
	return computedFrom(args...)
}

func (o *outliner) booleanTest(n *node) *Expr {
	switch n.str("booltesttype") {
	case "IS_TRUE":
		return equals(o.expr(n.get("arg")), constant(True))
	case "IS_FALSE":
		return equals(o.expr(n.get("arg")), constant(False))
	}
	return nil
}

// equality outlines a = b, a IN (b, c) and a = ANY (array), and returns nil for any other operator.
func (o *outliner) equality(n *node) *Expr {
	left, right := n.get("lexpr"), n.get("rexpr")
	if !isEquals(n.get("name")) || left == nil { // OPERATOR(=) can stand as a prefix
		return nil
	}
	switch n.str("kind") {
	case "AEXPR_OP":
		return o.equalToOneOf(left, []node{*right})
	case "AEXPR_IN":
		return o.equalToOneOf(left, right.get("List", "items").list())
	case "AEXPR_OP_ANY":
		// The elements of ARRAY[a, b] could be arrays themselves, so only plain values count.
		elements := right.get("A_ArrayExpr", "elements").list()
		if len(elements) > 0 && o.areValues(elements) {
			return equals(o.expr(left), o.exprs(elements)...)
		}
		if array, isValue := o.value(right, true); isValue {
			return equals(o.expr(left), &Expr{Kind: ValueExpr, Value: array})
		}
	}
	return nil
}

func (o *outliner) areValues(list []node) bool {
	return !slices.ContainsFunc(list, func(n node) bool {
		_, isValue := o.value(&n, false)
		return !isValue
	})
}

// equalToOneOf takes a comparison of rows apart. (a, b) IN ((1, 2), (3, 4)) can hold only if
// a IN (1, 3) AND b IN (2, 4) does.
func (o *outliner) equalToOneOf(left *node, candidates []node) *Expr {
	fields := left.get("RowExpr", "args").list()
	differs := func(candidate node) bool {
		cells := candidate.get("RowExpr", "args").list()
		return len(cells) != len(fields) || !o.areValues(cells)
	}
	if len(fields) == 0 || slices.ContainsFunc(candidates, differs) {
		return equals(o.expr(left), o.exprs(candidates)...)
	}
	all := &Expr{Kind: AndExpr}
	for i, field := range o.exprs(fields) {
		o.failed = o.failed || field.expands()
		part := equals(field)
		for _, candidate := range candidates {
			part.Args = append(part.Args, o.expr(&candidate.get("RowExpr", "args").kids[i]))
		}
		all.Args = append(all.Args, part)
	}
	return all
}

// value reports false unless n is a parameter, a literal or a constant, with at most one plain cast.
// With array, it stands for its elements.
func (o *outliner) value(n *node, array bool) (_ *Value, ok bool) {
	value := Value{Array: array}
	cast := n.get("TypeCast")
	if cast != nil {
		name := castType(cast)
		hasModifier := cast.has("typeName", "typmods") // 'abc'::varchar(2) is 'ab'
		inOtherSchema := name.Schema != "" && name.Schema != "pg_catalog"
		if hasModifier || inOtherSchema || castsToArray(cast) != array {
			return nil, false
		}
		value.Cast = name.Name
		n = cast.get("arg")
	}

	switch {
	case n.has("ParamRef"):
		value.Param = n.num("ParamRef", "number")
		value.Uses = o.paramUses[value.Param]
		ok = value.Param > 0
	case n.is("A_Const", "isnull"):
		value.Constant, ok = Null, true
	case n.is("A_Const", "boolval", "boolval"):
		value.Constant, ok = True, true
	case n.has("A_Const", "boolval"):
		value.Constant, ok = False, true
	case n.has("A_Const"): // A negative number is not found, since no blank stands at its location.
		value.Literal, ok = o.literals.indexAt(n.num("A_Const", "location"))
	case readsClock(n.unwrap()):
		value.Constant, ok = NotNull, true
	}
	if !ok {
		return nil, false
	}
	return new(value), true
}

func readsClock(n *node) bool {
	if n.name == "SQLValueFunction" {
		return n.str("op") == "SVFOP_CURRENT_TIMESTAMP" || n.str("op") == "SVFOP_CURRENT_DATE"
	}
	return n.name == "FuncCall" && !n.has("args") && !n.has("over") && slices.Contains(ClockFunctions, lastWord(n.get("funcname")))
}
