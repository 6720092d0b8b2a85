package analysis

// This file works out the names that the server gives to outputs without AS, as its FigureColname does.

// noName is what the server calls an output for which it finds no name.
const noName = "?column?"

// fixedNames are the names of the kinds of expression that always have the same one.
var fixedNames = map[string]string{"CoalesceExpr": "coalesce", "A_ArrayExpr": "array", "RowExpr": "row"}

// certainName returns the name that every supported server gives to an expression, or "".
func certainName(value *node) string {
	name, _ := figureName(value)
	return name
}

// figureName also reports whether the name is one that a cast or a CASE around the expression keeps.
func figureName(value *node) (name string, kept bool) {
	n := value.unwrap()
	switch n.name {
	case "ColumnRef":
		return lastWord(n.get("fields")), true
	case "FuncCall":
		if n.str("funcformat") == "COERCE_EXPLICIT_CALL" { // EXTRACT and its like have changed their names.
			return lastWord(n.get("funcname")), true
		}
	case "TypeCast":
		return nameOr(n.get("arg"), castType(n).Name)
	case "CaseExpr":
		return nameOr(n.get("defresult"), "case")
	case "SubLink":
		return subLinkName(n)
	case "A_Expr":
		if n.str("kind") == "AEXPR_NULLIF" {
			return "nullif", true
		}
		return noName, false
	case "A_Const":
		if !n.has("boolval") { // Before version 15, that is a cast.
			return noName, false
		}
	case "", "ParamRef", "BoolExpr", "NullTest", "BooleanTest":
		return noName, false
	}
	return fixedNames[n.name], true
}

func nameOr(value *node, otherwise string) (name string, kept bool) {
	name, kept = figureName(value)
	if !kept {
		return otherwise, false
	}
	return name, true
}

func subLinkName(n *node) (name string, kept bool) {
	switch n.str("subLinkType") {
	case "EXISTS_SUBLINK":
		return "exists", true
	case "ARRAY_SUBLINK":
		return "array", true
	case "EXPR_SUBLINK":
		target := n.get("subselect", "SelectStmt", "targetList").unwrap().get("ResTarget")
		if target == nil || target.has("name") {
			return target.str("name"), true
		}
		return certainName(target.get("val")), true
	}
	return noName, false
}
