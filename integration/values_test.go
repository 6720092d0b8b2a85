package integration

import (
	"database/sql"
	"fmt"
	"strings"
	"testing"

	"github.com/jackc/pgx/v5"
)

// sampleValues lists awkward values of each type, as SQL literals between bars.
var sampleValues = []struct{ sqlType, literals string }{
	{"bool", `true | false`},
	{"int2", `0 | -32768 | 32767`},
	{"int4", `-2147483648 | 2147483647`},
	{"int8", `9007199254740993 | -9223372036854775808 | 9223372036854775807`},
	{"oid", `0 | 4294967295`},
	{"float4", `0.1 | 'NaN' | 'Infinity' | '-0'`},
	{"float8", `0.1 | 'NaN' | 'Infinity' | '-Infinity' | '-0' | '5e-324'`},
	{"numeric", `'NaN' | 1.500 | 123456789012345678901234567890.000000000000000000001`},
	{"numeric(10,3)", `1.5 | -0.001`},
	{"money", `12.34`},
	{"text", `'' | 'NULL' | 'żółć 🐘' | E'a\nb'`},
	{"varchar(12)", `'' | 'abc'`},
	{"char(5)", `'' | 'ab'`},
	{"bytea", `'' | '\x00' | '\xff00fe'`},
	{"date", `'2024-02-29' | '0001-01-01 BC' | 'infinity' | '-infinity'`},
	{"timestamp", `'2024-03-10 02:30:00.123456' | '0001-01-01' | '294276-12-31' | 'infinity'`},
	{"timestamptz", `'2024-03-10 02:30:00.123456+05:45' | '1850-01-01 00:00+00' | '0001-01-01 00:00+00' | '-infinity'`},
	{"timestamptz(2)", `'2024-11-03 01:30:00.129-04'`},
	{"time", `'24:00' | '00:00:00.000001'`},
	{"timetz", `'12:00+05:45'`},
	{"interval", `'1 year -2 days 3.000004 seconds'`},
	{"json", `'{"b": 1,  "a": [1e400]}' | 'null'`},
	{"jsonb", `'{"b": 9007199254740993, "a": null}' | 'null' | '""'`},
	{"uuid", `'a0eebc99-9c0b-4ef8-bb6d-6bb9bd380a11'`},
	{"inet", `'192.0.2.1/24' | '2001:db8::1'`},
	{"varbit(9)", `'' | '101'`},
	{"point", `'(1.5,-2)'`},
	{"int4range", `'[1,5)' | 'empty'`},
	{"tsvector", `'a:1 b:2'`},
	{"int8[]", `'{}' | '{1,NULL,9007199254740993}' | '{{1,2},{3,4}}' | '[0:1]={7,8}'`},
	{"text[]", `'{"",NULL,"NULL","a,b"}'`},
	{"bytea[]", `'{"\\x00",NULL}'`},
	{"mood", `'glad'`},
	{"pair", `'(1,"a b")' | '(,)'`},
	{"positive", `7`},
}

// sampleSetup creates a table sample_N for each of sampleValues, with a NULL besides.
func sampleSetup() string {
	var setup strings.Builder
	setup.WriteString(`CREATE TYPE mood AS ENUM ('glad'); CREATE TYPE pair AS (n int, s text);
		CREATE DOMAIN positive AS int CHECK (VALUE > 0);`)
	for i, sample := range sampleValues {
		fmt.Fprintf(&setup, `CREATE TABLE sample_%d (value %s);`, i, sample.sqlType)
		for literal := range strings.SplitSeq(sample.literals+" | NULL", " | ") {
			fmt.Fprintf(&setup, `INSERT INTO sample_%d VALUES (%s);`, i, literal)
		}
	}
	return setup.String()
}

func TestValuesAndColumnTypesMatchBarePgx(t *testing.T) {
	d := newDatabase(t, sampleSetup())
	inKathmandu := func(c *pgx.ConnConfig) { c.RuntimeParams["timezone"] = "Asia/Kathmandu" }
	inEveryMode(t, func(t *testing.T, mode connOption) {
		c := d.compare(t, mode, inKathmandu)
		for i, sample := range sampleValues {
			c.cached(t, fmt.Sprintf(`SELECT value AS %q FROM sample_%d`, sample.sqlType, i))
		}
	})
}

func TestResultShapesMatchBarePgx(t *testing.T) {
	d := newDatabase(t)
	inEveryMode(t, func(t *testing.T, mode connOption) {
		c := d.compare(t, mode)
		for _, query := range []string{
			`SELECT id, v FROM t WHERE false`,
			`SELECT FROM t`,
			`SELECT id, id, v AS id, v AS "żółć ""x""", id + 1 FROM t ORDER BY 1`,
			`SELECT NULL, '', 1 FROM u`,
			`SELECT t, u FROM t LEFT JOIN u USING (id) ORDER BY id`,
			`VALUES (1, lower('a')), (2, NULL)`,
			`TABLE u`,
			`SELECT n, repeat('x', n) FROM generate_series(1, 300) AS n`,
			"-- a comment\nSELECT v FROM t ORDER BY id; ",
		} {
			c.cached(t, query)
		}
		for _, query := range []string{``, `;`, `-- ping`, `SHOW work_mem`} {
			c.query(t, query)
		}
	})
}

func TestCallersCannotDamageAnEntry(t *testing.T) {
	const query = `SELECT '\x0102'::bytea AS b, '{"a": 1}'::jsonb AS j, v FROM t ORDER BY id`
	c := newDatabase(t).compare(t)
	want := observe(c.bare.Query(query))

	vandalize := func() {
		rows, err := c.wrapped.Query(query)
		must(t, err)
		defer rows.Close()
		columns, err := rows.Columns()
		must(t, err)
		clear(columns)
		for rows.Next() {
			var b, j, v sql.RawBytes
			must(t, rows.Scan(&b, &j, &v))
			for _, raw := range []sql.RawBytes{b, j, v} {
				clear(raw[:cap(raw)])
			}
		}
		must(t, rows.Err())
	}

	for _, victim := range []string{"a miss", "a hit"} {
		vandalize()
		wantSame(t, "the result after writing into "+victim, observe(c.wrapped.Query(query)), want)
	}
	if n := c.wrapped.server.count(query); n != 1 {
		t.Errorf("the query reached the server %d times, want 1", n)
	}
}

func TestOpenResultsAreIndependent(t *testing.T) {
	const query = `SELECT v FROM t ORDER BY id`
	c := newDatabase(t).compare(t)
	want := observe(c.bare.Query(query))
	c.cached(t, query)

	early, err := c.wrapped.Query(query)
	wantSame(t, "a hit beside an open one", observe(c.wrapped.Query(query)), want)
	mustExec(t, c.wrapped, `DELETE FROM t`)
	wantSame(t, "a hit opened before a write", observe(early, err), want)
	if n := c.wrapped.server.count(query); n != 1 {
		t.Errorf("the query reached the server %d times, want 1", n)
	}
}
