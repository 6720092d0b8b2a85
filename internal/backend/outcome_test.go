package backend

import (
	"database/sql/driver"
	"errors"
	"io"
	"testing"

	"github.com/querycache/querycache/internal/dbtest"
)

func TestABadConnectionProvesNothingWasSentOnlyOnPgx(t *testing.T) {
	dbtest.Equal(t, "ErrBadConn from pgx", NeverSent(new(pgxLookalike), driver.ErrBadConn), true)
	dbtest.Equal(t, "ErrBadConn from another driver", NeverSent(new(fakeConn), driver.ErrBadConn), false)
	dbtest.Equal(t, "ErrSkip from another driver", NeverSent(new(fakeConn), driver.ErrSkip), true)
	dbtest.Equal(t, "EOF from pgx", NeverSent(new(pgxLookalike), io.EOF), false)
	dbtest.Equal(t, "success", NeverSent(new(pgxLookalike), nil), false)
}

// Package request tests the same on pgx, which takes a server.
func TestAnOutcomeIsUnknownUnlessTheServerIsSeenToBeDone(t *testing.T) {
	errVague := errors.New("something went wrong")
	working, broken := new(fakeConn), &fakeConn{queryErr: io.EOF}
	for name, test := range map[string]struct {
		conn driver.Conn
		err  error
		want bool
	}{
		"success":                     {broken, nil, false},
		"an answer from the server":   {broken, fromServer("23505", "duplicate key"), false},
		"a server that is going down": {working, fromServer("57P01", "terminating connection"), true},
		"a lost connection":           {working, io.ErrUnexpectedEOF, true},
		"a panic":                     {working, ErrPanicked, true},

		"a vague error on a valid connection":        {validatingConn{broken, true}, errVague, false},
		"a vague error on an invalid connection":     {validatingConn{working, false}, errVague, true},
		"a vague error, after which a query works":   {working, errVague, false},
		"a vague error, after which a query is lost": {broken, errVague, true},
	} {
		dbtest.Equal(t, name, OutcomeUnknown(t.Context(), test.conn, test.err), test.want)
	}
}
