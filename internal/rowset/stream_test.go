package rowset

import (
	"database/sql/driver"
	"errors"
	"fmt"
	"io"
	"slices"
	"strings"
	"testing"

	"github.com/querycache/querycache/internal/result"
)

var (
	errServer = errors.New("division by zero")
	errCut    = fmt.Errorf("the connection was cut: %w", io.EOF)
	// large is more than a first packet, and one of it fits in roomForOne.
	large = strings.Repeat("x", 5000)
)

const roomForOne = 8000

func wantRows(t *testing.T, s *Stream, want []driver.Value, wantErr error) {
	t.Helper()
	got, err := drain(s)
	if !slices.Equal(got, want) || err != wantErr { //nolint:errorlint // It must be the driver's own error, and not a wrapper.
		t.Errorf("the stream gave %.9v and %v, want %.9v and %v", got, err, want, wantErr)
	}
}

func TestTheCallerGetsEveryRowAndThenTheErrorWhereverReadingAheadStops(t *testing.T) {
	values := []driver.Value{"a", large, large, "b"}
	for _, tt := range []struct {
		name      string
		rows      fakeRows
		pace      result.Pace
		state     result.State
		readAhead int
		err, end  error
	}{
		{"at the end", fakeRows{values: values[:2]}, result.WholeResult, result.Ended, 2, nil, io.EOF},
		{"after a packet", fakeRows{values: values}, result.FirstPacket, result.Paused, 2, nil, io.EOF},
		{"at the limit", fakeRows{values: values, err: errServer}, result.WholeResult, result.Overflowed, 2, nil, errServer},
		{"at an unknown type", fakeRows{values: []driver.Value{"a", 1i, "b"}}, result.WholeResult, result.Overflowed, 1, nil, io.EOF},
		{"at an error", fakeRows{values: values[:1], err: errServer}, result.WholeResult, result.Ended, 1, errServer, errServer},
		{"at a cut connection", fakeRows{values: values[:1], err: errCut}, result.WholeResult, result.Ended, 1, errCut, errCut},
		{"at an error from Close", fakeRows{values: values[:1], closeErr: errServer}, result.WholeResult, result.Ended, 1, errServer, errServer},
	} {
		t.Run(tt.name, func(t *testing.T) {
			want := tt.rows.values
			s := readAhead(&tt.rows, tt.pace, roomForOne)
			if s.State() != tt.state || s.Rows().Len() != tt.readAhead || !errors.Is(s.Err(), tt.err) {
				t.Errorf("it stopped in state %d with %d rows and %v, want %d, %d and %v", s.State(), s.Rows().Len(), s.Err(), tt.state, tt.readAhead, tt.err)
			}
			wantRows(t, s, want, tt.end)
			s.Close()
			if tt.rows.closes != 1 {
				t.Errorf("the driver's rows were closed %d times", tt.rows.closes)
			}
		})
	}
}

func TestRecordSaysOnceWhetherTheSetIsWhole(t *testing.T) {
	values := []driver.Value{large, "a", "b"}
	for _, tt := range []struct {
		name      string
		rows      fakeRows
		done, end error
	}{
		{"the end", fakeRows{values: values}, nil, io.EOF},
		{"the limit", fakeRows{values: []driver.Value{large, large, "a"}}, result.ErrOverflow, io.EOF},
		{"an error", fakeRows{values: values, err: errServer}, errServer, errServer},
		{"a cut connection", fakeRows{values: values, err: errCut}, errCut, errCut},
		{"an error from Close", fakeRows{values: values, closeErr: errServer}, errServer, errServer},
	} {
		for _, callerReads := range []bool{true, false} {
			t.Run(fmt.Sprintf("%s, read %t", tt.name, callerReads), func(t *testing.T) {
				rows := tt.rows
				s := readAhead(&rows, result.FirstPacket, roomForOne)
				set := s.Set()
				var done []error
				s.Record(func(err error) { done = append(done, err) })
				if callerReads {
					wantRows(t, s, tt.rows.values, tt.end)
				}
				s.Close()
				if !slices.Equal(done, []error{tt.done}) {
					t.Errorf("done was given %v, want only %v", done, tt.done)
				}
				if tt.done == nil && !slices.Equal(replay(set), values) {
					t.Errorf("the set has %.9v, want %.9v", replay(set), values)
				}
			})
		}
	}
}

func TestCloseReportsACutConnectionThatTheCallerHasNotSeen(t *testing.T) {
	s := readAhead(&fakeRows{values: []driver.Value{large}, err: errCut}, result.FirstPacket, noLimit)
	s.Record(func(error) {})
	if err := s.Close(); !errors.Is(err, errCut) {
		t.Errorf("Close = %v, want %v", err, errCut)
	}
}

func TestWhenOverWaitsForTheServerAndChoosesTheCallersError(t *testing.T) {
	errChosen := errors.New("chosen")
	for pace, callsBeforeClose := range map[result.Pace]int{result.WholeResult: 1, result.FirstPacket: 0} {
		s := readAhead(&fakeRows{values: []driver.Value{large}, closeErr: errServer}, pace, noLimit)
		var given []error
		s.WhenOver(func(err error) error {
			given = append(given, err)
			return errChosen
		})
		if len(given) != callsBeforeClose {
			t.Errorf("pace %d: it was called %d times before Close, want %d", pace, len(given), callsBeforeClose)
		}
		err := s.Close()
		if !errors.Is(err, errChosen) || !slices.Equal(given, []error{errServer}) {
			t.Errorf("pace %d: it was given %v, and Close returned %v", pace, given, err)
		}
	}
}
