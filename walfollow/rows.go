package walfollow

import (
	"bytes"
	"slices"

	"github.com/jackc/pglogrepl"

	"github.com/querycache/querycache/internal/change"
	"github.com/querycache/querycache/internal/rowkey"
)

// This file turns the rows of the log into changes. The log has all of a new row, and of an old one the
// columns of the table's replica identity: the primary key by default, and all of them under FULL.

// replicaIdentityFlag is set on the columns of a Relation message that are in the replica identity.
const replicaIdentityFlag = 1

// A rowChange is a row going from one state to another. An insert has no before, and a delete no
// after. With neither, as for TRUNCATE, any row may have changed. In an update whose old row is not in
// the log, before is the same tuple as after.
type rowChange struct {
	before, after *pglogrepl.TupleData
}

// describe returns the change to a row that is known. An insert is never Unreferenced, since the log
// does not say whether foreign keys were checked, and a logical subscriber checks none.
func (t *table) describe(row rowChange) change.Change {
	c := change.Change{Table: t.logged.Table}
	switch {
	case row.before == nil:
		c.Op = change.Insert
	case row.after == nil:
		c.Op = change.Delete
	default:
		c.Op = change.Update
		c.Columns = t.updatedColumns(row)
	}
	for _, field := range t.logged.Fields {
		index := t.indexOf(field.Column)
		if hash, certain := hashCell(field.Class, t.oldCell(row, index)); certain {
			c.Old = append(c.Old, change.NewPin(field.Field, []uint64{hash}))
		}
		if hash, certain := hashCell(field.Class, cellOf(row.after, index)); certain {
			c.New = append(c.New, change.NewPin(field.Field, []uint64{hash}))
		}
	}
	if row.before != nil {
		c.Old = append(c.Old, t.logged.Share...)
	}
	if row.after != nil {
		c.New = append(c.New, t.logged.Share...)
	}
	return c
}

// indexOf returns the place of a column in a tuple, or -1 if the publication leaves it out.
func (t *table) indexOf(column string) int {
	return slices.IndexFunc(t.columns, func(c *pglogrepl.RelationMessageColumn) bool { return c.Name == column })
}

// cellOf returns a value of a tuple, or nil.
func cellOf(tuple *pglogrepl.TupleData, index int) *pglogrepl.TupleDataColumn {
	if tuple == nil || index < 0 || index >= len(tuple.Columns) {
		return nil
	}
	return tuple.Columns[index]
}

// oldCell returns the value that a column had, or nil if the log does not say.
func (t *table) oldCell(row rowChange, index int) *pglogrepl.TupleDataColumn {
	if index < 0 || t.columns[index].Flags&replicaIdentityFlag == 0 {
		return nil
	}
	cell := cellOf(row.before, index)
	if cell == nil || !t.hasPartitions() {
		return cell
	}
	// A publication may report a partition's rows under its root, with the root's flags. But it was the
	// partition's replica identity that decided whether to log the old row, and which columns to leave NULL.
	oldRowLogged := row.before != row.after
	if !oldRowLogged || cell.DataType == pglogrepl.TupleDataTypeNull {
		return nil
	}
	return cell
}

func (t *table) hasPartitions() bool { return len(t.logged.Slots) > 1 }

// hashCell reports false for a value that is missing, as an unchanged one in TOAST is.
func hashCell(class rowkey.Class, cell *pglogrepl.TupleDataColumn) (hash uint64, certain bool) {
	switch {
	case cell == nil:
		return 0, false
	case cell.DataType == pglogrepl.TupleDataTypeNull:
		return class.HashNull(), true
	case cell.DataType == pglogrepl.TupleDataTypeText:
		return class.Hash(string(cell.Data))
	}
	return 0, false
}

// updatedColumns returns all the columns but those that the log shows to have kept their values.
func (t *table) updatedColumns(row rowChange) change.Columns {
	for _, c := range t.columns {
		if _, known := t.logged.Columns[c.Name]; !known {
			return change.EveryColumn // The table has changed since the catalog was read.
		}
	}
	updated := change.RowVersion
	for name, column := range t.logged.Columns {
		index := t.indexOf(name)
		if !isUnchanged(t.oldCell(row, index), cellOf(row.after, index)) {
			updated |= column
		}
	}
	return updated
}

func isUnchanged(before, after *pglogrepl.TupleDataColumn) bool {
	if after == nil {
		return false
	}
	if after.DataType == pglogrepl.TupleDataTypeToast {
		return true // The server leaves a value in TOAST out only if the update has not touched it.
	}
	return before != nil && before.DataType == after.DataType && bytes.Equal(before.Data, after.Data)
}
