package key

import (
	"bytes"
	"database/sql"
	"database/sql/driver"
	"errors"
	"fmt"
	"math"
	"strings"
	"testing"
	"time"
)

func encode(values ...driver.Value) (string, error) {
	args := make([]driver.NamedValue, len(values))
	for i, v := range values {
		args[i].Value = v
	}
	b, err := Arguments(nil, args)
	return string(b), err
}

type (
	named    int
	valuer   func() (driver.Value, error)
	hidden   struct{ at time.Time }
	circular struct{ Next *circular }
)

func (v valuer) Value() (driver.Value, error) { return v() }

func distinctArguments() [][]driver.Value {
	noon := time.Date(2024, 1, 1, 12, 0, 0, 0, time.UTC)
	return [][]driver.Value{
		{}, {nil}, {nil, nil}, {1}, {int32(1)}, {named(1)}, {1.0}, {"1"}, {[]byte("1")}, {new(1)}, {new(2)}, {true},
		{""}, {[]byte{}}, {[]byte(nil)}, {[]int{}}, {[]int(nil)}, {(*int)(nil)}, {0.0}, {math.Copysign(0, -1)},
		{"a", "b"}, {"ab", ""}, {[]string{"a", "b"}}, {[]string{"ab", ""}}, {[][]int{{1}, {}}}, {[][]int{{}, {1}}},
		{noon}, {noon.Add(1)}, {noon.In(time.FixedZone("", 3600))},
		{map[string]int{"a": 1, "b": 2, "c": 3}}, {map[string]int{"a": 2, "b": 1, "c": 3}},
		{sql.NullInt64{}}, {sql.NullInt64{Valid: true}}, {struct{ A int }{1}}, {struct{ B int }{1}},
		{valuer(func() (driver.Value, error) { return "x", nil })}, {valuer(func() (driver.Value, error) { return "y", nil })},
	}
}

func TestKeysAreEqualOnlyForEqualArguments(t *testing.T) {
	for i, a := range distinctArguments() {
		for j, b := range distinctArguments() {
			first, errA := encode(a...)
			second, errB := encode(b...)
			if err := errors.Join(errA, errB); err != nil || (first == second) != (i == j) {
				t.Errorf("%#v and %#v: equal = %t, error %v", a, b, first == second, err)
			}
		}
	}
}

func TestArgumentsWithoutAKey(t *testing.T) {
	loop := new(circular)
	loop.Next = loop
	for i, value := range []driver.Value{
		make(chan int), func() {}, loop, hidden{at: time.Unix(0, 0)}, "now", []string{"today"}, new("NOW"), strings.Repeat("x", MaxSize+1),
		make([]struct{}, 1<<40), valuer(func() (driver.Value, error) { return nil, errors.New("no") }),
		valuer(func() (driver.Value, error) { panic("no") }),
	} {
		if _, err := encode(value); err == nil {
			t.Errorf("argument %d, a %T, has a key", i, value)
		}
	}
}

// build turns bytes into arguments of many kinds.
func build(data []byte) (values []driver.Value) {
	for part := range bytes.SplitSeq(data, []byte{','}) {
		if len(part) == 0 {
			values = append(values, nil)
			continue
		}
		rest := string(part[1:])
		words := strings.Split(rest, " ")
		kinds := []driver.Value{
			rest, []byte(rest), len(rest), int32(len(rest)), words, map[string]int{words[0]: len(words)},
			sql.NullString{String: rest, Valid: true}, struct{ A, B string }{words[0], words[len(words)-1]},
		}
		values = append(values, kinds[int(part[0])%len(kinds)])
	}
	return values
}

func FuzzArguments(f *testing.F) {
	f.Add([]byte("0a,0b"), []byte("0a\x00\x03\x01b"))
	f.Add([]byte("4a b,,7x y"), []byte("4a b,,7x z y"))
	describe := func(values []driver.Value) (s string) {
		for _, v := range values {
			s += fmt.Sprintf("%T %#v;", v, v)
		}
		return s
	}
	f.Fuzz(func(t *testing.T, x, y []byte) {
		a, b := build(x), build(y)
		first, errA := encode(a...)
		second, errB := encode(b...)
		if errA == nil && errB == nil && (first == second) != (describe(a) == describe(b)) {
			t.Errorf("%#v and %#v: equal keys = %t", a, b, first == second)
		}
	})
}

// Instances of different releases find each other's entries only while these bytes stay the same.
func TestEncodingIsFixed(t *testing.T) {
	for _, test := range []struct {
		value driver.Value
		want  string
	}{
		{nil, "\x00\x00"},
		{-2, "\x00\x02\x03"},
		{int64(-2), "\x00\x02\x03"},
		{"ab", "\x00\x03\x02ab"},
		{true, "\x00\x04\x01\x05 bool\x01"},
		{2.0, "\x00\x04\x01\x08 float64\x00\x00\x00\x00\x00\x00\x00\x40"},
		{[]byte("ab"), "\x00\x04\x01\x08 []uint8\x00\x02ab"},
		{[]int32{1, 2}, "\x00\x04\x01\x08 []int32\x00\x02\x02\x04"},
		{(*int)(nil), "\x00\x04\x01\x05 *int\x01"},
		{map[int]bool{2: true, 1: false}, "\x00\x04\x01\x0d map[int]bool\x00\x02\x02\x00\x04\x01"},
		{time.Unix(1, 2).In(time.FixedZone("Z", 3)), "\x00\x04\x01\x0etime time.Time\x02\x04\x06\x01Z"},
		{sql.NullInt64{Int64: 1, Valid: true}, "\x00\x04\x01\x1adatabase/sql sql.NullInt64\x01\x06 int64\x02"},
	} {
		got, err := encode(test.value)
		if got != test.want || err != nil {
			t.Errorf("%#v gives %q (%v), want %q", test.value, got, err, test.want)
		}
	}
}

func TestTypesOfOneNameHaveOtherKeys(t *testing.T) {
	first := func() any {
		type row struct{ A int }
		return row{}
	}()
	second := func() any {
		type row struct{ B int }
		return row{}
	}()
	a, errA := encode(first)
	b, errB := encode(second)
	if err := errors.Join(errA, errB); err != nil || a == b {
		t.Errorf("the keys are %q and %q, with error %v", a, b, err)
	}
}

var commonArguments = []driver.NamedValue{{Value: 7}, {Value: "someone@example.com"}, {Value: nil}, {Value: true}, {Value: time.Unix(0, 0)}}

func TestCommonArgumentsDoNotAllocate(t *testing.T) {
	buffer := make([]byte, 0, 256)
	allocations := testing.AllocsPerRun(100, func() { _, _ = Arguments(buffer, commonArguments) })
	if allocations != 0 {
		t.Errorf("got %v allocations, want none", allocations)
	}
}

func BenchmarkArguments(b *testing.B) {
	buffer := make([]byte, 0, 256)
	b.ReportAllocs()
	for b.Loop() {
		_, _ = Arguments(buffer, commonArguments)
	}
}
