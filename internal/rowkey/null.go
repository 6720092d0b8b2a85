package rowkey

import (
	"database/sql/driver"
	"reflect"
	"time"

	"github.com/querycache/querycache/internal/analysis"
)

// This file tells whether a value is NULL. There may be no telling: then neither function reports true.

func isNull(v analysis.Value, args []driver.NamedValue) bool {
	if v.Param == 0 {
		return v.Constant == analysis.Null
	}
	null, certain := paramIsNull(v.Param, args)
	return certain && null
}

func isNotNull(v analysis.Value, args []driver.NamedValue) bool {
	if v.Param == 0 {
		return v.Constant != analysis.Null
	}
	null, certain := paramIsNull(v.Param, args)
	return certain && !null
}

func paramIsNull(param int, args []driver.NamedValue) (null, certain bool) {
	if param > len(args) {
		return false, false
	}
	v := reflect.ValueOf(args[param-1].Value)
	if !v.IsValid() {
		return true, true
	}
	if v.Kind() == reflect.Pointer && isScalar(v.Type().Elem()) && hasNoMethodsOfItsOwn(v.Type()) {
		return v.IsNil(), true
	}
	if v.Kind() == reflect.Struct && isTrusted(v.Type()) && v.Type().Implements(valuerType) {
		return valuerIsNull(v)
	}
	return false, isScalar(v.Type())
}

var timeType = reflect.TypeFor[time.Time]()

// isScalar reports a type that has no way to stand for NULL.
func isScalar(t reflect.Type) bool {
	isBoolOrNumber := reflect.Bool <= t.Kind() && t.Kind() <= reflect.Float64
	return t == timeType || t.NumMethod() == 0 && (isBoolOrNumber || t.Kind() == reflect.String)
}

func hasNoMethodsOfItsOwn(pointer reflect.Type) bool {
	return pointer.NumMethod() == 0 || pointer.Elem() == timeType
}

// valuerIsNull asks a value such as an sql.NullTime.
func valuerIsNull(v reflect.Value) (null, certain bool) {
	value, ok := callValuer(v)
	return value == nil, ok && (value == nil || isScalar(reflect.TypeOf(value)))
}
