package analysis

import (
	"fmt"
	"slices"
)

// A commandWalker gathers the facts of the statements in one text. It handles the utility commands
// itself, and hands queries and expressions to a queryWalker.
type commandWalker struct {
	// statement receives what concerns the connection: its transaction and its prepared statements.
	statement *Statement
	// facts receives the rest. In a function's body, it gathers the facts of all the body's statements.
	facts    *Facts
	literals *literalReader
	queries  *queryWalker
	// prepared holds the trees that this same text has given to PREPARE, by name.
	prepared map[string]*node
}

func newCommandWalker(statement *Statement, facts *Facts, literals *literalReader) *commandWalker {
	return &commandWalker{statement: statement, facts: facts, literals: literals, queries: newQueryWalker(facts, literals)}
}

// command handles one statement.
func (w *commandWalker) command(n *node) {
	switch n.name {
	case "SelectStmt", "InsertStmt", "UpdateStmt", "DeleteStmt", "MergeStmt":
		w.queries.walk(n)
	case "ReturnStmt":
		w.queries.walkKids(n)
	default:
		w.utility(n)
		w.facts.setUncacheable("it is not a query")
	}
}

// harmlessCommands write no table, and change nothing that a later query could depend on. A FETCH
// does run its cursor's query, but the facts of that are counted at the DECLARE.
var harmlessCommands = []string{
	"VariableShowStmt", "ListenStmt", "UnlistenStmt", "NotifyStmt", "LockStmt", "FetchStmt", "ClosePortalStmt",
	"CheckPointStmt", "ConstraintsSetStmt",
}

// utility handles a statement that is not a query. Whatever it does not know is taken for DDL.
func (w *commandWalker) utility(n *node) {
	if slices.Contains(harmlessCommands, n.name) {
		return
	}
	switch n.name {
	case "TransactionStmt":
		w.transaction(n)
	case "VariableSetStmt":
		w.set(n)
	case "DiscardStmt":
		w.discard(n)
	case "PrepareStmt", "DeallocateStmt":
		w.prepareOrDeallocate(n)
	case "ExecuteStmt":
		w.execute(n)
	case "DeclareCursorStmt":
		w.command(n.get("query").unwrap())
	case "ExplainStmt":
		w.explain(n)
	case "CallStmt":
		w.statement.Procedural = true
		w.queries.procedureCall(n.get("funccall"))
	case "DoStmt":
		w.do(n)
	case "CopyStmt":
		w.copy(n)
	case "TruncateStmt":
		w.truncate(n)
	case "RefreshMatViewStmt":
		w.facts.Defines = true
		w.queries.write(n.get("relation"), Write{Op: Rewrite})
	case "ClusterStmt":
		w.cluster(n)
	case "VacuumStmt":
		w.vacuum(n)
	case "CommentStmt", "ReindexStmt":
		w.facts.Defines = true
	default:
		w.define(n)
	}
}

func (w *commandWalker) transaction(n *node) {
	s := w.statement
	kind := n.str("kind")
	switch kind {
	case "TRANS_STMT_BEGIN", "TRANS_STMT_START":
		s.Control = Begin
		s.Isolation = option(n.get("options"), "transaction_isolation").str("arg", "A_Const", "sval", "sval")
	case "TRANS_STMT_COMMIT", "TRANS_STMT_PREPARE":
		s.Commits = true
		s.Control = Commit
		if n.is("chain") {
			s.Control = CommitChain
		}
	case "TRANS_STMT_ROLLBACK":
		s.Control = Rollback
		if n.is("chain") {
			s.Control = RollbackChain
		}
	case "TRANS_STMT_COMMIT_PREPARED":
		w.facts.setOpaque("it commits a prepared transaction, which any process may have written")
	}
	ended := s.Control != Stay && s.Control != Begin
	if ended || kind == "TRANS_STMT_ROLLBACK_TO" {
		w.facts.Sets = append(w.facts.Sets, Set{Name: Undo, Local: true})
	}
}

// set handles SET and RESET. The forms with a syntax of their own become the setting that they change.
func (w *commandWalker) set(n *node) {
	set := Set{Name: foldCase(n.str("name")), Local: n.is("is_local")}
	switch set.Name {
	case "transaction", "transaction snapshot", "transaction_isolation":
		set = Set{Name: "transaction_isolation", Local: true}
	case "session characteristics":
		set.Name = "default_transaction_isolation"
	case "search_path":
		set.Path = w.constantPath(n.get("args").list())
	}
	w.facts.Sets = append(w.facts.Sets, set)
}

// constantPath returns the schemas given to SET search_path, or nil unless all of them are known.
func (w *commandWalker) constantPath(args []node) []string {
	var path []string
	for i := range args {
		schema, ok := w.literals.constant(&args[i])
		if !ok {
			return nil
		}
		path = append(path, truncate(schema))
	}
	return path
}

func (w *commandWalker) discard(n *node) {
	switch n.str("target") {
	case "DISCARD_ALL":
		w.facts.Sets = append(w.facts.Sets, Set{}) // of any setting
		w.facts.Unlocks = true
		w.facts.TempsChange = true
		w.deallocateAll()
	case "DISCARD_TEMP":
		w.facts.TempsChange = true
	}
}

func (w *commandWalker) deallocateAll() {
	w.statement.Prepares = nil
	w.statement.DeallocatesAll = true
}

// prepareOrDeallocate records what a name stands for from now on. PREPARE runs nothing, so the facts
// of its query are kept apart, for a later EXECUTE.
func (w *commandWalker) prepareOrDeallocate(n *node) {
	if w.queries.inBody {
		w.facts.setOpaque("it prepares a statement inside a function")
		return
	}
	name := n.str("name")
	if name == "" {
		w.deallocateAll()
		return
	}
	if w.statement.Prepares == nil {
		w.statement.Prepares = map[string]*Statement{}
	}
	if !n.has("query") {
		w.statement.Prepares[name] = nil
		return
	}

	query := n.get("query").unwrap()
	prepared := &Statement{Count: 1}
	inner := newCommandWalker(prepared, &prepared.Facts, w.literals)
	inner.command(query)
	inner.queries.walkKids(n.get("argtypes"))
	w.statement.Prepares[name] = prepared
	if w.prepared == nil {
		w.prepared = map[string]*node{}
	}
	w.prepared[name] = query
}

func (w *commandWalker) execute(n *node) {
	w.queries.walkKids(n.get("params"))
	if w.queries.inBody {
		w.facts.setOpaque(reasonDynamic)
		return
	}
	name := n.str("name")
	query, preparedHere := w.prepared[name]
	if !preparedHere {
		w.statement.Executes = append(w.statement.Executes, name)
		return
	}
	// Its $1 is the first value given to EXECUTE, and not the caller's first argument.
	outliner := w.queries.outliner
	w.queries.outliner = nil
	w.command(query)
	w.queries.outliner = outliner
}

// explain handles EXPLAIN, which runs its statement only with ANALYZE.
func (w *commandWalker) explain(n *node) {
	if option(n.get("options"), "analyze") != nil {
		w.command(n.get("query").unwrap())
		return
	}
	w.queries.walkKids(n.get("query", "ExecuteStmt", "params")) // these are evaluated in any case
}

func (w *commandWalker) do(n *node) {
	w.statement.Procedural = true
	args := n.get("args")
	language := option(args, "language")
	if language != nil && language.str("arg", "String", "sval") != "plpgsql" {
		w.facts.setOpaque("it runs a block in a language other than PL/pgSQL")
		return
	}
	body, ok := w.literals.valueAt(option(args, "as").num("location"))
	if !ok {
		w.facts.setOpaque("its body is written with escapes")
		return
	}
	bodyReader{w.facts}.readPLpgSQL(body, nil, false)
}

func (w *commandWalker) copy(n *node) {
	switch {
	case n.is("is_from"):
		w.queries.write(n.get("relation"), Write{Op: Insert})
		w.queries.walkKids(n.get("whereClause"))
	case n.has("query"):
		w.command(n.get("query").unwrap())
	default:
		w.queries.read(n.get("relation"))
	}
}

func (w *commandWalker) truncate(n *node) {
	op := Truncate
	if n.str("behavior") == "DROP_CASCADE" {
		op |= Cascade
	}
	for _, relation := range n.get("relations").list() {
		w.queries.write(relation.unwrap(), Write{Op: op})
	}
}

func (w *commandWalker) cluster(n *node) {
	if n.has("relation") {
		w.queries.write(n.get("relation"), Write{Op: Rewrite})
	}
}

// vacuum handles VACUUM and ANALYZE, of which only VACUUM FULL moves rows.
func (w *commandWalker) vacuum(n *node) {
	if option(n.get("options"), "full") == nil {
		return
	}
	for _, relation := range n.get("rels").list() {
		w.queries.write(relation.get("VacuumRelation", "relation"), Write{Op: Rewrite})
	}
}

// define handles DDL. Only work on temporary relations is told apart from the rest. Whether an index
// or a DROP concerns one is for the catalog to say.
func (w *commandWalker) define(n *node) {
	switch {
	case n.name == "CreateStmt" && isTemp(n.get("relation")):
		w.createTempTable(n)
	case n.name == "CreateTableAsStmt" && isTemp(n.get("into", "rel")):
		w.queries.into(n.get("into"))
		w.command(n.get("query").unwrap())
	case n.name == "ViewStmt" && isTemp(n.get("view")):
		w.facts.addTemp(Temp{Name: n.str("view", "relname"), Linked: true})
	case n.name == "CreateSeqStmt" && isTemp(n.get("sequence")):
		w.facts.addTemp(Temp{Name: n.str("sequence", "relname")})
	case n.name == "IndexStmt":
		w.facts.Alters = append(w.facts.Alters, relationName(n.get("relation")))
	case n.name == "DropStmt" && isWord(n.str("removeType"), "object_table", "object_view", "object_sequence"):
		w.facts.TempsChange = true
		for _, object := range n.get("objects").list() {
			w.facts.Alters = append(w.facts.Alters, dottedName(object.get("List", "items")))
		}
	default:
		w.facts.setOpaque(fmt.Sprintf("%s (%s)", ReasonDDL, n.name))
	}
}

// createTempTable keeps the facts of the table's defaults and constraints apart, since they do not
// run until the table is written.
func (w *commandWalker) createTempTable(n *node) {
	temp := Temp{
		Name:     n.str("relation", "relname"),
		Linked:   n.has("inhRelations") || n.has("partspec"),
		Defaults: new(Facts),
	}
	defaults := newQueryWalker(temp.Defaults, w.literals)
	for _, element := range n.get("tableElts").list() {
		like := element.get("TableLikeClause", "relation")
		if like != nil {
			temp.Like = append(temp.Like, relationName(like))
			continue
		}
		// A foreign key can lead from one temporary table to another that is linked.
		if element.contains("pktable") {
			temp.Linked = true
		}
		defaults.walk(&element)
	}
	w.facts.addTemp(temp)
}

// isTemp reports whether a RangeVar names a temporary relation that is being created.
func isTemp(relation *node) bool {
	return relation.str("relpersistence") == "t" || relation.str("schemaname") == "pg_temp"
}

// option returns the last option of that name, which is the one that counts, or nil.
func option(options *node, name string) *node {
	for _, o := range slices.Backward(options.list()) {
		if o.str("DefElem", "defname") == name {
			return o.unwrap()
		}
	}
	return nil
}
