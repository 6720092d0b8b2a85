package sqlwrap

import (
	"context"
	"database/sql/driver"
	"reflect"

	"github.com/querycache/querycache/internal/rowset"
)

// rows are the answer to a query that was a hit, or that the cache has read ahead of. A query that
// bypasses the cache gets the driver's own rows instead. The zero rows are closed.
type rows struct {
	stream rowset.Stream
	conn   *conn
	// ctx is that of the query.
	ctx context.Context

	// names is what Columns last returned, and columnsCalls counts its calls.
	names        []string
	columnsCalls int
	// current is the row that ScanColumn reads from Go 1.27, if that is not in the stream's set.
	current []driver.Value
}

// Columns implements [driver.Rows]. The caller owns the slice.
//
// database/sql asks for it once on every query, only to count it. So if rows were read and nobody
// else asked, Close takes the slice back for the next query with those columns.
func (r *rows) Columns() []string {
	r.columnsCalls++
	r.names = r.stream.Set().Names(r.conn.spareNames)
	r.conn.spareNames = nil
	return r.names
}

// Next implements [driver.Rows].
func (r *rows) Next(dest []driver.Value) error { return r.stream.Next(dest) }

// Close implements [driver.Rows].
func (r *rows) Close() error {
	if r.columnsCalls == 1 && r.stream.Position() > 0 {
		r.conn.spareNames = r.names
	}
	r.ctx = nil
	r.names, r.columnsCalls = nil, 0
	r.current = nil
	return r.stream.Close()
}

// HasNextResultSet implements [driver.RowsNextResultSet].
func (r *rows) HasNextResultSet() bool { return r.stream.HasNextResultSet() }

// NextResultSet implements [driver.RowsNextResultSet].
func (r *rows) NextResultSet() error { return r.stream.NextResultSet() }

func (r *rows) column(i int) *rowset.Column { return &r.stream.Set().Columns()[i] }

// ColumnTypeScanType implements [driver.RowsColumnTypeScanType].
func (r *rows) ColumnTypeScanType(i int) reflect.Type { return r.column(i).ScanType }

// ColumnTypeDatabaseTypeName implements [driver.RowsColumnTypeDatabaseTypeName].
func (r *rows) ColumnTypeDatabaseTypeName(i int) string { return r.column(i).DatabaseType }

// ColumnTypeLength implements [driver.RowsColumnTypeLength].
func (r *rows) ColumnTypeLength(i int) (length int64, ok bool) {
	c := r.column(i)
	return c.Length, c.HasLength
}

// ColumnTypePrecisionScale implements [driver.RowsColumnTypePrecisionScale].
func (r *rows) ColumnTypePrecisionScale(i int) (precision, scale int64, ok bool) {
	c := r.column(i)
	return c.Precision, c.Scale, c.HasPrecision
}

// ColumnTypeNullable implements [driver.RowsColumnTypeNullable].
func (r *rows) ColumnTypeNullable(i int) (nullable, ok bool) {
	c := r.column(i)
	return c.Nullable, c.HasNullable
}
