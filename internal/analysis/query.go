package analysis

import (
	"slices"
	"strings"
)

// A queryWalker gathers the facts of queries and expressions. It descends into every node that it
// has no rule for, so a table is found even inside syntax that is new to it.
type queryWalker struct {
	facts    *Facts
	literals *literalReader
	// outliner is nil unless the writes are to be outlined.
	outliner *outliner
	aliases  aliasFinder
	// inBody reports the body of a function, whose parameters have declared types.
	inBody bool

	// ctes are the names that a WITH has brought into scope. They shadow tables.
	ctes []string
	// functionInFrom reports that a function in FROM may have given a name to a plain value.
	functionInFrom bool
}

func newQueryWalker(facts *Facts, literals *literalReader) *queryWalker {
	return &queryWalker{facts: facts, literals: literals, aliases: aliasFinder{facts}}
}

// walkKids walks the children of n, which may be nil.
func (w *queryWalker) walkKids(n *node) {
	for i := range n.list() {
		w.walk(&n.kids[i])
	}
}

// walk adds the facts of n and of all that is under it.
func (w *queryWalker) walk(n *node) {
	if len(n.kids) == 0 {
		return
	}
	// A relation does not always stand under "RangeVar", so it is known by its field.
	if n.has("relname") {
		w.read(n)
		w.aliases.table(n)
		return
	}
	w.aliases.visit(n)
	switch n.name {
	case "SelectStmt", "larg", "rarg", "InsertStmt", "UpdateStmt", "DeleteStmt", "MergeStmt":
		w.query(n)
	case "FuncCall":
		w.functionCall(n)
	case "TypeCast":
		w.cast(n)
	case "intoClause":
		w.into(n)
	case "lockingClause": // it is not walked, since FOR UPDATE OF names aliases and not tables
		w.facts.setUncacheable(reasonLocks)
	default:
		w.expression(n)
		w.walkKids(n)
	}
}

// expression adds what n itself names and does, apart from its children.
func (w *queryWalker) expression(n *node) {
	switch n.name {
	case "JsonArrayAgg", "JsonObjectAgg": // aggregates with a syntax of their own
		aggregate := Name{Schema: "pg_catalog", Name: "json_agg"}
		w.facts.Calls = append(w.facts.Calls, Call{Name: aggregate, Args: 1, ArgsKnown: true})
	case "RangeTableSample":
		w.facts.setUncacheable(reasonSample)
	case "SQLValueFunction": // CURRENT_DATE, CURRENT_USER and their relatives
		op := n.str("op")
		if strings.Contains(op, "DATE") || strings.Contains(op, "TIME") {
			w.facts.setUncacheable(ReasonClock)
		} else {
			w.facts.ReadsRole = true
		}
	case "typeName", "TypeName":
		// Outside a cast, a type is given to columns that are filled from text, as by
		// jsonb_to_record and XMLTABLE.
		w.facts.Casts = append(w.facts.Casts, Cast{Type: dottedName(n.get("names")), Operand: Operand{Computed: true}})
	case "ParamRef":
		if !w.inBody {
			w.facts.HasParams = true
		}
	case "ColumnRef":
		w.column(n.get("fields").words())
	case "A_Indirection": // (expression).name
		for _, name := range n.get("indirection").words() {
			w.facts.Columns = appendUnlessRecent(w.facts.Columns, name)
			w.field(Field{Name: name, Scalar: true})
		}
	case "A_Expr":
		if strings.Contains(n.str("kind"), "BETWEEN") {
			w.operators(Name{Name: "<"}, Name{Name: "<="}, Name{Name: ">"}, Name{Name: ">="})
		} else {
			w.operators(dottedName(n.get("name")))
		}
	case "operName", "useOp": // x > ANY (subquery), and ORDER BY x USING >
		w.operators(dottedName(n))
	case "CaseExpr", "JoinExpr", "SubLink": // CASE x WHEN, USING and IN compare without an operator in sight
		w.operators(Name{Name: "="})
	}
}

func (w *queryWalker) operators(names ...Name) {
	for _, name := range names {
		w.facts.Operators = appendUnlessRecent(w.facts.Operators, name)
	}
}

// query walks a statement that can have a WITH clause, or one side of a set operation or a join.
func (w *queryWalker) query(n *node) {
	outerCTEs := len(w.ctes)
	w.with(n.get("withClause"))
	for _, clause := range []string{"fromClause", "usingClause", "sourceRelation"} {
		if n.get(clause).contains("RangeFunction") {
			w.functionInFrom = true
		}
	}
	w.target(n)
	for i := range n.kids {
		kid := &n.kids[i]
		if kid.name != "withClause" && kid.name != "relation" {
			w.walk(kid)
		}
	}

	w.ctes = w.ctes[:outerCTEs]
}

// with brings CTEs into scope. Each sees the ones before it or, under RECURSIVE, all. So the inner
// "a" is a table in the first of these, and the CTE in the second:
//
//	WITH a AS (TABLE a) TABLE a
//	WITH RECURSIVE a AS (SELECT 1 UNION TABLE a) TABLE a
func (w *queryWalker) with(clause *node) {
	ctes := clause.get("ctes").list()
	recursive := clause.is("recursive")
	if recursive {
		for _, cte := range ctes {
			w.ctes = append(w.ctes, cte.str("CommonTableExpr", "ctename"))
		}
	}
	for _, cte := range ctes {
		w.walk(cte.unwrap())
		if !recursive {
			w.ctes = append(w.ctes, cte.str("CommonTableExpr", "ctename"))
		}
	}
}

// target records the relation that a statement writes, which is never a CTE.
func (w *queryWalker) target(n *node) {
	relation := n.get("relation")
	if relation != nil {
		w.aliases.table(relation)
	}
	switch n.name {
	case "InsertStmt":
		w.insert(n)
	case "UpdateStmt":
		w.modify(n, assigning(Update, n))
	case "DeleteStmt":
		w.modify(n, Write{Op: Delete})
	case "MergeStmt":
		w.merge(n)
	}
}

func (w *queryWalker) insert(n *node) {
	if !n.has("cols") {
		for _, row := range outputRows(n.get("selectStmt").unwrap()) {
			w.facts.Positional = max(w.facts.Positional, len(row))
		}
	}
	write := Write{Op: Insert}
	conflict := n.get("onConflictClause")
	if conflict.str("action") == "ONCONFLICT_UPDATE" {
		write = assigning(Insert|Update, conflict)
	}
	w.modify(n, write)
}

// modify records the write of an INSERT, an UPDATE or a DELETE, with its outline.
func (w *queryWalker) modify(n *node, write Write) {
	if w.outliner != nil {
		write.Outline = w.outliner.outlineWrite(n, w.ctes)
	}
	w.write(n.get("relation"), write)
}

// merge records one write that does what all the WHEN clauses do.
func (w *queryWalker) merge(n *node) {
	write := Write{ColumnsKnown: true}
	for _, clause := range n.get("mergeWhenClauses").list() {
		when := clause.unwrap()
		switch when.str("commandType") {
		case "CMD_INSERT":
			write.Op |= Insert
			w.facts.Positional = max(w.facts.Positional, len(when.get("values").list()))
		case "CMD_UPDATE":
			write.Op |= Update
			write.Columns = append(write.Columns, assigning(Update, when).Columns...)
		case "CMD_DELETE":
			write.Op |= Delete
		}
	}
	if write.Op == 0 { // every clause is DO NOTHING, but the statement still counts as a write
		write.Op = Insert
	}
	w.write(n.get("relation"), write)
}

// assigning returns a write of the columns in a node's SET clause.
func assigning(op Op, n *node) Write {
	var columns []string
	for _, target := range n.get("targetList").list() {
		columns = append(columns, target.str("ResTarget", "name"))
	}
	return Write{Op: op, Columns: columns, ColumnsKnown: len(columns) > 0}
}

// into handles the table that SELECT INTO or CREATE TABLE AS creates.
func (w *queryWalker) into(clause *node) {
	w.facts.setUncacheable("it creates a table")
	relation := clause.get("rel")
	if !isTemp(relation) {
		w.facts.setOpaque(ReasonDDL)
		return
	}
	w.facts.addTemp(Temp{Name: relation.str("relname")})
}

// read records that a RangeVar is read, unless it names a CTE.
func (w *queryWalker) read(relation *node) {
	name := relationName(relation)
	isCTE := name.Schema == "" && slices.Contains(w.ctes, name.Name)
	if isCTE {
		return
	}
	w.facts.Reads = append(w.facts.Reads, Read{Name: name, Only: !relation.is("inh")})
}

// write completes a write with what is known of its RangeVar, and records it.
func (w *queryWalker) write(relation *node, write Write) {
	write.Name = relationName(relation)
	write.Only = !relation.is("inh")
	w.facts.Writes = append(w.facts.Writes, write)
}

// column records a column reference, given as the parts of its dotted name.
func (w *queryWalker) column(parts []string) {
	name := parts[len(parts)-1]
	w.facts.Columns = appendUnlessRecent(w.facts.Columns, name)
	if len(parts) > 1 {
		w.field(Field{Name: name, Scalar: w.functionInFrom})
	} else if changesWithoutWrite(name) {
		w.facts.setUncacheable(reasonSystem)
	}
}

func (w *queryWalker) field(field Field) {
	if changesWithoutWrite(field.Name) {
		w.facts.setUncacheable(reasonSystem)
	} else if field.Name != "" { // a star or a subscript has no name
		w.facts.Fields = appendUnlessRecent(w.facts.Fields, field)
	}
}

// changesWithoutWrite reports the system columns that a row lock or a rewrite of the table can change.
func changesWithoutWrite(column string) bool {
	return column == "xmax" || column == "ctid" || column == "cmin" || column == "cmax"
}

func (w *queryWalker) cast(n *node) {
	w.facts.Casts = append(w.facts.Casts, Cast{Type: castType(n), Array: castsToArray(n), Operand: operandOf(n.get("arg"))})
	w.walkKids(n.get("arg"))
}

// functionCall records a call in an expression. An ordered-set aggregate takes more arguments than
// stand between its brackets.
func (w *queryWalker) functionCall(n *node) { w.call(n, !n.is("agg_within_group")) }

// procedureCall records a CALL, whose list has OUT arguments in it as well.
func (w *queryWalker) procedureCall(n *node) { w.call(n, false) }

func (w *queryWalker) call(n *node, argsKnown bool) {
	args := n.get("args").list()
	call := Call{Name: dottedName(n.get("funcname"))}
	if argsKnown {
		call.Args = len(args)
		call.ArgsKnown = true
	}
	call.Named = len(args) > 0 && args[len(args)-1].has("NamedArgExpr") // named arguments come last
	positional := argsKnown && !call.Named && !n.is("func_variadic")
	if positional {
		for i := range args {
			call.Arguments = append(call.Arguments, argumentOf(&args[i]))
		}
	}

	name := call.Name.Name
	namesSetting := len(args) > 0 && (name == "current_setting" || name == "set_config")
	mayBeCast := len(args) == 1
	isAtTimeZone := len(args) == 2 && name == "timezone"
	switch {
	case namesSetting:
		setting, _ := w.literals.constant(&args[0])
		call.Setting = foldCase(setting)
		call.Local = len(args) == 3 && args[2].is("A_Const", "boolval", "boolval")
	case mayBeCast, isAtTimeZone:
		call.Operand = operandOf(&args[len(args)-1])
	}
	w.facts.Calls = append(w.facts.Calls, call)
	w.walkKids(n)
}
