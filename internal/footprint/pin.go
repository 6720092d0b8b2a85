package footprint

import (
	"slices"

	"github.com/querycache/querycache/internal/analysis"
	"github.com/querycache/querycache/internal/change"
	"github.com/querycache/querycache/internal/result"
	"github.com/querycache/querycache/internal/rowkey"
)

// A Pin says that a column has one of some values.
type Pin struct {
	Column string
	// Class is the column's, or rowkey.Nullness for a pin that says only whether the column is NULL.
	Class  rowkey.Class
	Origin Origin
	// Values are empty in a Returned pin, which has the position of a column of the result in Output.
	Values []analysis.Value
	Output int
}

// An Origin says how a pin gets its values.
type Origin uint8

// The origins of a pin's values.
const (
	// Compared values are those that a condition compares the column with.
	Compared Origin = iota
	// Assigned values are those that a write gives to it.
	Assigned
	// Returned values are those that the statement's result shows of it.
	Returned
)

func (p *Pin) size() int { return 64 + 72*len(p.Values) }

// on returns those of the pins that are on one of the columns.
func on(pins []Pin, columns ...string) []Pin {
	return slices.DeleteFunc(slices.Clone(pins), func(p Pin) bool { return !slices.Contains(columns, p.Column) })
}

// NullPins returns the pins that say that a column is given NULL.
func NullPins(c Column) (pins []Pin) {
	for _, class := range []rowkey.Class{c.Class, rowkey.Nullness} {
		if c.accepts(class) {
			pins = append(pins, Pin{Column: c.Name, Class: class, Values: []analysis.Value{{Constant: analysis.Null}}, Origin: Assigned})
		}
	}
	return pins
}

// A FieldPin is a pin with the field that it is known by in a table.
type FieldPin struct {
	Pin
	Field change.Field
}

// maxPins bounds the pins that describe a write's rows. To drop one only costs hits.
const maxPins = 16

// FieldPins returns the pins on a relation's columns, for one of its tables. Those that are likeliest
// to tell reads apart come first, since a change.Log indexes only the first few.
func FieldPins(pins []Pin, relation *Relation, table *Table) []FieldPin {
	var keys, values, tests []FieldPin
	for _, pin := range pins {
		position := relation.Position(pin.Column)
		// A foreign key may pass a pin on to a column of another type.
		if position < 0 || !relation.Columns[position].accepts(pin.Class) {
			continue
		}
		p := FieldPin{Pin: pin, Field: table.Field(position, pin.Class)}
		switch {
		case pin.Class == rowkey.Nullness:
			tests = append(tests, p)
		case relation.Columns[position].Key:
			keys = append(keys, p)
		default:
			values = append(values, p)
		}
	}
	all := slices.Concat(keys, values, tests)
	return all[:min(len(all), maxPins)]
}

func (p *Pin) hashes(empty []uint64, values rowkey.Values) (_ []uint64, certain bool) {
	if p.Origin == Assigned {
		return p.Class.AssignedHashes(empty, p.Values, values)
	}
	return p.Class.Hashes(empty, p.Values, values)
}

// pinIn pins the field to the values in a result, which should have so many columns.
func (p *FieldPin) pinIn(rows result.Rows, width int, recoded bool) (_ change.Pin, ok bool) {
	// A table may have gained a column since the catalog was read, which moves those after a star.
	if rows.Width() != width || p.Class.IsText() && recoded {
		return change.Pin{}, false
	}
	hashes := make([]uint64, rows.Len())
	for i := range hashes {
		hashes[i], ok = p.Class.HashKey(rows.Key(i, p.Output))
		if !ok {
			return change.Pin{}, false
		}
	}
	pin := change.NewPin(p.Field, hashes)
	if len(pin.Values) < rows.Len()/2 {
		pin.Values = slices.Clone(pin.Values) // The room of the repeats should not be kept.
	}
	return pin, true
}
