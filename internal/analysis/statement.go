package analysis

import (
	"slices"
	"strings"
)

// Control is what a statement does to the transaction.
type Control uint8

// The ways in which a statement can leave the transaction.
const (
	Stay          Control = iota
	Begin                 // in a transaction
	Commit                // outside one; PREPARE TRANSACTION too
	Rollback              // outside one
	CommitChain           // in a new one
	RollbackChain         // in a new one
	Unknown               // the text could not be parsed
)

// A Statement is what one call to the driver does. Its text may hold several statements.
type Statement struct {
	Facts
	// Count is the number of statements in the text, or -1 if it could not be parsed.
	Count int
	// Query reports a single SELECT, VALUES or TABLE.
	Query bool
	// Control is the last change to the transaction, and Commits reports that work may
	// be committed even though the text starts inside a transaction.
	Control Control
	Commits bool
	// Isolation is the level that BEGIN asks for.
	Isolation string
	// Procedural reports a DO or a CALL, which can commit before it fails.
	Procedural bool

	// Prepares are the statements given to PREPARE, by name; nil for a DEALLOCATE.
	Prepares map[string]*Statement
	// DeallocatesAll reports that earlier prepared statements are gone.
	DeallocatesAll bool
	// Executes names the prepared statements that it runs.
	Executes []string

	// Shared reports that the facts hold for every text with this shape.
	Shared bool
}

// Unparsed returns a statement of which nothing is known. With control, it may also
// begin or end transactions.
func Unparsed(reason string, control bool) *Statement {
	s := &Statement{Facts: Facts{Opaque: reason}, Count: -1, Procedural: true, DeallocatesAll: true}
	if control {
		s.Control, s.Commits = Unknown, true
	}
	return s
}

// Analyze parses the shape of text.
func Analyze(text *Text) *Statement {
	s := new(Statement)
	w := walker{facts: &s.Facts, statement: s}
	statements, err := w.parse(text)
	if err != nil {
		return Unparsed("it could not be parsed: "+err.Error(), text.Control)
	}
	s.Count, w.uses = len(statements), map[int]int{}
	for i := range statements {
		statements[i].each(func(n *node) {
			if n.name == "ParamRef" {
				w.uses[n.num("number")]++
			}
		})
	}
	for i := range statements {
		if s.Control == Rollback {
			s.Commits = true // what follows a rollback commits by itself
		}
		n := statements[i].get("stmt").only()
		s.Query = s.Count == 1 && n.name == "SelectStmt"
		w.command(n)
	}
	s.Shared = !w.usedLiteral
	return s
}

func (w *walker) parse(text *Text) ([]node, error) {
	if text.Err != nil {
		return nil, text.Err
	}
	w.text = text
	tree, err := parseTree(parseSQL, text.Shape)
	if err != nil && strings.Contains(err.Error(), "precision for type float") {
		// float(0) is the one place where the grammar refuses a blank.
		tree, err = parseTree(parseSQL, strings.ReplaceAll(text.Shape, "(0)", "(1)"))
	}
	return tree.get("stmts").list(), err
}

// command handles one statement. Whatever it does not know is taken for DDL.
func (w *walker) command(n *node) {
	switch n.name {
	case "SelectStmt", "InsertStmt", "UpdateStmt", "DeleteStmt", "MergeStmt":
		w.walk(n)
		return
	case "ReturnStmt":
		w.walkKids(n)
		return
	case "VariableShowStmt", "ListenStmt", "UnlistenStmt", "NotifyStmt", "LockStmt", "FetchStmt", "ClosePortalStmt",
		"CheckPointStmt", "ConstraintsSetStmt":
	case "CommentStmt", "ReindexStmt":
		w.facts.Defines = true
	case "TransactionStmt":
		w.transaction(n)
	case "VariableSetStmt":
		w.set(n)
	case "DiscardStmt":
		w.discard(n.str("target"))
	case "PrepareStmt", "DeallocateStmt":
		w.prepare(n)
	case "ExecuteStmt":
		w.execute(n)
	case "DeclareCursorStmt":
		w.command(n.get("query").only())
	case "ExplainStmt":
		if option(n.get("options"), "analyze") != nil {
			w.command(n.get("query").only())
		} else {
			w.walkKids(n.get("query", "ExecuteStmt", "params")) // these are evaluated in any case
		}
	case "CallStmt":
		w.statement.Procedural = true
		w.call(n.get("funccall"), AnyArgs)
	case "DoStmt":
		w.do(n.get("args"))
	default:
		w.bulk(n)
	}
	w.facts.refuse("it is not a query")
}

// bulk handles the statements that work on whole relations.
func (w *walker) bulk(n *node) {
	switch n.name {
	case "CopyStmt":
		switch {
		case n.is("is_from"):
			w.write(n.get("relation"), Insert, nil)
			w.walkKids(n.get("whereClause"))
		case n.get("query") != nil:
			w.command(n.get("query").only())
		default:
			w.read(n.get("relation"))
		}
	case "TruncateStmt":
		op := Truncate
		if n.str("behavior") == "DROP_CASCADE" {
			op |= Cascade
		}
		for _, relation := range n.get("relations").list() {
			w.write(relation.only(), op, nil)
		}
	case "RefreshMatViewStmt":
		w.facts.Defines = true
		w.write(n.get("relation"), Rewrite, nil)
	case "ClusterStmt":
		if n.get("relation") != nil {
			w.write(n.get("relation"), Rewrite, nil)
		}
	case "VacuumStmt":
		if option(n.get("options"), "full") != nil {
			for _, relation := range n.get("rels").list() {
				w.write(relation.get("VacuumRelation", "relation"), Rewrite, nil)
			}
		}
	default:
		w.define(n)
	}
}

// option returns the last option of that name, which is the one that counts.
func option(options *node, name string) *node {
	for _, o := range slices.Backward(options.list()) {
		if o.str("DefElem", "defname") == name {
			return o.only()
		}
	}
	return nil
}

func (w *walker) transaction(n *node) {
	s, chain := w.statement, n.is("chain")
	switch n.str("kind") {
	case "TRANS_STMT_BEGIN", "TRANS_STMT_START":
		s.Control = Begin
		s.Isolation = option(n.get("options"), "transaction_isolation").str("arg", "A_Const", "sval", "sval")
	case "TRANS_STMT_COMMIT", "TRANS_STMT_PREPARE":
		s.Control, s.Commits = Commit, true
		if chain {
			s.Control = CommitChain
		}
	case "TRANS_STMT_ROLLBACK":
		s.Control = Rollback
		if chain {
			s.Control = RollbackChain
		}
	case "TRANS_STMT_COMMIT_PREPARED":
		w.facts.obscure("it commits a prepared transaction, which any process may have written")
	}
	if kind := n.str("kind"); kind == "TRANS_STMT_ROLLBACK_TO" || s.Control != Stay && s.Control != Begin {
		w.facts.Sets = append(w.facts.Sets, Set{Name: Undo, Local: true})
	}
}

// Undo is the name of the Set that stands for the end of a transaction or a rollback to a
// savepoint, which undo some of the transaction's changes to the session.
const Undo = "undo earlier changes"

func (w *walker) set(n *node) {
	set := Set{Name: foldCase(n.str("name")), Local: n.is("is_local")}
	switch set.Name {
	case "transaction", "transaction snapshot", "transaction_isolation":
		set = Set{Name: "transaction_isolation", Local: true}
	case "session characteristics":
		set.Name = "default_transaction_isolation"
	case "search_path":
		for _, arg := range n.get("args").list() {
			schema, ok := w.constant(&arg)
			if !ok {
				set.Path = nil
				break
			}
			set.Path = append(set.Path, truncate(schema))
		}
	}
	w.facts.Sets = append(w.facts.Sets, set)
}

func (w *walker) discard(target string) {
	if target == "DISCARD_ALL" {
		w.facts.Sets, w.facts.Unlocks = append(w.facts.Sets, Set{}), true
		w.deallocateAll()
	}
	w.facts.TempsChange = w.facts.TempsChange || target == "DISCARD_ALL" || target == "DISCARD_TEMP"
}

func (w *walker) deallocateAll() {
	w.statement.Prepares, w.statement.DeallocatesAll = nil, true
}

func (w *walker) prepare(n *node) {
	s, name := w.statement, n.str("name")
	if w.nested {
		w.facts.obscure("it prepares a statement inside a function")
		return
	}
	if name == "" {
		w.deallocateAll()
		return
	}
	if s.Prepares == nil {
		s.Prepares = map[string]*Statement{}
	}
	s.Prepares[name] = nil
	if query := n.get("query"); query != nil {
		prepared := &Statement{Count: 1}
		inner := walker{facts: &prepared.Facts, statement: prepared, text: w.text, nested: true}
		inner.command(query.only())
		inner.walkKids(n.get("argtypes"))
		s.Prepares[name] = prepared
		w.usedLiteral = w.usedLiteral || inner.usedLiteral
		if w.prepared == nil {
			w.prepared = map[string]*node{}
		}
		w.prepared[name] = query.only()
	}
}

func (w *walker) execute(n *node) {
	w.walkKids(n.get("params"))
	switch name := n.str("name"); {
	case w.nested:
		w.facts.obscure(reasonDynamic)
	case w.prepared[name] != nil:
		w.nested = true // its parameters are not the caller's arguments
		w.command(w.prepared[name])
		w.nested = false
	default:
		w.statement.Executes = append(w.statement.Executes, name)
	}
}

func (w *walker) do(args *node) {
	w.statement.Procedural = true
	if language := option(args, "language"); language != nil && language.str("arg", "String", "sval") != "plpgsql" {
		w.facts.obscure("it runs a block in a language other than PL/pgSQL")
		return
	}
	body, ok := w.literal(option(args, "as").num("location"))
	if !ok {
		w.facts.obscure("its body is written with escapes")
		return
	}
	w.plpgsql(body, nil, false)
}

// SelfContained reports that the catalog has nothing to add to the facts: the statement
// names nothing, as SET and COMMIT do not, or it may do anything in any case.
func (s *Statement) SelfContained() bool {
	named := len(s.Reads) + len(s.Writes) + len(s.Calls) + len(s.Operators) + len(s.Casts) + len(s.Fields) +
		len(s.Temps) + len(s.Alters) + len(s.Executes)
	return s.Opaque != "" || named == 0 && !s.Query && !s.Defines
}

// Executing returns the statement together with the facts of the prepared statements that it runs.
func (s *Statement) Executing(prepared map[string]*Statement) *Statement {
	whole := *s
	whole.Executes = nil
	f := &whole.Facts
	for _, name := range s.Executes {
		p := prepared[name]
		if p == nil {
			f.obscure("it executes a statement that was not prepared through the wrapper")
			continue
		}
		f.Reads, f.Writes = slices.Concat(f.Reads, p.Reads), slices.Concat(f.Writes, p.Writes)
		f.Calls, f.Operators = slices.Concat(f.Calls, p.Calls), slices.Concat(f.Operators, p.Operators)
		f.Casts, f.Fields = slices.Concat(f.Casts, p.Casts), slices.Concat(f.Fields, p.Fields)
		f.Columns, f.Aliases = slices.Concat(f.Columns, p.Columns), slices.Concat(f.Aliases, p.Aliases)
		f.Derived = true
		f.Temps, f.TempsChange = slices.Concat(f.Temps, p.Temps), f.TempsChange || p.TempsChange
		f.obscure(p.Opaque)
	}
	return &whole
}
