package rowkey

import (
	"database/sql/driver"
	"reflect"
	"slices"

	"github.com/cespare/xxhash/v2"

	"github.com/querycache/querycache/internal/analysis"
	"github.com/querycache/querycache/internal/key"
)

// This file hashes Go values. It takes only those of which it is sure how every driver sends them.
// Any method can change that: pgx may send a named integer by its String method, for one.

const (
	uuidSize  = 16
	pqPackage = "github.com/lib/pq"
)

var (
	valuerType = reflect.TypeFor[driver.Valuer]()
	uuidType   = reflect.TypeFor[[uuidSize]byte]()
)

// trustedPackages are those whose Valuers are pure and agree with what pgx would send.
var trustedPackages = []string{"database/sql", "github.com/jackc/pgx/v5/pgtype", pqPackage, "github.com/google/uuid"}

// appendArgument hashes an argument or, with array, each of its elements. NULL has no hash.
func (c Class) appendArgument(hashes []uint64, v reflect.Value, array bool) (_ []uint64, certain bool) {
	if v.Kind() == reflect.Interface {
		v = v.Elem()
	}
	isNull := !v.IsValid() || v.Kind() == reflect.Pointer && v.IsNil()
	if isNull {
		return nil, false
	}
	t := v.Type()
	hasMethods := t.NumMethod() > 0
	switch {
	case hasMethods && key.HasOtherValuer(t) && !isTrusted(t):
		return nil, false
	case isSentAsItsTarget(t):
		return c.appendArgument(hashes, v.Elem(), array)
	case !hasMethods:
		return c.appendPlain(hashes, v, array)
	case t.Implements(valuerType):
		return c.appendValuer(hashes, v, array)
	}
	return nil, false
}

// appendPlain hashes a value by its kind, whatever methods it has.
func (c Class) appendPlain(hashes []uint64, v reflect.Value, array bool) (_ []uint64, certain bool) {
	switch {
	case v.Kind() == reflect.String:
		return c.appendText(hashes, v.String(), array)
	case array:
		return c.appendSlice(hashes, v)
	case c == Integer && v.CanInt():
		return append(hashes, uint64(v.Int())), true
	case c == Integer && v.CanUint():
		return append(hashes, v.Uint()), true
	case c == Boolean && v.Kind() == reflect.Bool:
		return append(hashes, hashBool(v.Bool())), true
	case c == UUID && v.Kind() == reflect.Array && v.CanConvert(uuidType):
		id, _ := reflect.TypeAssert[[uuidSize]byte](v.Convert(uuidType))
		return append(hashes, xxhash.Sum64(id[:])), true
	}
	return nil, false
}

func (c Class) appendSlice(hashes []uint64, v reflect.Value) (_ []uint64, certain bool) {
	// Bytes are sent as they are, and not as an array of numbers.
	isArray := v.Kind() == reflect.Slice && v.Type().Elem().Kind() != reflect.Uint8
	if !isArray || v.Len() > maxValues {
		return nil, false
	}
	for i := range v.Len() {
		hashes, certain = c.appendArgument(hashes, v.Index(i), false)
		if !certain {
			return nil, false
		}
	}
	return hashes, true
}

// appendValuer hashes the result of a Value method. A driver may call that method or look at the
// underlying value. So outside the trusted packages, the two must have the same hash.
func (c Class) appendValuer(hashes []uint64, v reflect.Value, array bool) (_ []uint64, certain bool) {
	trusted := isTrusted(v.Type())
	underlying, hasUnderlying := c.appendPlain(nil, v, array)
	if !trusted && !hasUnderlying {
		return nil, false
	}
	value, ok := callValuer(v)
	if !ok || value == nil {
		return nil, false
	}
	returned, certain := c.appendPlain(nil, reflect.ValueOf(value), array)
	agrees := trusted || slices.Equal(returned, underlying)
	return append(hashes, returned...), certain && agrees
}

// callValuer returns the result of a Value method, unless that fails or panics. Even a trusted one may
// panic, since an sql.Null[T] calls a method of the user's.
func callValuer(v reflect.Value) (value driver.Value, ok bool) {
	defer func() {
		if recover() != nil { // The driver will call the method too, and meet the panic itself.
			value, ok = nil, false
		}
	}()
	valuer, _ := reflect.TypeAssert[driver.Valuer](v)
	value, err := valuer.Value()
	return value, err == nil
}

// isSentAsItsTarget reports a pointer type whose own methods make no difference to what is sent.
// It leaves out pointers to pointers and to interfaces, which could form a cycle.
func isSentAsItsTarget(t reflect.Type) bool {
	if t.Kind() != reflect.Pointer {
		return false
	}
	target := t.Elem()
	if target.Kind() == reflect.Pointer || target.Kind() == reflect.Interface {
		return false
	}
	if t.NumMethod() == 0 {
		return true
	}
	return target.NumMethod() > 0 && t.Implements(valuerType) == target.Implements(valuerType)
}

func isTrusted(t reflect.Type) bool {
	if t.Kind() == reflect.Pointer {
		t = t.Elem()
	}
	return slices.Contains(trustedPackages, t.PkgPath())
}

// AsParams returns some Go values as the parameters of a statement would have them. A slice stands for
// its elements.
func AsParams(list []any) (params []analysis.Value, values Values) {
	values.Text = new(analysis.Text)
	for i, item := range list {
		values.Args = append(values.Args, driver.NamedValue{Ordinal: i + 1, Value: item})
		params = append(params, analysis.Value{Param: i + 1, Array: isList(item)})
	}
	return params, values
}

// isList reports a slice, or what pq.Array makes of one. Taken for a single value, that would be hashed as
// the text "{a,b}", which no row has.
func isList(item any) bool {
	v := reflect.Indirect(reflect.ValueOf(item))
	return v.Kind() == reflect.Slice || v.IsValid() && v.Type().PkgPath() == pqPackage
}
