// Package result is how the cache sees the rows of a query: as a value that it keeps and hands back,
// and looks into only for keys. Each adapter has its own implementation. That of database/sql is package rowset.
//
// The package holds no state, and imports nothing of the project's and nothing of any driver's.
package result

import (
	"errors"
	"sync/atomic"
	"time"
)

// Rows are a result that has been read into memory. Once it is whole it never changes, so any
// number of callers can share it.
type Rows interface {
	// Len returns the number of rows.
	Len() int
	// Size estimates the bytes of heap that they take.
	Size() int
	// Append encodes them for the shared tier. It reports false if the format cannot hold them.
	Append(b []byte) (_ []byte, ok bool)
	// Same reports whether other has the same columns and rows, in any order.
	Same(other Rows) bool
	// Width returns the number of columns, and Key one value. Both count from zero.
	Width() int
	Key(row, column int) Key
}

// A Key is a value of a result, as far as it can be that of a key column.
type Key struct {
	Kind    KeyKind
	Integer int64
	// Text is a string, or the server's text form of another type.
	Text string
}

// A KeyKind says which field of a Key holds the value.
type KeyKind uint8

// The kinds of Key. OtherKey is for a value that it has no field for.
const (
	OtherKey KeyKind = iota
	NullKey
	IntegerKey
	TextKey
)

// A Decoder reads what Rows.Append wrote. It refuses rows of more than about limit bytes.
type Decoder func(b []byte, limit int) (Rows, error)

// A Stream is an answer of the server's that the caller is about to read. Its first rows, which are
// usually all, have been read ahead into memory. It is used by one goroutine at a time.
type Stream interface {
	// Rows returns the rows that have been read ahead.
	Rows() Rows
	// State says why reading ahead stopped.
	State() State
	// Err returns the error that ended the rows, if one has.
	Err() error
	// Record adds the remaining rows of a Paused stream to Rows as the caller reads or closes it.
	// Then it calls done once: with nil if Rows is whole, and otherwise with the reason why not.
	Record(done func(error))
	// WhenOver calls over now if the stream has Ended, and otherwise when it is closed.
	// It is given the error that ended the rows, if any, and returns the one that the caller will get.
	WhenOver(over func(error) error)
	// Close discards a stream that the caller will not get.
	Close() error
}

// A State says why a Stream stopped reading ahead.
type State uint8

const (
	// Ended means that there are no more rows, because they were all read or because of Stream.Err.
	Ended State = iota
	// Paused means that the Pace was reached. The server may have more rows.
	Paused
	// Overflowed means that the next row cannot be kept: it passes the limit, or has a value of an unknown type.
	Overflowed
)

// ErrOverflow is what Stream.Record reports if a row cannot be kept.
var ErrOverflow = errors.New("querycache: the result is larger than Config.MaxEntryBytes")

// ReadAhead says how much of an answer to read before the caller gets its first row.
type ReadAhead struct {
	Pace Pace
	// Limit is the most bytes that the rows may take.
	Limit int
	// SingleStatement reports that the text is known to hold one statement, and so has one result.
	SingleStatement bool
	// Memo belongs to the query's plan.
	Memo *Memo
}

// A Pace says when to stop reading ahead, short of the limit.
type Pace uint8

const (
	// WholeResult does not stop.
	WholeResult Pace = iota
	// UntilSlow stops once the rows have taken a quarter of a second.
	UntilSlow
	// FirstPacket also stops before a read could have to wait for the server, so that the caller
	// gets its first row as soon as it would without the cache.
	FirstPacket
)

const (
	slowRows = 250 * time.Millisecond
	// packetBytes is half of what the server gathers before it sends part of a result.
	packetBytes = 4 << 10
)

// Reached reports whether to stop, when so many bytes have been read since began.
func (p Pace) Reached(bytes int, began time.Time) bool {
	if p == WholeResult {
		return false
	}
	if p == FirstPacket && bytes >= packetBytes {
		return true
	}
	return time.Since(began) >= slowRows
}

// A Memo remembers a query's columns, as a result without rows, so that all its entries can share
// one description of them. The zero Memo is empty. It is safe for concurrent use.
type Memo struct{ last atomic.Pointer[Rows] }

// Last returns what was last remembered, or nil.
func (m *Memo) Last() Rows {
	last := m.last.Load()
	if last == nil {
		return nil
	}
	return *last
}

// Remember replaces what the memo holds.
func (m *Memo) Remember(empty Rows) { m.last.Store(&empty) }
