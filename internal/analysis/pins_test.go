package analysis

import (
	"cmp"
	"fmt"
	"strings"
	"testing"
)

// describePins lists a statement's pins as table.column=values, with the writes first. A value is
// followed by its cast, by [] if it is an array, and by * if it is reused.
func describePins(sql string) string {
	text := Scan(sql)
	s := Analyze(&text)
	var all []string
	add := func(relation Name, pins []Pin) {
		for _, pin := range pins {
			var values []string
			for _, v := range pin.Values {
				values = append(values, describeValue(v, &text))
			}
			column := cmp.Or(pin.Column, fmt.Sprint("#", pin.Position))
			all = append(all, fmt.Sprintf("%s.%s=%s", relation, column, strings.Join(values, ",")))
		}
	}
	for _, write := range s.Writes {
		add(write.Name, write.Pins)
	}
	for _, read := range s.Reads {
		add(read.Name, read.Pins)
	}
	return strings.Join(all, " ") + s.Opaque
}

func describeValue(v Value, text *Text) string {
	s := fmt.Sprint("$", v.Param)
	if v.IsLiteral() {
		s = text.Literals[v.Literal].Source
	}
	if v.Cast != "" {
		s += "::" + v.Cast
	}
	if v.Array {
		s += "[]"
	}
	if v.Reused {
		s += "*"
	}
	return s
}

func TestPins(t *testing.T) {
	for sql, want := range map[string]string{
		`SELECT 5 FROM t WHERE 7 = id AND (a = 'x' AND b > 1)`: "t.id=7 t.a='x'",
		`SELECT FROM t WHERE id IN ($1, 7::bigint)`:            "t.id=$1,7::int8",
		`SELECT FROM t WHERE id = ANY ($1::uuid[])`:            "t.id=$1::uuid[]",
		`SELECT FROM t WHERE id = ANY (ARRAY[1, 2])`:           "t.id=1,2",
		`SELECT $1 FROM t WHERE id = $1`:                       "t.id=$1*",

		`SELECT FROM t, u WHERE id = 1`:                           "t.id=1 u.id=1",
		`SELECT FROM t u, u t WHERE u.id = 1`:                     "t.id=1",
		`SELECT FROM a.t, b.t WHERE a.t.id = 1`:                   "a.t.id=1",
		`SELECT FROM t JOIN u ON u.id = 1 AND n = 2`:              "u.id=1",
		`SELECT FROM t JOIN u USING (id) WHERE t.id = 1`:          "t.id=1",
		`SELECT (SELECT FROM u WHERE id = 1) FROM t`:              "u.id=1",
		`UPDATE t SET n = 1 FROM u WHERE id = 2 AND u.n = 3`:      "t.id=2",
		`DELETE FROM t x WHERE x.id = $1`:                         "t.id=$1",
		`INSERT INTO t (a, b, c) VALUES (1, f(), $1), (2, 3, $2)`: "t.a=1,2 t.c=$1,$2",
		`INSERT INTO t VALUES (DEFAULT, 'x')`:                     "t.#1='x'",
	} {
		checkEqual(t, sql, describePins(sql), want)
	}
}

// In each of these, rows with other values may matter too, or the value is not certain.
func TestWhatIsNotAPin(t *testing.T) {
	for _, sql := range []string{
		`SELECT FROM t WHERE id = 1 OR n = 2`,
		`SELECT FROM t WHERE NOT id = 1`,
		`SELECT FROM t WHERE id NOT IN (1)`,
		`SELECT FROM t WHERE id IS DISTINCT FROM 1`,
		`SELECT FROM t WHERE id = ALL ($1)`,
		`SELECT FROM t WHERE id OPERATOR(s.=) 1`,
		`SELECT FROM t WHERE id = n`,
		`SELECT FROM t WHERE id + 1 = 2`,
		`SELECT FROM t WHERE id IN (1, f())`,
		`SELECT FROM t WHERE id = -1`,
		`SELECT FROM t WHERE id = NULL`,
		`SELECT FROM t WHERE a = 'abc'::varchar(2)`,
		`SELECT FROM t WHERE id = $1::s.int8`,
		`SELECT FROM t WHERE id = $1::int8[]`,
		`SELECT FROM t x (id) WHERE id = 1`,
		`SELECT FROM (t JOIN u ON true) t WHERE t.id = 1`,
		`SELECT FROM t LEFT JOIN u ON t.id = 1`,
		`SELECT FROM t FULL JOIN u USING (id) WHERE id = 1`,
		`SELECT FROM t WHERE EXISTS (SELECT FROM u WHERE t.id = 1)`,
		`SELECT (SELECT FROM t JOIN u ON t.id = 1)`,
		`MERGE INTO t USING u ON t.id = 1 WHEN MATCHED THEN DELETE`,
		`INSERT INTO t SELECT 1`,
		`INSERT INTO t OVERRIDING USER VALUE VALUES (1)`,
		`INSERT INTO t VALUES ((f()).*, 1)`,
		`PREPARE p AS DELETE FROM t WHERE id = $1; EXECUTE p(2)`,
		`DO 'BEGIN DELETE FROM t WHERE id = 1; END'`,
	} {
		checkEqual(t, sql, describePins(sql), "")
	}
}

func TestTieBetweenRowsReadAndRowsReturned(t *testing.T) {
	type tie struct{ outermost, sole bool }
	for sql, want := range map[string]tie{
		`SELECT FROM t`:                  {outermost: true, sole: true},
		`SELECT FROM t, u`:               {outermost: true},
		`SELECT FROM t JOIN u ON true`:   {outermost: true},
		`SELECT FROM t GROUP BY ()`:      {},
		`SELECT FROM t HAVING true`:      {},
		`SELECT FROM (SELECT FROM t) x`:  {},
		`SELECT EXISTS (SELECT FROM t)`:  {},
		`SELECT FROM t UNION ALL SELECT`: {},
		`DELETE FROM u USING t`:          {},
	} {
		read := analyze(sql).Reads[0]
		checkEqual(t, sql, tie{read.Outermost, read.Outermost && read.Sole}, want)
	}
}
