package analysis

import (
	"errors"
	"slices"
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
	// Control reports that a statement in the text may begin with a transaction keyword. It is set
	// even with Err, so that the caller knows whether a text that is not parsed can commit.
	Control bool
	// Err says why the statement must not be parsed. Shape is then empty.
	Err error
}

// HasDateLiteral reports whether a string constant could be a time, an interval or an amount,
// whose meaning depends on the session's settings.
func (t *Text) HasDateLiteral() bool {
	return t.Shortened || slices.ContainsFunc(t.Literals, Literal.mayBeDate)
}

// Scan splits sql in one pass, without parsing it. The literals and comments of the result share
// their memory with sql.
func Scan(sql string) Text {
	if strings.IndexByte(sql, 0) >= 0 {
		return Text{Err: errNUL, Control: true}
	}
	s := scanner{shape: make([]byte, 0, min(len(sql)+8, 4096))}
	t := tokenizer{sql: sql}
	position := startOfStatement
	for {
		kind, token := t.next()
		switch kind {
		case tokenEnd:
			return s.finish()
		case tokenBroken:
			return Text{Err: errBadToken, Control: true}
		case tokenComment:
			s.text.Comments = append(s.text.Comments, token)
			s.addSpace()
			continue
		case tokenSpace:
			s.addSpace()
			continue
		case tokenSymbol:
			s.addSymbol(token)
			position = positionAfter(token[0])
		case tokenString, tokenNumber:
			s.addLiteral(kind, token)
			position = elsewhere
		case tokenParam:
			s.addParam(token)
			position = elsewhere
		default:
			s.addWord(token, position)
			position = elsewhere
		}

		if len(s.shape) > maxShape {
			return s.giveUp(sql, errTooLong)
		}
		if s.depth.openLevels() > maxDepth {
			return s.giveUp(sql, errTooDeep)
		}
	}
}

// A wordPosition is what stands before a word, as far as that tells keywords from names.
type wordPosition uint8

const (
	elsewhere wordPosition = iota
	startOfStatement
	afterDot
)

func positionAfter(symbol byte) wordPosition {
	switch symbol {
	case ';':
		return startOfStatement
	case '.':
		return afterDot
	}
	return elsewhere
}

// A scanner builds a Text from tokens.
//
// A bulk INSERT or an IN list may have many thousands of items that differ only in their values.
// To keep the shape small enough to parse, the scanner drops the items that name nothing new, once
// a list has had longList of them in a row.
type scanner struct {
	text  Text
	shape []byte
	depth depthGauge

	list      list   // the innermost list that is open
	outer     []list // those around it, outermost first
	longLists int    // how many of all these have reached longList
}

func (s *scanner) finish() Text {
	depth := s.depth.finish()
	if depth > maxDepth {
		return Text{Err: errTooDeep, Control: s.text.Control}
	}
	s.text.Shape = string(s.shape)
	return s.text
}

// giveUp ends the scan early. A later statement, which has not been seen, could be a COMMIT.
func (s *scanner) giveUp(sql string, err error) Text {
	return Text{Err: err, Control: s.text.Control || strings.Contains(sql, ";")}
}

// addSpace adds one space for any run of white space and comments.
func (s *scanner) addSpace() {
	n := len(s.shape)
	if n > 0 && s.shape[n-1] != ' ' {
		s.shape = append(s.shape, ' ')
	}
}

func (s *scanner) addLiteral(kind tokenKind, token string) {
	blank := "0"
	if kind == tokenString {
		blank = "''"
		plain := token[0] == '\'' || lower(token[0]) == 'n'
		if plain && !s.text.Backslash {
			s.text.Backslash = strings.IndexByte(token, '\\') >= 0
		}
	}
	n := len(s.shape)
	if n > 0 && s.shape[n-1] != ' ' && s.shape[n-1] != '(' {
		s.shape = append(s.shape, ' ') // so that the blank joins nothing before it
	}
	if s.longLists > 0 {
		s.text.Shortened = true
	}
	s.text.Literals = append(s.text.Literals, Literal{Source: token, offset: len(s.shape)})
	s.shape = append(s.shape, blank...)
	s.list.addValue()
}

// addParam adds a parameter. Late in a long list they all become $1, so that items which differ only
// in their parameters are repeats.
func (s *scanner) addParam(token string) {
	if s.longLists > 0 {
		token = "$1"
		s.text.Shortened = true
	}
	s.shape = append(s.shape, token...)
	s.list.addValue()
}

// addWord adds a keyword or an identifier.
func (s *scanner) addWord(token string, position wordPosition) {
	s.shape = append(s.shape, token...)
	switch {
	case position == afterDot || token[0] == '"':
		s.depth.addIdentifier()
	case position == startOfStatement && isWord(token, "begin", "start", "commit", "end", "rollback", "abort", "prepare"):
		s.text.Control = true
	default:
		s.depth.addWord(token)
		if isWord(token, "null", "true", "false", "default") {
			s.list.addValue()
			return
		}
	}
	s.list.addName()
}

func (s *scanner) addSymbol(token string) {
	c := token[0]
	s.depth.addSymbol(c)
	if c == ',' {
		s.endItem()
		return
	}
	s.shape = append(s.shape, token...)
	switch {
	case c == '(' || c == '[':
		s.outer = append(s.outer, s.list)
		s.list = list{shapeStart: len(s.shape), literalsStart: len(s.text.Literals)}
	case (c == ')' || c == ']') && len(s.outer) > 0:
		s.closeList()
	case !s.list.isSign(c):
		s.list.addName() // an operator is a name too, and may be one of the user's
	}
}

// closeList ends the innermost list, which becomes one value in the item around it.
func (s *scanner) closeList() {
	hasName := s.list.itemHasName || s.list.earlierHasName
	s.endRun()
	last := len(s.outer) - 1
	s.list = s.outer[last]
	s.outer = s.outer[:last]
	s.list.addValue()
	s.list.itemHasName = s.list.itemHasName || hasName
}

// endItem handles a comma. It takes the item out again if the list is long and the item adds nothing.
func (s *scanner) endItem() {
	l := &s.list
	if l.item == itemValue {
		l.run++
		if l.run == longList {
			s.longLists++
		}
	} else {
		s.endRun()
	}

	drop := l.run > longList
	if drop && l.itemHasName {
		drop = l.remember(s.shape[l.shapeStart:])
	}
	if drop {
		s.shape = s.shape[:l.shapeStart]
		s.text.Literals = s.text.Literals[:l.literalsStart]
		s.text.Shortened = true
	} else {
		s.shape = append(s.shape, ',')
	}
	l.startItem(len(s.shape), len(s.text.Literals))
}

// endRun ends the innermost list's run of single values.
func (s *scanner) endRun() {
	if s.list.run >= longList {
		s.longLists--
	}
	s.list.run = 0
	s.list.seen = nil
}

// A list follows the comma-separated items between one pair of brackets, or outside all of them.
type list struct {
	// run counts the finished items in a row that were each a single value. Only those may be
	// dropped, since any other item may hold the start of the next clause, as "b FROM t" does.
	run int
	// shapeStart and literalsStart are where the current item begins in the shape and in the literals.
	shapeStart, literalsStart int
	item                      itemKind
	// itemHasName and earlierHasName report a word or an operator, at any depth, in the current item
	// and in a finished one.
	itemHasName, earlierHasName bool
	// seen holds the shapes of the items with names that have been kept since the run became long.
	seen map[string]struct{}
}

// An itemKind says what a list item has been made of so far.
type itemKind uint8

const (
	itemEmpty itemKind = iota
	itemValue          // one constant, one parameter or one group in brackets
	itemOther
)

// isSign reports a minus that begins an item, and so leaves -1 a single value.
func (l *list) isSign(symbol byte) bool { return symbol == '-' && l.item == itemEmpty }

func (l *list) addValue() {
	if l.item == itemEmpty {
		l.item = itemValue
	} else {
		l.item = itemOther
	}
}

func (l *list) addName() {
	l.item = itemOther
	l.itemHasName = true
}

func (l *list) startItem(shapeStart, literalsStart int) {
	l.earlierHasName = l.earlierHasName || l.itemHasName
	l.shapeStart = shapeStart
	l.literalsStart = literalsStart
	l.item = itemEmpty
	l.itemHasName = false
}

// remember notes the shape of an item, and reports whether it had been seen before.
func (l *list) remember(item []byte) (repeat bool) {
	if _, ok := l.seen[string(item)]; ok {
		return true
	}
	if l.seen == nil {
		l.seen = map[string]struct{}{}
	}
	l.seen[string(item)] = struct{}{}
	return false
}
