package analysis

import (
	"reflect"
	"slices"
	"testing"
)

func analyze(sql string) *Statement {
	text := Scan(sql)
	return Analyze(&text)
}

func checkEqual[T any](t *testing.T, sql string, got, want T) {
	t.Helper()
	if !reflect.DeepEqual(got, want) {
		t.Errorf("%s\n got %+v\nwant %+v", sql, got, want)
	}
}

func TestTransactionControl(t *testing.T) {
	type control struct {
		control             Control
		commits, procedural bool
		isolation           string
	}
	for sql, want := range map[string]control{
		`SELECT 1`:                           {},
		`SAVEPOINT s; ROLLBACK TO s`:         {},
		`START TRANSACTION`:                  {control: Begin},
		`BEGIN ISOLATION LEVEL SERIALIZABLE`: {control: Begin, isolation: "serializable"},
		`END`:                                {control: Commit, commits: true},
		`PREPARE TRANSACTION 'a'`:            {control: Commit, commits: true},
		`COMMIT AND CHAIN`:                   {control: CommitChain, commits: true},
		`COMMIT; BEGIN`:                      {control: Begin, commits: true},
		`ABORT`:                              {control: Rollback},
		`ROLLBACK AND CHAIN`:                 {control: RollbackChain},
		`ROLLBACK; DELETE FROM t`:            {control: Rollback, commits: true},
		`CALL p()`:                           {procedural: true},
		`DO 'BEGIN END'`:                     {procedural: true},
		`SELEC 1`:                            {procedural: true},
		`SELEC 1; COMMIT`:                    {control: Unknown, commits: true, procedural: true},
		`SELECT 'open`:                       {control: Unknown, commits: true, procedural: true},
	} {
		s := analyze(sql)
		checkEqual(t, sql, control{s.Control, s.Commits, s.Procedural, s.Isolation}, want)
	}
}

func TestKindOfStatement(t *testing.T) {
	type kind struct{ parsed, query, selfContained bool }
	for sql, want := range map[string]kind{
		`VALUES (1)`:                {parsed: true, query: true},
		`SELECT 1; SELECT 2`:        {parsed: true, selfContained: true},
		`DELETE FROM t RETURNING *`: {parsed: true},
		`COMMENT ON TABLE t IS ''`:  {parsed: true},
		`DROP TABLE t`:              {parsed: true},
		`EXECUTE p`:                 {parsed: true},
		``:                          {parsed: true, selfContained: true},
		`SET a.b = 1`:               {parsed: true, selfContained: true},
		`ALTER TABLE t ADD n int`:   {parsed: true, selfContained: true},
		`SELEC 1`:                   {selfContained: true},
	} {
		s := analyze(sql)
		checkEqual(t, sql, kind{s.Parsed(), s.Query, s.SelfContained()}, want)
	}
}

func TestSets(t *testing.T) {
	undo := []Set{{Name: Undo, Local: true}}
	for sql, want := range map[string][]Set{
		`SET "App".Tenant = 1`:           {{Name: "app.tenant"}},
		`SET LOCAL TIME ZONE 'UTC'`:      {{Name: "timezone", Local: true}},
		`SET search_path = Sales, 'B c'`: {{Name: "search_path", Path: []string{"sales", "B c"}}},
		`SET search_path = a, E'\x62'`:   {{Name: "search_path"}},
		`RESET ROLE; RESET ALL`:          {{Name: "role"}, {}},
		`DISCARD ALL`:                    {{}},
		`SET TRANSACTION READ ONLY`:      {{Name: "transaction_isolation", Local: true}},
		`COMMIT`:                         undo,
		`ROLLBACK TO s`:                  undo,
		`BEGIN; SAVEPOINT s; RELEASE s`:  nil,
		`SET SESSION CHARACTERISTICS AS TRANSACTION READ ONLY`: {{Name: "default_transaction_isolation"}},
	} {
		checkEqual(t, sql, analyze(sql).Sets, want)
	}
}

func TestOpaqueCommands(t *testing.T) {
	for sql, want := range map[string]string{
		`LISTEN a; NOTIFY a; LOCK t; SHOW ALL; REINDEX TABLE t`: "",
		`GRANT ALL ON t TO PUBLIC`:                              "it changes the schema (GrantStmt)",
		`DROP FUNCTION f`:                                       "it changes the schema (DropStmt)",
		`SELECT 1 INTO t`:                                       "it changes the schema",
		`COMMIT PREPARED 'a'`:                                   "it commits a prepared transaction, which any process may have written",
		`DO 'pass' LANGUAGE plpython3u`:                         "it runs a block in a language other than PL/pgSQL",
		`DO E'BEGIN\nEND'`:                                      "its body is written with escapes",
		`DO 'BEGIN PREPARE p AS SELECT; END'`:                   "it prepares a statement inside a function",
	} {
		checkEqual(t, sql, analyze(sql).Opaque, want)
	}
}

func TestTemporaryRelations(t *testing.T) {
	type temp struct {
		linked   bool
		like     []Name
		defaults string
	}
	for sql, want := range map[string]temp{
		`CREATE TEMP TABLE x (n int DEFAULT f())`:           {defaults: "calls f"},
		`CREATE TABLE pg_temp.x (LIKE s.t)`:                 {like: []Name{{Schema: "s", Name: "t"}}},
		`CREATE TEMP TABLE x (n int REFERENCES y)`:          {linked: true, defaults: "reads y"},
		`CREATE TEMP TABLE x () INHERITS (t)`:               {linked: true},
		`CREATE TEMP TABLE x (n int) PARTITION BY HASH (n)`: {linked: true},
		`CREATE TEMP VIEW x AS TABLE t`:                     {linked: true},
		`CREATE TEMP SEQUENCE x`:                            {},
		`CREATE TEMP TABLE x AS SELECT 1`:                   {},
	} {
		s := analyze(sql)
		if len(s.Temps) != 1 || s.Temps[0].Name != "x" || !s.TempsChange || s.summary() != "" {
			t.Errorf("%s creates %+v, and %s", sql, s.Temps, s.summary())
			continue
		}
		got := temp{linked: s.Temps[0].Linked, like: s.Temps[0].Like}
		if s.Temps[0].Defaults != nil {
			got.defaults = s.Temps[0].Defaults.summary()
		}
		checkEqual(t, sql, got, want)
	}

	const sql = `DROP TABLE a, s.b; CREATE INDEX ON c (n)`
	checkEqual(t, sql, analyze(sql).Alters, []Name{{Name: "a"}, {Schema: "s", Name: "b"}, {Name: "c"}})
}

func TestPreparedStatements(t *testing.T) {
	first := analyze(`PREPARE gone AS SELECT; DEALLOCATE ALL; PREPARE p AS DELETE FROM a WHERE id = f($1); DEALLOCATE q`)
	deallocated, listed := first.Prepares["q"]
	if len(first.Prepares) != 2 || !listed || deallocated != nil || !first.DeallocatesAll {
		t.Fatalf("Prepares = %v, DeallocatesAll = %t", first.Prepares, first.DeallocatesAll)
	}
	for sql, want := range map[string]string{
		`EXECUTE p(g())`:          "writes a; calls f g",
		`EXPLAIN EXECUTE p(g())`:  "calls g",
		`EXECUTE q`:               "opaque",
		`TABLE b; EXECUTE absent`: "reads b; opaque",
	} {
		s := analyze(sql)
		before := s.summary()
		whole := s.Executing(first.Prepares)
		checkEqual(t, sql, whole.summary(), want)
		if s.summary() != before || slices.Contains(whole.Executes, "p") {
			t.Errorf("%s: Executing must complete a copy, and leave the statement as it is", sql)
		}
	}
}
