package footprint

import (
	"slices"

	"github.com/querycache/querycache/internal/change"
	"github.com/querycache/querycache/internal/result"
	"github.com/querycache/querycache/internal/rowkey"
)

// maxHeldRows bounds the results whose keys are hashed. A longer one is taken to hold any row.
const maxHeldRows = 10_000

// A Run is a query's footprint with the arguments of one call. It keeps none of them.
type Run struct {
	// Reads are right for any result.
	Reads []change.Read

	query *Query
	// wanted has an item for each read.
	wanted []wantedRows
	// doubtful reports a pin whose values are not certain. It may be met by several values of a key.
	doubtful bool
	// skipsNothing reports that there is no OFFSET, or that it is zero. limit is -1 if it is not known.
	skipsNothing bool
	limit        int64
	recoded      bool
}

// wantedRows says that a read is complete once the result has so many values in a field. Zero is never.
type wantedRows struct {
	field change.Field
	count int
}

// Run fills in the arguments.
func (q *Query) Run(values rowkey.Values) *Run {
	run := &Run{query: q, skipsNothing: !q.hasOffset, limit: -1, recoded: values.Recoded}
	if q.offset != nil {
		offset, certain := rowkey.Count(*q.offset, values)
		run.skipsNothing = certain && offset == 0
	}
	if q.limit != nil {
		if limit, certain := rowkey.Count(*q.limit, values); certain {
			run.limit = limit
		}
	}

	reads := run.readsForAny()
	run.Reads = make([]change.Read, len(reads))
	run.wanted = make([]wantedRows, len(reads))
	for i := range reads {
		run.Reads[i] = reads[i].blank()
		run.Reads[i].Pins, run.wanted[i] = reads[i].givenPins(values)
		run.doubtful = run.doubtful || len(run.Reads[i].Pins) < len(reads[i].given)
		run.Reads[i].Pins = append(run.Reads[i].Pins, reads[i].share...)
	}
	return run
}

func (run *Run) readsForAny() []read {
	if run.skipsNothing {
		return run.query.unskipped
	}
	return run.query.asWritten
}

// readsFor returns the reads that hold for a result with so many rows.
func (run *Run) readsFor(rows int) []read {
	if run.skipsNothing && int64(rows) < run.limit {
		return run.query.unpaged
	}
	return run.readsForAny()
}

func (r *read) blank() change.Read {
	return change.Read{Table: r.table, Uses: r.uses, Selects: r.selects, AbsentCount: r.absentCount, Referenced: r.referenced}
}

// givenPins returns the pins whose values are certain.
func (r *read) givenPins(values rowkey.Values) (pins change.Pins, wanted wantedRows) {
	if len(r.given) == 0 {
		return nil, wantedRows{}
	}
	pins = make(change.Pins, 0, len(r.given))
	for i := range r.given {
		given := &r.given[i]
		hashes, certain := given.Class.Hashes(nil, given.Values, values)
		if !certain {
			continue
		}
		count := len(hashes)
		pin := change.NewPin(given.Field, hashes)
		pins = append(pins, pin)
		if !given.Class.IsText() { // Two texts with one hash may be two rows.
			count = len(pin.Values)
		}
		if given.identifies {
			wanted = wantedRows{field: given.Field, count: count}
		}
	}
	return pins, wanted
}

// Narrow returns the reads of one result.
func (run *Run) Narrow(rows result.Rows) []change.Read {
	reads := run.readsFor(rows.Len())
	narrowed := make([]change.Read, len(reads))
	for i := range reads {
		r := reads[i].blank()
		r.Pins = slices.Clip(run.Reads[i].Pins)
		r.Empty = rows.Len() == 0
		for _, key := range reads[i].keys {
			if pin, ok := run.valuesOf(key, rows); ok {
				key.addTo(&r, pin)
			}
		}
		if !r.Empty && !run.doubtful {
			r.Complete = reads[i].single || run.foundAll(run.wanted[i], r.Held, rows.Len())
		}
		narrowed[i] = r
	}
	return narrowed
}

// AtBest returns the reads that a result would have if it held no row that any write names by a key, had
// found all that it could, and had not reached its LIMIT.
func (run *Run) AtBest() []change.Read {
	reads := run.readsFor(0)
	best := make([]change.Read, len(reads))
	for i := range reads {
		r := reads[i].blank()
		r.Pins = slices.Clip(run.Reads[i].Pins)
		for _, key := range reads[i].keys {
			key.addTo(&r, change.Pin{Field: key.Field})
		}
		r.Complete = reads[i].single || run.wanted[i].count > 0
		best[i] = r
	}
	return best
}

func (key *resultKey) addTo(r *change.Read, pin change.Pin) {
	if key.pins {
		r.Pins = append(r.Pins, pin)
	} else {
		r.Held = append(r.Held, pin)
	}
}

// valuesOf returns the values that a result shows of a key, if they are certain.
func (run *Run) valuesOf(key resultKey, rows result.Rows) (_ change.Pin, ok bool) {
	if rows.Len() > maxHeldRows {
		return change.Pin{}, false
	}
	return key.pinIn(rows, run.query.width, run.recoded)
}

// foundAll reports that a result which has rows has one for each value of a unique key.
func (run *Run) foundAll(wanted wantedRows, held change.Pins, rows int) bool {
	found := 1
	if run.query.rowsAreDistinct {
		found = rows
	}
	for _, pin := range held {
		if pin.Field == wanted.field {
			found = max(found, len(pin.Values))
		}
	}
	return wanted.count > 0 && found >= wanted.count
}
