package analysis

import (
	"strconv"
	"strings"
)

// An outliner makes outlines from the parse trees of one caller's text.
type outliner struct {
	literals *literalReader
	// paramUses counts the places where each parameter stands.
	paramUses map[int]int
	// positions are the literals that the outlines depend on.
	positions []knownLiteral
	// failed reports that the outline at hand has met something that it has no place for.
	failed bool
}

func newOutliner(commands []*node, literals *literalReader) *outliner {
	o := &outliner{literals: literals, paramUses: map[int]int{}}
	for _, command := range commands {
		command.each(func(n *node) {
			if n.name == "ParamRef" {
				o.paramUses[n.num("number")]++
			}
		})
	}
	return o
}

// outlineQuery returns the outline of a SelectStmt, or nil.
func (o *outliner) outlineQuery(n *node) *Query {
	o.failed = false
	q := o.query(n)
	if o.failed {
		return nil
	}
	return q
}

// query outlines a SelectStmt. It names every clause, so that one of a later grammar is not passed over.
func (o *outliner) query(n *node) *Query {
	q := new(Query)
	for i := range n.list() {
		clause := &n.kids[i]
		switch clause.name {
		case "withClause":
			o.with(q, clause)
		case "larg", "rarg":
			q.Branches = append(q.Branches, o.query(clause))
		case "op", "all":
			q.UnionAll = n.str("op") == "SETOP_UNION" && n.is("all")
		case "fromClause":
			q.From = o.sources(clause)
		case "whereClause":
			q.Where = o.expr(clause)
		case "targetList":
			q.Outputs = o.outputs(clause)
		case "valuesLists":
			q.Outputs = o.valuesOutputs(n)
		case "groupClause":
			q.Grouped = true
			q.GroupingSets = clause.contains("GroupingSet")
			q.Keys = append(q.Keys, o.keys(clause)...)
		case "havingClause":
			q.Having = true
			q.Keys = append(q.Keys, o.expr(clause))
		case "distinctClause": // A plain DISTINCT is a list of one empty node.
			q.DistinctOn = len(clause.unwrap().list()) > 0 || len(clause.list()) > 1
			q.Distinct = !q.DistinctOn
			q.Keys = append(q.Keys, o.keys(clause)...)
		case "windowClause":
			q.Keys = append(q.Keys, o.computed(clause))
		case "sortClause":
			q.OrderBy = o.keys(clause)
		case "limitCount":
			q.Limit = o.expr(clause)
		case "limitOffset":
			q.Offset = o.expr(clause)
		case "limitOption", "groupDistinct", "lockingClause":
		default:
			o.failed = true
		}
	}
	return q
}

func (o *outliner) with(q *Query, clause *node) {
	q.Recursive = clause.is("recursive")
	for _, item := range clause.get("ctes").list() {
		n := item.unwrap()
		cte := CTE{Name: n.str("ctename"), Renamed: n.get("aliascolnames").words()}
		if n.has("ctequery", "SelectStmt") {
			cte.Query = o.query(n.get("ctequery", "SelectStmt"))
		}
		q.With = append(q.With, cte)
	}
}

func (o *outliner) outputs(list *node) []Output {
	// Items may have been left out of a long list, which moves those after them.
	o.failed = o.failed || o.literals.text.Shortened && len(list.list()) > longList
	var outputs []Output
	for _, item := range list.list() {
		target := item.get("ResTarget")
		name := target.str("name")
		if name == "" {
			name = certainName(target.get("val"))
		}
		outputs = append(outputs, Output{Name: name, Expr: o.expr(target.get("val"))})
	}
	return outputs
}

// valuesOutputs gives the columns of a VALUES, each computed from its cells.
func (o *outliner) valuesOutputs(n *node) []Output {
	var columns [][]*Expr
	for _, row := range valuesRows(n) {
		for position := range row {
			cell := o.expr(&row[position])
			o.failed = o.failed || cell.expands()
			if position == len(columns) {
				columns = append(columns, nil)
			}
			columns[position] = append(columns[position], cell)
		}
	}
	outputs := make([]Output, len(columns))
	for i, cells := range columns {
		outputs[i].Expr = computedFrom(cells...)
	}
	return outputs
}

// expands reports an expression that stands for several columns, and so moves those after it.
func (e *Expr) expands() bool { return e.Kind == StarExpr || e.Kind == ExpandExpr }

// keys outlines the items of ORDER BY, GROUP BY or DISTINCT ON, where a name or a number may be an output's.
func (o *outliner) keys(list *node) []*Expr {
	var keys []*Expr
	for i := range list.list() {
		item := &list.kids[i]
		if item.has("SortBy") {
			item = item.get("SortBy", "node")
		}
		name := item.get("ColumnRef", "fields").words()
		switch {
		case item.has("GroupingSet"):
			keys = append(keys, o.keys(item.get("GroupingSet", "content"))...)
		case item.has("RowExpr"): // GROUP BY (a, b) is GROUP BY a, b
			keys = append(keys, o.keys(item.get("RowExpr", "args"))...)
		case item.has("A_Const"):
			keys = append(keys, &Expr{Kind: OutputExpr, Number: o.position(item.get("A_Const"))})
		case len(name) == 1:
			keys = append(keys, &Expr{Kind: OutputExpr, Name: name})
		default:
			keys = append(keys, o.expr(item))
		}
	}
	return keys
}

// position returns the number in ORDER BY 2, or zero if it is not known. It is behind a blank, so the
// outline then holds only for the texts that have the same one there.
func (o *outliner) position(literal *node) int32 {
	text := o.literals.text
	index, found := o.literals.indexAt(literal.num("location"))
	if !found || text.Shortened {
		return 0
	}
	source := strings.Clone(text.Literals[index].Source)
	o.positions = append(o.positions, knownLiteral{index: index, source: source})
	number, _ := strconv.ParseInt(source, 10, 16)
	return int32(number)
}

func (o *outliner) sources(list *node) []*Source {
	var sources []*Source
	for i := range list.list() {
		sources = append(sources, o.source(list.kids[i].unwrap()))
	}
	return sources
}

var joinKinds = map[string]SourceKind{"JOIN_INNER": InnerJoin, "JOIN_LEFT": LeftJoin, "JOIN_RIGHT": RightJoin, "JOIN_FULL": FullJoin}

func (o *outliner) source(n *node) *Source {
	s := &Source{Alias: n.str("alias", "aliasname"), Renamed: n.get("alias", "colnames").words()}
	switch n.name {
	case "RangeVar", "relation":
		s.Name = relationName(n)
		s.Only = !n.is("inh")
	case "RangeSubselect":
		s.Kind = SubquerySource
		s.Lateral = n.is("lateral")
		s.Query = o.query(n.get("subquery", "SelectStmt"))
	case "RangeFunction", "RangeTableFunc", "JsonTable":
		s.Kind = FunctionSource
		s.Expr = o.computed(n)
		if s.Alias == "" {
			s.Alias = firstFunctionName(n)
		}
		o.failed = o.failed || s.Alias == "" // It could hide an outer query's table of the same name.
	case "JoinExpr":
		s.Kind = joinKinds[n.str("jointype")]
		s.Left = o.source(n.get("larg").unwrap())
		s.Right = o.source(n.get("rarg").unwrap())
		s.Natural = n.is("isNatural")
		s.Using = n.get("usingClause").words()
		s.UsingAlias = n.str("join_using_alias", "aliasname")
		if n.has("quals") {
			s.Expr = o.expr(n.get("quals"))
		}
		o.failed = o.failed || s.Kind == NamedSource
	default:
		o.failed = true
	}
	return s
}

// firstFunctionName returns the name that a function in FROM has without an alias, or "".
func firstFunctionName(n *node) string {
	functions := n.get("functions").list()
	if len(functions) == 0 {
		return ""
	}
	call := functions[0].get("List", "items").list()
	if len(call) == 0 {
		return ""
	}
	return certainName(&call[0])
}
