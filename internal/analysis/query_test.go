package analysis

import "testing"

func TestWrites(t *testing.T) {
	type write struct {
		op      Op
		only    bool
		columns []string
		known   bool
	}
	for sql, want := range map[string]write{
		`INSERT INTO t SELECT 1 ON CONFLICT DO NOTHING`:              {op: Insert},
		`INSERT INTO t SELECT 1 ON CONFLICT (a) DO UPDATE SET b = 1`: {op: Insert | Update, columns: []string{"b"}, known: true},
		`UPDATE ONLY t SET a = 1, (b, c[1]) = (2, 3)`:                {op: Update, only: true, columns: []string{"a", "b", "c"}, known: true},
		`DELETE FROM t`:               {op: Delete},
		`COPY t FROM STDIN`:           {op: Insert},
		`TRUNCATE ONLY t CASCADE`:     {op: Truncate | Cascade, only: true},
		`VACUUM FULL t`:               {op: Rewrite},
		`CLUSTER t`:                   {op: Rewrite},
		`REFRESH MATERIALIZED VIEW t`: {op: Rewrite},

		`MERGE INTO t USING u ON true WHEN MATCHED THEN DO NOTHING`: {op: Insert, known: true},
		`MERGE INTO t USING u ON true WHEN MATCHED AND x THEN DELETE WHEN MATCHED THEN UPDATE SET a = 1 WHEN NOT MATCHED THEN INSERT VALUES (1)`: {
			op: Insert | Update | Delete, columns: []string{"a"}, known: true,
		},
	} {
		writes := analyze(sql).Writes
		if len(writes) != 1 || writes[0].Name != (Name{Name: "t"}) {
			t.Errorf("%s writes %+v", sql, writes)
			continue
		}
		checkEqual(t, sql, write{writes[0].Op, writes[0].Only, writes[0].Columns, writes[0].ColumnsKnown}, want)
	}
	checkEqual(t, "VACUUM t", analyze(`VACUUM t; ANALYZE t`).summary(), "")
}

func TestUncacheable(t *testing.T) {
	for sql, want := range map[string]string{
		`SELECT xmin, tableoid, current_user FROM t`: "",
		`SELECT localtime`:                           ReasonClock,
		`SELECT (SELECT FROM t FOR SHARE)`:           reasonLocks,
		`SELECT FROM t TABLESAMPLE system (1)`:       reasonSample,
		`SELECT ctid FROM t`:                         reasonSystem,
		`SELECT t.xmax FROM t`:                       reasonSystem,
		`SELECT 1 INTO TEMP x`:                       "it creates a table",
		`EXPLAIN SELECT 1`:                           "it is not a query",
	} {
		checkEqual(t, sql, analyze(sql).Uncacheable, want)
	}
}

func TestCalls(t *testing.T) {
	f := Name{Name: "f"}
	for sql, want := range map[string]Call{
		`SELECT s.f()`: {Name: Name{Schema: "s", Name: "f"}, ArgsKnown: true},
		`SELECT f(t.a)`: {
			Name: f, Args: 1, ArgsKnown: true, Arguments: []Argument{{Column: "a"}}, Operand: Operand{Columns: []string{"a"}},
		},
		`SELECT f(1, $1::uuid, g(), $2::uuid[])`: {
			Name: f, Args: 4, ArgsKnown: true, Arguments: []Argument{{}, {Cast: Name{Name: "uuid"}}, {Call: Name{Name: "g"}}, {}},
		},
		`SELECT f(1, b => 2)`:                   {Name: f, Args: 2, ArgsKnown: true, Named: true},
		`SELECT f(1, VARIADIC a)`:               {Name: f, Args: 2, ArgsKnown: true},
		`SELECT f(1) WITHIN GROUP (ORDER BY a)`: {Name: f},
		`CALL f(1, 2)`:                          {Name: f},
		`SELECT set_config('App.X'::text, $1, true)`: {
			Name: Name{Name: "set_config"}, Args: 3, ArgsKnown: true, Setting: "app.x", Local: true,
			Arguments: []Argument{{Cast: Name{Name: "text"}}, {}, {}},
		},
	} {
		checkEqual(t, sql, analyze(sql).Calls[0], want)
	}
}

func TestOperators(t *testing.T) {
	for sql, want := range map[string][]Name{
		`SELECT a OPERATOR(s.+) b`:            {{Schema: "s", Name: "+"}},
		`SELECT a NOT BETWEEN 1 AND 2`:        {{Name: "<"}, {Name: "<="}, {Name: ">"}, {Name: ">="}},
		`SELECT CASE a WHEN 1 THEN 2 END`:     {{Name: "="}},
		`SELECT FROM a JOIN b USING (id)`:     {{Name: "="}},
		`SELECT FROM a ORDER BY id USING ~<~`: {{Name: "~<~"}},
	} {
		checkEqual(t, sql, analyze(sql).Operators, want)
	}
}

func TestFields(t *testing.T) {
	for sql, want := range map[string][]Field{
		`SELECT a, t.b, t.* FROM t`:     {{Name: "b"}},
		`SELECT (a).b, a[1] FROM t`:     {{Name: "b", Scalar: true}},
		`SELECT w.upper FROM words() w`: {{Name: "upper", Scalar: true}},
	} {
		checkEqual(t, sql, analyze(sql).Fields, want)
	}
}

func TestOperandOfACast(t *testing.T) {
	for expression, want := range map[string]Operand{
		`$1`:                          {},
		`t.a + b`:                     {Columns: []string{"a", "b"}},
		`a || 'w'`:                    {Columns: []string{"a"}, Computed: true},
		`a ->> 'k'`:                   {Columns: []string{"a"}, Computed: true},
		`a[1]`:                        {Columns: []string{"a"}, Computed: true},
		`a::text`:                     {Columns: []string{"a"}, Casts: []Name{{Name: "text"}}},
		`CASE WHEN c THEN a END`:      {Columns: []string{"a"}},
		`SELECT a WHERE b ORDER BY c`: {Columns: []string{"a"}},
		`f(a)`:                        {Calls: []OperandCall{{Name: Name{Name: "f"}, Arguments: Operand{Columns: []string{"a"}}}}},
	} {
		checkEqual(t, expression, analyze(`SELECT (` + expression + `)::date`).Casts[0], Cast{Type: Name{Name: "date"}, Operand: want})
	}
}

func TestAliases(t *testing.T) {
	from := func(columns ...string) Operand { return Operand{Columns: columns} }
	unknown := Operand{Computed: true}
	for sql, want := range map[string][]Alias{
		`SELECT a AS b FROM t u`:                          nil,
		`SELECT FROM t u (x)`:                             {{"x", unknown}},
		`SELECT FROM (SELECT a AS x, t.b, 1 FROM t) u`:    {{"x", from("a")}, {"b", from("b")}},
		`WITH u (x) AS (SELECT a UNION SELECT b) TABLE u`: {{"x", from("a", "b")}},
		`SELECT FROM (VALUES (a), (b)) u (x)`:             {{"x", from("a", "b")}},
		`SELECT FROM (SELECT *, a FROM t) u (x)`:          {{"x", unknown}, {"a", from("a")}},
	} {
		s := analyze(sql)
		checkEqual(t, sql, s.Aliases, want)
		checkEqual(t, sql, s.Derived, want != nil)
	}
}
