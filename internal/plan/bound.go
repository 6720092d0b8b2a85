package plan

import (
	"database/sql/driver"

	"github.com/cespare/xxhash/v2"

	"github.com/querycache/querycache/internal/catalog"
	"github.com/querycache/querycache/internal/rowkey"
)

// Bound is a statement with the plan and the arguments of one call, on one connection.
type Bound struct {
	Statement *Statement
	Plan      *Plan
	// Params are the values of $1, $2 and so on. They are the call's arguments without pgx's options.
	Params []driver.NamedValue
	// Name is set if the call gave, in place of a text, the name under which pgx has prepared one.
	Name string

	// Bindings are those of the statement as the server would prepare it now.
	Bindings []catalog.Binding
	// Outdated reports that the connection may have kept it prepared with an earlier meaning.
	// The plan then allows for every table that its names could stand for. See session.Prepared.
	Outdated bool
	// Recoded reports that the session may not be in UTF-8.
	Recoded bool
}

// Hash identifies what the driver keeps prepared for the call. A text and the same text under a
// name are two prepared statements.
func (b *Bound) Hash() uint64 {
	if b.Name != "" {
		return xxhash.Sum64String(b.Name)
	}
	return b.Statement.Hash
}

// Values returns the call's arguments and literals.
func (b *Bound) Values() rowkey.Values {
	return rowkey.Values{Args: b.Params, Text: &b.Statement.Text, Recoded: b.Recoded}
}
