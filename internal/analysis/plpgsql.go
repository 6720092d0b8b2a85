package analysis

import (
	"errors"
	"strings"
)

const (
	// maxBlocks bounds the blocks in a PL/pgSQL body, and so how deeply they can nest.
	maxBlocks = 1000
	// maxAttempts bounds the parses of one body. Each but the last finds one target to replace.
	maxAttempts = 256
)

// placeholder is a variable that takes the place of targets that the parser cannot resolve. If it
// ever replaces the name of a table, that table is not found, which is the safe outcome.
const placeholder = "querycache_variable"

// stringEscapes prepares a text to stand inside E'...'.
var stringEscapes = strings.NewReplacer(`\`, `\\`, "'", "''")

// parsePLpgSQLBody parses a body. The parser has no catalog, so it does not know which variables are
// rows, and refuses valid bodies such as this one:
//
//	DECLARE r orders%ROWTYPE; BEGIN r.total := 0; END
//
// The target that it names is then replaced with the placeholder, and the body is tried again.
func parsePLpgSQLBody(body string, args []string, trigger bool) (*node, error) {
	if countBlocks(body) > maxBlocks {
		return nil, errTooDeep
	}
	// A bare RETURN NEXT needs OUT arguments, which the heading below does not declare.
	body = replaceTokens(body, []string{"return", "next", ";"}, "NULL;")

	heading := functionHeading(args, trigger)
	for range maxAttempts {
		tree, err := parseTree(parsePLpgSQL, heading+" LANGUAGE plpgsql AS E'"+stringEscapes.Replace(body)+"'")
		if err == nil {
			return tree, nil
		}
		target, ok := unknownTarget(err)
		if !ok {
			return nil, err
		}
		rewritten := replaceTokens(body, target, placeholder)
		if rewritten == body {
			return nil, err
		}
		body = rewritten
	}
	return nil, errors.New("it assigns to too many fields of row variables")
}

func countBlocks(body string) int {
	blocks := 0
	for _, token := range codeTokens(body) {
		if token.is("begin", "if", "loop", "case") {
			blocks++
		}
	}
	return blocks
}

// functionHeading returns the start of a CREATE FUNCTION, which is the only form in which the parser
// takes a body. It declares the placeholder and the arguments, whose types make no difference.
func functionHeading(args []string, trigger bool) string {
	heading := "CREATE FUNCTION f(" + placeholder + " int"
	if trigger {
		return heading + ") RETURNS trigger"
	}
	for _, arg := range args {
		if arg != "" {
			heading += ", " + alwaysQuote(arg) + " int"
		}
	}
	return heading + ") RETURNS SETOF record"
}

// unknownTarget returns the tokens of the target that an error of the parser's complains of.
// It reports false for any other error.
func unknownTarget(err error) (pattern []string, ok bool) {
	target, ok := strings.CutSuffix(err.Error(), `" is not a known variable`)
	if !ok {
		return nil, false
	}
	for _, token := range codeTokens(strings.TrimPrefix(target, `"`)) {
		pattern = append(pattern, token.text)
	}
	return pattern, true
}

// A place is where in a body a token stands.
type place uint8

const (
	inside place = iota
	startsStatement
	startsDeclaration
)

// placesOf returns the place of each token. It tells the first words of statements and declarations
// from the same words elsewhere, such as the columns in CASE WHEN up THEN open ELSE close END.
func placesOf(tokens tokenList) []place {
	places := make([]place, len(tokens))
	next := startsStatement           // the place of the next token
	afterSemicolon := startsStatement // or startsDeclaration, between DECLARE and BEGIN
	openCases := 0                    // CASE expressions, in which THEN and ELSE start no statement
	for i, token := range tokens {
		places[i] = next
		next = inside
		if i > 0 && tokens[i-1].is(".", "as") { // any word is a name here
			continue
		}
		switch {
		case token.is("declare"):
			places[i] = inside
			afterSemicolon = startsDeclaration
			next = startsDeclaration
		case token.is("begin"):
			places[i] = inside
			afterSemicolon = startsStatement
			next = startsStatement
		case token.is(";"):
			openCases = 0
			next = afterSemicolon
		case token.is("case") && places[i] == inside:
			openCases++
		case token.is("end") && openCases > 0:
			openCases--
		case token.is("then", "else", "loop") && openCases == 0:
			next = startsStatement
		}
	}
	return places
}

// countQueryTokens counts the tokens without which an expression can neither read a table nor call
// a function: FROM and opening brackets. A tree must account for all that its body has.
func countQueryTokens(sql string) int {
	tokens := codeTokens(sql)
	count := 0
	inType := false // brackets there hold a length, or a cursor's arguments
	for i, place := range placesOf(tokens) {
		switch {
		case place == startsDeclaration:
			inType = true
		case tokens[i].is("=", "default", "for", "is", ";"):
			inType = false
		case !inType && tokens[i].is("from", "("):
			count++
		}
	}
	return count
}
