package rowset

import (
	"cmp"
	"database/sql/driver"
	"io"
	"testing"

	"github.com/querycache/querycache/internal/result"
)

const noLimit = 1 << 30

// fakeRows are a driver's rows with one column, and none of the optional interfaces.
type fakeRows struct {
	values []driver.Value
	// err takes the place of io.EOF after the values, and closeErr comes from Close.
	err, closeErr error
	closes        int
}

func (*fakeRows) Columns() []string { return []string{"v"} }

func (r *fakeRows) Next(dest []driver.Value) error {
	if len(r.values) == 0 {
		return cmp.Or(r.err, io.EOF)
	}
	dest[0], r.values = r.values[0], r.values[1:]
	return nil
}

func (r *fakeRows) Close() error {
	r.closes++
	return r.closeErr
}

func readAhead(rows driver.Rows, pace result.Pace, limit int) *Stream {
	var s Stream
	s.ReadAhead(rows, result.ReadAhead{Pace: pace, Limit: limit, Memo: &result.Memo{}})
	return &s
}

// setOf returns a set with a row for each value.
func setOf(t *testing.T, values ...driver.Value) *Set {
	t.Helper()
	set := readAhead(&fakeRows{values: values}, result.WholeResult, noLimit).Set()
	if set.Len() != len(values) {
		t.Fatalf("the set took %d of %d values", set.Len(), len(values))
	}
	return set
}

// drain returns the values that a stream has left, and the error after them.
func drain(s *Stream) ([]driver.Value, error) {
	var values []driver.Value
	row := make([]driver.Value, 1)
	for {
		if err := s.Next(row); err != nil {
			return values, err
		}
		values = append(values, row[0])
	}
}

func replay(set *Set) []driver.Value {
	var s Stream
	s.Replay(set)
	values, _ := drain(&s)
	return values
}
