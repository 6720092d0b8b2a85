// Package rowkey hashes the values of key columns, so that two values which the server holds equal
// have the same hash however they are spelled. These must meet in one slot, or the read goes stale:
//
//	SELECT * FROM t WHERE id = $1     -- with int32(7)
//	DELETE FROM t WHERE id = '007'
//
// Where it is not certain what the server will make of a value, there is no hash, and the caller
// falls back on the whole column or table. Different values may share a hash, which only invalidates more.
//
// Slot numbers are made from the hashes, so those are part of the message format. The package has no
// state. It imports packages analysis and key, and calls the Value methods of arguments.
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
	None Class = iota // a type whose values are not hashed
	Integer
	Text
	UUID
)

// ClassOf returns the class of a built-in type, given its name in pg_type.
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

// Values are the arguments and literals of one run of a statement.
type Values struct {
	Args []driver.NamedValue
	Text *analysis.Text
	// Recoded reports that the session's client_encoding may not be UTF-8.
	Recoded bool
	// Retyped reports that the parameters may have other types than their columns.
	Retyped bool
}

// Accepts reports whether the values of a pin are compared as values of the class, as far as the
// statement's shape shows.
func (c Class) Accepts(values []analysis.Value) bool {
	for _, v := range values {
		castOutOfClass := v.Cast != "" && ClassOf(v.Cast) != c
		// A reused parameter may have the type of another place, and come out of it as other
		// text: '007' as '7'.
		mayBeRespelled := v.Reused && c == Text
		if castOutOfClass || mayBeRespelled {
			return false
		}
	}
	return true
}

// Hash returns the hash of a value in the server's text form. The class must not be None.
func (c Class) Hash(text string) (hash uint64, certain bool) {
	switch c {
	case Integer:
		n, err := strconv.ParseInt(text, 10, 64)
		return uint64(n), err == nil
	case Text:
		// The server stops at a NUL, and varchar(n) drops the trailing spaces that do not fit.
		certain = utf8.ValidString(text) && !strings.Contains(text, "\x00")
		return xxhash.Sum64String(strings.TrimRight(text, " ")), certain
	default:
		digits := strings.ReplaceAll(strings.Trim(text, "{}"), "-", "")
		id, err := hex.DecodeString(digits)
		return xxhash.Sum64(id), err == nil && len(id) == uuidSize
	}
}

// Hashes appends the hash of each of a pin's values, or of each element of one that is an array.
// Unless it reports that all are certain, the slice that it returns is of no use.
func (c Class) Hashes(hashes []uint64, pinned []analysis.Value, values Values) (_ []uint64, certain bool) {
	mayBeRecoded := c == Text && values.Recoded
	if values.Text.Shortened || values.Retyped || mayBeRecoded {
		return nil, false
	}
	for _, v := range pinned {
		if v.IsLiteral() {
			hashes, certain = c.appendLiteral(hashes, values.Text.Literals[v.Literal].Source, v.Array)
		} else {
			hashes, certain = c.appendParam(hashes, v, values.Args)
		}
		if !certain {
			return nil, false
		}
	}
	return hashes, len(hashes) <= maxValues
}

func (c Class) appendLiteral(hashes []uint64, source string, array bool) (_ []uint64, certain bool) {
	text, ok := analysis.Unquote(source)
	if !ok {
		return nil, false
	}
	isNumber := text == source
	if isNumber && c != Integer { // in a text column, 01 becomes '1'
		return nil, false
	}
	return c.appendText(hashes, text, array)
}

func (c Class) appendParam(hashes []uint64, param analysis.Value, args []driver.NamedValue) (_ []uint64, certain bool) {
	if param.Param > len(args) {
		return nil, false
	}
	before := len(hashes)
	hashes, certain = c.appendArgument(hashes, reflect.ValueOf(args[param.Param-1].Value), param.Array)
	if !certain {
		return nil, false
	}
	// An integer is its own hash, in which a negative one counts as large.
	mayBeRounded := param.Reused && c == Integer &&
		slices.ContainsFunc(hashes[before:], func(n uint64) bool { return n >= maxExactFloat })
	return hashes, !mayBeRounded
}

// appendText hashes a value, or an array of them, in the server's text form.
func (c Class) appendText(hashes []uint64, text string, array bool) (_ []uint64, certain bool) {
	if array {
		return c.appendArrayText(hashes, text)
	}
	hash, certain := c.Hash(text)
	return append(hashes, hash), certain
}

// appendArrayText reads only the plainest form of an array, such as {1,2} or {a,"b c"}. It has one
// dimension, no escapes, and no space around its elements.
func (c Class) appendArrayText(hashes []uint64, text string) (_ []uint64, certain bool) {
	elements, opened := strings.CutPrefix(text, "{")
	elements, closed := strings.CutSuffix(elements, "}")
	plain := opened && closed && !strings.ContainsAny(elements, `\{}`)
	if !plain || strings.Count(elements, ",") >= maxValues {
		return nil, false
	}
	for element := range strings.SplitSeq(elements, ",") {
		value, ok := elementValue(element)
		if !ok {
			return nil, false
		}
		hash, ok := c.Hash(value)
		if !ok {
			return nil, false
		}
		hashes = append(hashes, hash)
	}
	return hashes, true
}

// elementValue returns the value of what stands between two commas in an array, if that is certain.
func elementValue(element string) (string, bool) {
	quoted := len(element) > 1 && element[0] == '"' && element[len(element)-1] == '"'
	if quoted {
		element = element[1 : len(element)-1]
	} else if element == "" || element != strings.TrimSpace(element) {
		return "", false
	}
	// A quote that is left means that a comma was inside an element.
	return element, !strings.Contains(element, `"`)
}
