package rowset

import (
	"database/sql/driver"
	"encoding/binary"
	"errors"
	"math"
	"reflect"
	"slices"
	"strings"
	"testing"
	"time"
)

// everyKind has a value for each tag of the format, except that of a named zone.
var everyKind = []driver.Value{
	nil, false, true, int64(math.MinInt64), math.Inf(-1), "", "text", []byte(nil), []byte{}, []byte("bytes"),
	time.Unix(-1, 999999999).UTC(), time.Unix(1, 2), time.Unix(3, 4).In(time.FixedZone("", -3600)),
}

func encoded(t *testing.T, set *Set) []byte {
	t.Helper()
	b, ok := set.Append(nil)
	if !ok {
		t.Fatal("the set cannot be encoded")
	}
	return b
}

func decoded(t *testing.T, set *Set) *Set {
	t.Helper()
	rows, err := Decode(encoded(t, set), noLimit)
	if err != nil {
		t.Fatal(err)
	}
	return rows.(*Set)
}

func TestDecodeGivesBackEveryValue(t *testing.T) {
	// These fill two boxes of each type, and leave some over.
	values := slices.Clone(everyKind)
	for i := range int64(2 * boxSize) {
		values = append(values, i, float64(i), strings.Repeat("x", int(i)), time.Unix(i, 0).UTC())
	}
	got := replay(decoded(t, setOf(t, values...)))
	if !reflect.DeepEqual(got, values) {
		t.Errorf("the values are\n%#v, want\n%#v", got, values)
	}
}

func TestDecodeGivesBackEveryColumn(t *testing.T) {
	columns := []Column{
		{Name: "a", DatabaseType: "VARCHAR", ScanType: reflect.TypeFor[string](), Length: 9, HasLength: true, HasNullable: true},
		{Name: "b", DatabaseType: "NUMERIC", ScanType: anyType, Precision: 5, Scale: -2, HasPrecision: true, Nullable: true},
	}
	got := decoded(t, newSet(columns)).Columns()
	if !slices.Equal(got, columns) {
		t.Errorf("the columns are %+v, want %+v", got, columns)
	}
}

func TestDecodeRefusesWhatIsMalformedOrTooLarge(t *testing.T) {
	want := func(b []byte, limit int, want error) {
		t.Helper()
		if _, err := Decode(b, limit); !errors.Is(err, want) {
			t.Errorf("%.60q gave the error %v, want %v", b, err, want)
		}
	}
	whole := encoded(t, setOf(t, everyKind...))
	for length := range whole {
		want(whole[:length], noLimit, errMalformed)
	}
	want(append(whole, 0), noLimit, errMalformed)
	want(encoded(t, setOf(t, strings.Repeat("x", 1000))), 1000, errTooLarge)

	// An empty set ends with its number of rows.
	empty := encoded(t, setOf(t))
	columns := slices.Clip(empty[:len(empty)-1])
	want(binary.AppendUvarint(columns, math.MaxInt32), noLimit, errTooLarge)
	want(append(columns, 1, tagNamedZone+1), noLimit, errMalformed)
}
