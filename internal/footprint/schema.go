package footprint

import (
	"slices"

	"github.com/querycache/querycache/internal/analysis"
	"github.com/querycache/querycache/internal/change"
	"github.com/querycache/querycache/internal/rowkey"
	"github.com/querycache/querycache/providers"
)

// A Schema returns the relation that a name stands for, or nil if that is not certain. With only, it
// is without the tables that inherit from it.
type Schema func(name analysis.Name, only bool) *Relation

// A Relation is a table or a view. Its lists of columns are positions in Columns.
type Relation struct {
	Name    analysis.Name
	Columns []Column
	// View is the query of a view, which has none of the fields below.
	View *analysis.Query

	// Tables hold its rows. There are several if others inherit from it.
	Tables []Table
	// Filters are the columns that decide whether a query gets a row, whatever the query says: those
	// that row security looks at, and those that choose a partition. FiltersByAny reports that any column may.
	Filters      []int
	FiltersByAny bool
	// Unique are the sets of columns in which no two rows are equal, at any moment of a transaction.
	Unique [][]int
	// ForeignKeys are its own that the server has checked for every row, and checks after every statement.
	ForeignKeys []ForeignKey
}

// A Column is one of a relation's.
type Column struct {
	Name string
	// Number is its attnum.
	Number int
	// Class is rowkey.None if its values cannot be compared as the server does.
	Class rowkey.Class
	// Enum is the name of its type, if its class is rowkey.Enum.
	Enum string
	// NotNull reports a constraint. Nullable reports that there is none, and that the cache can tell which
	// values are NULL.
	NotNull, Nullable bool
	// Key reports that it is in an index or a foreign key, so that writes are likely to find rows by it.
	Key bool
	// HasDefault reports that an insert which leaves it out gives it a value.
	HasDefault bool
}

func (c Column) accepts(class rowkey.Class) bool {
	return class != rowkey.None && class == c.Class || class == rowkey.Nullness && c.Nullable
}

// A Table is where changes to some of a relation's rows are filed.
type Table struct {
	// Slot is as change.Change.Table.
	Slot providers.Slot
	// Numbers has the attnum there of each of the relation's columns.
	Numbers []int
	// Share describes those of the table's rows that are the relation's, if that is one of its partitions.
	Share change.Pins
}

// A ForeignKey says that where Columns are not NULL, they are equal to the Referenced ones of some row
// in the table with the OID.
type ForeignKey struct {
	Columns    []int
	OID        uint32
	Referenced []int
}

// Position returns the position of the column with this name, or -1.
func (r *Relation) Position(name string) int {
	return slices.IndexFunc(r.Columns, func(c Column) bool { return c.Name == name })
}

// Field returns the field that values of a class are known by, in the column at a position.
func (t *Table) Field(position int, class rowkey.Class) change.Field {
	if class == rowkey.Nullness {
		return change.NullnessOf(t.Numbers[position])
	}
	return change.ValueOf(t.Numbers[position])
}
