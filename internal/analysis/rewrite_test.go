package analysis

import "testing"

func TestSimplifyDeclarations(t *testing.T) {
	for _, test := range []struct {
		declaration, want string
		initialValues     []string
	}{
		{`k ALIAS FOR $1`, `k int`, nil},
		{`k ALIAS FOR TG_ARGV`, `k int`, nil},
		{`k ALIAS FOR other`, `k ALIAS FOR other`, nil},
		{`w text COLLATE "C" := a COLLATE "C"`, `w text := a COLLATE "C"`, nil},
		{`r record := (TABLE t)`, `r record`, []string{` (TABLE t)`}},
		{`c CURSOR (r record) FOR SELECT a = 1`, `c CURSOR (r record) FOR SELECT a = 1`, nil},
	} {
		got, initialValues := simplifyDeclarations("DECLARE " + test.declaration + "; BEGIN END")
		checkEqual(t, test.declaration, got, "DECLARE "+test.want+"; BEGIN END")
		checkEqual(t, test.declaration, initialValues, test.initialValues)
	}
}

func TestWithoutCursors(t *testing.T) {
	const head, tail = `DECLARE c NO SCROLL CURSOR FOR TABLE t; BEGIN `, ` END`
	for _, test := range []struct {
		statement, want string
		byHand          bool
	}{
		{`FOR r IN c(f()) LOOP END LOOP;`, `FOR querycache_variable IN SELECT ROW(f()) LOOP END LOOP;`, false},
		{`OPEN c;`, `PERFORM 1;`, true},
		{`OPEN c(k => f());`, `PERFORM pg_catalog.num_nulls(k => f());`, true},
		{`OPEN d NO SCROLL FOR TABLE u;`, ` TABLE u;`, true},
		{`FETCH c INTO r; CLOSE c;`, `NULL; NULL;`, true},
		{`MOVE FORWARD f() FROM c;`, `MOVE FORWARD f() FROM c;`, false},
		{`PERFORM CASE WHEN up THEN open ELSE close END;`, `PERFORM CASE WHEN up THEN open ELSE close END;`, false},
	} {
		got, byHand := withoutCursors(head + test.statement + tail)
		checkEqual(t, test.statement, got, head+test.want+tail)
		checkEqual(t, test.statement, byHand, test.byHand)
	}
}
