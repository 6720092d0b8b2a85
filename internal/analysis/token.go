package analysis

import "strings"

type tokenKind uint8

const (
	tokenEnd     tokenKind = iota
	tokenSpace             // white space
	tokenComment           // -- or /* */
	tokenWord              // a keyword or an unquoted identifier
	tokenQuoted            // "identifier"
	tokenString            // any kind of string constant
	tokenNumber
	tokenParam  // $1
	tokenSymbol // one byte of punctuation, or of an operator
	tokenBroken // an unterminated quote or comment, or a number with letters stuck to it
)

// A tokenizer cuts SQL at the places where PostgreSQL's scanner does, with
// standard_conforming_strings on. It knows nothing of the grammar.
type tokenizer struct {
	sql string
	pos int
}

func (t *tokenizer) next() (tokenKind, string) {
	start := t.pos
	kind := t.advance()
	return kind, t.sql[start:t.pos]
}

// nextCode is next without white space and comments.
func (t *tokenizer) nextCode() (tokenKind, string) {
	for {
		if kind, text := t.next(); kind != tokenSpace && kind != tokenComment {
			return kind, text
		}
	}
}

func (t *tokenizer) at(offset int) byte {
	if i := t.pos + offset; i < len(t.sql) {
		return t.sql[i]
	}
	return 0
}

func (t *tokenizer) advance() tokenKind {
	if t.pos >= len(t.sql) {
		return tokenEnd
	}
	switch c := t.sql[t.pos]; {
	case isSpace(c):
		for t.pos++; isSpace(t.at(0)); {
			t.pos++
		}
		return tokenSpace
	case isDigit(c), c == '.' && isDigit(t.at(1)):
		return t.number()
	case c == '\'':
		return t.quotedString(false)
	case isLetter(c):
		return t.word()
	case c == '"':
		return t.quotedName()
	case c == '$':
		return t.dollar()
	case c == '-' && t.at(1) == '-':
		t.skipLine()
		return tokenComment
	case c == '/' && t.at(1) == '*':
		return t.blockComment()
	case c == '.' && t.at(1) == '.':
		t.pos++
	}
	t.pos++
	return tokenSymbol
}

func (t *tokenizer) word() tokenKind {
	prefix := t.at(0) | 0x20
	switch {
	case t.at(1) == '\'' && (prefix == 'e' || prefix == 'b' || prefix == 'x' || prefix == 'n'):
		t.pos++
		return t.quotedString(prefix == 'e')
	case prefix == 'u' && t.at(1) == '&' && t.at(2) == '\'':
		t.pos += 2
		return t.quotedString(false)
	}
	for c := t.at(0); isLetter(c) || isDigit(c) || c == '$'; c = t.at(0) {
		t.pos++
	}
	return tokenWord
}

func (t *tokenizer) number() tokenKind {
	if radix := t.at(1) | 0x20; t.at(0) == '0' && (radix == 'x' || radix == 'o' || radix == 'b') {
		// Servers before version 16 cut these differently, so they stay in the shape as they are.
		for isLetter(t.at(0)) || isDigit(t.at(0)) {
			t.pos++
		}
		return tokenWord
	}
	t.digits()
	if t.at(0) == '.' && t.at(1) != '.' {
		t.pos++
		t.digits()
	}
	if t.at(0)|0x20 == 'e' {
		if sign := t.at(1); isDigit(sign) || (sign == '+' || sign == '-') && isDigit(t.at(2)) {
			t.pos += 2
			t.digits()
		}
	}
	if isLetter(t.at(0)) {
		return tokenBroken
	}
	return tokenNumber
}

func (t *tokenizer) digits() {
	for isDigit(t.at(0)) || t.at(0) == '_' && isDigit(t.at(1)) {
		t.pos++
	}
}

func (t *tokenizer) quotedString(escapes bool) tokenKind {
	for t.pos++; ; {
		var i int
		if escapes {
			i = strings.IndexAny(t.sql[t.pos:], `'\`)
		} else {
			i = strings.IndexByte(t.sql[t.pos:], '\'')
		}
		if i < 0 {
			return t.broken()
		}
		t.pos += i + 1
		switch {
		case t.sql[t.pos-1] == '\\', t.at(0) == '\'':
			t.pos = min(t.pos+1, len(t.sql))
		case !t.continuation():
			return tokenString
		}
	}
}

// continuation steps into the next part of a string that goes on after a line break.
func (t *tokenizer) continuation() bool {
	end, newline := t.pos, false
	for {
		switch c := t.at(0); {
		case isSpace(c):
			newline = newline || c == '\n' || c == '\r'
			t.pos++
		case c == '-' && t.at(1) == '-':
			t.skipLine()
		case c == '\'' && newline:
			t.pos++
			return true
		default:
			t.pos = end
			return false
		}
	}
}

func (t *tokenizer) quotedName() tokenKind {
	for t.at(0) == '"' {
		i := strings.IndexByte(t.sql[t.pos+1:], '"')
		if i < 0 {
			return t.broken()
		}
		t.pos += i + 2
	}
	return tokenQuoted
}

func (t *tokenizer) dollar() tokenKind {
	if isDigit(t.at(1)) {
		for t.pos++; isDigit(t.at(0)); {
			t.pos++
		}
		return tokenParam
	}
	n := 1
	for isLetter(t.at(n)) || isDigit(t.at(n)) {
		n++
	}
	if t.at(n) != '$' {
		t.pos++
		return tokenSymbol
	}
	tag := t.sql[t.pos : t.pos+n+1]
	i := strings.Index(t.sql[t.pos+len(tag):], tag)
	if i < 0 {
		return t.broken()
	}
	t.pos += i + 2*len(tag)
	return tokenString
}

func (t *tokenizer) blockComment() tokenKind {
	for depth := 0; t.pos < len(t.sql); {
		switch {
		case t.at(0) == '/' && t.at(1) == '*':
			depth++
			t.pos += 2
		case t.at(0) == '*' && t.at(1) == '/':
			t.pos += 2
			if depth--; depth == 0 {
				return tokenComment
			}
		default:
			t.pos++
		}
	}
	return tokenBroken
}

func (t *tokenizer) skipLine() {
	if i := strings.IndexAny(t.sql[t.pos:], "\n\r"); i >= 0 {
		t.pos += i
	} else {
		t.pos = len(t.sql)
	}
}

func (t *tokenizer) broken() tokenKind {
	t.pos = len(t.sql)
	return tokenBroken
}

func isSpace(c byte) bool  { return c == ' ' || '\t' <= c && c <= '\r' }
func isDigit(c byte) bool  { return '0' <= c && c <= '9' }
func isLetter(c byte) bool { return 'a' <= c|0x20 && c|0x20 <= 'z' || c == '_' || c >= 0x80 }

// isWord reports whether text is one of the lower-case words, in any ASCII case.
func isWord(text string, words ...string) bool {
	for _, word := range words {
		if len(text) == len(word) && strings.EqualFold(text, word) {
			return true
		}
	}
	return false
}

// Unquote returns the value of a number or string constant as it is written in SQL.
// It reports false for the rare forms that it does not decode: escapes, bit strings
// and strings continued over lines.
func Unquote(literal string) (string, bool) {
	switch first := literal[0]; {
	case first == '$':
		tag := strings.IndexByte(literal[1:], '$') + 2
		return literal[tag : len(literal)-tag], true
	case first == '.', isDigit(first):
		return literal, true
	case first|0x20 == 'e' && !strings.Contains(literal, `\`):
		literal = literal[1:]
	case first != '\'':
		return "", false
	}
	body := literal[1 : len(literal)-1]
	if !strings.Contains(body, "'") {
		return body, true
	}
	if strings.Contains(strings.ReplaceAll(body, "''", ""), "'") {
		return "", false
	}
	return strings.ReplaceAll(body, "''", "'"), true
}
