// Package rowkey hashes the values of columns, so that two values which the server holds equal
// have the same hash however they are spelled. These must have one hash, or the read goes stale:
//
//	SELECT * FROM t WHERE id = $1     -- with int32(7)
//	DELETE FROM t WHERE id = '007'
//
// Where it is not certain what the server will make of a value, there is no hash, and the caller
// takes the column to have any value. Different values may share a hash, which only invalidates more.
//
// Instances tell each other the hashes, so those are part of the message format. The package has no
// state. It imports packages analysis, key and result, and calls the Value methods of arguments.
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
	"github.com/querycache/querycache/internal/result"
)

// maxValues bounds the values of one pin. Past it, a statement is taken to concern any row.
const maxValues = 1024

// maxText bounds the text that is hashed. Nothing longer is likely to be looked up by.
const maxText = 1024

// The hashes of values that have no text form to make one from.
const (
	hashOfNull  = 0x6e756c6c6e756c6c
	hashOfFalse = 0
	hashOfTrue  = 1
)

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
	Boolean
	Enum
	// Nullness tells only NULL from any other value, of whatever type.
	Nullness
)

// IsText reports a class whose values are hashed as text. Two of them may differ by trailing spaces
// alone, and have the same hash.
func (c Class) IsText() bool { return c == Text || c == Enum }

// ClassOf returns the class of a built-in type, given its name in pg_type.
func ClassOf(typeName string) Class {
	switch typeName {
	case "int2", "int4", "int8":
		return Integer
	case "text", "varchar":
		return Text
	case "uuid":
		return UUID
	case "bool":
		return Boolean
	}
	return None
}

// Values are the arguments and literals of one run of a statement.
type Values struct {
	Args []driver.NamedValue
	Text *analysis.Text
	// Recoded reports that the session's client_encoding may not be UTF-8.
	Recoded bool
}

// Accepts reports whether the values of a pin are compared as values of the class, as far as the
// statement's shape shows.
func (c Class) Accepts(values []analysis.Value) bool {
	if c == Nullness {
		return true
	}
	for _, v := range values {
		castOutOfClass := v.Cast != "" && ClassOf(v.Cast) != c
		// A reused parameter may have the type of another place, and come out of it as other
		// text: '007' as '7'.
		mayBeRespelled := v.Reused && c.IsText()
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
	case Text, Enum:
		// varchar(n) drops the trailing spaces that do not fit, and the server stops at a NUL.
		text = strings.TrimRight(text, " ")
		if len(text) > maxText {
			return 0, false
		}
		return xxhash.Sum64String(text), utf8.ValidString(text) && !strings.Contains(text, "\x00")
	case UUID:
		return hashUUID(text)
	case Boolean:
		isTrue := text == "t" || text == "true"
		return hashBool(isTrue), isTrue || text == "f" || text == "false"
	case Nullness:
		return hashNullness(false), true
	}
	return 0, false
}

func hashUUID(text string) (hash uint64, certain bool) {
	digits := make([]byte, 0, 2*uuidSize)
	for _, c := range []byte(strings.Trim(text, "{}")) {
		if c != '-' {
			digits = append(digits, c)
		}
	}
	if len(digits) != 2*uuidSize {
		return 0, false
	}
	var id [uuidSize]byte
	_, err := hex.Decode(id[:], digits)
	return xxhash.Sum64(id[:]), err == nil
}

func hashBool(b bool) uint64 {
	if b {
		return hashOfTrue
	}
	return hashOfFalse
}

func hashNullness(isNull bool) uint64 { return hashBool(isNull) }

// HashNull returns the hash that NULL has in a row. No value that a query compares with has it.
func (c Class) HashNull() uint64 {
	if c == Nullness {
		return hashNullness(true)
	}
	return hashOfNull
}

// HashKey returns the hash of a value in a result.
func (c Class) HashKey(key result.Key) (hash uint64, certain bool) {
	switch key.Kind {
	case result.NullKey:
		return c.HashNull(), true
	case result.IntegerKey:
		return uint64(key.Integer), c == Integer
	case result.TextKey:
		return c.Hash(key.Text)
	}
	return 0, false
}

// Hashes appends the hash of each value that a column is compared with, or of each element of one that
// is an array. Unless it reports that all are certain, the slice that it returns is of no use.
func (c Class) Hashes(hashes []uint64, compared []analysis.Value, values Values) (_ []uint64, certain bool) {
	// With transform_null_equals, "= NULL" means IS NULL. So NULL is certain only in such a test.
	return c.appendValues(hashes, compared, values, c == Nullness)
}

// AssignedHashes is Hashes for the values that a write gives to a column.
func (c Class) AssignedHashes(hashes []uint64, assigned []analysis.Value, values Values) (_ []uint64, certain bool) {
	const allowNull = true
	return c.appendValues(hashes, assigned, values, allowNull)
}

func (c Class) appendValues(hashes []uint64, list []analysis.Value, values Values, allowNull bool) (_ []uint64, certain bool) {
	mayBeRecoded := c.IsText() && values.Recoded
	if values.Text.Shortened || mayBeRecoded {
		return nil, false
	}
	before := len(hashes)
	for _, v := range list {
		switch {
		case allowNull && isNull(v, values.Args):
			hashes, certain = append(hashes, c.HashNull()), true
		case c == Nullness:
			hashes, certain = append(hashes, hashNullness(false)), isNotNull(v, values.Args)
		case v.IsLiteral():
			hashes, certain = c.appendLiteral(hashes, values.Text.Literals[v.Literal].Source, v.Array)
		case v.Param > 0:
			hashes, certain = c.appendParam(hashes, v, values.Args)
		case v.Constant == analysis.String && c == Text:
			hashes, certain = c.appendText(hashes, v.Text, false)
		default:
			isBool := v.Constant == analysis.True || v.Constant == analysis.False
			hashes, certain = append(hashes, hashBool(v.Constant == analysis.True)), isBool && c == Boolean
		}
		if !certain {
			return nil, false
		}
	}
	return hashes, len(hashes)-before <= maxValues
}

// Count returns the number that a value stands for, as in LIMIT $1, if that is certain.
func Count(v analysis.Value, values Values) (count int64, certain bool) {
	list := []analysis.Value{v}
	if !Integer.Accepts(list) {
		return 0, false
	}
	var buffer [1]uint64
	hashes, certain := Integer.Hashes(buffer[:0], list, values)
	if !certain {
		return 0, false
	}
	return int64(hashes[0]), true // An integer is its own hash.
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
