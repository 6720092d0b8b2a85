package walfollow

import (
	"context"
	"encoding/binary"
	"fmt"
	"maps"
	"slices"
	"time"

	"github.com/jackc/pglogrepl"

	"github.com/querycache/querycache/internal/analysis"
	"github.com/querycache/querycache/internal/catalog"
	"github.com/querycache/querycache/internal/version"
)

// maxRowSlots bounds the slots with which one transaction invalidates by row. Past it, each
// further table is invalidated whole, so memory does not grow with the transaction.
const maxRowSlots = 1024

// replicaIdentityFlag is set on the columns of a Relation message that are in the replica identity.
const replicaIdentityFlag = 1

// A commit is what one transaction invalidates.
type commit struct {
	xid   uint32
	slots []version.Slot
	// tables are the names for the event.
	tables []string
}

// A table is what the log and the catalog say of one.
type table struct {
	name string
	// columns are in the order of the values in a tuple.
	columns []*pglogrepl.RelationMessageColumn
	// logged comes from the catalog snapshot with the ID snapshotID. Both are zero until the first
	// change to the table.
	logged     catalog.Logged
	snapshotID uint64
}

// A commitHandler takes a commit, with the end of its record in the log and the time when the server
// sent it.
type commitHandler func(ctx context.Context, c commit, end pglogrepl.LSN, sentAt time.Time)

// A decoder turns pgoutput's messages into commits. It belongs to the goroutine that reads the stream.
type decoder struct {
	awaitCatalog func(context.Context) (*catalog.Snapshot, error)
	onCommit     commitHandler
	// tables are those that the server has described, by OID.
	tables map[uint32]*table

	// inTransaction is set from a Begin message until its Commit. The fields below are of that transaction.
	inTransaction bool
	xid           uint32
	slots         map[version.Slot]struct{}
	// changed has the tables that it has written, and how much of each it invalidates.
	changed map[*table]extent
}

// An extent is how much of a table a transaction invalidates.
type extent int

const (
	someRows extent = iota
	wholeTable
)

func newDecoder(awaitCatalog func(context.Context) (*catalog.Snapshot, error), onCommit commitHandler) *decoder {
	return &decoder{awaitCatalog: awaitCatalog, onCommit: onCommit, tables: map[uint32]*table{}}
}

// decode takes one message. After an error the decoder must not be used again.
func (d *decoder) decode(ctx context.Context, data []byte, sentAt time.Time) (err error) {
	defer func() {
		p := recover() // pglogrepl does not check every length.
		if p != nil {
			err = fmt.Errorf("a message in the log is malformed: %v", p)
		}
	}()
	if d.addsNothing(data) {
		return nil
	}
	message, err := pglogrepl.Parse(data)
	if err != nil {
		return err
	}
	switch m := message.(type) {
	case *pglogrepl.BeginMessage:
		d.begin(m.Xid)
	case *pglogrepl.RelationMessage:
		name := analysis.Name{Schema: m.Namespace, Name: m.RelationName}
		d.tables[m.RelationID] = &table{name: name.String(), columns: m.Columns}
	case *pglogrepl.InsertMessage:
		d.addChange(ctx, m.RelationID, rowChange{after: m.Tuple})
	case *pglogrepl.UpdateMessage:
		before := m.OldTuple
		if before == nil {
			before = m.NewTuple // The server leaves the old row out if its replica identity is the same.
		}
		d.addChange(ctx, m.RelationID, rowChange{before: before, after: m.NewTuple})
	case *pglogrepl.DeleteMessage:
		d.addChange(ctx, m.RelationID, rowChange{before: m.OldTuple})
	case *pglogrepl.TruncateMessage:
		for _, oid := range m.RelationIDs {
			d.addChange(ctx, oid, rowChange{})
		}
	case *pglogrepl.CommitMessage:
		d.onCommit(ctx, d.end(), m.TransactionEndLSN, sentAt)
	}
	return nil
}

// addsNothing reports a row change to a table that the transaction invalidates whole already. It reads
// only the type and the OID, which saves parsing the rest of a bulk job.
func (d *decoder) addsNothing(data []byte) bool {
	switch pglogrepl.MessageType(data[0]) {
	case pglogrepl.MessageTypeInsert, pglogrepl.MessageTypeUpdate, pglogrepl.MessageTypeDelete:
		oid := binary.BigEndian.Uint32(data[1:])
		return d.changed[d.tables[oid]] == wholeTable
	default:
		return false
	}
}

func (d *decoder) begin(xid uint32) {
	d.inTransaction = true
	d.xid = xid
	d.slots = map[version.Slot]struct{}{}
	d.changed = map[*table]extent{}
}

func (d *decoder) end() commit {
	c := commit{xid: d.xid, slots: slices.Collect(maps.Keys(d.slots))}
	for t := range d.changed {
		c.tables = append(c.tables, t.name)
	}
	d.inTransaction = false
	d.changed = nil
	return c
}

func (d *decoder) add(slots ...version.Slot) {
	for _, slot := range slots {
		d.slots[slot] = struct{}{}
	}
}

// A rowChange is a row going from one state to another. An insert has no before, and a delete no
// after. With neither, as for TRUNCATE, any row may have changed.
type rowChange struct {
	before, after *pglogrepl.TupleData
}

// addChange adds the slots that a change to the table with this OID invalidates.
func (d *decoder) addChange(ctx context.Context, oid uint32, change rowChange) {
	t := d.tables[oid]
	snapshot, err := d.awaitCatalog(ctx)
	if t == nil {
		d.add(version.All)
		return
	}
	if err != nil {
		d.add(version.All)
		d.changed[t] = wholeTable
		return
	}
	if t.snapshotID != snapshot.ID {
		t.snapshotID = snapshot.ID
		t.logged = snapshot.Logged(oid)
	}

	hasKeys := len(t.logged.Keys) > 0
	rowKnown := change.before != nil || change.after != nil
	hasRoom := len(d.slots) <= maxRowSlots
	if !hasKeys || !rowKnown || !hasRoom {
		d.changed[t] = wholeTable
		d.add(t.logged.Whole...)
		return
	}
	d.changed[t] = someRows
	d.add(t.logged.Table)
	for _, key := range t.logged.Keys {
		known := d.addKeyValues(t, key, change)
		if !known {
			d.add(key.Column.Whole())
		}
	}
}

// addKeyValues adds the slots of a key column's old and new values. It reports false if the log does
// not give them both, and the caller must then invalidate every read by that column.
func (d *decoder) addKeyValues(t *table, key catalog.LoggedKey, change rowChange) (known bool) {
	index := slices.IndexFunc(t.columns, func(c *pglogrepl.RelationMessageColumn) bool { return c.Name == key.Name })
	if index < 0 {
		return false
	}
	if change.before != nil {
		// The log has a row's old values only for the columns of its replica identity.
		inIdentity := t.columns[index].Flags&replicaIdentityFlag != 0
		if !inIdentity {
			return false
		}
		oldKnown := d.addValue(key, change.before, index)
		if !oldKnown {
			return false
		}
	}
	if change.after != nil {
		return d.addValue(key, change.after, index)
	}
	return true
}

// addValue adds the slot of one value in a tuple. It reports false if the tuple lacks the value, as it
// does an unchanged one in TOAST, or if the value has no certain hash.
func (d *decoder) addValue(key catalog.LoggedKey, tuple *pglogrepl.TupleData, index int) (known bool) {
	if index >= len(tuple.Columns) {
		return false
	}
	column := tuple.Columns[index]
	switch column.DataType {
	case pglogrepl.TupleDataTypeNull:
		return true // NULL equals nothing, so no read has pinned the column to it.
	case pglogrepl.TupleDataTypeText:
		hash, certain := key.Class.Hash(string(column.Data))
		if certain {
			d.add(key.Column.Value(hash))
		}
		return certain
	default:
		return false
	}
}
