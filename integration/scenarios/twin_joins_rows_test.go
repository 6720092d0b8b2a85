package scenarios

import (
	"database/sql"
	"fmt"
	"maps"
	"slices"
	"strings"
	"testing"

	"github.com/querycache/querycache/integration/harness"
)

// A forumRow has the values of a row by column. One that was read from the database also has xmin,
// and under tableoid the name of the table, partition or child that holds it.
type forumRow map[string]string

// A forumState has the rows of each table at one moment. Writes are aimed by it, and the scenario
// of a failure starts from it.
type forumState map[string][]forumRow

// Writes keep each table near this size.
const usualRows = 4

func readForumState(t testing.TB, db *sql.DB, tables []*forumTable) forumState {
	t.Helper()
	var selects []string
	for i, table := range tables {
		values := commaList(table.columns, func(c forumColumn) string { return fmt.Sprintf("coalesce(%s::text, '%s')", c.name, null) })
		selects = append(selects, fmt.Sprintf("SELECT %d, concat_ws(' ', %s, tableoid::regclass, xmin) FROM %s", i, values, table.name))
	}
	rows, err := db.Query(strings.Join(selects, " UNION ALL ") + " ORDER BY 1, 2")
	harness.Must(t, err)
	defer rows.Close()

	state := forumState{}
	for rows.Next() {
		var index int
		var line string
		harness.Must(t, rows.Scan(&index, &line))
		table, values := tables[index], strings.Fields(line)
		row := forumRow{"tableoid": values[len(values)-2], "xmin": values[len(values)-1]}
		for i, c := range table.columns {
			row[c.name] = values[i]
		}
		state[table.name] = append(state[table.name], row)
	}
	harness.Must(t, rows.Err())
	return state
}

// changedSince returns the tables in which a row has been written.
func (s forumState) changedSince(before forumState, tables []*forumTable) []*forumTable {
	return filtered(tables, func(t *forumTable) bool { return !slices.EqualFunc(s[t.name], before[t.name], maps.Equal) })
}

// inserts returns a statement for each row, so that shrinking can drop them one by one.
func (s forumState) inserts(tables []*forumTable) (statements []string) {
	for _, table := range tables {
		names := commaList(table.writable(), func(c forumColumn) string { return c.name })
		for _, row := range s[table.name] {
			values := commaList(table.writable(), func(c forumColumn) string { return c.domain.literal(row[c.name]) })
			statements = append(statements, fmt.Sprintf("INSERT INTO %s (%s) VALUES (%s)", row["tableoid"], names, values))
		}
	}
	return statements
}

// has reports whether a row of the table agrees with this one in all the columns.
func (s forumState) has(table string, row forumRow, columns ...string) bool {
	return slices.ContainsFunc(s[table], func(other forumRow) bool {
		return !slices.ContainsFunc(columns, func(c string) bool { return row[c] != other[c] })
	})
}

// newRow returns a row that the table would most likely accept: its keys are free, and its parents exist.
func (s forumState) newRow(d dice, table *forumTable) (row forumRow) {
	for range 5 {
		row = forumRow{"tableoid": table.name}
		parents := map[string]forumRow{} // The columns of a composite reference come from one row.
		for _, c := range table.columns {
			if parents[c.parent] == nil && len(s[c.parent]) > 0 {
				parents[c.parent] = pick(d, s[c.parent]...)
			}
			switch {
			case c.nullable && d.chance(20):
				row[c.name] = null
			case parents[c.parent] != nil:
				row[c.name] = parents[c.parent][c.parentColumn]
			case c.name == "id" || slices.Contains(table.distinct, c.name):
				row[c.name] = s.freeValue(d, table.name, c)
			default:
				row[c.name] = pick(d, c.domain.values...)
			}
		}
		if !s.has(table.name, row, table.identity...) {
			break
		}
	}
	return row
}

// freeValue returns a value that no row has in the column, if there is one.
func (s forumState) freeValue(d dice, table string, c forumColumn) string {
	return pick(d, preferring(c.domain.values, func(value string) bool { return !s.has(table, forumRow{c.name: value}, c.name) })...)
}

// oldRow returns a row of the table, or a new one if it is empty.
func (s forumState) oldRow(d dice, table *forumTable) forumRow {
	if len(s[table.name]) == 0 {
		return s.newRow(d, table)
	}
	return pick(d, s[table.name]...)
}

// startingState returns rows that meet every constraint that a round may draw.
func startingState(d dice, tables []*forumTable) forumState {
	// Users and posts refer to each other, so their ids are settled first.
	ids := []forumRow{{"id": "1"}, {"id": "2"}, {"id": "3"}, {"id": "4"}}
	state := forumState{"users": ids, "posts": ids}
	for _, table := range tables {
		var rows []forumRow
		for i := range usualRows {
			row := state.newRow(d, table)
			if table.identity[0] == "id" {
				row["id"] = ids[i]["id"]
			}
			for _, name := range table.distinct {
				row[name] = table.column(name).domain.values[i]
			}
			if !(forumState{table.name: rows}).has(table.name, row, table.identity...) {
				rows = append(rows, row)
			}
		}
		state[table.name] = rows
	}
	for _, table := range tables {
		if len(table.parts) > 0 && !table.isPartitioned {
			twin := state.newRow(d, table)
			twin["tableoid"], twin[table.identity[0]] = table.parts[0], "1"
			state[table.name] = append(state[table.name], twin)
		}
	}
	return state
}
