package analysis

import (
	"cmp"
	"slices"
	"strings"
)

// This file rewrites PL/pgSQL that the parser would refuse, or would read only in part.

// A place is where in a body a token stands.
type place uint8

const (
	inside place = iota
	startsStatement
	startsDeclaration
)

// placesOf tells the first words of statements and declarations from the same words elsewhere,
// such as the columns in CASE WHEN up THEN open ELSE close END.
func placesOf(tokens []placedToken) []place {
	places := make([]place, len(tokens))
	next, declaring, openCases := startsStatement, false, 0
	for i, token := range tokens {
		word, starts := token.text, next != inside
		places[i], next = next, inside
		switch {
		case i > 0 && isWord(tokens[i-1].text, ".", "as"): // any word is a name here
		case isWord(word, "declare"):
			places[i], declaring, next = inside, true, startsDeclaration
		case isWord(word, "begin"):
			places[i], declaring, next = inside, false, startsStatement
		case word == ";" && declaring:
			openCases, next = 0, startsDeclaration
		case word == ";":
			openCases, next = 0, startsStatement
		case isWord(word, "case") && !starts:
			openCases++
		case isWord(word, "end") && openCases > 0:
			openCases--
		case isWord(word, "then", "else", "loop") && openCases == 0:
			next = startsStatement
		}
	}
	return places
}

// simplifyDeclarations takes out of a body what the parser refuses or drops. An alias for a
// numbered argument or a trigger's becomes a plain variable, collations go, and the initial values
// of records are returned apart.
func simplifyDeclarations(body string) (rewritten string, initialValues []string) {
	var b strings.Builder
	tokens, done := codeTokens(body), 0
	for i, place := range placesOf(tokens) {
		if place != startsDeclaration || tokens[i].end <= done {
			continue
		}
		length := slices.IndexFunc(tokens[i:], func(t placedToken) bool { return t.text == ";" })
		if length < 3 {
			continue
		}
		declaration := tokens[i : i+length]
		name, last := declaration[0], declaration[length-1]
		if startsWith(declaration[1:], "alias", "for") && (last.text[0] == '$' || strings.HasPrefix(foldCase(last.text), "tg_")) {
			b.WriteString(body[done:name.end] + " int")
			done = last.end
			continue
		}
		assigns := slices.IndexFunc(declaration[1:], func(t placedToken) bool { return isWord(t.text, "=", "default") }) + 1
		isRecord := slices.ContainsFunc(declaration[1:max(assigns, 1)], func(t placedToken) bool { return isWord(strings.Trim(t.text, `"`), "record") })
		isCursor := slices.ContainsFunc(declaration[1:max(assigns, 1)], func(t placedToken) bool { return isWord(t.text, "cursor") })
		if isRecord && !isCursor {
			initialValues = append(initialValues, body[declaration[assigns].end:last.end])
			b.WriteString(body[done:name.end] + " record")
			done = last.end
		} else if collate := slices.IndexFunc(declaration[:cmp.Or(assigns, length)], isCollate); collate > 1 && collate+1 < length && !isCursor {
			b.WriteString(body[done:declaration[collate-1].end])
			done = declaration[collate+1].end
		}
	}
	return b.String() + body[done:], initialValues
}

func isCollate(t placedToken) bool { return isWord(t.text, "collate") }

// countQueryMarks counts the tokens without which an expression can neither read a table nor call
// a function: FROM and brackets. A tree must account for all that its body has.
func countQueryMarks(sql string) (count int) {
	tokens, inType := codeTokens(sql), false
	for i, place := range placesOf(tokens) {
		switch word := tokens[i].text; {
		case place == startsDeclaration:
			inType = true // brackets there hold a length, or a cursor's arguments
		case isWord(word, "=", "default", "for", "is", ";"):
			inType = false
		case !inType && isWord(word, "from", "("):
			count++
		}
	}
	return count
}

// withoutCursors turns the cursor statements of a body, which the parser refuses, into plain
// ones that hold the same SQL. It reports whether the body opens or moves a cursor by hand.
func withoutCursors(body string) (rewritten string, manual bool) {
	var b strings.Builder
	tokens, done := codeTokens(body), 0
	replace := func(first, last int, text string) {
		b.WriteString(body[done:tokens[first].end-len(tokens[first].text)] + text)
		done = tokens[last].end
	}
	var declared []string
	places := placesOf(tokens)
	for i := 1; i+2 < len(tokens); i++ {
		word, rest, starts := tokens[i].text, tokens[i:], places[i] == startsStatement
		switch {
		case tokens[i].end <= done, isWord(word, "in") && tokens[i-1].end <= done:
		case places[i] == startsDeclaration:
			if startsWith(rest[1:], "cursor") || startsWith(rest[1:], "scroll", "cursor") || startsWith(rest[1:], "no", "scroll", "cursor") {
				declared = append(declared, word)
			}
		case isWord(word, "in") && isWord(rest[1].text, declared...) && isWord(rest[2].text, "loop", "("):
			replace(i-1, i+1, standIn+" IN SELECT "+cursorArguments(rest[2:]))
		case starts && isWord(word, "open") && isName(rest[1].text):
			manual = true
			if n := slices.IndexFunc(rest[:min(5, len(rest))], func(t placedToken) bool { return isWord(t.text, "for", "(", ";") }); n > 0 && isWord(rest[n].text, "for") {
				start := ""
				if n+1 < len(rest) && rest[n+1].text == "(" { // no statement of a body begins so
					start = "WITH " + standIn + " AS (SELECT) "
				}
				replace(i, i+n, start)
			} else {
				replace(i, i+1, "PERFORM "+cursorArguments(rest[2:]))
			}
		case starts && isWord(word, "fetch", "move", "close") && isName(rest[1].text):
			// A count in brackets may call a function, so such a statement is left to fail.
			if n := slices.IndexFunc(rest, func(t placedToken) bool { return t.text == ";" || t.text == "(" }); n > 0 && rest[n].text == ";" {
				manual = true
				replace(i, i+n, "NULL;")
			}
		}
	}
	return b.String() + body[done:], manual
}

func isName(token string) bool { return isLetter(token[0]) || token[0] == '"' || token[0] == '$' }

// cursorArguments returns what makes an expression of the tokens after a cursor's name, which may be
// its arguments in brackets.
func cursorArguments(rest []placedToken) string {
	if rest[0].text != "(" {
		return "1"
	}
	for i := 0; i < len(rest) && !isWord(rest[i].text, ";", "loop"); i++ {
		if startsWith(rest[i:], ":", "=") || startsWith(rest[i:], "=", ">") {
			return "pg_catalog.num_nulls" // ROW takes no names
		}
	}
	return "ROW"
}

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
