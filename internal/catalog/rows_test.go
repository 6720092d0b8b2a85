package catalog

import (
	"database/sql/driver"
	"slices"
	"strconv"
	"strings"
	"testing"

	"github.com/cespare/xxhash/v2"

	"github.com/querycache/querycache/internal/analysis"
	"github.com/querycache/querycache/internal/rowkey"
	"github.com/querycache/querycache/internal/version"
)

// slotNamed returns the slot that a label stands for:
//
//	users          the table            users.id     a whole column
//	users:rows     its Rows             users.id+    the column's Inserts
//	@users         a bare name          users.id=7   a value
//	@public.users  a qualified name     All, Schema, AnyName, AnyTable
func slotNamed(t *testing.T, s *Snapshot, label string) version.Slot {
	t.Helper()
	fixed := map[string]version.Slot{"All": version.All, "Schema": version.Schema, "AnyName": version.AnyName, "AnyTable": version.AnyTable}
	if slot, ok := fixed[label]; ok {
		return slot
	}
	if name, ok := strings.CutPrefix(label, "@"); ok {
		if schema, name, ok := strings.Cut(name, "."); ok {
			return version.Name(schema, name)
		}
		return version.Name("", name)
	}

	label, rows := strings.CutSuffix(label, ":rows")
	label, inserts := strings.CutSuffix(label, "+")
	label, value, hasValue := strings.Cut(label, "=")
	tableName, columnName, hasColumn := strings.Cut(label, ".")
	rel := relationNamed(t, s, tableName)
	table := version.Relation{Database: s.Session.Database, OID: rel.name.OID}
	if rows {
		return table.Rows()
	}
	if !hasColumn {
		return table.Table()
	}
	column := table.Column(rel.column(columnName).number)
	if inserts {
		return column.Inserts()
	}
	if !hasValue {
		return column.Whole()
	}
	if n, err := strconv.ParseUint(value, 10, 64); err == nil {
		return column.Value(n)
	}
	return column.Value(xxhash.Sum64String(value))
}

// checkSlots compares a set of slots with the labels in want.
func checkSlots(t *testing.T, s *Snapshot, what string, got []version.Slot, want string) {
	t.Helper()
	var slots []version.Slot
	for label := range strings.FieldsSeq(want) {
		slots = append(slots, slotNamed(t, s, label))
	}
	got = version.Compact(slices.Clone(got))
	slots = version.Compact(slots)
	if !slices.Equal(got, slots) {
		t.Errorf("%s\n got %v\nwant %v, which is %s", what, got, slots, want)
	}
}

func valuesOf(sql string, args ...any) rowkey.Values {
	values := rowkey.Values{Text: new(analysis.Scan(sql))}
	for _, arg := range args {
		values.Args = append(values.Args, driver.NamedValue{Value: arg})
	}
	return values
}

func TestDependencies(t *testing.T) {
	for sql, want := range map[string]string{
		`SELECT 1`:       "All",
		`TABLE teams`:    "All teams @teams @public.teams",
		`TABLE events_1`: "All events_1 @events_1 @public.events_1 @events @public.events",
		`TABLE notes`:    "All notes @notes @public.notes @inbox @public.inbox @noted_users @public.noted_users",
		`TABLE popular`:  "All popular AnyName",
	} {
		checkSlots(t, shop, sql, shop.Resolve(parse(sql), publicPath, nil).Dependencies, want)
	}
}

func TestInvalidates(t *testing.T) {
	for sql, want := range map[string]string{
		`TABLE users`:                    "",
		`DELETE FROM users WHERE id = 1`: "users users:rows",
		`DELETE FROM members`:            "members members:rows badges badges:rows",
		`SELECT dynamic()`:               "All Schema",
		`TABLE absent`:                   "All Schema",
	} {
		checkSlots(t, shop, sql, shop.Resolve(parse(sql), publicPath, nil).Invalidates, want)
	}
}

func TestRowDependencies(t *testing.T) {
	const byID = "users:rows users.id "
	for _, test := range []struct {
		sql  string
		args []any
		rows int
		want string // besides All and the slots of names
	}{
		{`SELECT FROM users WHERE id = 7`, nil, 0, byID + "users.id=7 users.id+"},
		{`SELECT FROM users WHERE id = 7`, nil, 1, byID + "users.id=7"},
		{`SELECT FROM users WHERE id IN (7, $1)`, []any{8}, 1, byID + "users.id=7 users.id=8 users.id+"},
		{`SELECT FROM users WHERE id = ANY ($1)`, []any{[]int{7, 8}}, 2, byID + "users.id=7 users.id=8"},
		{`SELECT FROM users WHERE email = 'a'`, nil, 1, "users:rows users.email users.email=a"},
		{`SELECT FROM users WHERE email = 'a' AND id = 7`, nil, 1, byID + "users.id=7"},

		// In these, the rows of the result do not prove that each value exists and is unique.
		{`SELECT count(*) FROM users WHERE id = 7`, nil, 1, byID + "users.id=7 users.id+"},
		{`SELECT EXISTS (SELECT FROM users WHERE id = 7)`, nil, 1, byID + "users.id=7 users.id+"},
		{`SELECT generate_series(1, 2) FROM users WHERE id IN (7, 8)`, nil, 2, byID + "users.id=7 users.id=8 users.id+"},
		{`SELECT FROM users, notes WHERE id IN (7, 8)`, nil, 2, byID + "users.id=7 users.id=8 users.id+ notes"},
		{`SELECT FROM visits WHERE user_id = 7`, nil, 1, "visits:rows visits.user_id visits.user_id=7 visits.user_id+"},
		{`SELECT FROM seats WHERE id = 7`, nil, 1, "seats:rows seats.id seats.id=7 seats.id+"},

		{`SELECT FROM users WHERE id = $1`, []any{1.5}, 1, "users"},
		{`SELECT FROM users WHERE id = 7::numeric`, nil, 1, "users"},
		{`SELECT FROM users WHERE name = 'a'`, nil, 1, "users"},
		{`SELECT FROM users a, users b WHERE a.id = 7`, nil, 1, byID + "users.id=7 users"},
		{`SELECT FROM named_users WHERE id = 7`, nil, 1, "users"},
		{`SELECT FROM animals WHERE id = 7`, nil, 1, "animals cats"},
		{`SELECT FROM ONLY animals WHERE id = 7`, nil, 1, "animals:rows animals.id animals.id=7"},
	} {
		e := shop.Resolve(parse(test.sql), publicPath, nil)
		got := e.RowDependencies(valuesOf(test.sql, test.args...), test.rows)
		for _, slot := range e.Dependencies {
			if version.IsTable(slot) {
				continue
			}
			if !slices.Contains(got, slot) {
				t.Errorf("%s no longer depends on slot %d, which is All or a name's", test.sql, slot)
			}
			got = slices.DeleteFunc(got, func(s version.Slot) bool { return s == slot })
		}
		checkSlots(t, shop, test.sql, got, test.want)
	}
}

func TestRowInvalidates(t *testing.T) {
	for _, test := range []struct {
		sql  string
		args []any
		want string
	}{
		{`UPDATE users SET name = '' WHERE id = $1`, []any{7}, "users users.id=7 users.email"},
		{`UPDATE users SET name = '' WHERE id = $1`, []any{1.5}, "users users.id users.email"},
		{`UPDATE users SET id = 8 WHERE id = 7 AND email = 'a'`, nil, "users users.id users.email=a"},
		{`DELETE FROM users WHERE id IN (7, 8)`, nil, "users users.id=7 users.id=8 users.email"},
		{`DELETE FROM users WHERE id > 7`, nil, "users users:rows"},
		{`DELETE FROM notes WHERE body = 'a'`, nil, "notes notes:rows"},
		{`DELETE FROM members WHERE id = 7`, nil, "members members.id=7 badges badges:rows"},
		{`DELETE FROM named_users WHERE id = 7`, nil, "users users:rows"},
		{`TRUNCATE users`, nil, "users users:rows"},
		{`DELETE FROM users WHERE id = 7 RETURNING dynamic()`, nil, "All Schema"},

		{`INSERT INTO users VALUES (7, 'a')`, nil, "users users.id=7 users.email=a"},
		{`INSERT INTO users (email) VALUES ($1)`, []any{"a"}, "users users.id+ users.email=a"},
		{`INSERT INTO users (email) VALUES ($1)`, []any{nil}, "users users.id+ users.email+"},
		{`INSERT INTO visits VALUES (7)`, nil, "visits visits.user_id=7 visits.token+"}, // its first column was dropped
		{`INSERT INTO users VALUES (7) ON CONFLICT (id) DO UPDATE SET name = ''`, nil, "users users:rows"},

		// A BEFORE trigger or a generated column can put another value in a key.
		{`UPDATE touched SET at = NULL WHERE id = 7`, nil, "touched touched.id=7"},
		{`UPDATE renumbered SET n = 1 WHERE id = 7`, nil, "renumbered renumbered.id"},
		{`INSERT INTO renumbered VALUES (7)`, nil, "renumbered renumbered.id+"},
		{`DELETE FROM renumbered WHERE id = 7`, nil, "renumbered renumbered.id=7"},
		{`UPDATE replaced SET n = 1 WHERE id = 7`, nil, "replaced replaced.id"},
		{`UPDATE doubled SET n = 1 WHERE twice = 14`, nil, "doubled doubled.id doubled.twice"},
	} {
		e := shop.Resolve(parse(test.sql), publicPath, nil)
		checkSlots(t, shop, test.sql, e.RowInvalidates(valuesOf(test.sql, test.args...)), test.want)
	}
}

func TestRunsOfOneStatementShareNoSlots(t *testing.T) {
	const sql = `DELETE FROM teams WHERE id = $1`
	e := shop.Resolve(parse(sql), publicPath, nil)
	first := e.RowInvalidates(valuesOf(sql, 1))
	want := slices.Clone(first)
	e.RowInvalidates(valuesOf(sql, 2))
	if !slices.Equal(first, want) {
		t.Errorf("a second run changed the first one's slots from %v to %v", want, first)
	}
}

func TestOwnEqualityTurnsPinsOff(t *testing.T) {
	t.Parallel()
	const read, write = `SELECT FROM t WHERE id = 1`, `DELETE FROM t WHERE id = 1`
	db := newDatabase(t, `CREATE TABLE t (id int PRIMARY KEY); CREATE FUNCTION yes(int, text) RETURNS bool IMMUTABLE LANGUAGE sql AS 'SELECT true'`)
	for _, step := range []struct {
		ddl         string
		byRow       bool
		invalidates string
	}{
		{`CREATE OPERATOR < (FUNCTION = yes, LEFTARG = int, RIGHTARG = text)`, true, "t t.id=1"},
		{`CREATE OPERATOR = (FUNCTION = yes, LEFTARG = int, RIGHTARG = text)`, false, "t t:rows"},
		{`DROP OPERATOR = (int, text); CREATE DOMAIN public.int8 AS numeric`, false, "t t:rows"},
	} {
		db.exec(t, step.ddl)
		s := db.snapshot(t, superuser)
		if s.Resolve(parse(read), publicPath, nil).ByRow() != step.byRow {
			t.Errorf("after %s, ByRow = %t", step.ddl, !step.byRow)
		}
		checkSlots(t, s, step.ddl, s.Resolve(parse(write), publicPath, nil).RowInvalidates(valuesOf(write)), step.invalidates)
	}
}
