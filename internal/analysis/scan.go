package analysis

import (
	"errors"
	"strings"
)

const (
	// maxShape bounds the text that is parsed. Literals and repeated list items do not count.
	maxShape = 256 << 10
	// longList is the number of list items after which repeats leave the shape. It is above the
	// most arguments that a function can take, so calls keep their argument count.
	longList = 128
)

var (
	errNUL      = errors.New("it holds a NUL byte")
	errTooDeep  = errors.New("it is nested too deeply")
	errTooLong  = errors.New("it is too long")
	errBadToken = errors.New("it has an unterminated quote or comment, or a malformed number")
)

// A Text is a statement split into its shape and its literals.
type Text struct {
	// Shape is the statement with blank literals, without comments, and without the repeats
	// in long lists. It is valid SQL that names whatever the statement names.
	Shape string
	// Literals are the constants that Shape has blanks for, in order.
	Literals []Literal
	// Comments are the comments, with their delimiters.
	Comments []string
	// Shortened reports that list items were left out of Shape and Literals.
	Shortened bool
	// Backslash reports a backslash in a plain string: with standard_conforming_strings
	// off, the server would cut the statement at other places.
	Backslash bool
	// Control reports that a statement begins with a transaction keyword.
	Control bool
	// Err says why the statement must not be parsed. Shape is then empty.
	Err error
}

// A Literal is a constant as it is written.
type Literal struct {
	Source string
	offset int // in the shape
}

// A list follows the comma-separated items between one pair of brackets.
type list struct {
	items    int // finished items in the current run of constants and bracketed groups
	start    int // where the current item begins in the shape
	literals int // and in the literals
	units    int // constants and groups in the item; other tokens count two
	named    bool
	anyNamed bool
	seen     map[string]struct{}
}

type scanner struct {
	text  Text
	shape []byte
	depth gauge
	list  list
	outer []list
	long  int // enclosing lists that are past longList
}

// Scan splits sql in one pass, without parsing it.
func Scan(sql string) Text {
	if strings.IndexByte(sql, 0) >= 0 {
		return Text{Err: errNUL, Control: true}
	}
	s := scanner{shape: make([]byte, 0, min(len(sql)+8, 4096))}
	t := tokenizer{sql: sql}
	previous := byte(';')
	for {
		kind, token := t.next()
		switch kind {
		case tokenEnd:
			return s.finish()
		case tokenBroken:
			return Text{Err: errBadToken, Control: true}
		case tokenComment:
			s.text.Comments = append(s.text.Comments, token)
			fallthrough
		case tokenSpace:
			if n := len(s.shape); n > 0 && s.shape[n-1] != ' ' {
				s.shape = append(s.shape, ' ')
			}
			continue
		case tokenSymbol:
			s.symbol(token)
		case tokenString, tokenNumber:
			s.literal(kind, token)
		case tokenParam:
			s.constant(token)
		default:
			s.name(token, previous)
		}
		previous = token[0]
		if kind == tokenNumber {
			previous = '0'
		}
		switch {
		case len(s.shape) > maxShape:
			return Text{Err: errTooLong, Control: s.text.Control || strings.Contains(sql, ";")}
		case len(s.depth.outer) > maxDepth:
			return Text{Err: errTooDeep, Control: s.text.Control || strings.Contains(sql, ";")}
		}
	}
}

func (s *scanner) finish() Text {
	if s.depth.tooDeep() {
		return Text{Err: errTooDeep, Control: s.text.Control}
	}
	s.text.Shape = string(s.shape)
	return s.text
}

func (s *scanner) literal(kind tokenKind, token string) {
	blank := "0"
	if kind == tokenString {
		blank = "''"
		if token[0]|0x20 == 'n' || token[0] == '\'' {
			s.text.Backslash = s.text.Backslash || strings.IndexByte(token, '\\') >= 0
		}
	}
	if n := len(s.shape); n > 0 && s.shape[n-1] != ' ' && s.shape[n-1] != '(' {
		s.shape = append(s.shape, ' ') // so that the blank joins nothing before it
	}
	if s.long > 0 {
		s.text.Shortened = true
	}
	s.text.Literals = append(s.text.Literals, Literal{Source: token, offset: len(s.shape)})
	s.shape = append(s.shape, blank...)
	s.list.units++
}

// constant adds a parameter or a constant keyword. Late in a long list they all look alike.
func (s *scanner) constant(token string) {
	if s.long > 0 && token[0] == '$' {
		token, s.text.Shortened = "$1", true
	}
	s.shape = append(s.shape, token...)
	s.list.units++
}

func (s *scanner) name(token string, previous byte) {
	switch {
	case previous == '.' || token[0] == '"':
		s.depth.level.item++
	case previous == ';' && isWord(token, "begin", "start", "commit", "end", "rollback", "abort", "prepare"):
		s.text.Control = true
	default:
		s.depth.word(token)
		if isWord(token, "null", "true", "false", "default") {
			s.constant(token)
			return
		}
	}
	s.shape = append(s.shape, token...)
	s.list.units += 2
	s.list.named = true
}

func (s *scanner) symbol(token string) {
	c := token[0]
	s.depth.symbol(c)
	switch {
	case c == ',':
		s.comma()
		return
	case c == '(' || c == '[':
		s.outer = append(s.outer, s.list)
		s.list = list{start: len(s.shape) + 1, literals: len(s.text.Literals)}
	case (c == ')' || c == ']') && len(s.outer) > 0:
		named := s.list.named || s.list.anyNamed
		s.endRun()
		s.list, s.outer = s.outer[len(s.outer)-1], s.outer[:len(s.outer)-1]
		s.list.units++
		s.list.named = s.list.named || named
	case c == '-' && s.list.units == 0: // a sign
	default:
		s.list.units += 2
		s.list.named = true
	}
	s.shape = append(s.shape, token...)
}

// comma ends a list item, and takes it out again if the list is long and the item adds nothing.
func (s *scanner) comma() {
	l := &s.list
	if l.units != 1 {
		s.endRun()
	} else if l.items++; l.items == longList {
		s.long++
	}
	if l.items > longList && (!l.named || l.repeats(s.shape[l.start:])) {
		s.shape, s.text.Literals = s.shape[:l.start], s.text.Literals[:l.literals]
		s.text.Shortened = true
	} else {
		s.shape = append(s.shape, ',')
	}
	l.anyNamed = l.anyNamed || l.named
	l.start, l.literals, l.units, l.named = len(s.shape), len(s.text.Literals), 0, false
}

func (s *scanner) endRun() {
	if s.list.items >= longList {
		s.long--
	}
	s.list.items, s.list.seen = 0, nil
}

func (l *list) repeats(item []byte) bool {
	if _, ok := l.seen[string(item)]; ok {
		return true
	}
	if l.seen == nil {
		l.seen = map[string]struct{}{}
	}
	l.seen[string(item)] = struct{}{}
	return false
}
