package rowset

import (
	"cmp"
	"database/sql/driver"
	"errors"
	"io"
	"time"

	"github.com/querycache/querycache/internal/result"
)

// A Stream gives one caller the rows of a result. They come from up to three places, in this order:
// a Set in memory, one row of the driver's that did not fit there, and the driver's remaining rows.
// For a hit there is only the first. The zero Stream is closed.
type Stream struct {
	set *Set
	// next is the number of the set's rows that the caller has had.
	next int
	// overflow is the row that did not fit in the set.
	overflow []driver.Value
	// tail is the driver's rows, for as long as it may have more.
	tail driver.Rows
	// err is the error that ended the driver's rows. The caller gets it after the rows before it.
	err error

	// limit bounds the set.
	limit int
	// recorded is the function given to Record, until it has been called.
	recorded func(error)
	// over is the function given to WhenOver, if it has to wait for Close.
	over func(error) error
}

var _ result.Stream = (*Stream)(nil)

// Replay starts a closed stream on a whole result.
func (s *Stream) Replay(set *Set) { s.set = set }

// ReadAhead starts the stream on a driver's rows, and reads the first of them into memory.
func (s *Stream) ReadAhead(rows driver.Rows, how result.ReadAhead) {
	_, hasResultSets := rows.(driver.RowsNextResultSet)
	if hasResultSets && !how.SingleStatement {
		// A set holds one result, so several are passed on as they come.
		*s = Stream{set: newSet(describe(nil, rows)), tail: rows}
		return
	}
	var buffer [16]Column
	set := newSetLike(how.Memo, describe(buffer[:0], rows))
	set.values = make([]driver.Value, 0, len(set.columns))
	*s = Stream{set: set, tail: rows, limit: how.Limit}

	row := make([]driver.Value, len(set.columns))
	began, emptySize := time.Now(), set.size
	for !how.Pace.Reached(set.size-emptySize, began) {
		if err := rows.Next(row); err != nil {
			s.endTail(err)
			return
		}
		if !set.add(row, s.limit) {
			s.overflow = row
			return
		}
	}
}

// endTail closes the driver's rows after their Next has returned ended.
func (s *Stream) endTail(ended error) {
	tail := s.tail
	s.tail = nil
	s.set.finish()
	closeErr := tail.Close()
	if isEnd(ended) {
		s.err = closeErr // A driver may report a failure only when it is closed.
	} else {
		s.err = ended
	}
}

// isEnd tells the end of the rows from a connection that was cut, whose error wraps io.EOF too.
func isEnd(err error) bool { return errors.Is(err, io.EOF) && errors.Unwrap(err) == nil }

// Set returns the rows in memory, or nil if the stream is closed.
func (s *Stream) Set() *Set { return s.set }

// Rows implements [result.Stream].
func (s *Stream) Rows() result.Rows { return s.set }

// State implements [result.Stream].
func (s *Stream) State() result.State {
	switch {
	case s.tail == nil:
		return result.Ended
	case s.overflow != nil:
		return result.Overflowed
	}
	return result.Paused
}

// Err implements [result.Stream].
func (s *Stream) Err() error { return s.err }

// Record implements [result.Stream].
func (s *Stream) Record(done func(error)) { s.recorded = done }

// WhenOver implements [result.Stream].
func (s *Stream) WhenOver(over func(error) error) {
	if s.tail == nil {
		s.err = over(s.err)
		return
	}
	s.over = over
}

// Position returns the number of the set's rows that the caller has had.
func (s *Stream) Position() int { return s.next }

// Advance is Next without the copy, for a caller who takes the values from the set. It reports
// false if the next row is not there.
func (s *Stream) Advance() bool {
	if s.next == s.set.rows {
		return false
	}
	s.next++
	return true
}

// Next is that of [driver.Rows].
func (s *Stream) Next(dest []driver.Value) error {
	switch {
	case s.next < s.set.rows:
		s.set.copyRow(s.next, dest)
		s.next++
		return nil
	case s.overflow != nil:
		copy(dest, s.overflow)
		s.overflow = nil
		return nil
	case s.tail != nil:
		return s.nextFromTail(dest)
	case s.err != nil:
		return s.err
	}
	return io.EOF
}

// nextFromTail reads a row from the driver, and adds it to the set if that is being recorded.
func (s *Stream) nextFromTail(dest []driver.Value) error {
	err := s.tail.Next(dest)
	s.keepError(err)
	if s.recorded == nil {
		return err
	}
	if isEnd(err) {
		s.endTail(err)
		s.endRecording(s.err)
		return cmp.Or(s.err, err)
	}
	if err != nil {
		s.endRecording(err)
		return err
	}
	if s.set.add(dest, s.limit) {
		s.next = s.set.rows
	} else {
		s.endRecording(result.ErrOverflow)
	}
	return nil
}

// keepError remembers the first error of the driver's rows, other than their end.
func (s *Stream) keepError(err error) {
	if err != nil && s.err == nil && !isEnd(err) {
		s.err = err
	}
}

func (s *Stream) endRecording(err error) {
	recorded := s.recorded
	s.recorded = nil
	recorded(err)
}

// HasNextResultSet is that of [driver.RowsNextResultSet].
func (s *Stream) HasNextResultSet() bool {
	tail, ok := s.tail.(driver.RowsNextResultSet)
	return ok && tail.HasNextResultSet()
}

// NextResultSet is that of [driver.RowsNextResultSet].
func (s *Stream) NextResultSet() error {
	tail, ok := s.tail.(driver.RowsNextResultSet)
	if !ok {
		return io.EOF
	}
	if err := tail.NextResultSet(); err != nil {
		s.keepError(err)
		return err
	}
	s.set = newSet(describe(nil, tail))
	s.next = 0
	s.overflow = nil
	return nil
}

// Close implements [result.Stream]. Like pgx's rows, it returns the error that ended them, whether
// or not the caller has read that far.
func (s *Stream) Close() error {
	onlyASet := s.tail == nil && s.over == nil && s.err == nil
	if onlyASet {
		s.set, s.next = nil, 0
		return nil
	}
	if s.recorded != nil {
		s.recordRest()
	}
	tail, over, readErr := s.tail, s.over, s.err
	*s = Stream{}
	var closeErr error
	if tail != nil {
		closeErr = tail.Close()
	}
	err := cmp.Or(closeErr, readErr)
	if over == nil {
		return err
	}
	outcome := over(err)
	if readErr != nil {
		return err // The caller may have had that error from Next already.
	}
	return outcome
}

// recordRest reads the rows that the caller did not want. The driver would have to read past them anyway.
func (s *Stream) recordRest() {
	row := make([]driver.Value, len(s.set.columns))
	for s.recorded != nil {
		_ = s.nextFromTail(row) // An error stays in s.err.
	}
}
