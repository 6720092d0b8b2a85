// Package result holds query results as the driver gave them.
package result

import (
	"bytes"
	"database/sql/driver"
	"errors"
	"io"
	"reflect"
	"slices"
	"sync/atomic"
	"time"
)

// A Column is all that a driver says of a column. Where the driver says nothing, it holds
// what database/sql would assume.
type Column struct {
	Name, DatabaseType       string
	ScanType                 reflect.Type
	Length, Precision, Scale int64
	HasLength, HasPrecision  bool
	Nullable, HasNullable    bool
}

// Describe asks rows about their columns.
func Describe(rows driver.Rows) []Column { return describe(nil, rows) }

func describe(columns []Column, rows driver.Rows) []Column {
	for i, name := range rows.Columns() {
		columns = append(columns, Column{Name: name, ScanType: anyType})
		c := &columns[i]
		if r, ok := rows.(driver.RowsColumnTypeScanType); ok {
			c.ScanType = r.ColumnTypeScanType(i)
		}
		if r, ok := rows.(driver.RowsColumnTypeDatabaseTypeName); ok {
			c.DatabaseType = r.ColumnTypeDatabaseTypeName(i)
		}
		if r, ok := rows.(driver.RowsColumnTypeLength); ok {
			c.Length, c.HasLength = r.ColumnTypeLength(i)
		}
		if r, ok := rows.(driver.RowsColumnTypePrecisionScale); ok {
			c.Precision, c.Scale, c.HasPrecision = r.ColumnTypePrecisionScale(i)
		}
		if r, ok := rows.(driver.RowsColumnTypeNullable); ok {
			c.Nullable, c.HasNullable = r.ColumnTypeNullable(i)
		}
	}
	return columns
}

var anyType = reflect.TypeFor[any]()

// A header is a result's columns. Results of one query usually share one.
type header struct {
	columns []Column
	names   []string
}

// A Memo remembers the columns of a query's last result. The zero Memo is empty, and it is safe
// for concurrent use.
type Memo struct{ last atomic.Pointer[header] }

// A Set is a result, or the first rows of one. It never changes: Row copies what could be written to.
type Set struct {
	*header
	values   []driver.Value // row after row
	rows     int
	size     int
	hasBytes bool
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

// Len returns the number of rows.
func (s *Set) Len() int { return s.rows }

// Size estimates the bytes of heap that the set takes.
func (s *Set) Size() int { return s.size }

// Row copies row i into dest.
func (s *Set) Row(i int, dest []driver.Value) {
	copy(dest, s.row(i))
	if s.hasBytes {
		for j := range dest {
			dest[j] = own(dest[j])
		}
	}
}

// Value returns a copy of one value.
func (s *Set) Value(row, column int) driver.Value { return own(s.row(row)[column]) }

func (s *Set) row(i int) []driver.Value {
	width := len(s.columns)
	return s.values[i*width : (i+1)*width]
}

func own(v driver.Value) driver.Value {
	if b, ok := v.([]byte); ok {
		return bytes.Clone(b)
	}
	return v
}

// Sizes on a 64-bit machine.
const (
	setSize    = 64
	headerSize = 48
	columnSize = 112
	valueSize  = 16
)

// Empty returns a set with these columns and no rows.
func Empty(columns []Column) *Set {
	s := &Set{header: &header{slices.Clone(columns), make([]string, len(columns))}, size: setSize + headerSize}
	for i, c := range columns {
		s.names[i] = c.Name
		s.size += columnSize + allocated(len(c.Name)) + allocated(len(c.DatabaseType))
	}
	return s
}

// empty is Empty, but shares the header of the last result if it is the same.
func (m *Memo) empty(columns []Column) *Set {
	if h := m.last.Load(); h != nil && slices.Equal(h.columns, columns) {
		return &Set{header: h, size: setSize}
	}
	s := Empty(columns)
	m.last.Store(s.header)
	return s
}

// allocated allows for the allocator's size classes.
func allocated(n int) int { return (n + n/8 + 7) &^ 7 }

// sizeOf returns the bytes that a value takes in a set. It reports false for a type that a Set
// cannot promise to keep unchanged.
func sizeOf(v driver.Value) (size int, known bool) {
	switch v := v.(type) {
	case nil, bool:
	case int64, float64:
		size = 8
	case string:
		size = 16 + allocated(len(v))
	case []byte:
		size = 24 + allocated(len(v))
	case time.Time:
		size = 24
		if zone := v.Location(); zone != time.UTC && zone != time.Local {
			size += 64 // it may have been made for this value
		}
	default:
		return 0, false
	}
	return valueSize + size, true
}

// A Recorder builds a Set from a driver's rows. The set must not be shared before Finish.
type Recorder struct {
	*Set
	limit int
}

// Record returns a recorder for these rows, whose set may take up to limit bytes.
func Record(rows driver.Rows, limit int, memo *Memo) Recorder {
	var few [16]Column
	s := memo.empty(describe(few[:0], rows))
	s.values = make([]driver.Value, 0, len(s.columns))
	return Recorder{s, limit}
}

// Resume returns a recorder that adds to a set which has not been finished.
func Resume(s *Set, limit int) Recorder { return Recorder{s, limit} }

// Add copies a row into the set. If it cannot be kept there, Add copies nothing and reports false.
func (r Recorder) Add(row []driver.Value) bool {
	size := r.size
	for _, v := range row {
		n, known := sizeOf(v)
		if !known {
			return false
		}
		size += n
	}
	if size+r.rows >= r.limit { // rows without columns count too
		return false
	}
	for _, v := range row {
		_, isBytes := v.([]byte)
		r.values, r.hasBytes = append(r.values, own(v)), r.hasBytes || isBytes
	}
	r.rows, r.size = r.rows+1, size
	return true
}

// Finish ends the set after its last row.
func (r Recorder) Finish() { r.size += (cap(r.values) - len(r.values)) * valueSize }

// Read reads and closes rows. It reports whether the set holds them all.
func Read(rows driver.Rows, limit int, memo *Memo) (s *Set, whole bool, err error) {
	r := Record(rows, limit, memo)
	row := make([]driver.Value, len(r.columns))
	for {
		if err := rows.Next(row); err != nil {
			r.Finish()
			return r.Set, true, Close(rows, err)
		}
		if !r.Add(row) {
			return r.Set, false, rows.Close()
		}
	}
}

// Close closes rows whose Next has returned ended. It returns nil if they came to their proper end.
func Close(rows driver.Rows, ended error) error {
	if err := rows.Close(); IsEnd(ended) {
		return err
	}
	return ended
}

// IsEnd tells the end of the rows from a connection that was cut, whose error wraps io.EOF too.
func IsEnd(err error) bool { return errors.Is(err, io.EOF) && errors.Unwrap(err) == nil }
