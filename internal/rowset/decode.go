package rowset

import (
	"database/sql/driver"
	"encoding/binary"
	"errors"
	"math"
	"strings"
	"sync"
	"time"

	"github.com/querycache/querycache/internal/result"
)

var (
	errMalformed = errors.New("its rows are malformed")
	errTooLarge  = errors.New("it is larger than Config.MaxEntryBytes")
)

// minColumnBytes is the least that one column's description takes.
const minColumnBytes = 7

// Decode is the [result.Decoder] of a Set.
func Decode(b []byte, limit int) (result.Rows, error) {
	d := decoder{b: b, copy: string(b)}
	s := newSet(d.columns())
	if d.bad {
		return nil, errMalformed
	}
	// The counts are checked before they size an allocation.
	s.rows = d.uint()
	count := int64(s.rows) * int64(len(s.columns))
	if count*valueSize > int64(limit) || s.rows > limit {
		return nil, errTooLarge
	}
	if count > int64(len(b)) {
		return nil, errMalformed
	}
	s.values = make([]driver.Value, count)
	d.values(s.values)
	if d.bad || d.pos != len(b) {
		return nil, errMalformed
	}
	for _, value := range s.values {
		size, _ := sizeOf(value)
		s.size += size
		if _, ok := value.([]byte); ok {
			s.hasBytes = true
		}
	}
	if s.size > limit {
		return nil, errTooLarge
	}
	if s.hasBytes {
		s.size += len(b) // The bytes are in the decoder's copy too, which the strings keep alive.
	}
	return s, nil
}

// A decoder reads from b. Its strings are parts of one copy, which saves an allocation each.
// After anything malformed it sets bad, and goes on giving values that must not be used.
type decoder struct {
	b    []byte
	copy string
	pos  int
	bad  bool
}

// skip moves on by n bytes, and returns where they start.
func (d *decoder) skip(n int) (start int) {
	start = d.pos
	if n < 0 || n > len(d.b)-d.pos {
		d.bad = true
		return start
	}
	d.pos += n
	return start
}

func (d *decoder) byte() byte {
	at := d.skip(1)
	if d.bad {
		return 0
	}
	return d.b[at]
}

func (d *decoder) uint() int {
	v, n := binary.Uvarint(d.b[d.pos:])
	d.skip(n)
	if n <= 0 || v > math.MaxInt32 {
		d.bad = true
		return 0
	}
	return int(v)
}

func (d *decoder) int() int64 {
	v, n := binary.Varint(d.b[d.pos:])
	d.skip(n)
	if n == 0 {
		d.bad = true
	}
	return v
}

func (d *decoder) float() float64 {
	at := d.skip(8)
	if d.bad {
		return 0
	}
	return math.Float64frombits(binary.LittleEndian.Uint64(d.b[at:]))
}

func (d *decoder) text() string {
	start := d.skip(d.uint())
	return d.copy[start:d.pos]
}

func (d *decoder) time(zone *time.Location) time.Time {
	seconds, nanoseconds := d.int(), d.uint()
	if zone == nil || nanoseconds >= 1e9 {
		d.bad = true
		return time.Time{}
	}
	return time.Unix(seconds, int64(nanoseconds)).In(zone)
}

func (d *decoder) columns() []Column {
	width := d.uint()
	if width > len(d.b)/minColumnBytes {
		d.bad = true
		return nil
	}
	columns := make([]Column, width)
	for i := range columns {
		c := &columns[i]
		c.Name = d.text()
		c.DatabaseType = d.text()
		scanType := int(d.byte())
		flags := d.byte()
		if d.bad || scanType >= len(scanTypes) {
			d.bad = true
			return nil
		}
		c.ScanType = scanTypes[scanType]
		c.Length = d.int()
		c.Precision = d.int()
		c.Scale = d.int()
		c.HasLength = flags&flagHasLength != 0
		c.HasPrecision = flags&flagHasPrecision != 0
		c.Nullable = flags&flagNullable != 0
		c.HasNullable = flags&flagHasNullable != 0
	}
	return columns
}

// values fills a slice.
func (d *decoder) values(values []driver.Value) {
	var (
		ints   boxer[int64]
		floats boxer[float64]
		texts  boxer[string]
		times  boxer[time.Time]
	)
	for i := 0; i < len(values) && !d.bad; i++ {
		switch d.byte() {
		case tagNull:
			values[i] = nil
		case tagFalse:
			values[i] = false
		case tagTrue:
			values[i] = true
		case tagInt:
			ints.put(values, i, d.int())
		case tagFloat:
			floats.put(values, i, d.float())
		case tagString:
			texts.put(values, i, d.text())
		case tagBytes:
			values[i] = []byte(d.text())
		case tagNilBytes:
			values[i] = []byte(nil)
		case tagUTC:
			times.put(values, i, d.time(time.UTC))
		case tagLocal:
			times.put(values, i, d.time(time.Local))
		case tagFixedZone:
			name, offset := d.text(), d.int()
			values[i] = d.time(time.FixedZone(name, int(offset)))
		case tagNamedZone:
			name := d.text()
			if !d.bad {
				values[i] = d.time(namedZone(name))
			}
		default:
			d.bad = true
		}
	}
	ints.flush(values)
	floats.flush(values)
	texts.flush(values)
	times.flush(values)
}

// zones maps the names of the time zones that have been loaded to their *time.Location.
var zones sync.Map

// namedZone returns the time zone with this name, or nil if there is none.
func namedZone(name string) *time.Location {
	known, _ := zones.Load(name)
	if zone, ok := known.(*time.Location); ok {
		return zone
	}
	// A name is a path. These would give one zone endless spellings, and so let the map grow without bound.
	if strings.Contains(name, ".") || strings.Contains(name, "//") {
		return nil
	}
	name = strings.Clone(name) // The map must not keep the whole entry alive.
	zone, err := time.LoadLocation(name)
	if err != nil {
		return nil
	}
	zones.Store(name, zone)
	return zone
}
