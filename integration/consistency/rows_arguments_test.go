//nolint:rowserrcheck // harness.Observe checks rows.Err, which the linter cannot see from here
package consistency

import (
	"context"
	"database/sql"
	"database/sql/driver"
	"fmt"
	"math/big"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgtype"

	"github.com/querycache/querycache/integration/harness"
)

const keyedRows = `
	CREATE TABLE keyed (id int UNIQUE, code text UNIQUE, uid uuid UNIQUE, n int DEFAULT 0);
	INSERT INTO keyed SELECT i, code, ('0' || i || repeat('0', 30))::uuid FROM unnest('{a,A,1,other}'::text[]) WITH ORDINALITY x (code, i)`

// Types that are sent as what they hold.
type (
	plainID    int
	plainCode  string
	plainUUID  [16]byte
	plainIDs   []int
	honestID   int64
	honestUUID [16]byte
)

func (id honestID) Value() (driver.Value, error)   { return int64(id), nil }
func (id honestUUID) Value() (driver.Value, error) { return fmt.Sprintf("%x", id[:]), nil }

// Types that hold one key and, at least in some modes, are sent as another.
type (
	shiftedID      int64
	shiftedPointer int64
	shiftedForPgx  int64
	shiftedText    int64
	shiftedUUID    [16]byte
	printedID      int64
	printedCode    string
	loudCode       string
	loudForPgx     string
	loudInPrint    string
	loudPointer    string
)

func (id shiftedID) Value() (driver.Value, error)       { return int64(id) + 1, nil }
func (id *shiftedPointer) Value() (driver.Value, error) { return int64(*id) + 1, nil }
func (id shiftedForPgx) Value() (driver.Value, error)   { return int64(id), nil }
func (id shiftedText) Value() (driver.Value, error)     { return int64(id), nil }
func (id shiftedUUID) Value() (driver.Value, error)     { return fmt.Sprintf("%x", id[:]), nil }
func (id printedID) String() string                     { return fmt.Sprint(int64(id) + 1) }
func (c printedCode) String() string                    { return strings.ToUpper(string(c)) }
func (c loudCode) Value() (driver.Value, error)         { return strings.ToUpper(string(c)), nil }
func (c loudForPgx) Value() (driver.Value, error)       { return string(c), nil }
func (c loudInPrint) Value() (driver.Value, error)      { return string(c), nil }
func (c loudInPrint) String() string                    { return strings.ToUpper(string(c)) }
func (c loudPointer) Value() (driver.Value, error)      { return string(c), nil }

func (id shiftedForPgx) Int64Value() (pgtype.Int8, error) {
	return pgtype.Int8{Int64: int64(id) + 1, Valid: true}, nil
}

func (id shiftedText) TextValue() (pgtype.Text, error) {
	return pgtype.Text{String: fmt.Sprint(int64(id) + 1), Valid: true}, nil
}

func (id shiftedUUID) UUIDValue() (pgtype.UUID, error) {
	return pgtype.UUID{Bytes: [16]byte{id[0] + 1}, Valid: true}, nil
}

func (c loudForPgx) TextValue() (pgtype.Text, error) {
	return pgtype.Text{String: strings.ToUpper(string(c)), Valid: true}, nil
}

func (c *loudPointer) TextValue() (pgtype.Text, error) {
	return pgtype.Text{String: strings.ToUpper(string(*c)), Valid: true}, nil
}

// A secretValuer keeps its value where only its method can find it.
type secretValuer struct{ get func() driver.Value }

func (v secretValuer) Value() (driver.Value, error) { return v.get(), nil }

func valuerOf(value driver.Value) secretValuer {
	return secretValuer{func() driver.Value { return value }}
}

// A reverser is a pgx.QueryRewriter that reverses two arguments.
type reverser struct{}

func (reverser) RewriteQuery(_ context.Context, _ *pgx.Conn, query string, args []any) (string, []any, error) {
	return query, []any{args[1], args[0]}, nil
}

// A keyedCase is a condition that picks some of the first three rows of keyed.
type keyedCase struct {
	column, condition string
	args              []any
}

func eachArgument(column, condition string, args ...any) (cases []keyedCase) {
	for _, arg := range args {
		cases = append(cases, keyedCase{column, condition, []any{arg}})
	}
	return cases
}

// keysOfRows are the keys of each row of keyed, as literals.
var keysOfRows = map[string][]string{
	"id":   {"1", "2", "3", "4"},
	"code": {"'a'", "'A'", "'1'", "'other'"},
	"uid":  {"'01" + uuidTail, "'02" + uuidTail, "'03" + uuidTail, "'04" + uuidTail},
}

const uuidTail = "000000-0000-0000-0000-000000000000'"

// check uses the condition in a write and in a read, against literals on the other side. It
// reports whether the condition finds a row, and whether the last row was kept apart both ways.
func (k keyedCase) check(t *testing.T, c harness.Comparison) (finds, apart bool) {
	t.Helper()
	read := "SELECT id, n FROM keyed WHERE " + k.condition + " ORDER BY id"
	want, _ := c.Query(t, read, k.args...)
	if want.Failed() {
		return false, false
	}
	// same compares one read with bare pgx, and reports whether it was a hit.
	same := func(query string, args ...any) bool {
		t.Helper()
		before := c.Wrapped.Tracer.Total()
		what := fmt.Sprintf("%s, for %s with %T%v,", query, k.condition, k.args[0], k.args)
		harness.WantSame(t, what, harness.Observe(c.Wrapped.Query(query, args...)), harness.Observe(c.Bare.Query(query, args...)))
		return c.Wrapped.Tracer.Total() == before
	}
	var readKept, rowKept bool
	for _, key := range keysOfRows[k.column] {
		harness.MustExec(t, c.Wrapped, "UPDATE keyed SET n = n + 1 WHERE "+k.column+" = "+key)
		readKept = same(read, k.args...)
	}
	for _, key := range keysOfRows[k.column] {
		same("SELECT n FROM keyed WHERE " + k.column + " = " + key)
	}
	harness.MustExec(t, c.Wrapped, "UPDATE keyed SET n = n + 1 WHERE "+k.condition, k.args...)
	for _, key := range keysOfRows[k.column] {
		rowKept = same("SELECT n FROM keyed WHERE " + k.column + " = " + key)
	}
	return len(want.Rows) > 0, readKept && rowKept
}

// checkKeyedCases wants right answers in every mode, and each case to find a row in some mode.
func checkKeyedCases(t *testing.T, wantApart bool, groups ...[]keyedCase) {
	d, cases := harness.NewDatabase(t, keyedRows), slices.Concat(groups...)
	found := make([]bool, len(cases))
	harness.InEveryMode(t, func(t *testing.T, mode harness.ConnOption) {
		c := d.Compare(t, mode)
		for i, k := range cases {
			finds, apart := k.check(t, c)
			found[i] = found[i] || finds
			if finds && wantApart && !apart {
				t.Errorf("%s with %T%v does not keep other rows cached", k.condition, k.args[0], k.args)
			}
		}
	})
	for i, k := range cases {
		if !found[i] {
			t.Errorf("%s with %#v finds a row in no mode", k.condition, k.args)
		}
	}
}

func TestEverydayArgumentsPinTheirRows(t *testing.T) {
	checkKeyedCases(t, true,
		eachArgument("id", "id = $1",
			1, int8(2), int16(3), int32(1), int64(2), uint(3), uint8(1), uint64(2), "3", new(1), new("2"), plainID(3), new(plainID(1)),
			sql.NullInt64{Int64: 2, Valid: true}, &sql.NullInt32{Int32: 3, Valid: true}, sql.Null[int64]{V: 1, Valid: true},
			pgtype.Int4{Int32: 2, Valid: true}, &pgtype.Int8{Int64: 3, Valid: true}, honestID(1), new(honestID(2)), sql.Named("id", 3)),
		eachArgument("code", "code = $1",
			"a", new("A"), plainCode("1"), sql.NullString{String: "a", Valid: true}, pgtype.Text{String: "A", Valid: true}),
		eachArgument("uid", "uid = $1",
			"01000000000000000000000000000000", [16]byte{2}, plainUUID{3}, honestUUID{1}, &honestUUID{2}, pgtype.UUID{Bytes: [16]byte{3}, Valid: true}),
		eachArgument("id", "id = ANY($1)",
			[]int{1, 2}, []int32{3}, []int64{2, 2}, plainIDs{1, 3}, &[]int{2}, []*int{new(1)}, []any{1, int64(3)}, []plainID{2}, []honestID{3}, "{1,2}"),
		eachArgument("code", "code = ANY($1)", []string{"a", "1"}, []plainCode{"A"}, []string{"A", `x,"other"`}, `{"a",1}`),
		eachArgument("uid", "uid = ANY($1)", [][16]byte{{1}, {2}}, []honestUUID{{3}}, []pgtype.UUID{{Bytes: [16]byte{1}, Valid: true}}),
		[]keyedCase{
			{"id", "id = @id", []any{pgx.NamedArgs{"id": 1, "a": 4}}},
			{"id", "n <> @z AND id IN (@b, @a)", []any{pgx.StrictNamedArgs{"z": -4, "b": 2, "a": 3}}},
			{"id", "@a > 0 AND /* @c */ '@d' <> '' AND @a < 9 AND id = ANY(@b)", []any{pgx.NamedArgs{"a": 4, "b": []int{2}, "c": 4, "d": 4}}},
			{"id", "id = $1", []any{pgx.QueryExecModeSimpleProtocol, 2}},
			{"id", "id = $2 AND $1 > 0", []any{pgx.QueryExecModeExec, 4, 3}},
			{"id", "id = @id", []any{pgx.QueryExecModeDescribeExec, pgx.NamedArgs{"id": 1}}},
			{"id", "id = $2 AND $1 > 0", []any{sql.Named("b", 4), sql.Named("a", 1)}},
		})
}

func TestUnusualArgumentsLeaveNothingStale(t *testing.T) {
	checkKeyedCases(t, false,
		eachArgument("id", "id = $1",
			1.0, float32(2), " 3", new(new(1)), valuerOf(int64(2)), valuerOf("3"), time.Duration(1), pgtype.Numeric{Int: big.NewInt(20), Exp: -1, Valid: true},
			shiftedID(1), new(shiftedID(2)), new(shiftedPointer(1)), shiftedPointer(1), shiftedForPgx(1), shiftedText(1), printedID(1),
			sql.Null[shiftedID]{V: 1, Valid: true}),
		eachArgument("code", "code = $1",
			[]byte("a"), valuerOf([]byte("A")), printedCode("a"), loudCode("a"), loudForPgx("a"), loudInPrint("a"), new(loudPointer("a")), 1),
		eachArgument("uid", "uid = $1", shiftedUUID{1}, []byte{2, 15: 0}),
		eachArgument("id", "id = ANY($1)",
			[]*int{nil, new(1)}, [][]int{{1}, {2}}, [2]int{2, 3}, pgtype.FlatArray[int32]{1}, valuerOf("{2}"),
			[]shiftedID{1}, []shiftedForPgx{1}, []printedID{1}, []shiftedPointer{1}),
		eachArgument("code", "code = ANY($1)", []printedCode{"a"}, []loudCode{"a"}, []loudForPgx{"a"}, [][]byte{[]byte("1")}),
		[]keyedCase{
			{"id", "id = $1 AND $2 > 0", []any{reverser{}, 4, 1}},
			{"id", "id = $1 AND @id > 0", []any{pgx.NamedArgs{"id": 1}, 4}},
			{"id", "id IN (@id, @missing)", []any{pgx.NamedArgs{"id": 2}}},
		})
}

func TestPreparedStatementsPinByEachCallsArguments(t *testing.T) {
	p := harness.NewDatabase(t, manyRows).Wrapped(harness.CacheAll())
	write, err := p.Prepare(writeByID)
	harness.Must(t, err)
	defer write.Close()
	for id := 1; id <= 3; id++ {
		p.Probe(t, readByID, id).MissesThenHits("0")
	}

	// The variable has moved on by the time of the commit.
	tx, err := p.Begin()
	harness.Must(t, err)
	id := 1
	for ; id <= 2; id++ {
		_, err := tx.Stmt(write).Exec(&id)
		harness.Must(t, err)
	}
	harness.Must(t, tx.Commit())
	p.Probe(t, readByID, 1).MissesThenHits("1")
	p.Probe(t, readByID, 2).MissesThenHits("1")
	p.Probe(t, readByID, 3).Hits("0")
}
