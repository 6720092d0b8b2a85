package analysis

import (
	"slices"
	"strings"
)

// This file has the tools for editing a function's body token by token.

// A codeToken is a token other than white space and comments, with its offsets in the text.
type codeToken struct {
	text       string
	start, end int
}

// is reports whether the token is one of the words, in any ASCII case.
func (t codeToken) is(words ...string) bool { return isWord(t.text, words...) }

// spells reports whether the token is the word, in any ASCII case and with or without double quotes.
func (t codeToken) spells(word string) bool { return isWord(strings.Trim(t.text, `"`), word) }

// isName reports whether the token may name a variable, as a parameter does too.
func (t codeToken) isName() bool { return isLetter(t.text[0]) || t.text[0] == '"' || t.text[0] == '$' }

type tokenList []codeToken

func codeTokens(sql string) tokenList {
	var tokens tokenList
	t := tokenizer{sql: sql}
	for kind, text := t.nextCode(); kind != tokenEnd; kind, text = t.nextCode() {
		tokens = append(tokens, codeToken{text: text, start: t.pos - len(text), end: t.pos})
	}
	return tokens
}

// startWith reports whether the first tokens spell the pattern. An empty pattern matches nothing.
func (l tokenList) startWith(pattern ...string) bool {
	if len(pattern) == 0 || len(l) < len(pattern) {
		return false
	}
	return slices.EqualFunc(l[:len(pattern)], pattern, codeToken.spells)
}

// index returns the index of the first token that is one of the words.
func (l tokenList) index(words ...string) (i int, found bool) {
	for i, token := range l {
		if token.is(words...) {
			return i, true
		}
	}
	return 0, false
}

// An editor makes a copy of a text with some parts replaced, from left to right.
type editor struct {
	source string
	edited strings.Builder
	// done is how much of the source has been copied or replaced.
	done int
}

// replace puts text in the place of source[start:end], which must come after all earlier replacements.
func (e *editor) replace(start, end int, text string) {
	e.edited.WriteString(e.source[e.done:start])
	e.edited.WriteString(text)
	e.done = end
}

// passed reports whether it is too late to replace the token.
func (e *editor) passed(token codeToken) bool { return token.end <= e.done }

func (e *editor) result() string { return e.edited.String() + e.source[e.done:] }

// replaceTokens replaces each run of tokens that spells the pattern.
func replaceTokens(sql string, pattern []string, replacement string) string {
	e := editor{source: sql}
	tokens := codeTokens(sql)
	for i, token := range tokens {
		if !e.passed(token) && tokens[i:].startWith(pattern...) {
			e.replace(token.start, tokens[i+len(pattern)-1].end, replacement)
		}
	}
	return e.result()
}
