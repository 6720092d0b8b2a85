package sqlwrap

import (
	"database/sql/driver"
	"testing"
)

// queryFor returns open rows that hold one value.
func queryFor(t *testing.T, c *conn, value string) driver.Rows {
	t.Helper()
	r, err := c.QueryContext(t.Context(), "SELECT", []driver.NamedValue{{Ordinal: 1, Value: value}})
	must(t, err)
	return r
}

func wantNext(t *testing.T, r driver.Rows, want string) {
	t.Helper()
	row := make([]driver.Value, 1)
	must(t, r.Next(row))
	if row[0] != want {
		t.Errorf("the row is %v, want %s", row[0], want)
	}
}

func TestRowsAreUsedAgainOnlyOnceTheyAreClosed(t *testing.T) {
	c, _, _ := newWrapped()
	first, second := queryFor(t, c, "first"), queryFor(t, c, "second")
	wantNext(t, first, "first")
	// The first rows have no more to give, but they are still open.
	third := queryFor(t, c, "third")
	must(t, first.Close())
	fourth := queryFor(t, c, "fourth")
	if fourth != first {
		t.Error("closed rows were not used again")
	}
	wantNext(t, second, "second")
	wantNext(t, third, "third")
	wantNext(t, fourth, "fourth")
}

func TestColumnNamesAreUsedAgainOnlyIfTheProgramCannotHaveKeptThem(t *testing.T) {
	for _, tt := range []struct {
		name         string
		calls        int
		read, reused bool
	}{
		{"only database/sql asked, to read a row", 1, true, true},
		{"the program asked too", 2, true, false},
		{"the program asked and read nothing", 1, false, false},
	} {
		c, _, _ := newWrapped()
		first := queryFor(t, c, "a")
		var names []string
		for range tt.calls {
			names = first.Columns()
		}
		if tt.read {
			wantNext(t, first, "a")
		}
		must(t, first.Close())
		reused := &queryFor(t, c, "b").Columns()[0] == &names[0]
		if reused != tt.reused {
			t.Errorf("%s: reused = %t", tt.name, reused)
		}
	}
}
