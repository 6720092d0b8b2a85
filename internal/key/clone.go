package key

import (
	"database/sql/driver"
	"reflect"
	"slices"
)

// Clone copies arguments that have a key, so that the caller may change its own. It reports
// false if one refers to memory through an unexported field, which cannot be copied.
func Clone(args []driver.NamedValue) (_ []driver.NamedValue, ok bool) {
	args = slices.Clone(args)
	for i := range args {
		if !detach(reflect.ValueOf(&args[i].Value).Elem(), 0) {
			return nil, false
		}
	}
	return args, true
}

// detach replaces all that v refers to with copies.
func detach(v reflect.Value, depth int) bool {
	switch v.Kind() {
	case reflect.Struct:
		for i := 0; i < v.NumField() && v.Type() != timeType; i++ {
			if !detach(v.Field(i), depth+1) {
				return false
			}
		}
		return true
	case reflect.Array:
		return detachItems(v, depth)
	case reflect.Pointer, reflect.Interface, reflect.Slice, reflect.Map:
		return v.IsNil() || depth < 4*maxNesting && v.CanSet() && detachReference(v, depth+1)
	case reflect.Func, reflect.Chan, reflect.UnsafePointer:
		return false
	}
	return true
}

func detachItems(v reflect.Value, depth int) bool {
	for i := range v.Len() {
		if !detach(v.Index(i), depth+1) {
			return false
		}
	}
	return true
}

func detachReference(v reflect.Value, depth int) bool {
	ok := true
	copied := func(item reflect.Value) reflect.Value {
		own := reflect.New(item.Type()).Elem()
		own.Set(item)
		ok = ok && detach(own, depth)
		return own
	}
	switch v.Kind() {
	case reflect.Pointer:
		v.Set(copied(v.Elem()).Addr())
	case reflect.Interface:
		v.Set(copied(v.Elem()))
	case reflect.Slice:
		v.Set(reflect.AppendSlice(reflect.MakeSlice(v.Type(), 0, v.Len()), v))
		return detachItems(v, depth)
	default:
		own := reflect.MakeMapWithSize(v.Type(), v.Len())
		for i := v.MapRange(); i.Next(); {
			own.SetMapIndex(copied(i.Key()), copied(i.Value()))
		}
		v.Set(own)
	}
	return ok
}
