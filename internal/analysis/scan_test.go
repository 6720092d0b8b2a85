package analysis

import (
	"errors"
	"strings"
	"testing"
)

func TestShape(t *testing.T) {
	for _, test := range []struct{ sql, shape string }{
		{"SELECT  1.5e3,\n'it''s' /* a /* b */ */ -- c\nFROM t", "SELECT 0, '' FROM t"},
		{`SELECT E'a\'b', $x$ $$ ' $x$, U&'d', x'1F', "a""'b", $1, a$1`, `SELECT '', '', '', '', "a""'b", $1, a$1`},
		{"SELECT 'a'\n -- ;\n 'b' AS c", "SELECT '' AS c"},
		{"SELECT date'2024-01-01', a[1:2], b-1", "SELECT date '', a[ 0: 0], b- 0"},
	} {
		if text := Scan(test.sql); text.Shape != test.shape || text.Err != nil {
			t.Errorf("Scan(%q) = %q, %v, want %q", test.sql, text.Shape, text.Err, test.shape)
		}
	}
}

func TestLongListsShrinkAndKeepTheirNames(t *testing.T) {
	rows := strings.Repeat("(1, 'a', NULL, now()), (-2, $7, DEFAULT, now()), ", 50_000)
	text := Scan("INSERT INTO t VALUES " + rows + "((SELECT f() FROM u), 1, 1, 1), " + rows + "(1, 1, 1, 1)")
	if !text.Shortened || len(text.Shape) > 8<<10 {
		t.Fatalf("the shape has %d bytes, error %v", len(text.Shape), text.Err)
	}
	if got, want := Analyze(&text).summary(), "reads u; writes t; calls f now"; got != want {
		t.Errorf("got %q, want %q", got, want)
	}
}

func TestGuard(t *testing.T) {
	const n = 50_000
	for name, sql := range map[string]string{
		"sum":      "SELECT 1" + strings.Repeat("+1", n),
		"union":    "SELECT 1, 2" + strings.Repeat(" UNION ALL SELECT 1, 2", n),
		"brackets": "SELECT " + strings.Repeat("(", n) + "1" + strings.Repeat(")", n),
		"casts":    "SELECT 1" + strings.Repeat("::int", n),
		"not":      "SELECT " + strings.Repeat("NOT ", n) + "true",
		"joins":    "SELECT FROM t" + strings.Repeat(" JOIN t ON a AND b", 5000),
		"between":  "SELECT 1" + strings.Repeat(" BETWEEN 1 AND 2 IS NULL", 5000),
		"case":     "SELECT 1" + strings.Repeat("+CASE WHEN a AND b THEN 1 END", 5000),
		"fields":   "SELECT 1" + strings.Repeat("+t.and", 5000),
		"layers":   "SELECT " + strings.Repeat("(", 100) + "1" + strings.Repeat(strings.Repeat("+1", 500)+")", 100),
	} {
		if err := Scan(sql).Err; !errors.Is(err, errTooDeep) && !errors.Is(err, errTooLong) {
			t.Errorf("%s: got %v, want it refused", name, err)
		}
	}
	for name, sql := range map[string]string{
		"sum":      "SELECT 1" + strings.Repeat("+1", maxDepth-10),
		"queries":  "SELECT " + strings.Repeat("(SELECT ", maxDepth/2-5) + "1" + strings.Repeat(")", maxDepth/2-5),
		"or":       "SELECT a = 1" + strings.Repeat(" OR a = 1", 5000),
		"branches": "SELECT CASE" + strings.Repeat(" WHEN a = 1 THEN 2", 5000) + " END",
		"literal":  "SELECT '" + strings.Repeat("x", 4*maxShape) + "'",
		"float":    "SELECT 1::float(24)",
	} {
		text := Scan(sql)
		if s := Analyze(&text); !s.Query {
			t.Errorf("%s: %.100s", name, s.Opaque)
		}
	}
}

func TestNamesClock(t *testing.T) {
	for text, want := range map[string]bool{
		"now": true, " NoW ": true, "{2024-01-01,now}": true, "[today,)": true, "tomorrow 10:00 UTC": true, "sat now": true,
		"now Friday": true, `{"n\ow"}`: true, "(prose here,now)": true,
		"": false, "snow": false, "buy now": false, "nowhere": false, "todays": false, "2024-01-01": false,
	} {
		if NamesClock(text) != want {
			t.Errorf("NamesClock(%q) = %t", text, !want)
		}
	}
	for sql, want := range map[string]bool{
		`SELECT $$now$$`: true, `SELECT E'\x6eow'`: true, "SELECT 'n'\n'ow'": true, `SELECT U&'\006eow'`: true,
		`SELECT now, "now" -- 'now'`: false, `SELECT E'a\nb\\c'`: false,
	} {
		if LiteralsNameClock(sql) != want {
			t.Errorf("LiteralsNameClock(%q) = %t", sql, !want)
		}
	}
}

// FuzzGuard repeats a piece of SQL, which is how a short input makes a deep tree. The process
// must live, and the shape must name the same relations as the text.
func FuzzGuard(f *testing.F) {
	f.Add("SELECT 1", "+1", "", uint16(60_000))
	f.Add("SELECT * FROM t WHERE a IN (", "'x', (SELECT 1 FROM u), ", "2)", uint16(300))
	f.Add("WITH u AS (TABLE t) SELECT E'\\''", " UNION TABLE u", "", uint16(3))
	f.Add("DO $$DECLARE r t%ROWTYPE; BEGIN ", "BEGIN r.a := 1; ", "END$$", uint16(5000))
	f.Fuzz(func(t *testing.T, head, piece, tail string, count uint16) {
		sql := head + strings.Repeat(piece, min(int(count), 1<<20/(len(piece)+1))) + tail
		text := Scan(sql)
		s := Analyze(&text)
		if !s.Parsed() || len(sql) > 4096 || s.Procedural {
			return
		}
		whole := Text{Shape: sql}
		if direct := Analyze(&whole); direct.Parsed() && (direct.Count != s.Count || direct.summary() != s.summary()) {
			t.Errorf("the shape gives %q, and the text %q", s.summary(), direct.summary())
		}
	})
}

func TestWhatScanReports(t *testing.T) {
	type report struct {
		literals, comments        string
		backslash, control, dated bool
		err                       error
	}
	for sql, want := range map[string]report{
		"SELECT 1, /* a */ '1234' -- b": {literals: "1 '1234'", comments: "/* a */ -- b"},
		`SELECT '1 day'`:                {literals: "'1 day'", dated: true},
		`SELECT 'a\'`:                   {literals: `'a\'`, backslash: true},
		`SELECT E'\\', $$\$$`:           {literals: `E'\\' $$\$$`},
		`SELECT a; /**/ Commit`:         {comments: "/**/", control: true},
		`SELECT CASE WHEN a THEN b END`: {},
		`SELECT 1x`:                     {control: true, err: errBadToken},
		`SELECT /*`:                     {control: true, err: errBadToken},
		"SELECT \x00":                   {control: true, err: errNUL},
	} {
		text := Scan(sql)
		var literals []string
		for _, l := range text.Literals {
			literals = append(literals, l.Source)
		}
		got := report{strings.Join(literals, " "), strings.Join(text.Comments, " "), text.Backslash, text.Control, text.HasDateLiteral(), text.Err}
		checkEqual(t, sql, got, want)
	}
}

func TestUnquote(t *testing.T) {
	for literal, want := range map[string]string{`1.5`: "1.5", `''`: "", `'it''s'`: "it's", `e'a'`: "a", `$q$'$$$q$`: "'$$"} {
		got, ok := Unquote(literal)
		if got != want || !ok {
			t.Errorf("Unquote(%s) = %q, %t, want %q", literal, got, ok, want)
		}
	}
	for _, literal := range []string{`E'\n'`, `B'1'`, `U&'a'`, "'a'\n'b'"} {
		got, ok := Unquote(literal)
		if ok {
			t.Errorf("Unquote(%s) = %q, want it refused", literal, got)
		}
	}
}

func BenchmarkScan(b *testing.B) {
	b.ReportAllocs()
	for b.Loop() {
		Scan(`SELECT u.id, u.name, o.total FROM users u JOIN orders o ON o.user_id = u.id WHERE o.state = 'open' AND u.id IN (1, 2, $1) LIMIT 10`)
	}
}
