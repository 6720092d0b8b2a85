package analysis

import (
	"slices"
	"strings"
)

// A Literal is a number or a string constant.
type Literal struct {
	// Source is the constant as it is written, with any prefix and quotes.
	Source string
	// offset is where its blank stands in the shape. The parser reports the same number as its location.
	offset int
}

// mayBeDate reports a string that could be a time, an interval or an amount: it has a digit, and is
// longer than a bare year.
func (l Literal) mayBeDate() bool {
	isString := l.Source[len(l.Source)-1] == '\'' || l.Source[0] == '$'
	return isString && len(l.Source) > len("'1234'") && strings.ContainsAny(l.Source, "0123456789")
}

// Unquote returns the value of a number or string constant as it is written in SQL.
// It reports false for the rare forms that it does not decode: escapes, bit strings
// and strings continued over lines.
func Unquote(literal string) (string, bool) {
	first := literal[0]
	switch {
	case first == '$':
		tagLength := strings.IndexByte(literal[1:], '$') + 2
		return literal[tagLength : len(literal)-tagLength], true
	case first == '.', isDigit(first):
		return literal, true
	case lower(first) == 'e' && !strings.Contains(literal, `\`):
		literal = literal[1:]
	case first != '\'':
		return "", false
	}
	body := literal[1 : len(literal)-1]
	if !strings.Contains(body, "'") {
		return body, true
	}
	// A quote that is not doubled ends one part of a continued string.
	if strings.Contains(strings.ReplaceAll(body, "''", ""), "'") {
		return "", false
	}
	return strings.ReplaceAll(body, "''", "'"), true
}

// A literalReader finds the literals behind the blanks in a parsed shape. A few statements mean
// something else with another literal, and so cannot share their facts with others of their shape:
//
//	SELECT current_setting('app.tenant')
//	SET search_path = 'sales'
type literalReader struct {
	text *Text
	// valueUsed reports that the facts depend on the value of a literal.
	valueUsed bool
}

// constant returns the value of a string constant or of a word given to SET. It reports false for
// any other expression.
func (r *literalReader) constant(n *node) (string, bool) {
	cast := n.get("TypeCast")
	if castType(cast).Name == "text" {
		n = cast.get("arg")
	}
	value := n.get("A_Const", "sval")
	if value == nil {
		return "", false
	}
	// Strings are blank in the shape, so one that is not was written as a word: SET search_path = sales.
	word := value.str("sval")
	if word != "" {
		return word, true
	}
	return r.valueAt(n.num("A_Const", "location"))
}

// valueAt returns the value behind the blank at an offset in the shape, if that is certain.
func (r *literalReader) valueAt(offset int) (string, bool) {
	r.valueUsed = true
	i, found := r.indexAt(offset)
	if !found || r.text.Shortened { // a repeat with another value may have been left out
		return "", false
	}
	return Unquote(r.text.Literals[i].Source)
}

// indexAt returns the index in Text.Literals of the blank at an offset in the shape. The index is
// the same for every text of that shape.
func (r *literalReader) indexAt(offset int) (index int, found bool) {
	return slices.BinarySearchFunc(r.text.Literals, offset, func(l Literal, offset int) int {
		return l.offset - offset
	})
}
