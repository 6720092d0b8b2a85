package analysis

import "strings"

// This file finds the strings that PostgreSQL reads as a time that depends on the clock. Which type a
// string will be given is not known here, so any string that could be such a time counts as one.

// NamesClock reports whether PostgreSQL might read s as a time that depends on the clock:
// 'now', 'today', 'tomorrow' or 'yesterday', alone or inside an array, a range or a row.
// It runs for each string argument of a cache hit, and does not allocate for an ordinary one.
func NamesClock[Text string | []byte](s Text) bool {
	if hasClockWord(s) {
		return true
	}
	return splitsWord(s) && hasClockWord(elementQuoting.Replace(string(s)))
}

// elementQuoting removes the characters that quote the elements of an array, a range or a row.
var elementQuoting = strings.NewReplacer(`\`, "", `"`, "")

// splitsWord reports an array, a range or a row with quotes or backslashes between two letters.
// The server takes those out, so {"n\ow"} holds the word "now".
func splitsWord[Text string | []byte](s Text) bool {
	first := 0
	for first < len(s) && isSpace(s[first]) {
		first++
	}
	if first == len(s) {
		return false
	}
	hasElements := s[first] == '{' || s[first] == '[' || s[first] == '('
	if !hasElements {
		return false
	}
	for i := first + 1; i < len(s); i++ {
		start := i
		for i < len(s) && (s[i] == '\\' || s[i] == '"') {
			i++
		}
		quotingInside := i > start && i < len(s)
		if quotingInside && isLetter(s[start-1]) && isLetter(s[i]) {
			return true
		}
	}
	return false
}

// hasClockWord looks for the words that name the clock. "now" is common in prose, as in "buy now",
// so it counts only in an element whose other words could belong to a time.
func hasClockWord[Text string | []byte](s Text) bool {
	var hasNow, isProse bool // of the current element
	for i := 0; i < len(s); i++ {
		start := i
		hasO := false // this and the lengths spare most words a comparison
		for ; i < len(s) && isASCIILetter(s[i]); i++ {
			hasO = hasO || lower(s[i]) == 'o'
		}
		length := i - start
		switch {
		case length == len("now") && hasO && isWord(string(s[start:i]), "now"):
			hasNow = true
		case isLengthOfDayWord(length) && isWord(string(s[start:i]), "today", "tomorrow", "yesterday"):
			return true
		case length >= 3 && !isProse:
			isProse = !canStandBesideNow(s[start], s[start+1], s[start+2])
		}

		if i < len(s) && endsElement(s[i]) {
			if hasNow && !isProse {
				return true
			}
			hasNow = false
			isProse = false
		}
	}
	return hasNow && !isProse
}

func isLengthOfDayWord(n int) bool {
	return n == len("today") || n == len("tomorrow") || n == len("yesterday")
}

// endsElement reports the punctuation of arrays, ranges and rows.
func endsElement(c byte) bool {
	switch c {
	case ',', '{', '}', '[', ']', '(', ')', '"':
		return true
	}
	return false
}

// canStandBesideNow reports whether a word with these first three letters can stand beside "now" in
// a valid time. "now" sets the date, the time and the zone, which leaves only weekdays and "dst".
func canStandBesideNow(a, b, c byte) bool {
	switch string([]byte{lower(a), lower(b), lower(c)}) {
	case "mon", "tue", "wed", "thu", "fri", "sat", "sun", "dst":
		return true
	}
	return false
}

// LiteralsNameClock reports whether a string constant in sql might name the clock.
func LiteralsNameClock(sql string) bool {
	t := tokenizer{sql: sql}
	for kind, token := t.next(); kind != tokenEnd; kind, token = t.next() {
		if kind != tokenString {
			continue
		}
		value, known := Unquote(token)
		if !known {
			value, known = roughValue(token)
		}
		if !known || NamesClock(value) {
			return true
		}
	}
	return false
}

var (
	// escapedQuotes removes the quotes that do not end a part of a string.
	escapedQuotes = strings.NewReplacer("''", "", `\'`, "")
	// harmlessEscapes replaces the escapes that cannot spell a letter, and leaves no backslash of theirs.
	harmlessEscapes = strings.NewReplacer(`\n`, " ", `\r`, " ", `\t`, " ", `\'`, " ", `\\`, "")
	// roughDecoding replaces the same escapes, but decodes an escaped backslash.
	roughDecoding = strings.NewReplacer(`\n`, " ", `\r`, " ", `\t`, " ", `\'`, " ", `\\`, `\`)
)

// roughValue keeps the words of a string that Unquote does not decode. It reports false if
// an escape or a continued line could spell a word, as E'\x6eow' does.
func roughValue(token string) (string, bool) {
	switch lower(token[0]) {
	case 'b', 'x': // a bit string has no words
		return "", true
	case 'u': // U&'...' may choose its own escape character
		return "", false
	}
	body := token[strings.IndexByte(token, '\'')+1 : len(token)-1]
	continued := strings.Contains(escapedQuotes.Replace(body), "'")
	hasOtherEscape := strings.Contains(harmlessEscapes.Replace(body), `\`)
	if continued || hasOtherEscape {
		return "", false
	}
	return roughDecoding.Replace(body), true
}
