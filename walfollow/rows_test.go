package walfollow

import (
	"reflect"
	"slices"
	"testing"

	"github.com/jackc/pglogrepl"

	"github.com/querycache/querycache/internal/catalog"
	"github.com/querycache/querycache/internal/change"
	"github.com/querycache/querycache/internal/footprint"
	"github.com/querycache/querycache/internal/rowkey"
	"github.com/querycache/querycache/internal/version"
)

var (
	posts                              = version.Relation{OID: 20000}.Table()
	idColumn, authorColumn, bodyColumn = change.Column(1), change.Column(2), change.Column(3)
)

// postsWithIdentity returns a table (id int, author int, body json) whose replica identity has these columns.
func postsWithIdentity(identity ...string) *table {
	t := &table{logged: catalog.Logged{
		Slots:   []version.Slot{posts},
		Table:   posts,
		Columns: map[string]change.Columns{"id": idColumn, "author": authorColumn, "body": bodyColumn},
		Fields: []footprint.FieldPin{
			{Pin: footprint.Pin{Column: "id", Class: rowkey.Integer}, Field: change.ValueOf(1)},
			{Pin: footprint.Pin{Column: "author", Class: rowkey.Integer}, Field: change.ValueOf(2)},
			{Pin: footprint.Pin{Column: "body", Class: rowkey.Nullness}, Field: change.NullnessOf(3)},
		},
	}}
	for _, name := range []string{"id", "author", "body"} {
		column := &pglogrepl.RelationMessageColumn{Name: name}
		if slices.Contains(identity, name) {
			column.Flags = replicaIdentityFlag
		}
		t.columns = append(t.columns, column)
	}
	return t
}

// These stand in a tuple for NULL, and for an unchanged value in TOAST.
const (
	null    = "<null>"
	toasted = "<toasted>"
)

func tuple(values ...string) *pglogrepl.TupleData {
	data := new(pglogrepl.TupleData)
	for _, value := range values {
		cell := &pglogrepl.TupleDataColumn{DataType: pglogrepl.TupleDataTypeText, Data: []byte(value)}
		switch value {
		case null:
			cell = &pglogrepl.TupleDataColumn{DataType: pglogrepl.TupleDataTypeNull}
		case toasted:
			cell = &pglogrepl.TupleDataColumn{DataType: pglogrepl.TupleDataTypeToast}
		}
		data.Columns = append(data.Columns, cell)
	}
	return data
}

// withoutOldRow is how the decoder passes on an update for which the server has sent only the new row.
func withoutOldRow(values ...string) rowChange {
	row := tuple(values...)
	return rowChange{before: row, after: row}
}

func id(n uint64) change.Pin     { return change.NewPin(change.ValueOf(1), []uint64{n}) }
func author(n uint64) change.Pin { return change.NewPin(change.ValueOf(2), []uint64{n}) }

var (
	hasBody = change.NewPin(change.NullnessOf(3), []uint64{0})
	noBody  = change.NewPin(change.NullnessOf(3), []uint64{1})
)

func inserted(pins ...change.Pin) change.Change {
	return change.Change{Table: posts, Op: change.Insert, New: pins}
}

func deleted(pins ...change.Pin) change.Change {
	return change.Change{Table: posts, Op: change.Delete, Old: pins}
}

func updated(columns change.Columns, before, after change.Pins) change.Change {
	return change.Change{Table: posts, Op: change.Update, Columns: columns | change.RowVersion, Old: before, New: after}
}

// A rowTest is a row of the log, with the change that it should become.
type rowTest struct {
	name  string
	table *table
	row   rowChange
	want  change.Change
}

func checkRows(t *testing.T, tests []rowTest) {
	t.Helper()
	for _, tt := range tests {
		got := tt.table.describe(tt.row)
		if !reflect.DeepEqual(got, tt.want) {
			t.Errorf("%s:\ngot  %+v\nwant %+v", tt.name, got, tt.want)
		}
	}
}

func TestAChangeSaysOnlyWhatTheLogShowsOfARow(t *testing.T) {
	byKey, full := postsWithIdentity("id"), postsWithIdentity("id", "author", "body")
	withoutAuthor := postsWithIdentity("id")
	withoutAuthor.columns = slices.Delete(withoutAuthor.columns, 1, 2)
	altered := postsWithIdentity("id")
	altered.columns[1].Name = "writer"
	partition, share := postsWithIdentity("id"), change.NewPin(change.Partition, []uint64{20003})
	partition.logged.Share = change.Pins{share}

	checkRows(t, []rowTest{
		{"an insert", byKey, rowChange{after: tuple("1", "7", "{}")}, inserted(id(1), author(7), hasBody)},
		{"an insert of NULLs", byKey, rowChange{after: tuple("1", null, null)}, inserted(id(1), author(rowkey.Integer.HashNull()), noBody)},
		{"a value of another type", byKey, rowChange{after: tuple("1", "ann", "{}")}, inserted(id(1), hasBody)},
		{"a tuple that is too short", byKey, rowChange{after: tuple("1")}, inserted(id(1))},
		{"a delete, in which other columns than the key look NULL", byKey, rowChange{before: tuple("1", null, null)}, deleted(id(1))},
		{"a delete under FULL", full, rowChange{before: tuple("1", "7", null)}, deleted(id(1), author(7), noBody)},
		{"an insert into a partition", partition, rowChange{after: tuple("1", "7", "{}")}, inserted(id(1), author(7), hasBody, share)},
		{"a delete from a partition", partition, rowChange{before: tuple("1", null, null)}, deleted(id(1), share)},
		{
			"an update that keeps the key", byKey, withoutOldRow("1", "7", "{}"),
			updated(authorColumn|bodyColumn, change.Pins{id(1)}, change.Pins{id(1), author(7), hasBody}),
		},
		{
			"an update of the key", byKey, rowChange{before: tuple("1", null, null), after: tuple("2", "7", null)},
			updated(idColumn|authorColumn|bodyColumn, change.Pins{id(1)}, change.Pins{id(2), author(7), noBody}),
		},
		{
			"an update that leaves a value in TOAST", byKey, withoutOldRow("1", "7", toasted),
			updated(authorColumn, change.Pins{id(1)}, change.Pins{id(1), author(7)}),
		},
		{
			"an update under FULL", full, rowChange{before: tuple("1", "7", "{}"), after: tuple("1", "8", "{}")},
			updated(authorColumn, change.Pins{id(1), author(7), hasBody}, change.Pins{id(1), author(8), hasBody}),
		},
		{
			"an update from NULL to an empty value", full, rowChange{before: tuple("1", "7", null), after: tuple("1", "7", "")},
			updated(bodyColumn, change.Pins{id(1), author(7), noBody}, change.Pins{id(1), author(7), hasBody}),
		},
		{
			"an update with a column that is not published", withoutAuthor, withoutOldRow("1", toasted),
			updated(authorColumn, change.Pins{id(1)}, change.Pins{id(1)}),
		},
		{
			"an update with a column that the catalog lacks", altered, withoutOldRow("1", "7", toasted),
			updated(change.EveryColumn, change.Pins{id(1)}, change.Pins{id(1)}),
		},
	})
}

// Under publish_via_partition_root the flags are the root's, and the old rows are as the partition has logged
// them. Here the root has REPLICA IDENTITY FULL, which its partition does not inherit.
func TestARootsReplicaIdentitySaysNothingOfItsPartitionsRows(t *testing.T) {
	root := postsWithIdentity("id", "author", "body")
	root.logged.Slots = append(root.logged.Slots, version.Relation{OID: 20003}.Table())
	checkRows(t, []rowTest{
		{"a delete", root, rowChange{before: tuple("1", null, null)}, deleted(id(1))},
		{
			"an update that keeps the key", root, withoutOldRow("1", "8", "{}"),
			updated(idColumn|authorColumn|bodyColumn, nil, change.Pins{id(1), author(8), hasBody}),
		},
		{
			"an update of the key", root, rowChange{before: tuple("1", null, null), after: tuple("2", "7", null)},
			updated(idColumn|authorColumn|bodyColumn, change.Pins{id(1)}, change.Pins{id(2), author(7), noBody}),
		},
	})
}
