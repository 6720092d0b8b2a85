package footprint

import (
	"slices"

	"github.com/querycache/querycache/internal/analysis"
	"github.com/querycache/querycache/internal/change"
	"github.com/querycache/querycache/internal/rowkey"
	"github.com/querycache/querycache/providers"
)

// A Query is the footprint of a query, whatever its arguments are.
type Query struct {
	// asWritten holds for any run. A run with OFFSET 0 is the same as one without, and so has the reads
	// of unskipped. If it also gets fewer rows than its LIMIT, it has those of unpaged.
	// All three have the same tables and given pins.
	asWritten, unskipped, unpaged []read
	// limit and offset are nil unless they are plain values.
	limit, offset *analysis.Value
	hasOffset     bool

	// width is the number of columns in the result.
	width int
	// rowsAreDistinct reports that no two rows of the result come from the same row of a table.
	rowsAreDistinct bool
}

// A read becomes a change.Read once it has the arguments and the result.
type read struct {
	name  analysis.Name
	table providers.Slot
	// shown and selecting are the names of the columns, for people.
	shown, selecting []string

	uses, selects           change.Columns
	absentCount, referenced bool
	// single reports that it is complete if the result has a row.
	single bool
	share  change.Pins
	given  []givenPin
	keys   []resultKey
}

// wholeRow stands for all the columns among their names.
const wholeRow = "*"

// A givenPin is a pin to values in the statement.
type givenPin struct {
	FieldPin
	// identifies reports that the read is complete if the result has a row for each value.
	identifies bool
}

// A resultKey is a pin to the values in a column of the result.
type resultKey struct {
	FieldPin
	// pins reports that rows with other values cannot matter. Otherwise they are only not held.
	pins bool
}

// OfQuery returns the footprint of a query, or nil if it has none. The footprint covers every table that
// the query reaches through FROM, through views too, and none that a function or a policy does.
func OfQuery(outline *analysis.Query, schema Schema, calls Calls) *Query {
	written := paging{limit: outline.Limit != nil, offset: outline.Offset != nil}
	top, reads := analyze(outline, schema, calls, written)
	if top == nil {
		return nil
	}
	q := &Query{
		asWritten: reads, unskipped: reads, unpaged: reads,
		limit: plainValue(outline.Limit), offset: plainValue(outline.Offset), hasOffset: written.offset,
		width:           len(top.outputs),
		rowsAreDistinct: len(top.from) == 1 && top.from[0].scan != nil && !mayRepeatRows(top, calls),
	}
	if written.offset {
		_, q.unskipped = analyze(outline, schema, calls, paging{limit: written.limit})
		q.unpaged = q.unskipped
	}
	if written.limit {
		_, q.unpaged = analyze(outline, schema, calls, paging{})
	}
	return q
}

// mayRepeatRows reports that a function in a block's select list or order may return a set.
func mayRepeatRows(b *block, calls Calls) bool {
	isComputed := func(o output) bool { return o.expr.computed }
	return calls.SetFunction && (b.orderBy.computed || b.keys.computed || slices.ContainsFunc(b.outputs, isComputed))
}

func plainValue(e *analysis.Expr) *analysis.Value {
	if e == nil || e.Kind != analysis.ValueExpr {
		return nil
	}
	value := *e.Value
	value.Reused = value.Uses > 1
	return &value
}

// Size estimates the bytes of heap that the footprint takes.
func (q *Query) Size() int {
	const variants, perRead, perName = 3, 512, 16
	size := 0
	for i := range q.asWritten {
		r := &q.asWritten[i]
		size += variants * (perRead + perName*(len(r.shown)+len(r.selecting)))
		for _, pin := range r.given {
			size += variants * pin.size()
		}
	}
	return size
}

// analyze returns the tree of a query and its reads, or nil.
func analyze(outline *analysis.Query, schema Schema, calls Calls, p paging) (*block, []read) {
	b := newBinder(schema)
	top := b.bindBlock(outline, nil)
	if b.failed {
		return nil, nil
	}
	b.settlePins()
	m := marker{calls: calls, top: top, paging: p}
	m.markResult()

	// The kinds of fact flow in the order of their worth, since a column has room for only so many.
	flow(b.columns)
	if !top.hasUnknownWidth() {
		for i, c := range top.columns() {
			c.start(fact{kind: heldFact, output: i})
		}
	}
	// The server does not run a subquery whose value nothing uses.
	scans := slices.DeleteFunc(b.scans, func(s *scan) bool { return s.standing == nil })
	for _, s := range scans {
		for _, c := range s.columns {
			c.spread(fact{kind: joinedFact, origin: c})
		}
	}

	single, referrer := singleScans(scans), referrers(scans)
	var reads []read
	for _, s := range scans {
		for i := range s.relation.Tables {
			r := read{absentCount: s.standing.absentCount, single: single[s], referenced: referrer[s] != nil}
			r.addColumns(s, &s.relation.Tables[i])
			for _, c := range s.columns {
				r.addPins(c, &s.relation.Tables[i], identifies(c, s, single))
				r.addKey(c, &s.relation.Tables[i], s.relation.Columns[c.position].Key)
			}
			reads = append(reads, r)
		}
	}
	return top, reads
}

func (c *column) start(f fact) {
	if c.class != rowkey.None && c.class != rowkey.Boolean && c.add(f) {
		c.spread(f)
	}
}

func (r *read) addColumns(s *scan, table *Table) {
	r.name, r.table, r.share = s.relation.Name, table.Slot, table.Share
	r.uses, r.selects = change.Presence, change.Presence
	add := func(name string, columns change.Columns, u use) {
		switch u {
		case shown:
			r.uses |= columns
			r.shown = append(r.shown, name)
		case selects:
			r.uses |= columns
			r.selects |= columns
			r.selecting = append(r.selecting, name)
		}
	}
	for position, c := range s.columns {
		u := c.use
		if slices.Contains(s.relation.Filters, position) {
			u = selects
		}
		add(s.relation.Columns[position].Name, change.Column(table.Numbers[position]), u)
	}
	rowUse := s.row.use
	if s.relation.FiltersByAny {
		rowUse = selects
	}
	add(wholeRow, change.EveryColumn, rowUse)
}

func (r *read) addPins(c *column, table *Table, identifies bool) {
	for _, pin := range c.pins() {
		r.given = append(r.given, givenPin{
			FieldPin:   FieldPin{Pin: pin, Field: table.Field(c.position, pin.Class)},
			identifies: identifies && pin.Class != rowkey.Nullness,
		})
	}
}

// pins returns the pins that the statement itself gives to a column.
func (c *column) pins() (pins []Pin) {
	for _, f := range c.facts {
		switch {
		case f.kind == givenFact:
			pins = append(pins, Pin{Column: c.name, Class: c.class, Values: f.given.settled})
		case f.kind == nullFact && c.nullable:
			pins = append(pins, Pin{Column: c.name, Class: rowkey.Nullness, Values: []analysis.Value{{Constant: analysis.Null}}})
		case f.kind == notNullFact && c.nullable:
			pins = append(pins, Pin{Column: c.name, Class: rowkey.Nullness, Values: []analysis.Value{{Constant: analysis.NotNull}}})
		}
	}
	return pins
}

// addKey notes a column of the result that shows this one's values, if that is worth the hashing.
func (r *read) addKey(c *column, table *Table, isKey bool) {
	i := slices.IndexFunc(c.facts, func(f fact) bool { return f.kind == resultFact })
	if i < 0 && isKey {
		i = slices.IndexFunc(c.facts, func(f fact) bool { return f.kind == heldFact })
	}
	hasOneValue := slices.ContainsFunc(c.facts, fact.isSingle)
	if i < 0 || hasOneValue {
		return
	}
	f := c.facts[i]
	pin := Pin{Column: c.name, Class: c.class, Origin: Returned, Output: f.output}
	r.keys = append(r.keys, resultKey{FieldPin: FieldPin{Pin: pin, Field: table.Field(c.position, c.class)}, pins: f.kind == resultFact})
}
