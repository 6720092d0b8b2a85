package analysis

import (
	"slices"
	"strings"
)

// This file rewrites PL/pgSQL that the parser would refuse, or would read only in part. The result is
// never run. It need only name the same tables and functions as the original.

// withoutComments spares the parser deeply nested comments, which take it quadratic time.
func withoutComments(sql string) string {
	var b strings.Builder
	t := tokenizer{sql: sql}
	for kind, token := t.next(); kind != tokenEnd; kind, token = t.next() {
		if kind == tokenComment {
			token = " "
		}
		b.WriteString(token)
	}
	return b.String()
}

// simplifyDeclarations takes out of a body's declarations what the parser refuses or drops:
//
//	k ALIAS FOR $1;           becomes  k int;
//	w text COLLATE "C";       becomes  w text;
//	r record := (TABLE t);    becomes  r record;
//
// The initial values of records are returned apart.
func simplifyDeclarations(body string) (rewritten string, initialValues []string) {
	e := editor{source: body}
	tokens := codeTokens(body)
	for i, place := range placesOf(tokens) {
		if place != startsDeclaration || e.passed(tokens[i]) {
			continue
		}
		length, found := tokens[i:].index(";")
		if !found || length < 3 { // a name and a type alone need no change
			continue
		}
		value, removed := simplifyDeclaration(&e, tokens[i:i+length])
		if removed {
			initialValues = append(initialValues, value)
		}
	}
	return e.result(), initialValues
}

// simplifyDeclaration edits one declaration, given without its semicolon. It reports whether it has
// removed an initial value.
func simplifyDeclaration(e *editor, declaration tokenList) (initialValue string, removed bool) {
	name := declaration[0]
	rest := declaration[1:]
	last := rest[len(rest)-1]

	// The heading that the body is parsed under has other numbered arguments than the real function.
	namesArgument := last.text[0] == '$' || strings.HasPrefix(foldCase(last.text), "tg_")
	if rest.startWith("alias", "for") && namesArgument {
		e.replace(name.end, last.end, " int")
		return "", false
	}

	typeTokens := rest
	assignment, hasValue := rest.index("=", "default")
	if hasValue {
		typeTokens = rest[:assignment]
		_, isCursor := typeTokens.index("cursor") // the "=" is a part of its query
		if isCursor {
			return "", false
		}
		isRecord := slices.ContainsFunc(typeTokens, func(t codeToken) bool { return t.spells("record") })
		if isRecord {
			e.replace(name.end, last.end, " record")
			return e.source[rest[assignment].end:last.end], true
		}
	}

	collate, hasCollate := typeTokens.index("collate")
	betweenTypeAndCollation := hasCollate && collate > 0 && collate+1 < len(rest)
	if betweenTypeAndCollation && !name.is("collate") {
		e.replace(rest[collate-1].end, rest[collate+1].end, "")
	}
	return "", false
}

// withoutCursors turns the cursor statements of a body, which the parser refuses, into plain ones
// that hold the same SQL:
//
//	FOR r IN c(f()) LOOP      becomes  FOR querycache_variable IN SELECT ROW(f()) LOOP
//	OPEN c FOR SELECT f();    becomes  SELECT f();
//	OPEN c(f());              becomes  PERFORM ROW(f());
//	FETCH c INTO r;           becomes  NULL;
//
// It reports whether the body opens or moves a cursor by hand, as all but the first of these do.
func withoutCursors(body string) (rewritten string, byHand bool) {
	e := editor{source: body}
	tokens := codeTokens(body)
	places := placesOf(tokens)
	var cursors []string // those declared so far
	for i := 1; i+2 < len(tokens); i++ {
		token := tokens[i]
		rest := tokens[i+1:]
		// A loop is replaced from its variable on, which stands before the IN.
		if e.passed(token) || token.is("in") && e.passed(tokens[i-1]) {
			continue
		}
		isCommandOnName := places[i] == startsStatement && rest[0].isName()
		switch {
		case places[i] == startsDeclaration:
			if declaresCursor(rest) {
				cursors = append(cursors, token.text)
			}
		case token.is("in") && rest[0].is(cursors...) && rest[1].is("loop", "("):
			e.replace(tokens[i-1].start, rest[0].end, placeholder+" IN SELECT "+cursorArgumentsPrefix(rest[1:]))
		case isCommandOnName && token.is("open"):
			byHand = true
			rewriteOpen(&e, tokens[i:])
		case isCommandOnName && token.is("fetch", "move", "close"):
			// A count in brackets may call a function, so such a statement is left to fail.
			end, found := rest.index(";", "(")
			if found && rest[end].is(";") {
				byHand = true
				e.replace(token.start, rest[end].end, "NULL;")
			}
		}
	}
	return e.result(), byHand
}

// declaresCursor reports whether the tokens after a variable's name make it a cursor.
func declaresCursor(rest tokenList) bool {
	return rest.startWith("cursor") || rest.startWith("scroll", "cursor") || rest.startWith("no", "scroll", "cursor")
}

// rewriteOpen edits the OPEN statement with which the tokens begin.
func rewriteOpen(e *editor, tokens tokenList) {
	const longestHead = 5 // OPEN name NO SCROLL FOR
	head := tokens[:min(longestHead, len(tokens))]
	end, found := head.index("for", "(", ";")
	hasQuery := found && head[end].is("for")
	if !hasQuery {
		e.replace(tokens[0].start, tokens[1].end, "PERFORM "+cursorArgumentsPrefix(tokens[2:]))
		return
	}
	prefix := ""
	query := tokens[end+1:]
	if len(query) > 0 && query[0].is("(") { // no statement of a body can begin with a bracket
		prefix = "WITH " + placeholder + " AS (SELECT) "
	}
	e.replace(tokens[0].start, tokens[end].end, prefix)
}

// cursorArgumentsPrefix returns what makes an expression of the tokens after a cursor's name, which
// may be its arguments in brackets.
func cursorArgumentsPrefix(rest tokenList) string {
	if !rest[0].is("(") {
		return "1"
	}
	for i, token := range rest {
		if token.is(";", "loop") {
			break
		}
		if rest[i:].startWith(":", "=") || rest[i:].startWith("=", ">") {
			return "pg_catalog.num_nulls" // any harmless function will do, but ROW takes no named arguments
		}
	}
	return "ROW"
}
