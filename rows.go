package querycache

import (
	"cmp"
	"database/sql/driver"
	"errors"
	"io"
	"reflect"

	"github.com/querycache/querycache/internal/result"
)

// rows replays a buffered result. After it comes the rest of the driver's rows, if only the first
// were buffered, or else the error that ended them.
type rows struct {
	conn *conn
	set  *result.Set // nil once they are closed
	next int
	// names is what Columns last returned, and asked counts its calls.
	names []string
	asked int
	// held is a row of the driver's that did not fit in the set. It comes before the tail.
	held      []driver.Value
	tail      driver.Rows
	recording *recording
	err       error
	// done is called when the tail is closed, with the error that ended it.
	done func(error) error
	// current is the row from the tail that ScanColumn reads.
	current []driver.Value //nolint:unused // only from Go 1.27
}

// replay returns rows for a whole result.
func (c *conn) replay(set *result.Set) *rows {
	r := &c.rows
	if r.set != nil {
		r = new(rows)
	}
	*r = rows{conn: c, set: set}
	return r
}

// Columns implements [driver.Rows]. The caller owns the slice.
//
// database/sql asks for it once on every query, only to count it. So if rows were read and nobody
// else asked, Close takes the slice back for the next query with those columns.
func (r *rows) Columns() []string {
	r.asked++
	r.names, r.conn.spareNames = r.set.Names(r.conn.spareNames), nil
	return r.names
}

// Next implements [driver.Rows].
func (r *rows) Next(dest []driver.Value) error {
	switch {
	case r.next < r.set.Len():
		r.set.Row(r.next, dest)
		r.next++
		return nil
	case r.held != nil:
		copy(dest, r.held)
		r.held = nil
		return nil
	case r.tail != nil:
		return r.nextFromTail(dest)
	case r.err != nil:
		return r.err
	}
	return io.EOF
}

// note keeps the error that ended the tail.
func (r *rows) note(err error) error {
	if err != nil && r.err == nil && !errors.Is(err, io.EOF) {
		r.err = err
	}
	return err
}

// Close implements [driver.Rows]. Like pgx's, it returns the error that ended the rows, read or not.
func (r *rows) Close() error {
	if r.recording != nil {
		r.recordRest()
	}
	tail, done, ended := r.tail, r.done, r.err
	if r.asked == 1 && r.next > 0 {
		r.conn.spareNames = r.names
	}
	*r = rows{}
	var err error
	if tail != nil {
		err = tail.Close()
	}
	if done != nil {
		if outcome := done(cmp.Or(err, ended)); ended == nil {
			return outcome
		}
	}
	return cmp.Or(err, ended)
}

// HasNextResultSet implements [driver.RowsNextResultSet].
func (r *rows) HasNextResultSet() bool {
	tail, ok := r.tail.(driver.RowsNextResultSet)
	return ok && tail.HasNextResultSet()
}

// NextResultSet implements [driver.RowsNextResultSet].
func (r *rows) NextResultSet() error {
	tail, ok := r.tail.(driver.RowsNextResultSet)
	if !ok {
		return io.EOF
	}
	if err := r.note(tail.NextResultSet()); err != nil {
		return err
	}
	r.set, r.next, r.held = result.Empty(result.Describe(tail)), 0, nil
	return nil
}

// ColumnTypeScanType implements [driver.RowsColumnTypeScanType].
func (r *rows) ColumnTypeScanType(i int) reflect.Type { return r.set.Columns()[i].ScanType }

// ColumnTypeDatabaseTypeName implements [driver.RowsColumnTypeDatabaseTypeName].
func (r *rows) ColumnTypeDatabaseTypeName(i int) string { return r.set.Columns()[i].DatabaseType }

// ColumnTypeLength implements [driver.RowsColumnTypeLength].
func (r *rows) ColumnTypeLength(i int) (length int64, ok bool) {
	c := &r.set.Columns()[i]
	return c.Length, c.HasLength
}

// ColumnTypePrecisionScale implements [driver.RowsColumnTypePrecisionScale].
func (r *rows) ColumnTypePrecisionScale(i int) (precision, scale int64, ok bool) {
	c := &r.set.Columns()[i]
	return c.Precision, c.Scale, c.HasPrecision
}

// ColumnTypeNullable implements [driver.RowsColumnTypeNullable].
func (r *rows) ColumnTypeNullable(i int) (nullable, ok bool) {
	c := &r.set.Columns()[i]
	return c.Nullable, c.HasNullable
}
