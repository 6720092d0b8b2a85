package rowset

import (
	"database/sql/driver"
	"encoding/binary"
	"math"
	"reflect"
	"slices"
	"time"
)

// This file writes the rows of an entry in the shared tier. docs/redis.md describes the format.

// The tags of values. They and the order of scanTypes are part of the entry format.
const (
	tagNull byte = iota
	tagFalse
	tagTrue
	tagInt
	tagFloat
	tagString
	tagBytes
	tagNilBytes
	tagUTC
	tagLocal
	tagFixedZone
	tagNamedZone
)

var scanTypes = []reflect.Type{
	anyType, reflect.TypeFor[string](), reflect.TypeFor[[]byte](), reflect.TypeFor[bool](), reflect.TypeFor[time.Time](),
	reflect.TypeFor[int16](), reflect.TypeFor[int32](), reflect.TypeFor[int64](), reflect.TypeFor[float32](), reflect.TypeFor[float64](),
	reflect.TypeFor[uint32](),
}

// The bits of a column's flags.
const (
	flagHasLength byte = 1 << iota
	flagHasPrecision
	flagNullable
	flagHasNullable
)

func appendText[T string | []byte](b []byte, s T) []byte {
	return append(binary.AppendUvarint(b, uint64(len(s))), s...)
}

func appendSet(b []byte, s *Set) (_ []byte, ok bool) {
	b = binary.AppendUvarint(b, uint64(len(s.columns)))
	for _, c := range s.columns {
		scanType := slices.Index(scanTypes, c.ScanType)
		if scanType < 0 {
			return b, false
		}
		b = appendText(b, c.Name)
		b = appendText(b, c.DatabaseType)
		b = append(b, byte(scanType), flagsOf(c))
		b = binary.AppendVarint(b, c.Length)
		b = binary.AppendVarint(b, c.Precision)
		b = binary.AppendVarint(b, c.Scale)
	}
	b = binary.AppendUvarint(b, uint64(s.rows))
	for _, v := range s.values {
		b = appendValue(b, v)
	}
	return b, true
}

func flagsOf(c Column) (flags byte) {
	if c.HasLength {
		flags |= flagHasLength
	}
	if c.HasPrecision {
		flags |= flagHasPrecision
	}
	if c.Nullable {
		flags |= flagNullable
	}
	if c.HasNullable {
		flags |= flagHasNullable
	}
	return flags
}

func appendValue(b []byte, value driver.Value) []byte {
	switch v := value.(type) {
	case bool:
		if v {
			return append(b, tagTrue)
		}
		return append(b, tagFalse)
	case int64:
		return binary.AppendVarint(append(b, tagInt), v)
	case float64:
		return binary.LittleEndian.AppendUint64(append(b, tagFloat), math.Float64bits(v))
	case string:
		return appendText(append(b, tagString), v)
	case []byte:
		if v == nil {
			return append(b, tagNilBytes)
		}
		return appendText(append(b, tagBytes), v)
	case time.Time:
		return appendTime(b, v)
	}
	return append(b, tagNull)
}

// appendTime keeps "local" as such: the reader's own driver would give its own local zone.
func appendTime(b []byte, t time.Time) []byte {
	zone := t.Location()
	switch {
	case zone == time.UTC:
		b = append(b, tagUTC)
	case zone == time.Local:
		b = append(b, tagLocal)
	case hasFixedOffset(t):
		_, offset := t.Zone()
		b = appendText(append(b, tagFixedZone), zone.String())
		b = binary.AppendVarint(b, int64(offset))
	default:
		b = appendText(append(b, tagNamedZone), zone.String())
	}
	b = binary.AppendVarint(b, t.Unix())
	return binary.AppendUvarint(b, uint64(t.Nanosecond()))
}

// hasFixedOffset reports a time in a zone whose offset never changes.
func hasFixedOffset(t time.Time) bool {
	start, end := t.ZoneBounds()
	return start.IsZero() && end.IsZero()
}
