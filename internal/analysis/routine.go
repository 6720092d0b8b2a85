package analysis

import (
	"strings"
)

// A Routine is the body of a function or a procedure.
type Routine struct {
	Facts
	// Assigns are the fields that a trigger function may change in the row that it
	// returns. Nil means any.
	Assigns []string
}

// AnalyzeSQLFunction reads a body in language SQL.
func AnalyzeSQLFunction(body string) *Routine {
	r := new(Routine)
	w := walker{facts: &r.Facts, statement: new(Statement)}
	w.fragment(body)
	return r
}

// AnalyzePLpgSQL reads a body in PL/pgSQL. An argument without a name is an empty string.
func AnalyzePLpgSQL(body string, args []string, trigger bool) *Routine {
	r := new(Routine)
	w := walker{facts: &r.Facts, statement: new(Statement)}
	if tree := w.plpgsql(body, args, trigger); trigger && tree != nil && returnsOwnRow(body) {
		r.Assigns = assignedFields(tree)
	}
	return r
}

// fragment adds the facts of SQL that stands in a body.
func (w *walker) fragment(sql string) {
	text := Scan(sql)
	inner := walker{facts: w.facts, statement: new(Statement), nested: true, inBody: true}
	statements, err := inner.parse(&text)
	if err != nil {
		w.facts.obscure("its body could not be parsed: " + err.Error())
	}
	for i := range statements {
		inner.command(statements[i].get("stmt").only())
	}
	w.facts.Dated = w.facts.Dated || text.HasDateLiteral()
	if LiteralsNameClock(sql) {
		w.facts.refuse(ReasonClock)
	}
}

// plpgsql adds the facts of a body. It returns the tree, if that shows every assignment.
func (w *walker) plpgsql(body string, args []string, trigger bool) *node {
	if text := Scan(body); text.Err != nil {
		w.facts.obscure("its body could not be parsed: " + text.Err.Error())
		return nil
	}
	body, initialValues := simplifyDeclarations(withoutComments(body))
	body, cursors := withoutCursors(body)
	tree, err := parseBody(body, args, trigger)
	if err != nil {
		w.facts.obscure("its body could not be parsed: " + err.Error())
		return nil
	}
	for _, value := range initialValues {
		w.fragment("SELECT " + value)
	}
	w.facts.Derived = true // a name may be a variable
	w.copiedTypes(body)
	unaccounted := countQueryMarks(body)
	tree.each(func(n *node) {
		switch n.name {
		case "PLpgSQL_expr":
			unaccounted -= countQueryMarks(n.str("query"))
			w.expression(n.str("query"), n.num("parseMode"))
		case "refname":
			w.facts.Variables = append(w.facts.Variables, n.text)
		case "typname":
			if n.text != "UNKNOWN" && !strings.Contains(n.text, "%") {
				w.variableType(n.text)
			}
		case "PLpgSQL_stmt_dynexecute", "PLpgSQL_stmt_dynfors", "dynquery":
			w.facts.obscure(reasonDynamic)
		}
	})
	if unaccounted > 0 {
		w.facts.obscure("the parser left out a part of its body")
	}
	if cursors {
		w.facts.refuse("it uses a cursor")
		return nil
	}
	return tree
}

// copiedTypes records the columns and relations that variables take their types from.
func (w *walker) copiedTypes(body string) {
	tokens := codeTokens(body)
	for i := 1; i < len(tokens); i++ {
		wholeRow := startsWith(tokens[i:], "%", "rowtype")
		if !wholeRow && !startsWith(tokens[i:], "%", "type") {
			continue
		}
		first := i - 1
		for first >= 2 && tokens[first-1].text == "." {
			first -= 2
		}
		parts, ok := splitNames(body[tokens[first].end-len(tokens[first].text):tokens[i-1].end], ".")
		switch last := len(parts) - 1; {
		case ok && wholeRow:
			w.facts.CopiedTypes = add(w.facts.CopiedTypes, CopiedType{Relation: nameOf(parts)})
		case ok && last > 0: // a bare name is another variable's
			w.facts.CopiedTypes = add(w.facts.CopiedTypes, CopiedType{nameOf(parts[:last]), parts[last]})
		}
	}
}

// variableType records the type of a variable, whose constraints run at each assignment.
func (w *walker) variableType(declared string) {
	if name, err := ParseName(declared); err == nil {
		w.facts.Casts = append(w.facts.Casts, Cast{Type: name})
	}
}

// The values of RawParseMode: a statement, an expression, and from there up an assignment.
const (
	modeStatement  = 0
	modeAssignment = 3
)

func (w *walker) expression(sql string, mode int) {
	if mode >= modeAssignment {
		// The target may hold subscripts, so it is kept: "a[i] := v" becomes "a[i], v".
		t, depth := tokenizer{sql: sql}, 0
		for kind, token := t.next(); kind != tokenEnd; kind, token = t.next() {
			if token == "[" {
				depth++
			} else if token == "]" {
				depth--
			} else if token == "=" && depth == 0 {
				sql = strings.TrimSuffix(sql[:t.pos-1], ":") + "," + sql[t.pos:]
				break
			}
		}
	}
	if mode != modeStatement {
		sql = "SELECT " + sql
	}
	w.fragment(sql)
}

// returnsOwnRow reports whether every RETURN gives back NEW, OLD or NULL.
func returnsOwnRow(body string) bool {
	tokens := codeTokens(body)
	for i := range tokens {
		if rest := tokens[i+1:]; isWord(tokens[i].text, "return") &&
			!startsWith(rest, "new", ";") && !startsWith(rest, "old", ";") && !startsWith(rest, "null", ";") &&
			!startsWith(rest, "coalesce", "(", "new", ",", "old", ")", ";") {
			return false
		}
		if startsWith(tokens[i:], "alias", "for") {
			return false
		}
	}
	return true
}

// assignedFields returns the record fields that a trigger function assigns to, or nil if it
// may replace NEW or OLD as a whole.
func assignedFields(tree *node) []string {
	function := tree.only().get("PLpgSQL_function")
	datums := function.get("datums").list()
	fields, known, own := []string{}, true, 0
	isOwn := func(datum *node) bool { return isWord(datum.str("refname"), "new", "old") }
	for _, datum := range datums {
		if isOwn(datum.only()) {
			own++
		}
	}
	function.each(func(n *node) {
		switch i := n.num(); {
		case n.name == "PLpgSQL_stmt_call": // it may have INOUT arguments
			known = false
		case n.name == "target" && n.text == "", n.name == "var":
			known = known && !isOwn(n.only())
		case n.name == "varno", n.name == "target":
			if i >= len(datums) || isOwn(datums[i].only()) {
				known = false
			} else if field := datums[i].str("PLpgSQL_recfield", "fieldname"); field != "" {
				fields = append(fields, field)
			}
		case n.name != "refname" && strings.Contains(n.text, standIn): // it may stand for NEW.a.b
			known = false
		}
	})
	if !known || own != 2 {
		return nil
	}
	return fields
}
