package analysis

import (
	"slices"
	"strings"
)

// NamesClock reports whether PostgreSQL might read s as a time that depends on the clock:
// 'now', 'today', 'tomorrow' or 'yesterday', alone or inside an array, a range or a row.
func NamesClock[Text string | []byte](s Text) bool {
	return hasClockWord(s) || splitsWord(s) && hasClockWord(unescape.Replace(string(s)))
}

var unescape = strings.NewReplacer(`\`, "", `"`, "")

// splitsWord reports an array, a range or a row with quotes or backslashes between two letters.
// The server takes those out, so {"n\ow"} holds the word "now".
func splitsWord[Text string | []byte](s Text) bool {
	first := 0
	for first < len(s) && isSpace(s[first]) {
		first++
	}
	if first == len(s) || s[first] != '{' && s[first] != '[' && s[first] != '(' {
		return false
	}
	for i := first + 1; i < len(s); i++ {
		start := i
		for i < len(s) && (s[i] == '\\' || s[i] == '"') {
			i++
		}
		if i > start && i < len(s) && isLetter(s[start-1]) && isLetter(s[i]) {
			return true
		}
	}
	return false
}

func hasClockWord[Text string | []byte](s Text) bool {
	now, prose := false, false
	for i := 0; i < len(s); i++ {
		start, hasO := i, false
		for ; i < len(s) && 'a' <= s[i]|0x20 && s[i]|0x20 <= 'z'; i++ {
			hasO = hasO || s[i]|0x20 == 'o'
		}
		switch n := i - start; {
		case n == 3 && hasO && isWord(string(s[start:i]), "now"):
			now = true
		case (n == 5 || n == 8 || n == 9) && isWord(string(s[start:i]), "today", "tomorrow", "yesterday"):
			return true
		case n > 2 && !prose:
			prose = !besideNow(string(s[start : start+3]))
		}
		if i < len(s) && strings.IndexByte(`,{}[]()"`, s[i]) >= 0 {
			if now && !prose {
				return true
			}
			now, prose = false, false
		}
	}
	return now && !prose
}

// besideNow reports whether a word that begins so can stand beside "now" in a valid time.
// "now" sets the date, the time and the zone, which leaves only weekdays and a few marks.
func besideNow(prefix string) bool {
	return isWord(prefix, "mon", "tue", "wed", "thu", "fri", "sat", "sun", "dst")
}

// LiteralsNameClock reports whether a string constant in sql might name the clock.
func LiteralsNameClock(sql string) bool {
	t := tokenizer{sql: sql}
	for kind, token := t.next(); kind != tokenEnd; kind, token = t.next() {
		if kind != tokenString {
			continue
		}
		value, ok := Unquote(token)
		if !ok {
			if value, ok = roughValue(token); !ok {
				return true
			}
		}
		if NamesClock(value) {
			return true
		}
	}
	return false
}

// roughValue keeps the words of a string that Unquote does not decode. It reports false if
// an escape or a continued line could spell a word.
func roughValue(token string) (string, bool) {
	if prefix := token[0] | 0x20; prefix == 'b' || prefix == 'x' {
		return "", true
	}
	body := token[strings.IndexByte(token, '\'')+1 : len(token)-1]
	if token[0]|0x20 == 'u' || strings.Contains(strings.NewReplacer("''", "", `\'`, "").Replace(body), "'") {
		return "", false
	}
	known := []string{`\n`, " ", `\r`, " ", `\t`, " ", `\'`, " "}
	unknown := strings.Contains(strings.NewReplacer(append(known, `\\`, "")...).Replace(body), `\`)
	return strings.NewReplacer(append(known, `\\`, `\`)...).Replace(body), !unknown
}

// HasDateLiteral reports whether a string constant could be a time, an interval or an amount,
// whose meaning depends on the session's settings.
func (t *Text) HasDateLiteral() bool {
	return t.Shortened || slices.ContainsFunc(t.Literals, func(l Literal) bool {
		quoted := l.Source[len(l.Source)-1] == '\'' || l.Source[0] == '$'
		return quoted && len(l.Source) > len("'1234'") && strings.ContainsAny(l.Source, "0123456789")
	})
}
