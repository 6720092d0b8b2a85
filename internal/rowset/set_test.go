package rowset

import (
	"database/sql/driver"
	"math"
	"reflect"
	"testing"

	"github.com/querycache/querycache/internal/result"
)

func TestNeitherTheDriverNorAReaderCanChangeASet(t *testing.T) {
	buffer := []byte("abc")
	read := setOf(t, buffer)
	buffer[0] = 'x'
	for _, set := range []*Set{read, decoded(t, read)} {
		replay(set)[0].([]byte)[1] = 'x'
		set.Value(0, 0).([]byte)[2] = 'x'
		set.Names(nil)[0] = "x"
		value, name := string(set.Value(0, 0).([]byte)), set.Names(nil)[0]
		if value != "abc" || name != "v" {
			t.Errorf("the set has %q in column %q, want abc in v", value, name)
		}
	}
}

func TestSameIgnoresOnlyTheOrderOfRows(t *testing.T) {
	for _, tt := range []struct {
		a, b []driver.Value
		want bool
	}{
		{[]driver.Value{"a", "b"}, []driver.Value{"b", "a"}, true},
		{[]driver.Value{math.NaN()}, []driver.Value{math.NaN()}, true},
		{[]driver.Value{"a", "a", "b"}, []driver.Value{"a", "b", "b"}, false},
		{[]driver.Value{nil}, []driver.Value{""}, false},
	} {
		got := setOf(t, tt.a...).Same(setOf(t, tt.b...))
		if got != tt.want {
			t.Errorf("%v and %v: Same = %t", tt.a, tt.b, got)
		}
	}
	if newSet([]Column{{Name: "a"}}).Same(newSet([]Column{{Name: "b"}})) {
		t.Error("sets with different columns are the same")
	}
}

func TestResultsShareAHeaderOnlyIfTheirColumnsAreTheSame(t *testing.T) {
	var memo result.Memo
	first := newSetLike(&memo, []Column{{Name: "v", DatabaseType: "INT4"}})
	second := newSetLike(&memo, []Column{{Name: "v", DatabaseType: "INT4"}})
	if first.header != second.header {
		t.Error("equal columns are described twice")
	}
	altered := []Column{{Name: "v", DatabaseType: "INT8"}}
	got := newSetLike(&memo, altered).Columns()
	if !reflect.DeepEqual(got, altered) {
		t.Errorf("the columns are %v, want %v", got, altered)
	}
}

func TestOnlyIntegersTextAndNullAreKeys(t *testing.T) {
	read := setOf(t, nil, int64(-7), "a", []byte("b"), 7.0, true)
	want := []result.Key{
		{Kind: result.NullKey}, {Kind: result.IntegerKey, Integer: -7}, {Kind: result.TextKey, Text: "a"}, {Kind: result.TextKey, Text: "b"},
		{Kind: result.OtherKey}, {Kind: result.OtherKey},
	}
	for _, set := range []*Set{read, decoded(t, read)} {
		var got []result.Key
		for row := range set.Len() {
			got = append(got, set.Key(row, set.Width()-1))
		}
		if !reflect.DeepEqual(got, want) {
			t.Errorf("the keys are %v, want %v", got, want)
		}
	}
}
