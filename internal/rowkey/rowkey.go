// Package rowkey hashes the values of key columns, so that two values which the server holds equal
// have the same hash however they are spelled. Where that is not certain, there is no hash.
// The hashes are part of the message format.
package rowkey

import (
	"database/sql/driver"
	"encoding/hex"
	"reflect"
	"slices"
	"strconv"
	"strings"
	"unicode/utf8"

	"github.com/cespare/xxhash/v2"

	"github.com/querycache/querycache/internal/analysis"
	"github.com/querycache/querycache/internal/key"
)

// maxValues bounds the values of one pin. Past it, a statement is taken to concern any row.
const maxValues = 256

// maxExactFloat is where float4 begins to round integers. A parameter that stands elsewhere too may
// get that type from there.
const maxExactFloat = 1 << 24

// A Class is a family of types with one notion of equality.
type Class uint8

// The classes. Text needs a deterministic collation.
const (
	None Class = iota
	Integer
	Text
	UUID
)

// ClassOf returns the class of a built-in type.
func ClassOf(typeName string) Class {
	switch typeName {
	case "int2", "int4", "int8":
		return Integer
	case "text", "varchar":
		return Text
	case "uuid":
		return UUID
	}
	return None
}

// Accepts reports that nothing takes a value out of the class. A reused parameter may have the type
// of another place, and come out of it as other text: '007' as '7'.
func (c Class) Accepts(values []analysis.Value) bool {
	return !slices.ContainsFunc(values, func(v analysis.Value) bool {
		return v.Cast != "" && ClassOf(v.Cast) != c || v.Reused && c == Text
	})
}

// Values are the arguments and literals of one statement.
type Values struct {
	Args []driver.NamedValue
	Text *analysis.Text
	// Recoded reports that the session's client_encoding may not be UTF-8.
	Recoded bool
	// Retyped reports that the parameters may have other types than their columns.
	Retyped bool
}

// Hashes appends the hash of each value.
func (c Class) Hashes(hashes []uint64, pinned []analysis.Value, values Values) (_ []uint64, certain bool) {
	certain = !values.Text.Shortened && !values.Retyped && (c != Text || !values.Recoded)
	for i := 0; i < len(pinned) && certain; i++ {
		switch v := pinned[i]; {
		case v.Param == 0:
			source := values.Text.Literals[v.Literal].Source
			text, ok := analysis.Unquote(source)
			if number := text == source; !ok || number && c != Integer { // 01 becomes '1'
				return nil, false
			}
			hashes, certain = c.appendText(hashes, text, v.Array)
		case v.Param > len(values.Args):
			return nil, false
		default:
			before := len(hashes)
			hashes, certain = c.appendArgument(hashes, reflect.ValueOf(values.Args[v.Param-1].Value), v.Array)
			if certain && v.Reused && c == Integer {
				certain = !slices.ContainsFunc(hashes[before:], func(n uint64) bool { return n >= maxExactFloat })
			}
		}
	}
	return hashes, certain && len(hashes) <= maxValues
}

// Hash returns the hash of a value in the server's text form.
func (c Class) Hash(text string) (hash uint64, certain bool) {
	switch c {
	case Integer:
		n, err := strconv.ParseInt(text, 10, 64)
		return uint64(n), err == nil
	case Text:
		// varchar(n) drops the spaces that do not fit, and the server stops at a NUL.
		return xxhash.Sum64String(strings.TrimRight(text, " ")), utf8.ValidString(text) && !strings.Contains(text, "\x00")
	}
	id, err := hex.DecodeString(strings.ReplaceAll(strings.Trim(text, "{}"), "-", ""))
	return xxhash.Sum64(id), err == nil && len(id) == 16
}

func (c Class) appendText(hashes []uint64, text string, array bool) (_ []uint64, certain bool) {
	if !array {
		hash, certain := c.Hash(text)
		return append(hashes, hash), certain
	}
	elements, opened := strings.CutPrefix(text, "{")
	elements, closed := strings.CutSuffix(elements, "}")
	if !opened || !closed || strings.ContainsAny(elements, `\{}`) || strings.Count(elements, ",") >= maxValues {
		return nil, false
	}
	for element := range strings.SplitSeq(elements, ",") {
		quoted := len(element) > 1 && element[0] == '"' && element[len(element)-1] == '"'
		if quoted {
			element = element[1 : len(element)-1]
		}
		// A quote that is left means that a comma was inside an element.
		if strings.Contains(element, `"`) || !quoted && (element == "" || element != strings.TrimSpace(element)) {
			return nil, false
		}
		if hashes, certain = c.appendText(hashes, element, false); !certain {
			return nil, false
		}
	}
	return hashes, true
}

// appendArgument takes only the types of which it is sure how a driver sends them.
func (c Class) appendArgument(hashes []uint64, v reflect.Value, array bool) (_ []uint64, certain bool) {
	if v.Kind() == reflect.Interface {
		v = v.Elem()
	}
	if !v.IsValid() || v.Kind() == reflect.Pointer && v.IsNil() {
		return nil, false
	}
	t := v.Type()
	switch {
	case t.NumMethod() > 0 && key.HasOtherValuer(t) && !isFaithful(t):
		return nil, false
	case t.Kind() == reflect.Pointer && t.Elem().Kind() != reflect.Pointer && t.Elem().Kind() != reflect.Interface &&
		(t.NumMethod() == 0 || t.Elem().NumMethod() > 0 && t.Implements(valuerType) == t.Elem().Implements(valuerType)):
		return c.appendArgument(hashes, v.Elem(), array)
	case t.NumMethod() == 0:
		return c.appendPlain(hashes, v, array)
	case t.Implements(valuerType):
		return c.appendValuer(hashes, v, array)
	}
	return nil, false
}

var valuerType = reflect.TypeFor[driver.Valuer]()

func (c Class) appendPlain(hashes []uint64, v reflect.Value, array bool) (_ []uint64, certain bool) {
	switch kind := v.Kind(); {
	case kind == reflect.String:
		return c.appendText(hashes, v.String(), array)
	case array && kind == reflect.Slice && v.Len() <= maxValues && v.Type().Elem().Kind() != reflect.Uint8:
		certain = true
		for i := 0; i < v.Len() && certain; i++ {
			hashes, certain = c.appendArgument(hashes, v.Index(i), false)
		}
		return hashes, certain
	case array:
	case c == Integer && v.CanInt():
		return append(hashes, uint64(v.Int())), true
	case c == Integer && v.CanUint():
		return append(hashes, v.Uint()), true
	case c == UUID && v.CanConvert(uuidType) && kind == reflect.Array:
		id, _ := reflect.TypeAssert[[16]byte](v.Convert(uuidType))
		return append(hashes, xxhash.Sum64(id[:])), true
	}
	return nil, false
}

var uuidType = reflect.TypeFor[[16]byte]()

// faithful are the packages whose Valuers are pure and agree with what pgx would send.
var faithful = []string{"database/sql", "github.com/jackc/pgx/v5/pgtype", "github.com/lib/pq", "github.com/google/uuid"}

func isFaithful(t reflect.Type) bool {
	if t.Kind() == reflect.Pointer {
		t = t.Elem()
	}
	return slices.Contains(faithful, t.PkgPath())
}

// appendValuer trusts another package's Valuer only if it is a number, a string or a uuid,
// and gives just that.
func (c Class) appendValuer(hashes []uint64, v reflect.Value, array bool) (out []uint64, certain bool) {
	defer func() {
		if recover() != nil {
			out, certain = nil, false
		}
	}()
	trusted := isFaithful(v.Type())
	underlying, plain := c.appendPlain(nil, v, array)
	if !trusted && !plain {
		return nil, false
	}
	valuer, _ := reflect.TypeAssert[driver.Valuer](v)
	value, err := valuer.Value()
	if err != nil || value == nil {
		return nil, false
	}
	given, certain := c.appendPlain(nil, reflect.ValueOf(value), array)
	return append(hashes, given...), certain && (trusted || slices.Equal(given, underlying))
}
