package footprint

import (
	"fmt"
	"slices"
	"strings"

	"github.com/querycache/querycache/internal/analysis"
	"github.com/querycache/querycache/internal/change"
	"github.com/querycache/querycache/internal/rowkey"
)

// This file puts footprints into words, for Explain. It shows parameters, and never their arguments.

// Describe returns a line for each mention of a table. text is the statement's.
func (q *Query) Describe(text *analysis.Text) []string {
	var lines []string
	for i := range q.asWritten {
		lines = append(lines, q.asWritten[i].describe(text))
	}
	return slices.Compact(lines) // The tables that inherit from one have its line.
}

func (r *read) describe(text *analysis.Text) string {
	var parts []string
	add := func(heading, separator string, items []string) {
		if len(items) > 0 {
			parts = append(parts, heading+" "+strings.Join(items, separator))
		}
	}
	var conditions, held []string
	complete := r.single
	for _, pin := range r.given {
		conditions = append(conditions, pin.describe(text))
		complete = complete || pin.identifies
	}
	for _, key := range r.keys {
		if key.pins {
			conditions = append(conditions, quoted(key.Column)+" is in the result")
		} else {
			held = append(held, quoted(key.Column))
		}
	}
	add("rows where", " and ", conditions)
	add("shows", ", ", allQuoted(r.shown))
	add("selects by", ", ", allQuoted(r.selecting))
	add("knows its rows by", ", ", held)
	if r.absentCount {
		parts = append(parts, "rows outside the result count")
	}
	if complete {
		parts = append(parts, "no insert matters once it is found")
	} else if r.referenced {
		parts = append(parts, "no insert matters until a foreign key refers to it")
	}
	if len(parts) == 0 {
		parts = []string{"the number of rows"}
	}
	return r.name.String() + ": " + strings.Join(parts, "; ")
}

// Describe returns a line for the write. text is the statement's.
func (w *Write) Describe(text *analysis.Text) string {
	var b strings.Builder
	b.WriteString(w.Name.String() + ": ")
	switch {
	case w.Op == change.Insert:
		b.WriteString("inserts rows")
	case w.Op == change.Delete:
		b.WriteString("deletes rows")
	case w.ColumnNames == nil:
		b.WriteString("updates any column of rows")
	default:
		b.WriteString("updates " + strings.Join(allQuoted(w.ColumnNames), ", ") + " of rows")
	}
	old := describePins(w.Old, text)
	if len(old) > 0 {
		b.WriteString(" where " + strings.Join(old, " and "))
	}
	given := slices.DeleteFunc(describePins(w.New, text), func(pin string) bool { return slices.Contains(old, pin) })
	if len(given) > 0 {
		b.WriteString(", with " + strings.Join(given, " and "))
	}
	return b.String()
}

// describePins leaves out whether a column is NULL where it has the value itself.
func describePins(pins []FieldPin, text *analysis.Text) (described []string) {
	for _, pin := range pins {
		hasValue := func(other FieldPin) bool { return other.Column == pin.Column && other.Class != rowkey.Nullness }
		if pin.Class != rowkey.Nullness || !slices.ContainsFunc(pins, hasValue) {
			described = append(described, pin.describe(text))
		}
	}
	return described
}

var constantNames = map[analysis.Constant]string{
	analysis.Null: "NULL", analysis.NotNull: "NOT NULL", analysis.True: "true", analysis.False: "false",
}

func (p *Pin) describe(text *analysis.Text) string {
	if p.Origin == Returned {
		return quoted(p.Column) + " as returned"
	}
	var values []string
	for _, v := range p.Values {
		switch {
		case v.Param > 0:
			values = append(values, fmt.Sprint("$", v.Param))
		case v.IsLiteral():
			values = append(values, text.Literals[v.Literal].Source)
		case v.Constant == analysis.String:
			values = append(values, "'"+strings.ReplaceAll(v.Text, "'", "''")+"'")
		default:
			values = append(values, constantNames[v.Constant])
		}
	}
	list, first := strings.Join(values, ", "), p.Values[0]
	switch {
	case len(values) == 1 && (first.Constant == analysis.Null || first.Constant == analysis.NotNull):
		return quoted(p.Column) + " IS " + list
	case p.Class == rowkey.Nullness:
		return quoted(p.Column) + " given " + list
	case first.Array:
		return quoted(p.Column) + " = ANY (" + list + ")"
	case len(values) > 1:
		return quoted(p.Column) + " IN (" + list + ")"
	}
	return quoted(p.Column) + " = " + list
}

func quoted(column string) string {
	if column == wholeRow {
		return column
	}
	return analysis.Name{Name: column}.String()
}

func allQuoted(columns []string) []string {
	list := make([]string, len(columns))
	for i, column := range columns {
		list[i] = quoted(column)
	}
	return list
}
