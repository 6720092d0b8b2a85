package rowkey

import (
	"database/sql"
	"database/sql/driver"
	"errors"
	"fmt"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/jackc/pgx/v5/pgtype"

	"github.com/querycache/querycache/internal/analysis"
	"github.com/querycache/querycache/internal/result"
)

const someUUID = "a0eebc99-9c0b-4ef8-bb6d-6bb9bd380a11"

var someUUIDBytes = [16]byte{0xa0, 0xee, 0xbc, 0x99, 0x9c, 0x0b, 0x4e, 0xf8, 0xbb, 0x6d, 0x6b, 0xb9, 0xbd, 0x38, 0x0a, 0x11}

// A literal is a value that stands in the SQL. Any other value in these tests is an argument.
type literal string

func hashesOf(c Class, value any, array bool) ([]uint64, bool) {
	if source, ok := value.(literal); ok {
		text := analysis.Scan("SELECT " + string(source))
		return c.Hashes(nil, []analysis.Value{{Array: array}}, Values{Text: &text})
	}
	return c.Hashes(nil, []analysis.Value{{Param: 1, Array: array}}, Values{Args: []driver.NamedValue{{Value: value}}, Text: new(analysis.Text)})
}

type (
	plainID    int
	honestID   int64
	shiftedID  int64
	failingID  int64
	panickyID  int64
	printedID  int64
	twoFacedID int64
	hiddenID   struct{ id int64 }
)

func (id honestID) Value() (driver.Value, error)   { return int64(id), nil }
func (id shiftedID) Value() (driver.Value, error)  { return int64(id) + 1, nil }
func (id failingID) Value() (driver.Value, error)  { return int64(id), errors.New("no value") }
func (panickyID) Value() (driver.Value, error)     { panic("no value") }
func (printedID) String() string                   { return "8" }
func (id twoFacedID) Value() (driver.Value, error) { return int64(id), nil }
func (id hiddenID) Value() (driver.Value, error)   { return id.id, nil }

func (id twoFacedID) Int64Value() (pgtype.Int8, error) {
	return pgtype.Int8{Int64: int64(id) + 1, Valid: true}, nil
}

func TestEqualValuesHashAlikeAndOthersApart(t *testing.T) {
	for class, groups := range map[Class][][]any{
		Integer: {
			{
				7, int8(7), uint64(7), "7", "+007", literal("7"), literal("07"), literal("'7'"), literal("$x$7$x$"), new(7), plainID(7),
				honestID(7), new(honestID(7)), sql.NullInt32{Int32: 7, Valid: true}, &pgtype.Int8{Int64: 7, Valid: true},
			},
			{-7, int8(-7), "-7", literal("'-7'")},
			{0, "-0"},
			{int64(1<<32 + 7), literal("4294967303")},
		},
		Text: {
			{"it's", "it's  ", literal("'it''s'"), literal("E'it''s'"), literal("$$it's$$"), sql.NullString{String: "it's", Valid: true}},
			{"It's"}, {" it's"}, {"", literal("''")}, {"7"}, {"07", literal("'07'")},
		},
		UUID: {
			{
				someUUID, strings.ToUpper(someUUID), "{" + someUUID + "}", strings.ReplaceAll(someUUID, "-", ""), literal("'" + someUUID + "'"),
				someUUIDBytes, &someUUIDBytes, pgtype.UUID{Bytes: someUUIDBytes, Valid: true},
			},
			{[16]byte{}, "00000000-0000-0000-0000-000000000000"},
		},
		Boolean: {
			{true, "t", "true", new(true), literal("'t'"), sql.NullBool{Bool: true, Valid: true}},
			{false, "f", "false", literal("'false'"), pgtype.Bool{Valid: true}},
		},
		Enum: {{"open", literal("'open'"), new("open")}, {"Open"}},
	} {
		seen := map[uint64]any{}
		for _, group := range groups {
			want, _ := hashesOf(class, group[0], false)
			for _, value := range group {
				if got, certain := hashesOf(class, value, false); !certain || len(got) != 1 || !slices.Equal(got, want) {
					t.Fatalf("%T(%#[1]v) gives %v, certain: %t; want %v", value, got, certain, want)
				}
			}
			if other, taken := seen[want[0]]; taken {
				t.Errorf("%#v hashes like %#v", group[0], other)
			}
			seen[want[0]] = group[0]
		}
	}
}

func TestArraysHashAsTheirElements(t *testing.T) {
	for _, test := range []struct {
		class    Class
		elements []any
		arrays   []any
	}{
		{Integer, []any{1, 2}, []any{[]int{1, 2}, &[]int32{1, 2}, []any{"1", 2}, []*int{new(1), new(2)}, []honestID{1, 2}, `{1,"02"}`, literal("'{1,2}'")}},
		{Integer, nil, []any{[]int{}, []int(nil)}},
		{Text, []any{"a b", ""}, []any{[]string{"a b", ""}, `{a b,""}`, `{"a b",""}`}},
		{Text, []any{`{"a",b}`}, []any{[]string{`{"a",b}`}}},
		{UUID, []any{someUUID}, []any{[][16]byte{someUUIDBytes}, []string{someUUID}, "{" + someUUID + "}"}},
	} {
		var want []uint64
		for _, element := range test.elements {
			hashes, _ := hashesOf(test.class, element, false)
			want = append(want, hashes...)
		}
		for _, array := range test.arrays {
			if got, certain := hashesOf(test.class, array, true); !certain || !slices.Equal(got, want) {
				t.Errorf("%T(%#[1]v) gives %v, certain: %t; want %v", array, got, certain, want)
			}
		}
	}
}

func TestDoubtfulValuesHaveNoHash(t *testing.T) {
	for _, test := range []struct {
		class  Class
		array  bool
		values []any
	}{
		{Integer, false, []any{
			nil, (*int)(nil), sql.NullInt64{}, (*sql.NullInt64)(nil), 1.5, true, "", "0x10", "1_0", "9223372036854775808", []int{1}, []byte("1"),
			literal("1.5"), literal("1e1"), literal("B'10'"), literal(`E'\x31'`),
			shiftedID(1), failingID(1), panickyID(1), printedID(1), twoFacedID(1), new(twoFacedID(1)), hiddenID{1},
		}},
		{Text, false, []any{1, 'a', []byte("a"), "a\x00b", "\xff", someUUIDBytes, literal("01"), literal(`E'a\n'`), literal(`U&'\0061'`), literal("'a'\n'b'")}},
		{UUID, false, []any{1, "", someUUID[:34], someUUID + "00", "g" + someUUID[1:], [15]byte{}, pgtype.UUID{}}},
		{Boolean, false, []any{nil, 1, "", "yes", "TRUE", " t", literal("1"), sql.NullBool{}}},
		{Enum, false, []any{nil, 1, literal("1"), strings.Repeat("a", maxText+1)}},
		{Integer, true, []any{nil, 1, "1", "{1", "{{1},{2}}", "[2:2]={1}", []byte{1}, [][]int{{1}}, []any{1, 1.5}, []shiftedID{1}, []twoFacedID{1}}},
		{Text, true, []any{`{"a,b"}`, `{a\,b}`, `{a, b}`, `{a ,b}`, `{ "a"}`, `{"a\"b"}`, `{a,}`, `{","}`, `{"}`}},
	} {
		for _, value := range test.values {
			if hashes, certain := hashesOf(test.class, value, test.array); certain {
				t.Errorf("%T(%#[1]v) gives %v, want no hash", value, hashes)
			}
		}
	}
}

func TestValuesAreBounded(t *testing.T) {
	for count, want := range map[int]bool{maxValues: true, maxValues + 1: false} {
		for _, array := range []any{make([]int, count), "{" + strings.Repeat("0,", count-1) + "0}"} {
			if _, certain := hashesOf(Integer, array, true); certain != want {
				t.Errorf("%d values in a %T: certain = %t", count, array, certain)
			}
		}
		pinned := slices.Repeat([]analysis.Value{{Param: 1}}, count)
		if _, certain := Integer.Hashes(nil, pinned, Values{Args: []driver.NamedValue{{Value: 1}}, Text: new(analysis.Text)}); certain != want {
			t.Errorf("%d parameters: certain = %t", count, certain)
		}
	}
}

func TestValuesThatAreNotAllThere(t *testing.T) {
	args := []driver.NamedValue{{Value: 1}}
	if _, certain := Integer.Hashes(nil, []analysis.Value{{Param: 2}}, Values{Args: args, Text: new(analysis.Text)}); certain {
		t.Error("a parameter without an argument has a hash")
	}
	if _, certain := Integer.Hashes(nil, []analysis.Value{{Param: 1}}, Values{Args: args, Text: &analysis.Text{Shortened: true}}); certain {
		t.Error("a shortened list has hashes")
	}
}

func TestCastsMustStayInTheClass(t *testing.T) {
	casts := []string{"", "int2", "int4", "int8", "text", "varchar", "uuid", "numeric", "float8", "oid", "bpchar", "name", "citext", "bool"}
	for class, accepted := range map[Class][]string{
		Integer: {"", "int2", "int4", "int8"}, Text: {"", "text", "varchar"}, UUID: {"", "uuid"}, Boolean: {"", "bool"}, Enum: {""}, Nullness: casts,
	} {
		for _, cast := range casts {
			if got := class.Accepts([]analysis.Value{{}, {Cast: cast}}); got != slices.Contains(accepted, cast) {
				t.Errorf("class %d accepts a cast to %q: %t", class, cast, got)
			}
		}
	}
}

// Instances tell each other these numbers, so those of different releases must agree on them.
func TestHashesAreFixed(t *testing.T) {
	for _, test := range []struct {
		class Class
		text  string
		want  uint64
	}{
		{Integer, "7", 7},
		{Integer, "-1", 1<<64 - 1},
		{Text, "a", 0xd24ec4f1a98c6e5b},
		{UUID, someUUID, 0x2be0e46a4e11f685},
		{Enum, "a", 0xd24ec4f1a98c6e5b},
		{Boolean, "f", 0},
		{Boolean, "t", 1},
		{Nullness, "a", 0},
	} {
		got, certain := test.class.Hash(test.text)
		if got != test.want || !certain {
			t.Errorf("%q gives %#x, certain: %t; want %#x", test.text, got, certain, test.want)
		}
	}
	const null = 0x6e756c6c6e756c6c
	for class, want := range map[Class]uint64{Integer: null, Text: null, UUID: null, Boolean: null, Enum: null, Nullness: 1} {
		got := class.HashNull()
		if got != want {
			t.Errorf("NULL in class %d gives %#x, want %#x", class, got, want)
		}
	}
}

func TestCircumstancesThatPutAValueInDoubt(t *testing.T) {
	for name, test := range map[string]struct {
		class           Class
		argument        any
		reused, recoded bool
		certain         bool
	}{
		"recoded text":            {class: Text, argument: "a", recoded: true},
		"recoded integer":         {class: Integer, argument: 1, recoded: true, certain: true},
		"recoded enum":            {class: Enum, argument: "a", recoded: true},
		"reused enum":             {class: Enum, argument: "a", reused: true},
		"reused text":             {class: Text, argument: "a", reused: true},
		"reused uuid":             {class: UUID, argument: someUUID, reused: true, certain: true},
		"reused small integer":    {class: Integer, argument: maxExactFloat - 1, reused: true, certain: true},
		"reused large integer":    {class: Integer, argument: maxExactFloat, reused: true},
		"reused negative integer": {class: Integer, argument: -maxExactFloat - 1, reused: true},
	} {
		pinned := []analysis.Value{{Param: 1, Reused: test.reused}}
		values := Values{Args: []driver.NamedValue{{Value: test.argument}}, Text: new(analysis.Text), Recoded: test.recoded}
		_, hashed := test.class.Hashes(nil, pinned, values)
		certain := hashed && test.class.Accepts(pinned)
		if certain != test.certain {
			t.Errorf("%s: certain = %t", name, certain)
		}
	}
}

// withArgument returns the values of a statement with one parameter.
func withArgument(argument any) Values {
	return Values{Args: []driver.NamedValue{{Value: argument}}, Text: new(analysis.Text)}
}

// wantHashes checks what Hashes or AssignedHashes has returned. Nil stands for values that are not certain.
func wantHashes(t *testing.T, what string, got []uint64, certain bool, want []uint64) {
	t.Helper()
	if certain != (want != nil) || certain && !slices.Equal(got, want) {
		t.Errorf("%s gives %v, certain: %t; want %v", what, got, certain, want)
	}
}

func TestNullHasAHashWhereItIsAssignedAndNotWhereItIsCompared(t *testing.T) {
	null, isNull, notNull := []uint64{hashOfNull}, []uint64{Nullness.HashNull()}, []uint64{0}
	a, _ := Text.Hash("a")
	for name, test := range map[string]struct {
		class              Class
		value              analysis.Value
		compared, assigned []uint64
	}{
		"NULL":                      {Integer, analysis.Value{Constant: analysis.Null}, nil, null},
		"a nil argument":            {Text, analysis.Value{Param: 1}, nil, null},
		"a missing argument":        {Text, analysis.Value{Param: 2}, nil, nil},
		"some value":                {Boolean, analysis.Value{Constant: analysis.NotNull}, nil, nil},
		"TRUE":                      {Boolean, analysis.Value{Constant: analysis.True}, []uint64{1}, []uint64{1}},
		"FALSE":                     {Boolean, analysis.Value{Constant: analysis.False}, []uint64{0}, []uint64{0}},
		"TRUE in a text column":     {Text, analysis.Value{Constant: analysis.True}, nil, nil},
		"a view's string":           {Text, analysis.Value{Constant: analysis.String, Text: "a"}, []uint64{a}, []uint64{a}},
		"the nullness of NULL":      {Nullness, analysis.Value{Constant: analysis.Null}, isNull, isNull},
		"the nullness of any value": {Nullness, analysis.Value{Constant: analysis.NotNull}, notNull, notNull},
		"the nullness of a literal": {Nullness, analysis.Value{}, notNull, notNull},
	} {
		list := []analysis.Value{test.value}
		got, certain := test.class.Hashes(nil, list, withArgument(nil))
		wantHashes(t, name+", compared,", got, certain, test.compared)
		got, certain = test.class.AssignedHashes(nil, list, withArgument(nil))
		wantHashes(t, name+", assigned,", got, certain, test.assigned)
	}
}

func TestAnArgumentsNullnessIsKnownOnlyIfEveryDriverAgrees(t *testing.T) {
	for _, test := range []struct {
		want      []uint64
		arguments []any
	}{
		{[]uint64{1}, []any{nil, (*int)(nil), (*time.Time)(nil), sql.NullTime{}, sql.Null[string]{}, pgtype.Text{}}},
		{[]uint64{0}, []any{0, "", false, 0.0, plainID(0), time.Time{}, new(0), new(time.Time), sql.NullTime{Valid: true}, pgtype.Text{Valid: true}}},
		{nil, []any{
			[]byte(nil), []int(nil), map[string]int(nil), struct{}{}, new((*int)(nil)), honestID(1), (*honestID)(nil), hiddenID{},
			sql.Null[failingID]{Valid: true}, sql.Null[panickyID]{Valid: true}, sql.Null[[]byte]{Valid: true},
		}},
	} {
		for _, argument := range test.arguments {
			got, certain := Nullness.AssignedHashes(nil, []analysis.Value{{Param: 1}}, withArgument(argument))
			wantHashes(t, fmt.Sprintf("%T(%#[1]v)", argument), got, certain, test.want)
		}
	}
}

func TestAKeyInAResultHashesAsTheArgumentThatWouldWriteIt(t *testing.T) {
	text := func(s string) result.Key { return result.Key{Kind: result.TextKey, Text: s} }
	minusSeven := result.Key{Kind: result.IntegerKey, Integer: -7}
	for _, test := range []struct {
		class    Class
		key      result.Key
		argument any
	}{
		{Integer, minusSeven, -7},
		{Integer, text("-7"), -7},
		{Integer, result.Key{Kind: result.NullKey}, nil},
		{Text, text("a "), "a"},
		{Enum, text("open"), "open"},
		{UUID, text(someUUID), someUUIDBytes},
	} {
		want, _ := test.class.AssignedHashes(nil, []analysis.Value{{Param: 1}}, withArgument(test.argument))
		got, certain := test.class.HashKey(test.key)
		if !certain || !slices.Equal([]uint64{got}, want) {
			t.Errorf("%+v gives %d, certain: %t; want %v", test.key, got, certain, want)
		}
	}
	for class, key := range map[Class]result.Key{Integer: {Kind: result.OtherKey}, Text: minusSeven, UUID: text(string(someUUIDBytes[:]))} {
		if _, certain := class.HashKey(key); certain {
			t.Errorf("%+v has a hash in class %d", key, class)
		}
	}
}

func TestCountIsCertainOnlyForAPlainInteger(t *testing.T) {
	for name, test := range map[string]struct {
		value    analysis.Value
		argument any
		certain  bool
	}{
		"an integer":       {analysis.Value{Param: 1}, 20, true},
		"its text":         {analysis.Value{Param: 1, Cast: "int8"}, "20", true},
		"NULL":             {analysis.Value{Param: 1}, nil, false},
		"ALL":              {analysis.Value{Constant: analysis.Null}, 20, false},
		"a fraction":       {analysis.Value{Param: 1}, 19.5, false},
		"a cast to a real": {analysis.Value{Param: 1, Cast: "float4"}, 20, false},
	} {
		count, certain := Count(test.value, withArgument(test.argument))
		if certain != test.certain || certain && count != 20 {
			t.Errorf("%s: Count = %d, certain: %t", name, count, certain)
		}
	}
}

func TestAsParamsTakesASliceForItsElements(t *testing.T) {
	for name, test := range map[string]struct {
		list []any
		want []uint64
	}{
		"values and slices":                       {[]any{1, []int{2, 3}, "4", []any{5}}, []uint64{1, 2, 3, 4, 5}},
		"a pointer to a slice, as pq.Array gives": {[]any{&[]int{1, 2}}, []uint64{1, 2}},
		"a nil pointer":                           {[]any{(*[]int)(nil)}, nil},
		"bytes":                                   {[]any{[]byte{1}}, nil},
		"nil":                                     {[]any{1, nil}, nil},
	} {
		params, values := AsParams(test.list)
		got, certain := Integer.Hashes(nil, params, values)
		wantHashes(t, name, got, certain, test.want)
	}
}
