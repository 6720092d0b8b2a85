package analysis

import (
	"slices"
	"strings"
	"testing"
)

func (f *Facts) summary() string {
	var reads, writes, calls, parts []string
	for _, r := range f.Reads {
		reads = append(reads, r.Name.String())
	}
	for _, w := range f.Writes {
		writes = append(writes, w.Name.String())
	}
	for _, c := range f.Calls {
		calls = append(calls, c.Name.String())
	}
	for i, names := range [][]string{reads, writes, calls} {
		if slices.Sort(names); len(names) > 0 {
			parts = append(parts, []string{"reads ", "writes ", "calls "}[i]+strings.Join(slices.Compact(names), " "))
		}
	}
	if f.Opaque != "" {
		parts = append(parts, "opaque")
	}
	return strings.Join(parts, "; ")
}

func TestTables(t *testing.T) {
	for sql, want := range map[string]string{
		`SELECT (SELECT 1 FROM a) FROM B, "C" c JOIN s.d ON EXISTS (TABLE e) LIMIT f()`: `reads "C" a b e s.d; calls f`,
		`WITH a AS (TABLE a), b AS (TABLE a UNION TABLE c), c AS (SELECT) TABLE b`:      "reads a c",
		`WITH RECURSIVE a AS (TABLE b), b AS (TABLE a) SELECT FROM a, public.b`:         "reads public.b",
		`(WITH a AS (SELECT) TABLE a) UNION TABLE a`:                                    "reads a",
		`WITH a AS (DELETE FROM b RETURNING *) UPDATE a SET x = 1`:                      "writes a b",
		`MERGE INTO a USING b ON true WHEN MATCHED THEN DELETE`:                         "reads b; writes a",
		`SELECT FROM a x FOR UPDATE OF x`:                                               "reads a",
		`EXPLAIN DELETE FROM a`:                                                         "",
		`EXPLAIN ANALYZE DELETE FROM a`:                                                 "writes a",
		`COPY (DELETE FROM a RETURNING *) TO STDOUT; COPY b FROM STDIN; TRUNCATE c, d`:  "writes a b c d",
		`PREPARE p AS DELETE FROM a`:                                                    "",
		`PREPARE p AS DELETE FROM a; EXECUTE p`:                                         "writes a",
		`DO $$BEGIN DELETE FROM a; END$$`:                                               "writes a",
		`DO $$BEGIN EXECUTE 'x'; END$$`:                                                 "opaque",
		`ALTER TABLE a ADD b int`:                                                       "opaque",
		"SELECT 1\x00; DELETE FROM a":                                                   "opaque",
		`SELEC 1`:                                                                       "opaque",
	} {
		text := Scan(sql)
		if got := Analyze(&text).summary(); got != want {
			t.Errorf("%s: got %q, want %q", sql, got, want)
		}
	}
}

func TestShapesThatDependOnALiteralAreNotShared(t *testing.T) {
	for sql, want := range map[string]bool{
		`SELECT * FROM t WHERE v = 'a'`: true, `SET app.id = '1'`: true,
		`SELECT current_setting('a.b')`: false, `SET search_path = 'a'`: false, `DO 'BEGIN END'`: false,
	} {
		text := Scan(sql)
		if Analyze(&text).Shared != want {
			t.Errorf("%s: Shared = %t", sql, !want)
		}
	}
}

func TestPLpgSQLThatTheParserRefuses(t *testing.T) {
	for body, want := range map[string]string{
		`DECLARE r t%ROWTYPE; BEGIN r.v := f(); SELECT 1 INTO r.id FROM a; RETURN NEXT; END`:              "reads a; calls f",
		`DECLARE c CURSOR (k int) FOR SELECT FROM a; BEGIN FOR r IN c(f()) LOOP NULL; END LOOP; END`:      "reads a; calls f",
		`DECLARE c refcursor; BEGIN OPEN c FOR SELECT * FROM a; FETCH c INTO x; CLOSE c; RETURN 1; END`:   "reads a",
		`DECLARE c refcursor; BEGIN OPEN c FOR EXECUTE 'x'; END`:                                          "opaque",
		`DECLARE y int[] := f(); BEGIN y[g()] := (SELECT 1 FROM a); RAISE NOTICE '%', h(); RETURN x; END`: "reads a; calls f g h",
	} {
		if got := AnalyzePLpgSQL(body, []string{"x"}, false).summary(); got != want {
			t.Errorf("%s: got %q, want %q", body, got, want)
		}
	}
}

func TestFieldsThatATriggerAssigns(t *testing.T) {
	const anyField = "any"
	for body, want := range map[string]string{
		`BEGIN NEW.updated_at = now(); RETURN NEW; END`:                           "updated_at",
		`BEGIN SELECT 1, 2 INTO NEW.a, NEW."B"; RETURN NEW; END`:                  "B a",
		`BEGIN INSERT INTO audit VALUES (NEW.id); RETURN COALESCE(NEW, OLD); END`: "",
		`BEGIN OLD.a := 1; RETURN OLD; END`:                                       "a",
		`BEGIN SELECT * INTO NEW FROM t; RETURN NEW; END`:                         anyField,
		`BEGIN NEW := f(NEW); RETURN NEW; END`:                                    anyField,
		`BEGIN FOR NEW IN SELECT 1 LOOP END LOOP; RETURN NEW; END`:                anyField,
		`BEGIN CALL p(NEW.a); RETURN NEW; END`:                                    anyField,
		`BEGIN RETURN f(NEW); END`:                                                anyField,
	} {
		routine := AnalyzePLpgSQL(body, nil, true)
		got := anyField
		if routine.AssignsKnown {
			slices.Sort(routine.Assigns)
			got = strings.Join(slices.Compact(routine.Assigns), " ")
		}
		if got != want {
			t.Errorf("%s: got %q, want %q", body, got, want)
		}
	}
}

func TestParseName(t *testing.T) {
	for spelled, want := range map[string]string{
		`Orders`: "orders", ` sales . "Or""ders" `: `sales."Or""ders"`, `db.s.t`: "s.t", strings.Repeat("a", 70): strings.Repeat("a", 63),
		``: "", `a.`: "", `a b`: "", `""`: "", `a; DROP TABLE b`: "", `a.b.c.d`: "",
	} {
		name, err := ParseName(spelled)
		if (err == nil) != (want != "") || err == nil && name.String() != want {
			t.Errorf("ParseName(%q) = %v, %v, want %q", spelled, name, err, want)
		}
	}
}

func TestParsePath(t *testing.T) {
	for value, want := range map[string][]string{
		`"$user", Public`: {"$user", "public"},
		`"a,b"`:           {"a,b"},
		`a,`:              nil,
		`""`:              nil,
	} {
		got, ok := ParsePath(value)
		if !slices.Equal(got, want) || ok != (want != nil) {
			t.Errorf("ParsePath(%s) = %q, %t, want %q", value, got, ok, want)
		}
	}
}
