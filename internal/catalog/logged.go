package catalog

import (
	"github.com/querycache/querycache/internal/rowkey"
	"github.com/querycache/querycache/internal/version"
)

// Logged has the slots of a table whose changes are read from the write-ahead log. Triggers and
// cascades need no following there, since each of their changes is logged too.
type Logged struct {
	// Table is bumped by any change.
	Table version.Slot
	// Whole is bumped in place of the keys' values when the rows are not known.
	Whole []version.Slot
	// Keys is empty if the table is never invalidated by row.
	Keys []LoggedKey
}

// A LoggedKey is a key column. Class hashes a value of it, and Column gives the slot of that hash.
type LoggedKey struct {
	Name   string
	Column version.Column
	Class  rowkey.Class
}
