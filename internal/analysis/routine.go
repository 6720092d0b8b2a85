package analysis

import "strings"

// A Routine is the body of a function or a procedure.
type Routine struct {
	Facts
	// Assigns are the fields that a trigger function may change in the row that it returns.
	// Unless AssignsKnown is set, it may change any.
	Assigns      []string
	AssignsKnown bool
	// AssignsOld reports that one of them is OLD's. In an insert, that makes a row out of NULLs.
	AssignsOld bool
	// ReturnsNew reports that it always gives back the new row. The old one would undo an update, and
	// NULL would drop the row.
	ReturnsNew bool
}

// AnalyzeSQLFunction reads a body in language SQL.
func AnalyzeSQLFunction(body string) *Routine {
	r := new(Routine)
	bodyReader{&r.Facts}.readSQL(body)
	return r
}

// AnalyzePLpgSQL reads a body in PL/pgSQL. args are the names of the function's arguments, with an
// empty string for one that has none, and trigger says whether it is a trigger function.
func AnalyzePLpgSQL(body string, args []string, trigger bool) *Routine {
	r := new(Routine)
	tree, showsAssignments := bodyReader{&r.Facts}.readPLpgSQL(body, args, trigger)
	if trigger && showsAssignments && returnsOwnRow(body) {
		r.Assigns, r.AssignsOld, r.AssignsKnown = assignedFields(tree)
		r.ReturnsNew = r.AssignsKnown && !returnsOldOrNull(body)
	}
	return r
}

// A bodyReader adds up the facts of all the SQL in the body of a function or a DO block. It follows
// no control flow, so whatever stands in any branch counts.
type bodyReader struct{ facts *Facts }

func (b bodyReader) cannotParse(err error) {
	b.facts.setOpaque("its body could not be parsed: " + err.Error())
}

// readSQL adds the facts of one or more statements.
func (b bodyReader) readSQL(sql string) {
	text := Scan(sql)
	commands, err := parseShape(&text)
	if err != nil {
		b.cannotParse(err)
	}
	// The caller wants only the facts, so the Statement is thrown away.
	w := newCommandWalker(new(Statement), b.facts, &literalReader{text: &text})
	w.queries.inBody = true
	for _, command := range commands {
		w.command(command)
	}
	if text.HasDateLiteral() {
		b.facts.Dated = true
	}
	if LiteralsNameClock(sql) {
		b.facts.setUncacheable(ReasonClock)
	}
}

// readPLpgSQL adds the facts of a body, and returns its tree. It reports whether the tree shows every
// assignment, which it does not once a FETCH ... INTO has been rewritten.
func (b bodyReader) readPLpgSQL(body string, args []string, trigger bool) (tree *node, showsAssignments bool) {
	if err := Scan(body).Err; err != nil {
		b.cannotParse(err)
		return nil, false
	}
	body, initialValues := simplifyDeclarations(withoutComments(body))
	body, usesCursor := withoutCursors(body)
	tree, err := parsePLpgSQLBody(body, args, trigger)
	if err != nil {
		b.cannotParse(err)
		return nil, false
	}

	for _, value := range initialValues {
		b.readSQL("SELECT " + value)
	}
	b.facts.Derived = true // a name may be a variable
	b.readCopiedTypes(body)
	// The parser drops some expressions without a word, and a table may stand in one of them.
	inTree := b.readTree(tree)
	if inTree < countQueryTokens(body) {
		b.facts.setOpaque("the parser left out a part of its body")
	}
	if usesCursor {
		b.facts.setUncacheable("it uses a cursor")
	}
	return tree, !usesCursor
}

// readTree adds the facts of a PL/pgSQL tree, which holds each expression and SQL statement as text.
// It returns the sum of countQueryTokens over those texts.
func (b bodyReader) readTree(tree *node) (queryTokens int) {
	tree.each(func(n *node) {
		switch n.name {
		case "PLpgSQL_expr":
			sql := n.str("query")
			queryTokens += countQueryTokens(sql)
			b.readSQL(asStatement(sql, n.num("parseMode")))
		case "refname":
			b.facts.Variables = append(b.facts.Variables, n.text)
		case "typname":
			b.readVariableType(n.text)
		case "PLpgSQL_stmt_dynexecute", "PLpgSQL_stmt_dynfors", "dynquery":
			b.facts.setOpaque(reasonDynamic)
		}
	})
	return queryTokens
}

// readVariableType records the type of a variable as a cast, since a domain's constraints run at each
// assignment. The parser gives UNKNOWN for an argument, and readCopiedTypes handles %TYPE.
func (b bodyReader) readVariableType(declared string) {
	if declared == "UNKNOWN" || strings.Contains(declared, "%") {
		return
	}
	// An array of d is spelled d[], d[3] or d ARRAY.
	tokens := codeTokens(declared)
	suffix, isArray := tokens.index("[", "array")
	if isArray {
		declared = strings.TrimSpace(declared[:tokens[suffix].start])
	}
	if name, err := ParseName(declared); err == nil {
		b.facts.Casts = append(b.facts.Casts, Cast{Type: name, Array: isArray})
	}
}

// readCopiedTypes records the columns and relations that variables take their types from:
//
//	DECLARE r sales.orders%ROWTYPE; n orders.total%TYPE;
func (b bodyReader) readCopiedTypes(body string) {
	tokens := codeTokens(body)
	for i := 1; i < len(tokens); i++ {
		ofRow := tokens[i:].startWith("%", "rowtype")
		ofColumn := tokens[i:].startWith("%", "type")
		if !ofRow && !ofColumn {
			continue
		}
		first := i - 1
		for first >= 2 && tokens[first-1].text == "." {
			first -= 2
		}
		parts, ok := splitNames(body[tokens[first].start:tokens[i-1].end], ".")
		ofVariable := ofColumn && len(parts) == 1
		if !ok || ofVariable {
			continue
		}
		copied := CopiedType{Relation: nameOf(parts)}
		if ofColumn {
			last := len(parts) - 1
			copied = CopiedType{Relation: nameOf(parts[:last]), Column: parts[last]}
		}
		b.facts.CopiedTypes = appendUnlessRecent(b.facts.CopiedTypes, copied)
	}
}

// The values of PostgreSQL's RawParseMode. Those between these two are expressions.
const (
	modeStatement       = 0
	modeFirstAssignment = 3
)

// asStatement turns a text of a PL/pgSQL tree into an SQL statement that names the same things.
func asStatement(sql string, parseMode int) string {
	switch {
	case parseMode == modeStatement:
		return sql
	case parseMode >= modeFirstAssignment:
		return "SELECT " + assignmentAsList(sql)
	default:
		return "SELECT " + sql
	}
}

// assignmentAsList turns "a[i] := v" into "a[i], v". The target is kept since a subscript may call a function.
func assignmentAsList(sql string) string {
	depth := 0
	for _, token := range codeTokens(sql) {
		switch {
		case token.text == "[":
			depth++
		case token.text == "]":
			depth--
		case token.text == "=" && depth == 0:
			target := strings.TrimSuffix(sql[:token.start], ":")
			return target + "," + sql[token.end:]
		}
	}
	return sql
}
