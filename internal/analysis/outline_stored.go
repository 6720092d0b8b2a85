package analysis

import (
	"slices"
	"strings"
	"unicode/utf8"
)

// More numbers that stand in stored trees. They too are the same in every supported version.
const (
	rangeIsSubquery  = "1"
	rangeIsJoin      = "2"
	rangeIsFunction  = "3"
	rangeIsTableFunc = "4"
	rangeIsValues    = "5"
	rangeIsCTE       = "6"
	rangeIsGroup     = "9" // from version 18

	subLinkExists = "0"
	subLinkAny    = "2"

	setOpUnion  = "1"
	testIsNull  = "0"
	testIsTrue  = "0"
	testIsFalse = "2"

	typeBool = "16"
)

var storedJoinKinds = map[string]SourceKind{"0": InnerJoin, "1": LeftJoin, "2": FullJoin, "3": RightJoin}

// equalityOperators are the OIDs of "=" on booleans, integers of any two sizes, text, uuids and enums.
var equalityOperators = []string{"91", "15", "94", "96", "410", "416", "532", "533", "1862", "1868", "98", "2972", "3516"}

// A storedOutliner makes the outline of a view from its stored tree, whose names are resolved already.
type storedOutliner struct {
	// levels are the queries around the node at hand, outermost first.
	levels []storedLevel
	failed bool
}

// A storedLevel is a query's range table, with a Source for each entry. Both are referred to by index.
type storedLevel struct {
	entries []node
	sources []Source
}

// outlineStored returns the outline of a QUERY, or nil.
func outlineStored(n *node) *Query {
	var o storedOutliner
	q := o.query(n)
	if o.failed {
		return nil
	}
	return q
}

// itemsOf returns the items of a field that holds a list.
func itemsOf(n *node, field string) []node { return n.get(field).unwrap().list() }

func (o *storedOutliner) query(n *node) *Query {
	o.failed = o.failed || n == nil || n.num("resultRelation") != 0
	entries := itemsOf(n, "rtable")
	outer := o.levels
	o.levels = append(slices.Clip(outer), storedLevel{entries: entries, sources: make([]Source, len(entries))})
	defer func() { o.levels = outer }()

	q := new(Query)
	if n.has("setOperations") {
		q = o.setOperation(n.get("setOperations").unwrap())
	} else {
		o.selectList(q, n)
	}
	q.Recursive = n.is("hasRecursive")
	for _, cte := range itemsOf(n, "cteList") {
		q.With = append(q.With, CTE{Name: cte.str("ctename"), Query: o.query(cte.get("ctequery", "QUERY"))})
	}
	q.Limit = o.field(n, "limitCount")
	q.Offset = o.field(n, "limitOffset")
	if n.has("setOperations") && n.has("sortClause") {
		q.OrderBy = []*Expr{{Kind: OutputExpr}}
	}
	return q
}

func (o *storedOutliner) selectList(q *Query, n *node) {
	tree := n.get("jointree", "FROMEXPR")
	for _, item := range itemsOf(tree, "fromlist") {
		q.From = append(q.From, o.source(&item))
	}
	q.Where = o.field(tree, "quals")
	for _, target := range itemsOf(n, "targetList") {
		value := o.expr(target.get("expr").unwrap())
		if !target.is("resjunk") {
			q.Outputs = append(q.Outputs, Output{Expr: value})
		}
		// All that is grouped, sorted or partitioned by is a target with this number.
		if target.num("ressortgroupref") != 0 {
			q.Keys = append(q.Keys, value)
		}
	}
	q.GroupingSets = n.has("groupingSets")
	q.Grouped = n.has("groupClause") || q.GroupingSets
	q.Having = n.has("havingQual")
	q.DistinctOn = n.is("hasDistinctOn")
	q.Distinct = n.has("distinctClause") && !q.DistinctOn
	for _, clause := range []string{"havingQual", "windowClause"} {
		if n.has(clause) {
			q.Keys = append(q.Keys, o.field(n, clause))
		}
	}
}

func (o *storedOutliner) setOperation(n *node) *Query {
	if n.name == "RANGETBLREF" {
		entry, _ := o.entry(0, n.num("rtindex"))
		return o.query(entry.get("subquery", "QUERY"))
	}
	if n.name != "SETOPERATIONSTMT" {
		o.failed = true
		return new(Query)
	}
	return &Query{
		Branches: []*Query{o.setOperation(n.get("larg").unwrap()), o.setOperation(n.get("rarg").unwrap())},
		UnionAll: n.str("op") == setOpUnion && n.is("all"),
	}
}

// entry returns an entry of the range table so many levels up, by its index from 1.
func (o *storedOutliner) entry(levelsUp, index int) (*node, *Source) {
	depth := len(o.levels) - 1 - levelsUp
	if depth < 0 || index < 1 || index > len(o.levels[depth].entries) {
		o.failed = true
		return nil, new(Source)
	}
	return &o.levels[depth].entries[index-1], &o.levels[depth].sources[index-1]
}

func (o *storedOutliner) source(n *node) *Source {
	entry, s := o.entry(0, n.num("rtindex"))
	switch entry.str("rtekind") {
	case rangeIsRelation:
		*s = Source{Name: oidAt(entry, "relid"), Only: !entry.is("inh")}
	case rangeIsCTE:
		*s = Source{Name: Name{Name: entry.str("ctename")}}
	case rangeIsSubquery:
		*s = Source{Kind: SubquerySource, Query: o.query(entry.get("subquery", "QUERY"))}
	case rangeIsFunction, rangeIsTableFunc, rangeIsValues:
		*s = Source{Kind: FunctionSource, Expr: o.computed(entry)}
	case rangeIsJoin:
		kind, known := storedJoinKinds[n.str("jointype")]
		*s = Source{Kind: kind, Left: o.source(n.get("larg").unwrap()), Right: o.source(n.get("rarg").unwrap()), Expr: o.field(n, "quals")}
		o.failed = o.failed || !known
	default:
		o.failed = true
	}
	return s
}

// field outlines the expression in a field, and returns nil if there is none.
func (o *storedOutliner) field(n *node, name string) *Expr {
	if !n.has(name) {
		return nil
	}
	return o.expr(n.get(name).unwrap())
}

func (o *storedOutliner) exprs(list []node) []*Expr {
	exprs := make([]*Expr, len(list))
	for i := range list {
		exprs[i] = o.expr(&list[i])
	}
	return exprs
}

func (o *storedOutliner) computed(n *node) *Expr { return computedFrom(o.exprs(n.list())...) }

func (o *storedOutliner) expr(n *node) *Expr {
	// Its bytes are in the server's encoding, and only ASCII is the same in all of those.
	text, isText := constantText(n)
	isASCII := !strings.ContainsFunc(text, func(r rune) bool { return r >= utf8.RuneSelf })
	switch {
	case isText && isASCII:
		return &Expr{Kind: ValueExpr, Value: &Value{Constant: String, Text: text}}
	case n.name == "VAR":
		return o.column(n)
	case n.name == "RELABELTYPE" && n.str("resulttype") == typeText: // from varchar
		return o.expr(n.get("arg").unwrap())
	case n.name == "CONST" && n.str("consttype") == typeBool && !n.is("constisnull"):
		return storedBoolean(n)
	case n.name == "BOOLEXPR" && n.str("boolop") == "and":
		return &Expr{Kind: AndExpr, Args: o.exprs(itemsOf(n, "args"))}
	case n.name == "BOOLEXPR" && n.str("boolop") == "not":
		return equals(o.expr(n.get("args").unwrap().unwrap()), constant(False))
	case n.name == "BOOLEANTEST" && n.str("booltesttype") == testIsTrue:
		return equals(o.expr(n.get("arg").unwrap()), constant(True))
	case n.name == "BOOLEANTEST" && n.str("booltesttype") == testIsFalse:
		return equals(o.expr(n.get("arg").unwrap()), constant(False))
	case n.name == "NULLTEST" && n.str("nulltesttype") == testIsNull:
		return &Expr{Kind: IsNullExpr, Args: []*Expr{o.expr(n.get("arg").unwrap())}}
	case n.name == "NULLTEST":
		return &Expr{Kind: NotNullExpr, Args: []*Expr{o.expr(n.get("arg").unwrap())}}
	case isStoredEquality(n):
		return &Expr{Kind: EqualExpr, Args: o.exprs(itemsOf(n, "args"))}
	case n.name == "WINDOWFUNC":
		return &Expr{Kind: WindowExpr, Args: o.computed(n).Args}
	case n.name == "SUBLINK":
		return o.subLink(n)
	case n.name == "QUERY":
		o.failed = true
	}
	return o.computed(n)
}

func isStoredEquality(n *node) bool {
	return n.name == "OPEXPR" && slices.Contains(equalityOperators, n.str("opno")) && len(itemsOf(n, "args")) == 2
}

// storedBoolean reads a boolean constant, one of whose bytes is 1 if it is true.
func storedBoolean(n *node) *Expr {
	if slices.ContainsFunc(n.get("constvalue").list(), func(b node) bool { return b.text == "1" }) {
		return constant(True)
	}
	return constant(False)
}

func (o *storedOutliner) subLink(n *node) *Expr {
	e := &Expr{Kind: SubqueryExpr, Query: o.query(n.get("subselect", "QUERY"))}
	test := n.get("testexpr").unwrap()
	switch kind := n.str("subLinkType"); {
	case kind == subLinkExists:
		e.Kind = ExistsExpr
	case kind == subLinkAny && isStoredEquality(test) && itemsOf(test, "args")[1].name == "PARAM":
		e.Kind = InSubqueryExpr
		e.Args = o.exprs(itemsOf(test, "args")[:1])
	default:
		e.Args = o.computed(test).Args
	}
	return e
}

// column outlines a VAR. The columns of a join or of a grouping stand for expressions, which are
// written for the level of that entry.
func (o *storedOutliner) column(n *node) *Expr {
	levelsUp, number := n.num("varlevelsup"), n.num("varattno")
	entry, source := o.entry(levelsUp, n.num("varno"))
	var definitions []node
	switch entry.str("rtekind") {
	case rangeIsJoin:
		definitions = itemsOf(entry, "joinaliasvars")
	case rangeIsGroup:
		definitions = itemsOf(entry, "groupexprs")
	default:
		return &Expr{Kind: ColumnExpr, Source: source, Number: int32(number)}
	}

	inner := o.levels
	o.levels = inner[:len(inner)-levelsUp]
	defer func() { o.levels = inner }()
	if number < 1 || number > len(definitions) {
		return computedFrom(o.exprs(definitions)...)
	}
	return o.expr(&definitions[number-1])
}
