// Package rowset holds query results as a database/sql driver gave them. A [Set] is the rows in memory,
// and a [Stream] is one caller's way through a set and through what the driver has yet to give.
// They implement the interfaces of package result.
//
// A Stream owns the driver.Rows that it is given. The package touches nothing else of a connection.
package rowset

import (
	"bytes"
	"database/sql/driver"
	"slices"
	"time"

	"github.com/querycache/querycache/internal/result"
)

// Sizes on a 64-bit machine.
const (
	setSize    = 64
	headerSize = 48
	columnSize = 112
	valueSize  = 16
)

// A Set is a result, or the first rows of one. Once it is whole it never changes: its methods hand
// out copies of what could be written to.
type Set struct {
	*header
	values []driver.Value // row after row
	rows   int
	size   int
	// hasBytes reports that some value is a []byte, which each reader needs a copy of.
	hasBytes bool
}

var _ result.Rows = (*Set)(nil)

// newSet returns a set with these columns and no rows.
func newSet(columns []Column) *Set {
	h := &header{columns: slices.Clone(columns), names: make([]string, len(columns))}
	size := setSize + headerSize
	for i, c := range columns {
		h.names[i] = c.Name
		size += columnSize + allocated(len(c.Name)) + allocated(len(c.DatabaseType))
	}
	return &Set{header: h, size: size}
}

// newSetLike is newSet, but shares the header of the query's last result if that has the same columns.
func newSetLike(memo *result.Memo, columns []Column) *Set {
	last, ok := memo.Last().(*Set)
	if ok && slices.Equal(last.columns, columns) {
		return &Set{header: last.header, size: setSize}
	}
	s := newSet(columns)
	memo.Remember(&Set{header: s.header})
	return s
}

// Columns returns the columns, which the caller must not change.
func (s *Set) Columns() []Column { return s.columns }

// Names returns the names of the columns: spare if it holds them, and otherwise a new slice.
func (s *Set) Names(spare []string) []string {
	if spare != nil && slices.Equal(spare, s.names) {
		return spare
	}
	return slices.Clone(s.names)
}

// Len implements [result.Rows].
func (s *Set) Len() int { return s.rows }

// Size implements [result.Rows].
func (s *Set) Size() int { return s.size }

// Append implements [result.Rows]. It reports false for a column type that the format has no name for.
func (s *Set) Append(b []byte) (_ []byte, ok bool) { return appendSet(b, s) }

// Same implements [result.Rows].
func (s *Set) Same(other result.Rows) bool {
	o, ok := other.(*Set)
	return ok && slices.Equal(s.columns, o.columns) && slices.Equal(s.sortedRows(), o.sortedRows())
}

// sortedRows returns each row in its encoded form, in which NaN equals NaN.
func (s *Set) sortedRows() []string {
	rows := make([]string, s.rows)
	for i := range rows {
		var b []byte
		for _, value := range s.row(i) {
			b = appendValue(b, value)
		}
		rows[i] = string(b)
	}
	slices.Sort(rows)
	return rows
}

// Width implements [result.Rows].
func (s *Set) Width() int { return len(s.columns) }

// Key implements [result.Rows].
func (s *Set) Key(row, column int) result.Key {
	switch value := s.row(row)[column].(type) {
	case nil:
		return result.Key{Kind: result.NullKey}
	case int64:
		return result.Key{Kind: result.IntegerKey, Integer: value}
	case string:
		return result.Key{Kind: result.TextKey, Text: value}
	case []byte: // lib/pq gives a uuid or an enum so.
		return result.Key{Kind: result.TextKey, Text: string(value)}
	}
	return result.Key{}
}

// Value returns a copy of one value.
func (s *Set) Value(row, column int) driver.Value { return cloneValue(s.row(row)[column]) }

// copyRow copies row i into dest.
func (s *Set) copyRow(i int, dest []driver.Value) {
	copy(dest, s.row(i))
	if s.hasBytes {
		for j := range dest {
			dest[j] = cloneValue(dest[j])
		}
	}
}

func (s *Set) row(i int) []driver.Value {
	width := len(s.columns)
	return s.values[i*width : (i+1)*width]
}

// add copies a row into the set. If the set would reach limit bytes, or cannot keep one of the
// values, add copies nothing and reports false.
func (s *Set) add(row []driver.Value, limit int) bool {
	size := s.size
	for _, value := range row {
		n, known := sizeOf(value)
		if !known {
			return false
		}
		size += n
	}
	// Each row counts for a byte more, so that the limit also ends a result without columns.
	if size+s.rows >= limit {
		return false
	}
	for _, value := range row {
		if _, ok := value.([]byte); ok {
			s.hasBytes = true
		}
		s.values = append(s.values, cloneValue(value))
	}
	s.rows++
	s.size = size
	return true
}

// finish counts the room that append has left over. The set must not be shared before this.
func (s *Set) finish() { s.size += (cap(s.values) - len(s.values)) * valueSize }

// cloneValue copies the one kind of value that can be written to.
func cloneValue(value driver.Value) driver.Value {
	if b, ok := value.([]byte); ok {
		return bytes.Clone(b)
	}
	return value
}

// allocated returns the bytes that the allocator hands out for n, allowing for its size classes.
func allocated(n int) int { return (n + n/8 + 7) &^ 7 }

// sizeOf returns the bytes that a value takes in a set. It reports false for a type that a Set
// cannot promise to keep unchanged.
func sizeOf(value driver.Value) (size int, known bool) {
	switch v := value.(type) {
	case nil, bool:
		size = 0
	case int64, float64:
		size = 8
	case string:
		size = 16 + allocated(len(v))
	case []byte:
		size = 24 + allocated(len(v))
	case time.Time:
		size = 24
		zone := v.Location()
		if zone != time.UTC && zone != time.Local {
			size += 64 // The zone may have been made for this value alone.
		}
	default:
		return 0, false
	}
	return valueSize + size, true
}
