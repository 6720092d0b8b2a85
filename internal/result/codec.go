package result

import (
	"database/sql/driver"
	"encoding/binary"
	"errors"
	"math"
	"reflect"
	"slices"
	"strings"
	"sync"
	"time"
)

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

var (
	errMalformed = errors.New("its rows are malformed")
	errTooLarge  = errors.New("it is larger than Config.MaxEntryBytes")
)

func appendText[T string | []byte](b []byte, s T) []byte {
	return append(binary.AppendUvarint(b, uint64(len(s))), s...)
}

// Append encodes the set. It reports false for a column type that the format has no name for.
func (s *Set) Append(b []byte) (_ []byte, ok bool) {
	b = binary.AppendUvarint(b, uint64(len(s.columns)))
	for _, c := range s.columns {
		scanType := slices.Index(scanTypes, c.ScanType)
		if scanType < 0 {
			return b, false
		}
		var flags byte
		for bit, set := range []bool{c.HasLength, c.HasPrecision, c.Nullable, c.HasNullable} {
			if set {
				flags |= 1 << bit
			}
		}
		b = append(appendText(appendText(b, c.Name), c.DatabaseType), byte(scanType), flags)
		b = binary.AppendVarint(binary.AppendVarint(binary.AppendVarint(b, c.Length), c.Precision), c.Scale)
	}
	b = binary.AppendUvarint(b, uint64(s.rows))
	for _, v := range s.values {
		b = appendValue(b, v)
	}
	return b, true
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
	switch zone := t.Location(); zone {
	case time.UTC:
		b = append(b, tagUTC)
	case time.Local:
		b = append(b, tagLocal)
	default:
		if start, end := t.ZoneBounds(); start.IsZero() && end.IsZero() {
			_, offset := t.Zone()
			b = binary.AppendVarint(appendText(append(b, tagFixedZone), zone.String()), int64(offset))
		} else {
			b = appendText(append(b, tagNamedZone), zone.String())
		}
	}
	return binary.AppendUvarint(binary.AppendVarint(b, t.Unix()), uint64(t.Nanosecond()))
}

// A decoder reads from b. Its strings are parts of one copy, which saves an allocation each.
type decoder struct {
	b    []byte
	copy string
	pos  int
	bad  bool
}

func (d *decoder) skip(n int) (start int) {
	if n < 0 || n > len(d.b)-d.pos {
		d.bad, n = true, 0
	}
	d.pos += n
	return d.pos - n
}

func (d *decoder) byte() byte {
	if at := d.skip(1); !d.bad {
		return d.b[at]
	}
	return 0
}

func (d *decoder) uint() int {
	v, n := binary.Uvarint(d.b[d.pos:])
	if d.skip(n); n <= 0 || v > math.MaxInt32 {
		d.bad = true
		return 0
	}
	return int(v)
}

func (d *decoder) int() int64 {
	v, n := binary.Varint(d.b[d.pos:])
	d.skip(n)
	d.bad = d.bad || n == 0
	return v
}

func (d *decoder) text() string {
	start := d.skip(d.uint())
	return d.copy[start:d.pos]
}

// Decode reads what Append wrote. It refuses a set of more than about limit bytes.
func Decode(b []byte, limit int) (*Set, error) {
	d := decoder{b: b, copy: string(b)}
	width := d.uint()
	if width > len(b)/7 {
		return nil, errMalformed
	}
	columns := make([]Column, width)
	for i := range columns {
		c := &columns[i]
		c.Name, c.DatabaseType = d.text(), d.text()
		scanType, flags := int(d.byte()), d.byte()
		if d.bad || scanType >= len(scanTypes) {
			return nil, errMalformed
		}
		c.ScanType, c.Length, c.Precision, c.Scale = scanTypes[scanType], d.int(), d.int(), d.int()
		c.HasLength, c.HasPrecision, c.Nullable, c.HasNullable = flags&1 != 0, flags&2 != 0, flags&4 != 0, flags&8 != 0
	}
	s := Empty(columns)
	s.rows = d.uint()
	count := int64(s.rows) * int64(width)
	if count*valueSize > int64(limit) || s.rows > limit {
		return nil, errTooLarge
	}
	if count > int64(len(b)) {
		return nil, errMalformed
	}
	s.values = make([]driver.Value, count)
	d.values(s)
	switch {
	case d.bad || d.pos != len(b):
		return nil, errMalformed
	case s.size > limit:
		return nil, errTooLarge
	case s.hasBytes:
		s.size += len(b) // they are in the copy too
	}
	return s, nil
}

func (d *decoder) values(s *Set) {
	var (
		ints   boxer[int64]
		floats boxer[float64]
		texts  boxer[string]
		times  boxer[time.Time]
	)
	for i := 0; i < len(s.values) && !d.bad; i++ {
		v := &s.values[i]
		switch tag := d.byte(); tag {
		case tagNull:
		case tagFalse, tagTrue:
			*v = tag == tagTrue
		case tagInt:
			ints.put(s.values, i, d.int())
		case tagFloat:
			if at := d.skip(8); !d.bad {
				floats.put(s.values, i, math.Float64frombits(binary.LittleEndian.Uint64(d.b[at:])))
			}
		case tagString:
			texts.put(s.values, i, d.text())
		case tagBytes:
			*v = []byte(d.text())
		case tagNilBytes:
			*v = []byte(nil)
		case tagUTC:
			times.put(s.values, i, d.time(time.UTC))
		case tagLocal:
			times.put(s.values, i, d.time(time.Local))
		case tagFixedZone:
			*v = d.time(time.FixedZone(d.text(), int(d.int())))
		case tagNamedZone:
			if name := d.text(); !d.bad {
				*v = d.time(namedZone(name))
			}
		default:
			d.bad = true
		}
	}
	ints.flush(s.values)
	floats.flush(s.values)
	texts.flush(s.values)
	times.flush(s.values)
	for _, v := range s.values {
		size, _ := sizeOf(v)
		_, isBytes := v.([]byte)
		s.size, s.hasBytes = s.size+size, s.hasBytes || isBytes
	}
}

const boxSize = 32

// A boxer puts values into interfaces with one allocation for many. Each would otherwise take its
// own, which is most of the cost of decoding. reflect hands out the elements of an array that is
// in an interface without copying them, since nothing can change them.
type boxer[T int64 | float64 | string | time.Time] struct {
	items [boxSize]T
	at    [boxSize]int32
	count int
}

func (b *boxer[T]) put(values []driver.Value, i int, item T) {
	b.items[b.count], b.at[b.count] = item, int32(i)
	if b.count++; b.count < boxSize {
		return
	}
	box := reflect.ValueOf(b.items)
	for j, at := range b.at {
		values[at] = box.Index(j).Interface()
	}
	b.count = 0
}

func (b *boxer[T]) flush(values []driver.Value) {
	for j := range b.count {
		values[b.at[j]] = b.items[j]
	}
}

func (d *decoder) time(zone *time.Location) time.Time {
	seconds, nanoseconds := d.int(), d.uint()
	if zone == nil || nanoseconds >= 1e9 {
		d.bad = true
		return time.Time{}
	}
	return time.Unix(seconds, int64(nanoseconds)).In(zone)
}

var zones sync.Map // name to *time.Location

func namedZone(name string) *time.Location {
	known, _ := zones.Load(name)
	if zone, ok := known.(*time.Location); ok || strings.Contains(name, ".") || strings.Contains(name, "//") {
		return zone
	}
	name = strings.Clone(name)
	zone, err := time.LoadLocation(name)
	if err == nil {
		zones.Store(name, zone)
	}
	return zone
}

// SameRows reports whether two sets hold the same columns and rows, in any order.
func (s *Set) SameRows(other *Set) bool {
	sorted := func(s *Set) []string {
		rows := make([]string, s.rows)
		for i := range rows {
			var b []byte
			for _, v := range s.row(i) {
				b = appendValue(b, v)
			}
			rows[i] = string(b)
		}
		slices.Sort(rows)
		return rows
	}
	return slices.Equal(s.columns, other.columns) && slices.Equal(sorted(s), sorted(other))
}
