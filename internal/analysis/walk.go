package analysis

import (
	"cmp"
	"slices"
	"strings"
)

// A walker gathers the facts of queries and expressions.
type walker struct {
	facts     *Facts
	statement *Statement
	text      *Text
	// nested reports SQL whose parameters are not the caller's arguments.
	nested bool
	// inBody reports the body of a function, whose parameters have declared types.
	inBody bool

	ctes        []string // the names in scope
	depth       int      // of queries
	prepared    map[string]*node
	scalarFrom  bool // a function in FROM may have given a name to a plain value
	usedLiteral bool

	pins      map[*node][]Pin // by relation
	uses      map[int]int     // of each parameter
	outermost []*node
	sole      bool
}

func (w *walker) walkKids(n *node) {
	for i := range n.list() {
		w.walk(&n.kids[i])
	}
}

func (w *walker) walk(n *node) {
	switch {
	case len(n.kids) == 0:
		return
	case n.get("relname") != nil:
		w.read(n)
		w.tableAlias(n)
		return
	}
	w.noteAliases(n)
	switch n.name {
	case "SelectStmt", "larg", "rarg", "InsertStmt", "UpdateStmt", "DeleteStmt", "MergeStmt":
		w.query(n)
		return
	case "FuncCall":
		w.call(n, len(n.get("args").list()))
		return
	case "lockingClause":
		w.facts.refuse(reasonLocks)
		return
	case "intoClause":
		w.into(n)
		return
	case "JsonArrayAgg", "JsonObjectAgg": // aggregates with a syntax of their own
		w.facts.Calls = append(w.facts.Calls, Call{Name: Name{Schema: "pg_catalog", Name: "json_agg"}, Args: 1})
	case "RangeTableSample":
		w.facts.refuse(reasonSample)
	case "SQLValueFunction":
		if op := n.str("op"); strings.Contains(op, "DATE") || strings.Contains(op, "TIME") {
			w.facts.refuse(ReasonClock)
		} else {
			w.facts.ReadsRole = true
		}
	case "TypeCast":
		w.facts.Casts = append(w.facts.Casts, Cast{
			Type: nameOf(n.get("typeName", "names").words()), Array: n.get("typeName", "arrayBounds") != nil, Operand: operand(n.get("arg")),
		})
		w.walkKids(n.get("arg"))
		return
	case "typeName", "TypeName":
		// Outside a cast, a type is given to columns that are filled from text, as by
		// jsonb_to_record and XMLTABLE.
		w.facts.Casts = append(w.facts.Casts, Cast{Type: nameOf(n.get("names").words()), Operand: Operand{Computed: true}})
	case "ParamRef":
		w.facts.HasParams = w.facts.HasParams || !w.inBody
	case "ColumnRef":
		w.column(n.get("fields").words())
	case "A_Indirection":
		for _, name := range n.get("indirection").words() {
			w.facts.Columns = add(w.facts.Columns, name)
			w.field(name, true)
		}
	default:
		w.operators(n)
	}
	w.walkKids(n)
}

// operators records the operators that n applies, written or implied.
func (w *walker) operators(n *node) {
	switch n.name {
	case "A_Expr":
		if strings.Contains(n.str("kind"), "BETWEEN") {
			w.operator(Name{Name: "<"}, Name{Name: "<="}, Name{Name: ">"}, Name{Name: ">="})
		} else {
			w.operator(nameOf(n.get("name").words()))
		}
	case "operName", "useOp":
		w.operator(nameOf(n.words()))
	case "CaseExpr", "JoinExpr", "SubLink":
		w.operator(Name{Name: "="})
	}
}

func (w *walker) operator(names ...Name) {
	for _, name := range names {
		w.facts.Operators = add(w.facts.Operators, name)
	}
}

// add appends item unless it is one of the last few, which keeps repetitive SQL small
// without a quadratic search.
func add[T comparable](list []T, item T) []T {
	if slices.Contains(list[max(0, len(list)-32):], item) {
		return list
	}
	return append(list, item)
}

// query walks a statement that can have a WITH clause.
func (w *walker) query(n *node) {
	defer func(ctes, depth int) { w.ctes, w.depth = w.ctes[:ctes], depth }(len(w.ctes), w.depth)
	if n.name != "larg" && n.name != "rarg" {
		w.depth++
	}
	w.with(n.get("withClause"))
	for _, clause := range []string{"fromClause", "usingClause", "sourceRelation"} {
		n.get(clause).each(func(n *node) { w.scalarFrom = w.scalarFrom || n.name == "RangeFunction" })
	}
	if n.name == "InsertStmt" {
		w.pinInsert(n)
	} else if n.name != "MergeStmt" {
		w.pinFrom(n)
	}
	w.target(n)
	for i := range n.kids {
		if kid := &n.kids[i]; kid.name != "withClause" && kid.name != "relation" {
			w.walk(kid)
		}
	}
}

// with brings CTEs into scope. Each sees the ones before it or, under RECURSIVE, all.
func (w *walker) with(clause *node) {
	ctes, recursive := clause.get("ctes").list(), clause.is("recursive")
	if recursive {
		for _, cte := range ctes {
			w.ctes = append(w.ctes, cte.str("CommonTableExpr", "ctename"))
		}
	}
	for _, cte := range ctes {
		w.walk(cte.only())
		if !recursive {
			w.ctes = append(w.ctes, cte.str("CommonTableExpr", "ctename"))
		}
	}
}

// target records the relation that a statement writes, which is never a CTE.
func (w *walker) target(n *node) {
	relation := n.get("relation")
	if relation != nil {
		w.tableAlias(relation)
	}
	switch n.name {
	case "InsertStmt":
		if n.get("cols") == nil {
			w.positional(n.get("selectStmt").only())
		}
		if conflict := n.get("onConflictClause"); conflict.str("action") == "ONCONFLICT_UPDATE" {
			w.write(relation, Insert|Update, assigned(conflict))
		} else {
			w.write(relation, Insert, nil)
		}
	case "UpdateStmt":
		w.write(relation, Update, assigned(n))
	case "DeleteStmt":
		w.write(relation, Delete, nil)
	case "MergeStmt":
		var op Op
		columns := []string{}
		for _, clause := range n.get("mergeWhenClauses").list() {
			switch when := clause.only(); when.str("commandType") {
			case "CMD_INSERT":
				op |= Insert
				w.facts.Positional = max(w.facts.Positional, len(when.get("values").list()))
			case "CMD_UPDATE":
				op, columns = op|Update, append(columns, assigned(when)...)
			case "CMD_DELETE":
				op |= Delete
			}
		}
		w.write(relation, cmp.Or(op, Insert), columns)
	}
}

// positional notes how many columns an INSERT without a column list fills from this source.
func (w *walker) positional(source *node) {
	for _, row := range outputRows(source) {
		w.facts.Positional = max(w.facts.Positional, len(row))
	}
}

func assigned(n *node) []string {
	var columns []string
	for _, target := range n.get("targetList").list() {
		columns = append(columns, target.str("ResTarget", "name"))
	}
	return columns
}

func relationName(n *node) Name {
	return Name{Schema: n.str("schemaname"), Name: n.str("relname")}
}

func (w *walker) isCTE(name Name) bool {
	return name.Schema == "" && slices.Contains(w.ctes, name.Name)
}

func (w *walker) read(n *node) {
	if name := relationName(n); !w.isCTE(name) {
		w.facts.Reads = append(w.facts.Reads, Read{
			Name: name, Only: !n.is("inh"), Pins: w.pins[n], Outermost: slices.Contains(w.outermost, n), Sole: w.sole,
		})
	}
}

func (w *walker) write(n *node, op Op, columns []string) {
	w.facts.Writes = append(w.facts.Writes, Write{Name: relationName(n), Op: op, Only: !n.is("inh"), Columns: columns, Pins: w.pins[n]})
}

func (w *walker) column(parts []string) {
	name := parts[len(parts)-1]
	w.facts.Columns = add(w.facts.Columns, name)
	if len(parts) > 1 {
		w.field(name, w.scalarFrom)
	} else if isSystemColumn(name) {
		w.facts.refuse(reasonSystem)
	}
}

func (w *walker) field(name string, scalar bool) {
	if isSystemColumn(name) {
		w.facts.refuse(reasonSystem)
	} else if name != "" {
		w.facts.Fields = add(w.facts.Fields, Field{Name: name, Scalar: scalar})
	}
}

func isSystemColumn(name string) bool {
	return name == "xmax" || name == "ctid" || name == "cmin" || name == "cmax"
}

func (w *walker) call(n *node, count int) {
	call := Call{Name: nameOf(n.get("funcname").words()), Args: count}
	if n.is("agg_within_group") {
		call.Args = AnyArgs
	}
	args := n.get("args").list()
	call.Named = len(args) > 0 && args[len(args)-1].get("NamedArgExpr") != nil
	if call.Args != AnyArgs && !call.Named && !n.is("func_variadic") {
		for i := range args {
			call.Arguments = append(call.Arguments, argument(&args[i]))
		}
	}
	switch {
	case len(args) > 0 && (call.Name.Name == "current_setting" || call.Name.Name == "set_config"):
		setting, _ := w.constant(&args[0])
		call.Setting = foldCase(setting)
		call.Local = len(args) == 3 && args[2].is("A_Const", "boolval", "boolval")
	case len(args) == 1, len(args) == 2 && call.Name.Name == "timezone":
		call.Operand = operand(&args[len(args)-1])
	}
	w.facts.Calls = append(w.facts.Calls, call)
	w.walkKids(n)
}

// constant returns the value of a string constant or of a word given to SET.
func (w *walker) constant(n *node) (string, bool) {
	if cast := n.get("TypeCast"); nameOf(cast.get("typeName", "names").words()).Name == "text" {
		n = cast.get("arg")
	}
	if word := n.str("A_Const", "sval", "sval"); word != "" {
		return word, true
	}
	if n.get("A_Const", "sval") == nil {
		return "", false
	}
	return w.literal(n.num("A_Const", "location"))
}

// literal returns the value behind the blank at an offset in the shape.
func (w *walker) literal(offset int) (string, bool) {
	w.usedLiteral = true
	i, ok := w.literalIndex(offset)
	if !ok || w.text.Shortened { // a repeat with another value may have been left out
		return "", false
	}
	return Unquote(w.text.Literals[i].Source)
}

func (w *walker) literalIndex(offset int) (int, bool) {
	return slices.BinarySearchFunc(w.text.Literals, offset, func(l Literal, offset int) int { return l.offset - offset })
}
