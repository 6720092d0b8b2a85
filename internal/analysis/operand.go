package analysis

import "strings"

// This file finds where values come from, as far as the text shows. The catalog turns that into types.

// An Operand tells where a converted value comes from. That matters because text which is computed
// at run time might turn out to be 'now'. The first of these may read the clock, and the second cannot:
//
//	SELECT note::date FROM orders
//	SELECT created_at::date FROM orders
type Operand struct {
	// Computed reports that the value is built from text, or comes from something not listed here.
	Computed bool
	Columns  []string
	Casts    []Name
	Calls    []OperandCall
}

// An OperandCall is a function that an Operand comes from, with the sources of all its arguments.
type OperandCall struct {
	Name      Name
	Arguments Operand
}

func operandOf(expression *node) Operand {
	var o Operand
	o.include(expression)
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
		o.Calls = append(o.Calls, OperandCall{Name: dottedName(n.get("funcname")), Arguments: operandOf(n.get("args"))})
		return
	case "ColumnRef":
		o.Columns = appendUnlessRecent(o.Columns, lastWord(n.get("fields")))
	case "TypeCast":
		o.Casts = appendUnlessRecent(o.Casts, castType(n))
	case "A_Expr":
		if mayGiveText(lastWord(n.get("name"))) {
			o.Computed = true
		}
	case "A_Indirection", "XmlSerialize", "SQLValueFunction":
		o.Computed = true
	}
	for i := range n.kids {
		o.include(&n.kids[i])
	}
}

// mayGiveText reports any operator but those of arithmetic and comparison. JSON's -> and ->> are
// spelled with the same characters as those.
func mayGiveText(operator string) bool {
	return strings.Trim(operator, "+-*/%<>=") != "" || strings.HasPrefix(operator, "->")
}

// An Argument says where the type of a function's argument comes from, which helps to choose among
// overloads. At most one field is set, and none if the text does not show it.
type Argument struct {
	Column string
	Cast   Name
	Call   Name
}

func argumentOf(expression *node) Argument {
	n := expression.unwrap()
	switch {
	case n.name == "ColumnRef":
		return Argument{Column: lastWord(n.get("fields"))}
	case n.name == "FuncCall":
		return Argument{Call: dottedName(n.get("funcname"))}
	case n.name == "TypeCast" && !castsToArray(n):
		return Argument{Cast: castType(n)}
	}
	return Argument{}
}
