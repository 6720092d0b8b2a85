package analysis

import (
	"slices"
	"strings"
)

// NamesClock reports whether PostgreSQL might read s as a time that depends on the clock:
// 'now', 'today', 'tomorrow' or 'yesterday', alone or inside an array, a range or a row.
func NamesClock[Text string | []byte](s Text) bool {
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
	body = strings.NewReplacer(`\\`, " ", `\n`, " ", `\r`, " ", `\t`, " ", `\'`, " ").Replace(body)
	return body, !slices.Contains([]byte(body), '\\')
}

// HasDateLiteral reports whether a string constant could be a time, an interval or an amount,
// whose meaning depends on the session's settings.
func (t *Text) HasDateLiteral() bool {
	return t.Shortened || slices.ContainsFunc(t.Literals, func(l Literal) bool {
		quoted := l.Source[len(l.Source)-1] == '\'' || l.Source[0] == '$'
		return quoted && len(l.Source) > len("'1234'") && strings.ContainsAny(l.Source, "0123456789")
	})
}
