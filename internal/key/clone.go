package key

import (
	"database/sql/driver"
	"reflect"
	"slices"
)

// maxCloneDepth ends a copy that goes round a cycle. A copy takes more steps than the encoding for
// each level of an argument, so this is a multiple of maxNesting.
const maxCloneDepth = 4 * maxNesting

// Clone makes a deep copy of arguments, for a query that runs after its caller has returned and may
// have changed its own. It reports false if one cannot be copied: it holds a function, a channel or a
// cycle, or refers to memory through an unexported field.
func Clone(args []driver.NamedValue) (_ []driver.NamedValue, ok bool) {
	args = slices.Clone(args)
	for i := range args {
		ok := detach(reflect.ValueOf(&args[i].Value).Elem(), 0)
		if !ok {
			return nil, false
		}
	}
	return args, true
}

// detach replaces, in place, all that v refers to with copies. It reports whether it could.
func detach(v reflect.Value, depth int) bool {
	switch v.Kind() {
	case reflect.Struct:
		return detachFields(v, depth)
	case reflect.Array:
		return detachItems(v, depth)
	case reflect.Pointer, reflect.Interface, reflect.Slice, reflect.Map:
		if v.IsNil() {
			return true
		}
		if depth >= maxCloneDepth || !v.CanSet() {
			return false
		}
		return detachReference(v, depth+1)
	case reflect.Func, reflect.Chan, reflect.UnsafePointer:
		return false
	default:
		return true
	}
}

func detachFields(v reflect.Value, depth int) bool {
	if v.Type() == timeType { // it points to its zone, which never changes
		return true
	}
	for i := range v.NumField() {
		ok := detach(v.Field(i), depth+1)
		if !ok {
			return false
		}
	}
	return true
}

func detachItems(v reflect.Value, depth int) bool {
	for i := range v.Len() {
		ok := detach(v.Index(i), depth+1)
		if !ok {
			return false
		}
	}
	return true
}

// detachReference handles a pointer, an interface, a slice or a map that is not nil.
func detachReference(v reflect.Value, depth int) bool {
	switch v.Kind() {
	case reflect.Pointer:
		target, ok := deepCopy(v.Elem(), depth)
		v.Set(target.Addr())
		return ok
	case reflect.Interface:
		value, ok := deepCopy(v.Elem(), depth)
		v.Set(value)
		return ok
	case reflect.Slice:
		empty := reflect.MakeSlice(v.Type(), 0, v.Len())
		v.Set(reflect.AppendSlice(empty, v))
		return detachItems(v, depth)
	default:
		return detachMap(v, depth)
	}
}

func detachMap(v reflect.Value, depth int) bool {
	own := reflect.MakeMapWithSize(v.Type(), v.Len())
	for i := v.MapRange(); i.Next(); {
		key, ok := deepCopy(i.Key(), depth)
		if !ok {
			return false
		}
		value, ok := deepCopy(i.Value(), depth)
		if !ok {
			return false
		}
		own.SetMapIndex(key, value)
	}
	v.Set(own)
	return true
}

// deepCopy returns an addressable copy of v, and reports whether it shares nothing with v.
func deepCopy(v reflect.Value, depth int) (reflect.Value, bool) {
	own := reflect.New(v.Type()).Elem()
	own.Set(v)
	ok := detach(own, depth)
	return own, ok
}
