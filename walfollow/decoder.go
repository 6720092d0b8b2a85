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
	"github.com/querycache/querycache/internal/change"
	"github.com/querycache/querycache/internal/version"
)

// maxRows bounds the rows that one transaction describes. Past it, each table that it goes on to write
// is invalidated whole, and the rest of a bulk job need not be parsed.
const maxRows = 1024

// A transaction is what one commit invalidates.
type transaction struct {
	xid     uint32
	slots   []version.Slot
	changes []change.Change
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
type commitHandler func(ctx context.Context, c transaction, end pglogrepl.LSN, sentAt time.Time)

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
	changes       []change.Change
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
	d.changes = nil
	d.slots = map[version.Slot]struct{}{}
	d.changed = map[*table]extent{}
}

func (d *decoder) end() transaction {
	var bounded change.Set
	bounded.Add(d.changes)
	c := transaction{xid: d.xid, slots: slices.Collect(maps.Keys(d.slots)), changes: bounded.Changes()}
	for t := range d.changed {
		c.tables = append(c.tables, t.name)
	}
	d.inTransaction = false
	d.changed, d.changes = nil, nil
	return c
}

func (d *decoder) add(slots ...version.Slot) {
	for _, slot := range slots {
		d.slots[slot] = struct{}{}
	}
}

// addChange adds what a change to the table with this OID invalidates.
func (d *decoder) addChange(ctx context.Context, oid uint32, row rowChange) {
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

	rowKnown := row.before != nil || row.after != nil
	if t.logged.Columns == nil || !rowKnown || len(d.changes) >= maxRows {
		d.changed[t] = wholeTable
		d.add(version.WithRows(t.logged.Slots)...)
		return
	}
	d.changed[t] = someRows
	d.add(t.logged.Slots...)
	d.changes = append(d.changes, t.describe(row))
}
