package key

import (
	"database/sql"
	"database/sql/driver"
	"math/big"
	"reflect"
	"testing"
	"time"
)

func TestCloneSharesNothingWithTheCaller(t *testing.T) {
	type (
		ids     []int
		pointer *int
		record  struct {
			ID    *int
			Lists [1][]int
			At    time.Time
			plain string
		}
	)
	at := time.Date(2030, time.January, 1, 0, 0, 0, 0, time.FixedZone("east", 3600))
	for name, build := range map[string]func() (value any, change func()){
		"bytes":         func() (any, func()) { v := []byte("a"); return v, func() { v[0]++ } },
		"named slice":   func() (any, func()) { v := ids{1}; return v, func() { v[0]++ } },
		"nested slices": func() (any, func()) { v := [][]int{{1}}; return v, func() { v[0][0]++ } },
		"pointers":      func() (any, func()) { v := new(1); return &v, func() { *v++ } },
		"named pointer": func() (any, func()) { v := new(1); return pointer(v), func() { *v++ } },
		"time":          func() (any, func()) { v := at; return &v, func() { v = v.Add(1) } },
		"valuer":        func() (any, func()) { v := &sql.NullInt64{Valid: true}; return v, func() { v.Int64++ } },
		"map":           func() (any, func()) { v := map[string]int{"a": 1}; return v, func() { v["b"] = 2 } },
		"map's value":   func() (any, func()) { v := []int{1}; return map[string]any{"a": v, "b": nil}, func() { v[0]++ } },
		"map's key":     func() (any, func()) { v := new(1); return map[*int]bool{v: true}, func() { *v++ } },
		"field":         func() (any, func()) { v := record{ID: new(1), At: at, plain: "a"}; return v, func() { *v.ID++ } },
		"array":         func() (any, func()) { v := record{Lists: [1][]int{{1}}}; return v, func() { v.Lists[0][0]++ } },
	} {
		value, change := build()
		want, err := encode(value)
		if err != nil {
			t.Fatalf("%s: %v", name, err)
		}
		args := []driver.NamedValue{{Value: value}}
		own, ok := Clone(args)
		if !ok {
			t.Errorf("%s was not copied", name)
			continue
		}
		change()
		if changed, _ := encode(args[0].Value); changed == want {
			t.Errorf("%s: the caller's own argument did not change", name)
		}
		args[0].Value = nil
		if got, err := encode(own[0].Value); got != want || err != nil {
			t.Errorf("%s: the copy became %#v (%v)", name, own[0].Value, err)
		}
	}
}

func TestCloneKeepsNilApartFromEmpty(t *testing.T) {
	var args []driver.NamedValue
	for i, value := range []any{nil, 1, "a", []byte(nil), []byte{}, (*int)(nil), map[int]int(nil), map[int]int{}, []any{nil}} {
		args = append(args, driver.NamedValue{Name: "n", Ordinal: i + 1, Value: value})
	}
	if own, ok := Clone(args); !ok || !reflect.DeepEqual(own, args) {
		t.Errorf("Clone = %#v, %t, want %#v", own, ok, args)
	}
}

func TestCloneRefusesWhatItCannotCopy(t *testing.T) {
	cycle := &circular{}
	cycle.Next = cycle
	for name, value := range map[string]any{
		"unexported slice":   big.NewInt(1),
		"unexported pointer": struct{ id *int }{new(1)},
		"function":           valuer(func() (driver.Value, error) { return 1, nil }),
		"channel in a map":   map[int]any{1: make(chan int), 2: 2},
		"cycle":              cycle,
	} {
		if _, ok := Clone([]driver.NamedValue{{Value: 1}, {Value: value}}); ok {
			t.Errorf("%s was copied", name)
		}
	}
}
