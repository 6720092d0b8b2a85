package harness

import (
	"fmt"
	"strings"
)

// StartingTables creates the tables t and u, which most tests need and no more.
const StartingTables = `
	CREATE TABLE t (id int PRIMARY KEY, v text);
	INSERT INTO t VALUES (1, 'one'), (2, 'two'), (3, 'three');
	CREATE TABLE u (id int PRIMARY KEY, n int);
	INSERT INTO u VALUES (1, 10), (2, 20)`

// Queries of one value, on the starting tables.
const (
	ReadT = `SELECT v FROM t WHERE id = 1` // "one"
	ReadU = `SELECT n FROM u WHERE id = 1` // "10"
)

// SetT returns the write that changes the answer to [ReadT].
func SetT(value string) string { return `UPDATE t SET v = '` + value + `' WHERE id = 1` }

const (
	// SecondSchema adds a table s.t, which hides public.t once s is on the search path.
	SecondSchema = `CREATE SCHEMA s; CREATE TABLE s.t AS SELECT 1 AS id, 'other' AS v`

	// TenantPolicy shows reader1 only the row of t whose id is the setting app.tenant.
	TenantPolicy = `
		ALTER TABLE t ENABLE ROW LEVEL SECURITY;
		CREATE POLICY own ON t USING (id = current_setting('app.tenant')::int);
		GRANT ALL ON t TO reader1`
)

// SampleValues lists awkward values of each type, as SQL literals between bars.
var SampleValues = []struct{ SQLType, Literals string }{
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

// SampleSetup creates a table sample_N for each of SampleValues, with a NULL besides.
func SampleSetup() string {
	var setup strings.Builder
	setup.WriteString(`CREATE TYPE mood AS ENUM ('glad'); CREATE TYPE pair AS (n int, s text);
		CREATE DOMAIN positive AS int CHECK (VALUE > 0);`)
	for i, sample := range SampleValues {
		fmt.Fprintf(&setup, `CREATE TABLE sample_%d (value %s);`, i, sample.SQLType)
		for literal := range strings.SplitSeq(sample.Literals+" | NULL", " | ") {
			fmt.Fprintf(&setup, `INSERT INTO sample_%d VALUES (%s);`, i, literal)
		}
	}
	return setup.String()
}
