package analysis

import (
	"slices"
	"testing"
)

// Wherever a table stands in a body, either it is found or the body is opaque. These are all found.
func TestEveryTableOfABodyIsFound(t *testing.T) {
	for _, body := range []string{
		`DECLARE r record := (SELECT t FROM t); BEGIN RETURN r.v; END`,
		`DECLARE r RECORD:=t FROM t; BEGIN RETURN 1; END`,
		`DECLARE a int; DECLARE r "record" DEFAULT (SELECT t FROM t); BEGIN RETURN 1; END`,
		`BEGIN DECLARE r record = (SELECT t FROM t); BEGIN RETURN 1; END; END`,
		`DECLARE r u%ROWTYPE := (SELECT t FROM t); BEGIN RETURN 1; END`,
		`DECLARE n numeric(10, 2) := (SELECT sum(id) FROM t); s varchar(5)[]; BEGIN RETURN n; END`,
		`DECLARE k ALIAS FOR $2; BEGIN RETURN (SELECT v FROM t WHERE id = k); END`,
		`DECLARE c CURSOR (k numeric(3)) FOR SELECT * FROM t WHERE id = k; BEGIN FOR r IN c(1) LOOP NULL; END LOOP; END`,
		`DECLARE a ALIAS FOR TG_ARGV; w text COLLATE "C" := (SELECT v FROM t); BEGIN RETURN a[0]; END`,
		`BEGIN OPEN $1 FOR SELECT * FROM t; RETURN $1; END`,
		`DECLARE "Cur" refcursor; BEGIN OPEN "Cur" FOR (SELECT 1) UNION (SELECT id FROM t); CLOSE "Cur"; END`,
		`DECLARE c CURSOR (k int) FOR SELECT * FROM t WHERE id = k; BEGIN OPEN c(k := 1); END`,
		`BEGIN RETURN (SELECT CASE WHEN up THEN open ELSE close END FROM t); END`,
		`BEGIN IF EXISTS (SELECT FROM t) THEN RAISE 'x %', lower('A') USING HINT = upper('b'); END IF; RETURN (1); END`,
		`BEGIN CASE (SELECT 1 FROM t) WHEN 1, (2) THEN NULL; ELSE NULL; END CASE; END`,
		`BEGIN RETURN NEXT (SELECT 1 FROM t); RETURN QUERY (SELECT 1); ASSERT (true), ('x'); END`,
		`#variable_conflict use_column
		DECLARE open int; BEGIN FOR i IN 1..(SELECT max(id) FROM t) BY (2) LOOP EXIT WHEN (i > 3); END LOOP; END`,
	} {
		r := AnalyzePLpgSQL(body, nil, false)
		if r.Opaque != "" || !slices.ContainsFunc(r.Reads, func(read Read) bool { return read.Name.Name == "t" }) {
			t.Errorf("%s\nreads %v, and is opaque because %q", body, r.Reads, r.Opaque)
		}
	}
}

func FuzzRewrite(f *testing.F) {
	f.Add(`DECLARE x record := (DECLARE y record := 1); w text COLLATE "C"; k ALIAS FOR $1; r s.t%ROWTYPE; BEGIN END`)
	f.Add(`DECLARE c CURSOR (k int) FOR SELECT 1; BEGIN OPEN c(k := 1); FOR r IN c(1) LOOP CLOSE c; END LOOP; OPEN c FOR (SELECT); END`)
	f.Fuzz(func(t *testing.T, body string) {
		if r := AnalyzePLpgSQL(body, []string{"a", ""}, false); Scan(body).Err != nil && r.Opaque == "" {
			t.Errorf("%q cannot be scanned, and is not opaque", body)
		}
	})
}

func TestQueryTokens(t *testing.T) {
	for sql, want := range map[string]int{
		`DECLARE n numeric(10, 2) := f(1); BEGIN SELECT 1 FROM t; END`: 2,
		`SELECT '(' AS "from"`: 0,
	} {
		if got := countQueryTokens(sql); got != want {
			t.Errorf("%s: got %d, want %d", sql, got, want)
		}
	}
}

func TestCopiedTypes(t *testing.T) {
	const body = `DECLARE r s."T"%ROWTYPE; n t.id%TYPE; m n%TYPE; BEGIN END`
	want := []CopiedType{{Relation: Name{Schema: "s", Name: "T"}}, {Relation: Name{Name: "t"}, Column: "id"}}
	checkEqual(t, body, AnalyzePLpgSQL(body, nil, false).CopiedTypes, want)
}

func TestSQLFunction(t *testing.T) {
	type facts struct {
		summary, uncacheable string
		dated, hasParams     bool
	}
	for body, want := range map[string]facts{
		`DELETE FROM a WHERE id = $1; SELECT f() FROM b`: {summary: "reads b; writes a; calls f"},
		`SELECT '2024-03-01'`:                            {dated: true},
		`SELECT 'today'`:                                 {uncacheable: ReasonClock},
		`EXECUTE p`:                                      {summary: "opaque", uncacheable: "it is not a query"},
		`SELEC 1`:                                        {summary: "opaque"},
	} {
		r := AnalyzeSQLFunction(body)
		checkEqual(t, body, facts{r.summary(), r.Uncacheable, r.Dated, r.HasParams}, want)
	}
}
