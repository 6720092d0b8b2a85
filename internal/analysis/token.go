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
	tokenNumber            // a decimal number, without its sign
	tokenParam             // $1
	tokenSymbol            // "..", or one byte of punctuation or of an operator
	tokenBroken            // an unterminated quote or comment, or a number with letters stuck to it
)

// A tokenizer cuts SQL at the places where PostgreSQL's scanner does, with
// standard_conforming_strings on. It knows nothing of the grammar.
//
// The methods that return a tokenKind start at the first byte of a token, and leave pos after its last.
type tokenizer struct {
	sql string
	pos int
}

// next returns the next token. The tokens, put together, are the whole text.
func (t *tokenizer) next() (tokenKind, string) {
	start := t.pos
	kind := t.advance()
	return kind, t.sql[start:t.pos]
}

// nextCode returns the next token that is neither white space nor a comment.
func (t *tokenizer) nextCode() (tokenKind, string) {
	for {
		kind, text := t.next()
		if kind != tokenSpace && kind != tokenComment {
			return kind, text
		}
	}
}

// peek returns the byte at an offset from pos, or zero past the end of the text.
func (t *tokenizer) peek(offset int) byte {
	i := t.pos + offset
	if i < len(t.sql) {
		return t.sql[i]
	}
	return 0
}

func (t *tokenizer) advance() tokenKind {
	if t.pos >= len(t.sql) {
		return tokenEnd
	}
	c := t.sql[t.pos]
	switch {
	case isSpace(c):
		t.pos++
		for isSpace(t.peek(0)) {
			t.pos++
		}
		return tokenSpace
	case isDigit(c), c == '.' && isDigit(t.peek(1)):
		return t.number()
	case c == '\'':
		return t.quotedString(false)
	case isLetter(c):
		return t.word()
	case c == '"':
		return t.quotedName()
	case c == '$':
		return t.dollar()
	case c == '-' && t.peek(1) == '-':
		t.skipLine()
		return tokenComment
	case c == '/' && t.peek(1) == '*':
		return t.blockComment()
	case c == '.' && t.peek(1) == '.': // as in PL/pgSQL's 1..10, where ".10" is not a number
		t.pos += 2
		return tokenSymbol
	default:
		t.pos++
		return tokenSymbol
	}
}

// word reads a word, or a string with a prefix: E'...', B'...', X'...', N'...' or U&'...'.
func (t *tokenizer) word() tokenKind {
	prefix := lower(t.peek(0))
	switch {
	case t.peek(1) == '\'' && isStringPrefix(prefix):
		t.pos++
		return t.quotedString(prefix == 'e')
	case prefix == 'u' && t.peek(1) == '&' && t.peek(2) == '\'':
		t.pos += 2
		return t.quotedString(false)
	}
	end := t.pos
	for end < len(t.sql) && continuesWord(t.sql[end]) {
		end++
	}
	t.pos = end
	return tokenWord
}

func (t *tokenizer) number() tokenKind {
	if t.peek(0) == '0' && isRadix(lower(t.peek(1))) {
		// Servers before version 16 cut 0x1F differently. As a word, it stays in the shape as it is.
		for isLetter(t.peek(0)) || isDigit(t.peek(0)) {
			t.pos++
		}
		return tokenWord
	}
	t.skipDigits()
	if t.peek(0) == '.' && t.peek(1) != '.' {
		t.pos++
		t.skipDigits()
	}
	if lower(t.peek(0)) == 'e' {
		after := t.peek(1)
		signed := (after == '+' || after == '-') && isDigit(t.peek(2))
		if signed || isDigit(after) {
			t.pos += 2
			t.skipDigits()
		}
	}
	if isLetter(t.peek(0)) {
		return tokenBroken
	}
	return tokenNumber
}

func (t *tokenizer) skipDigits() {
	for isDigit(t.peek(0)) || t.peek(0) == '_' && isDigit(t.peek(1)) {
		t.pos++
	}
}

// quotedString reads a string from its opening quote. With escapes, a backslash protects the next byte.
func (t *tokenizer) quotedString(escapes bool) tokenKind {
	t.pos++
	for {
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

		// A backslash and the first of two quotes each make the next byte a part of the string.
		if t.sql[t.pos-1] == '\\' || t.peek(0) == '\'' {
			t.pos = min(t.pos+1, len(t.sql))
			continue
		}
		continued := t.enterContinuation()
		if !continued {
			return tokenString
		}
	}
}

// enterContinuation steps past the opening quote of the next part of a string, and reports whether
// there is one. Strings are joined if a line break stands between them:
//
//	SELECT 'one string, '
//	       'in two parts'
func (t *tokenizer) enterContinuation() bool {
	endOfString := t.pos
	newline := false
	for {
		c := t.peek(0)
		switch {
		case isSpace(c):
			newline = newline || c == '\n' || c == '\r'
			t.pos++
		case c == '-' && t.peek(1) == '-':
			t.skipLine()
		case c == '\'' && newline:
			t.pos++
			return true
		default:
			t.pos = endOfString
			return false
		}
	}
}

// quotedName reads an identifier in double quotes. It takes "a""b" as two quoted parts that touch.
func (t *tokenizer) quotedName() tokenKind {
	for t.peek(0) == '"' {
		i := strings.IndexByte(t.sql[t.pos+1:], '"')
		if i < 0 {
			return t.broken()
		}
		t.pos += i + 2
	}
	return tokenQuoted
}

// dollar reads a parameter, a string in $tag$ quotes, or a lone dollar sign.
func (t *tokenizer) dollar() tokenKind {
	if isDigit(t.peek(1)) {
		t.pos++
		for isDigit(t.peek(0)) {
			t.pos++
		}
		return tokenParam
	}
	n := 1
	for isLetter(t.peek(n)) || isDigit(t.peek(n)) {
		n++
	}
	if t.peek(n) != '$' {
		t.pos++
		return tokenSymbol
	}
	tag := t.sql[t.pos : t.pos+n+1]
	length := strings.Index(t.sql[t.pos+len(tag):], tag)
	if length < 0 {
		return t.broken()
	}
	t.pos += length + 2*len(tag)
	return tokenString
}

// blockComment reads a /* comment */, in which others may nest.
func (t *tokenizer) blockComment() tokenKind {
	depth := 0
	for t.pos < len(t.sql) {
		switch {
		case t.peek(0) == '/' && t.peek(1) == '*':
			t.pos += 2
			depth++
		case t.peek(0) == '*' && t.peek(1) == '/':
			t.pos += 2
			depth--
			if depth == 0 {
				return tokenComment
			}
		default:
			t.pos++
		}
	}
	return tokenBroken
}

// skipLine moves up to the next line break, or to the end of the text.
func (t *tokenizer) skipLine() {
	i := strings.IndexAny(t.sql[t.pos:], "\n\r")
	if i < 0 {
		t.pos = len(t.sql)
		return
	}
	t.pos += i
}

// broken gives up on the rest of the text, which lies inside a quote that is never closed.
func (t *tokenizer) broken() tokenKind {
	t.pos = len(t.sql)
	return tokenBroken
}

// lower returns an ASCII letter in lower case. It turns no other byte into a letter, so its result
// is good for comparing with letters, and for nothing else.
func lower(c byte) byte { return c | 0x20 }

func isSpace(c byte) bool        { return c == ' ' || '\t' <= c && c <= '\r' }
func isDigit(c byte) bool        { return '0' <= c && c <= '9' }
func isASCIILetter(c byte) bool  { return 'a' <= lower(c) && lower(c) <= 'z' }
func isStringPrefix(c byte) bool { return c == 'e' || c == 'b' || c == 'x' || c == 'n' }
func isRadix(c byte) bool        { return c == 'x' || c == 'o' || c == 'b' }

// isLetter reports a byte that can begin an identifier. To the server, all bytes outside ASCII can.
func isLetter(c byte) bool { return isASCIILetter(c) || c == '_' || c >= 0x80 }

func continuesWord(c byte) bool { return isLetter(c) || isDigit(c) || c == '$' }

// isWord reports whether text is one of the words, in any ASCII case.
func isWord(text string, words ...string) bool {
	for _, word := range words {
		if len(text) == len(word) && strings.EqualFold(text, word) {
			return true
		}
	}
	return false
}
