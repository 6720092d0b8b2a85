package key

import (
	"bytes"
	"database/sql/driver"
	"encoding/binary"
	"math"
	"reflect"
	"slices"
	"time"
)

// This file encodes the arguments that Arguments has no fast path for. It follows pointers, so a key
// holds values and never addresses.

var (
	timeType = reflect.TypeFor[time.Time]()
	byteType = reflect.TypeFor[byte]()
)

// appendReflected appends an argument of any type. If a Value method panics, the argument has no
// key, and the panic is left for the driver, which will call that method too.
func appendReflected(b []byte, v driver.Value) (out []byte, err error) {
	defer func() {
		if recover() != nil {
			out = b
			err = errInexact
		}
	}()
	return appendTyped(b, reflect.ValueOf(v), 0)
}

// appendTyped appends a value after the name of its type. That is needed only where the type around
// it does not settle its own: for an argument, and inside an interface.
func appendTyped(b []byte, v reflect.Value, depth int) ([]byte, error) {
	if !v.IsValid() {
		return append(b, tagNil), nil
	}
	b = Text(append(b, tagTyped), infoOf(v.Type()).name)
	return appendValue(b, v, depth)
}

// appendValue appends what the driver would make of v: the result of its Value method if it has one,
// and otherwise its contents.
func appendValue(b []byte, v reflect.Value, depth int) ([]byte, error) {
	if depth > maxNesting {
		return b, errInexact
	}
	if len(b) > MaxSize {
		return b, errTooLarge
	}
	switch v.Kind() {
	case reflect.Interface:
		return appendTyped(b, v.Elem(), depth+1)
	case reflect.Pointer, reflect.Slice, reflect.Map:
		isNil := v.IsNil() // a nil slice is sent as NULL, and an empty one is not
		b = appendBool(b, isNil)
		if isNil {
			return b, nil
		}
	}

	info := infoOf(v.Type())
	if !info.isValuer || !v.CanInterface() {
		return appendContents(b, v, depth+1)
	}
	valuer, _ := reflect.TypeAssert[driver.Valuer](v)
	result, err := valuer.Value()
	if err != nil {
		return b, errInexact
	}
	b, err = appendTyped(b, reflect.ValueOf(result), depth+1)
	if err != nil || !info.hasOtherValuer {
		return b, err
	}
	// The driver may call the other method in place of Value, so the contents count as well.
	return appendContents(b, v, depth+1)
}

// appendContents appends v by its kind, whatever methods it has. It refuses a function or a channel.
func appendContents(b []byte, v reflect.Value, depth int) ([]byte, error) {
	kind := v.Kind()
	switch {
	case kind == reflect.Bool:
		return appendBool(b, v.Bool()), nil
	case v.CanInt():
		return binary.AppendVarint(b, v.Int()), nil
	case v.CanUint():
		return binary.AppendUvarint(b, v.Uint()), nil
	case v.CanFloat():
		return binary.LittleEndian.AppendUint64(b, math.Float64bits(v.Float())), nil
	case kind == reflect.String:
		return appendString(b, v.String())
	case kind == reflect.Pointer:
		return appendValue(b, v.Elem(), depth)
	case kind == reflect.Slice && v.Type().Elem() == byteType:
		return appendString(b, v.Bytes())
	case kind == reflect.Slice, kind == reflect.Array:
		return appendItems(b, v, depth)
	case kind == reflect.Map:
		return appendMap(b, v, depth)
	case kind == reflect.Struct && v.Type().ConvertibleTo(timeType):
		return appendTime(b, v)
	case kind == reflect.Struct:
		return appendFields(b, v, depth)
	}
	return b, errInexact
}

func appendItems(b []byte, v reflect.Value, depth int) (_ []byte, err error) {
	// Items of size zero add no bytes, so the bound on b alone would not end the loop.
	if v.Len() > MaxSize {
		return b, errTooLarge
	}
	b = binary.AppendUvarint(b, uint64(v.Len()))
	for i := range v.Len() {
		b, err = appendValue(b, v.Index(i), depth)
		if err != nil {
			return b, err
		}
	}
	return b, nil
}

func appendFields(b []byte, v reflect.Value, depth int) (_ []byte, err error) {
	for i := range v.NumField() {
		b, err = appendValue(b, v.Field(i), depth)
		if err != nil {
			return b, err
		}
	}
	return b, nil
}

// appendMap appends the pairs in the order of their encodings, so that equal maps have equal keys.
func appendMap(b []byte, v reflect.Value, depth int) ([]byte, error) {
	var pairs [][]byte
	size := len(b)
	for i := v.MapRange(); i.Next(); {
		pair, err := appendValue(nil, i.Key(), depth)
		if err != nil {
			return b, err
		}
		pair, err = appendValue(pair, i.Value(), depth)
		if err != nil {
			return b, err
		}
		size += len(pair)
		if size > MaxSize {
			return b, errTooLarge
		}
		pairs = append(pairs, pair)
	}
	slices.SortFunc(pairs, bytes.Compare)
	b = binary.AppendUvarint(b, uint64(len(pairs)))
	return append(b, bytes.Join(pairs, nil)...), nil
}

// appendTime includes the zone, since a timestamp without one takes the time as it reads there.
// It refuses a time in an unexported field, whose methods reflection may not call.
func appendTime(b []byte, v reflect.Value) ([]byte, error) {
	if !v.CanInterface() {
		return b, errInexact
	}
	if v.Type() != timeType {
		v = v.Convert(timeType)
	}
	t, _ := reflect.TypeAssert[time.Time](v)
	zone, offset := t.Zone()
	b = binary.AppendVarint(b, t.Unix())
	b = binary.AppendVarint(b, int64(t.Nanosecond()))
	b = binary.AppendVarint(b, int64(offset))
	return Text(b, zone), nil
}

func appendBool(b []byte, value bool) []byte {
	if value {
		return append(b, 1)
	}
	return append(b, 0)
}
