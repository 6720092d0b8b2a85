package footprint

import (
	"slices"

	"github.com/querycache/querycache/internal/analysis"
	"github.com/querycache/querycache/internal/change"
	"github.com/querycache/querycache/internal/result"
	"github.com/querycache/querycache/internal/rowkey"
	"github.com/querycache/querycache/providers"
)

// A Write becomes a change.Change once it has the arguments.
type Write struct {
	// Name is the table's, and ColumnNames are those of Columns, or nil for any. They are for people.
	Name        analysis.Name
	ColumnNames []string

	Table        providers.Slot
	Op           change.Op
	Unreferenced bool
	Columns      change.Columns
	Old, New     []FieldPin
	// KeepsPins reports that Old and New are equal, as in most updates.
	KeepsPins bool
	// Share is as in Table, and Width as in Rows.
	Share change.Pins
	Width int
}

// Size estimates the bytes of heap that the write takes.
func (w *Write) Size() int {
	size := 160 + 16*len(w.ColumnNames)
	for _, pin := range slices.Concat(w.Old, w.New) {
		size += pin.size()
	}
	return size
}

// maxReturnedRows bounds the rows by which a write is described.
const maxReturnedRows = 256

// UsesReturned reports whether Changes can make use of the rows that a statement returns.
func UsesReturned(writes []Write) bool {
	return slices.ContainsFunc(writes, func(w Write) bool { return w.Width > 0 })
}

// Changes returns the changes of one run of a statement. returned is nil, or all that it has returned.
func Changes(writes []Write, values rowkey.Values, returned result.Rows) []change.Change {
	changes := make([]change.Change, len(writes))
	for i := range writes {
		w := &writes[i]
		c := change.Change{Table: w.Table, Op: w.Op, Unreferenced: w.Unreferenced, Columns: w.Columns}
		if w.Op != change.Insert {
			c.Old = w.certainPins(w.Old, values, returned)
		}
		if w.Op == change.Update && w.KeepsPins {
			c.New = c.Old
		} else if w.Op != change.Delete {
			c.New = w.certainPins(w.New, values, returned)
		}
		changes[i] = c
	}
	return changes
}

// certainPins returns the pins whose values are certain. Most of their hashes share one allocation.
func (w *Write) certainPins(list []FieldPin, values rowkey.Values, returned result.Rows) change.Pins {
	if len(list) == 0 {
		return w.Share
	}
	pins := make(change.Pins, 0, len(list)+len(w.Share))
	spare := make([]uint64, 0, len(list))
	for i := range list {
		p := &list[i]
		if p.Origin != Returned {
			hashes, certain := p.hashes(spare, values)
			if certain {
				pins = append(pins, change.NewPin(p.Field, slices.Clip(hashes)))
				spare = hashes[len(hashes):]
			}
		} else if returned != nil && returned.Len() <= maxReturnedRows {
			if pin, ok := p.pinIn(returned, w.Width, values.Recoded); ok {
				pins = append(pins, pin)
			}
		}
	}
	return append(pins, w.Share...)
}
