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

// A commit is what one transaction invalidates.
type commit struct {
	xid    uint32
	slots  []version.Slot
	tables []string
}

// A table is what the log and the catalog say of one.
type table struct {
	name    string
	columns []*pglogrepl.RelationMessageColumn
	// snapshot is the catalog that logged comes from, or zero.
	snapshot uint64
	logged   catalog.Logged
}

// A decoder turns pgoutput's messages into commits.
type decoder struct {
	stream *stream
	tables map[uint32]*table

	// These are of the open transaction.
	open  bool
	xid   uint32
	slots map[version.Slot]struct{}
	// changed has its tables, and whether each is invalidated whole already.
	changed map[*table]bool
}

func (d *decoder) decode(ctx context.Context, data []byte, sent time.Time) (err error) {
	defer func() {
		if p := recover(); p != nil { // pglogrepl does not check every length
			err = fmt.Errorf("a message in the log is malformed: %v", p)
		}
	}()
	switch pglogrepl.MessageType(data[0]) {
	case pglogrepl.MessageTypeInsert, pglogrepl.MessageTypeUpdate, pglogrepl.MessageTypeDelete:
		if d.changed[d.tables[binary.BigEndian.Uint32(data[1:])]] {
			return nil // no need to parse the rest of a bulk job
		}
	}
	message, err := pglogrepl.Parse(data)
	switch m := message.(type) {
	case *pglogrepl.BeginMessage:
		d.open, d.xid, d.slots, d.changed = true, m.Xid, map[version.Slot]struct{}{}, map[*table]bool{}
	case *pglogrepl.RelationMessage:
		d.tables[m.RelationID] = &table{name: analysis.Name{Schema: m.Namespace, Name: m.RelationName}.String(), columns: m.Columns}
	case *pglogrepl.InsertMessage:
		d.change(ctx, m.RelationID, nil, m.Tuple)
	case *pglogrepl.UpdateMessage:
		if m.OldTuple == nil { // the identity has not changed
			m.OldTuple = m.NewTuple
		}
		d.change(ctx, m.RelationID, m.OldTuple, m.NewTuple)
	case *pglogrepl.DeleteMessage:
		d.change(ctx, m.RelationID, m.OldTuple, nil)
	case *pglogrepl.TruncateMessage:
		for _, oid := range m.RelationIDs {
			d.change(ctx, oid, nil, nil)
		}
	case *pglogrepl.CommitMessage:
		c := commit{xid: d.xid, slots: slices.Collect(maps.Keys(d.slots))}
		for t := range d.changed {
			c.tables = append(c.tables, t.name)
		}
		d.open, d.changed = false, nil
		d.stream.committed(ctx, c, m.TransactionEndLSN, sent)
	}
	return err
}

func (d *decoder) add(slots ...version.Slot) {
	for _, slot := range slots {
		d.slots[slot] = struct{}{}
	}
}

// change notes a row that went from one state to another. Without either, any row may have.
func (d *decoder) change(ctx context.Context, oid uint32, before, after *pglogrepl.TupleData) {
	t := d.tables[oid]
	snapshot, err := d.stream.catalog.Await(ctx)
	if err != nil || t == nil {
		d.add(version.All)
		if t != nil {
			d.changed[t] = true
		}
		return
	}
	if t.snapshot != snapshot.ID {
		t.snapshot, t.logged = snapshot.ID, snapshot.Logged(oid)
	}
	if d.changed[t] = len(t.logged.Keys) == 0 || before == nil && after == nil || len(d.slots) > maxRowSlots; d.changed[t] {
		d.add(t.logged.Whole...)
		return
	}
	d.add(t.logged.Table)
	for _, key := range t.logged.Keys {
		i := slices.IndexFunc(t.columns, func(c *pglogrepl.RelationMessageColumn) bool { return c.Name == key.Name })
		// The log has a row's old values only for the columns of its replica identity.
		if before != nil && (i < 0 || t.columns[i].Flags&1 == 0 || !d.addValue(key, before, i)) {
			d.add(key.Column.Whole())
		} else if after != nil && !d.addValue(key, after, i) {
			d.add(key.Column.Whole())
		}
	}
}

// addValue reports false if the tuple does not give the column's value.
func (d *decoder) addValue(key catalog.LoggedKey, tuple *pglogrepl.TupleData, i int) bool {
	if i < 0 || i >= len(tuple.Columns) {
		return false
	}
	if kind := tuple.Columns[i].DataType; kind != pglogrepl.TupleDataTypeText {
		return kind == pglogrepl.TupleDataTypeNull // which equals nothing
	}
	hash, certain := key.Class.Hash(string(tuple.Columns[i].Data))
	if certain {
		d.add(key.Column.Value(hash))
	}
	return certain
}
