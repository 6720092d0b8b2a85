// Package key encodes a query's arguments, so that two encodings are equal only if the driver
// would send the same values.
package key

import (
	"bytes"
	"database/sql/driver"
	"encoding/binary"
	"errors"
	"math"
	"reflect"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/querycache/querycache/internal/analysis"
)

const (
	// MaxSize bounds a key.
	MaxSize = 256 << 10
	// maxNesting bounds the depth of an argument, and so ends a walk round a cycle.
	maxNesting = 32
)

var (
	errClock    = errors.New("an argument may name the clock, as 'now' and 'today' do")
	errTooLarge = errors.New("its arguments are too large for a key")
	errInexact  = errors.New("an argument cannot be encoded exactly")
)

// Text appends a string so that it cannot run into what follows.
func Text[T string | []byte](b []byte, s T) []byte {
	return append(binary.AppendUvarint(b, uint64(len(s))), s...)
}

// Arguments appends the arguments by type and value. The error says why there can be no key.
func Arguments(b []byte, args []driver.NamedValue) (_ []byte, err error) {
	for i := range args {
		b = Text(b, args[i].Name)
		switch v := args[i].Value.(type) {
		case nil:
			b = append(b, 0)
		case int:
			b = binary.AppendVarint(append(b, 2), int64(v))
		case int64: // which database/sql turns an int into, for some drivers
			b = binary.AppendVarint(append(b, 2), v)
		case string:
			b, err = text(append(b, 3), v)
		default:
			b, err = guarded(append(b, 4), v)
		}
		if err != nil {
			return b, err
		}
	}
	return b, nil
}

func text[T string | []byte](b []byte, s T) ([]byte, error) {
	switch {
	case len(b)+len(s) > MaxSize:
		return b, errTooLarge
	case analysis.NamesClock(s):
		return b, errClock
	}
	return Text(b, s), nil
}

// guarded leaves a panicking Value method to the driver, which will call it too.
func guarded(b []byte, v driver.Value) (out []byte, err error) {
	defer func() {
		if recover() != nil {
			out, err = b, errInexact
		}
	}()
	return typed(b, reflect.ValueOf(v), 0)
}

func typed(b []byte, v reflect.Value, depth int) ([]byte, error) {
	if !v.IsValid() {
		return append(b, 0), nil
	}
	return value(Text(append(b, 1), describe(v.Type()).name), v, depth)
}

func value(b []byte, v reflect.Value, depth int) ([]byte, error) {
	switch kind := v.Kind(); {
	case depth > maxNesting:
		return b, errInexact
	case len(b) > MaxSize:
		return b, errTooLarge
	case kind == reflect.Pointer || kind == reflect.Slice || kind == reflect.Map:
		if b = append(b, flag(v.IsNil())); v.IsNil() {
			return b, nil
		}
	case kind == reflect.Interface:
		return typed(b, v.Elem(), depth+1)
	}
	if t := describe(v.Type()); t.valuer && v.CanInterface() {
		valuer, _ := reflect.TypeAssert[driver.Valuer](v)
		result, err := valuer.Value()
		if err != nil {
			return b, errInexact
		}
		if b, err = typed(b, reflect.ValueOf(result), depth+1); err != nil || !t.otherValuer {
			return b, err
		}
	}
	return contents(b, v, depth+1)
}

func contents(b []byte, v reflect.Value, depth int) (_ []byte, err error) {
	switch kind := v.Kind(); {
	case kind == reflect.Bool:
		return append(b, flag(v.Bool())), nil
	case v.CanInt():
		return binary.AppendVarint(b, v.Int()), nil
	case v.CanUint():
		return binary.AppendUvarint(b, v.Uint()), nil
	case v.CanFloat():
		return binary.LittleEndian.AppendUint64(b, math.Float64bits(v.Float())), nil
	case kind == reflect.String:
		return text(b, v.String())
	case kind == reflect.Pointer:
		return value(b, v.Elem(), depth)
	case kind == reflect.Slice && v.Type().Elem() == reflect.TypeFor[byte]():
		return text(b, v.Bytes())
	case kind == reflect.Slice, kind == reflect.Array:
		if v.Len() > MaxSize {
			return b, errTooLarge
		}
		b = binary.AppendUvarint(b, uint64(v.Len()))
		for i := 0; i < v.Len() && err == nil; i++ {
			b, err = value(b, v.Index(i), depth)
		}
		return b, err
	case kind == reflect.Map:
		return pairs(b, v, depth)
	case kind == reflect.Struct && v.Type().ConvertibleTo(timeType):
		return instant(b, v)
	case kind == reflect.Struct:
		for i := 0; i < v.NumField() && err == nil; i++ {
			b, err = value(b, v.Field(i), depth)
		}
		return b, err
	}
	return b, errInexact
}

var timeType = reflect.TypeFor[time.Time]()

// instant includes the zone, since a timestamp without one takes the time as it reads there.
func instant(b []byte, v reflect.Value) ([]byte, error) {
	if !v.CanInterface() {
		return b, errInexact
	}
	if v.Type() != timeType {
		v = v.Convert(timeType)
	}
	t, _ := reflect.TypeAssert[time.Time](v)
	zone, offset := t.Zone()
	b = binary.AppendVarint(binary.AppendVarint(b, t.Unix()), int64(t.Nanosecond()))
	return Text(binary.AppendVarint(b, int64(offset)), zone), nil
}

func pairs(b []byte, v reflect.Value, depth int) ([]byte, error) {
	var encoded [][]byte
	size := len(b)
	for i := v.MapRange(); i.Next(); {
		pair, err := value(nil, i.Key(), depth)
		if err == nil {
			pair, err = value(pair, i.Value(), depth)
		}
		if size += len(pair); err == nil && size > MaxSize {
			err = errTooLarge
		}
		if err != nil {
			return b, err
		}
		encoded = append(encoded, pair)
	}
	slices.SortFunc(encoded, bytes.Compare)
	return append(binary.AppendUvarint(b, uint64(len(encoded))), bytes.Join(encoded, nil)...), nil
}

func flag(set bool) byte {
	if set {
		return 1
	}
	return 0
}

type description struct {
	name        string
	valuer      bool
	otherValuer bool
}

var (
	descriptions sync.Map // reflect.Type to *description
	namesTaken   sync.Map // string to reflect.Type
	namesakes    atomic.Uint64
)

// HasOtherValuer reports a type with a method such as TextValue, which pgx prefers to Value.
func HasOtherValuer(t reflect.Type) bool { return describe(t).otherValuer }

func describe(t reflect.Type) *description {
	if known, ok := descriptions.Load(t); ok {
		d, _ := known.(*description)
		return d
	}
	d := &description{name: t.PkgPath() + " " + t.String(), valuer: t.Implements(reflect.TypeFor[driver.Valuer]())}
	if first, _ := namesTaken.LoadOrStore(d.name, t); first != t {
		// Types declared inside two functions can share a name, and differ in their fields' names.
		d.name = string(binary.AppendUvarint([]byte(d.name+time.Now().String()), namesakes.Add(1)))
	}
	for i := range t.NumMethod() {
		name := t.Method(i).Name
		d.otherValuer = d.otherValuer || name != "Value" && strings.HasSuffix(name, "Value")
	}
	descriptions.Store(t, d)
	return d
}
