package backend

import (
	"database/sql/driver"
	"io"
	"testing"

	"github.com/querycache/querycache/internal/dbtest"
)

func TestQueryGivesDecodedValuesAsTheServersText(t *testing.T) {
	conn := &fakeConn{rows: [][]driver.Value{{nil, true, int64(7)}, {[]byte("bytes"), false, "text"}}}
	rows, err := Query(t.Context(), conn, "SELECT")
	dbtest.NoError(t, err)
	dbtest.Equal(t, "rows", rows, [][]string{{"", "t", "7"}, {"bytes", "f", "text"}})
	dbtest.Equal(t, "rows left open", conn.openRows, 0)
}

func TestQueryFailsIfTheRowsAreCutShort(t *testing.T) {
	conn := &fakeConn{rows: [][]driver.Value{{"a"}}, rowsErr: io.ErrUnexpectedEOF}
	_, err := Query(t.Context(), conn, "SELECT")
	dbtest.ErrorIs(t, err, io.ErrUnexpectedEOF)
	dbtest.Equal(t, "rows left open", conn.openRows, 0)
}
