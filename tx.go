package querycache

import (
	"cmp"
	"context"
	"database/sql"
	"database/sql/driver"
	"errors"
	"slices"

	"github.com/querycache/querycache/internal/analysis"
	"github.com/querycache/querycache/internal/backend"
	"github.com/querycache/querycache/internal/version"
)

type txStatus uint8

const (
	txIdle txStatus = iota
	txOpen
	txUnsure // reads are treated as inside a transaction, and writes as outside one
)

// A transaction is what a connection has written and not yet committed, whether it was begun by
// BeginTx or by plain SQL.
type transaction struct {
	// status follows the statements. It is used only where pgx cannot be asked.
	status txStatus
	slots  []version.Slot
	// coarse are the same writes by table. They replace slots once there are too many rows.
	coarse  []version.Slot
	byTable bool
	tables  []string // sorted
	// snapshot is the catalog under which its writes were planned.
	snapshot uint64
	// cause is why it invalidates everything, if it does.
	cause string
	// cacheable reports that each query sees what is committed when it starts, and nothing
	// else but the writes in slots.
	cacheable bool
	// unplanned are the statements that have run in it without a catalog.
	unplanned unplanned
}

// maxRowSlots bounds the slots with which a transaction invalidates by row.
const maxRowSlots = 1024

// add notes a statement's writes.
func (t *transaction) add(r *request, perTable bool) {
	p := r.plan
	if len(p.Invalidates) == 0 {
		return
	}
	if t.cause = cmp.Or(t.cause, p.Everything); len(t.slots) == 0 {
		t.snapshot = p.key.snapshot
	} else if t.snapshot != p.key.snapshot {
		t.snapshot = 0
	}
	t.coarse, t.tables = union(t.coarse, p.Invalidates), union(t.tables, p.tables)
	if t.byTable = t.byTable || perTable; !t.byTable {
		if slots := p.RowInvalidates(r.rowValues()); len(t.slots) == 0 {
			t.slots = slices.Clip(slots)
		} else {
			t.slots = append(t.slots, slots...)
		}
		if len(t.slots) > 2*maxRowSlots {
			t.slots = version.Compact(slices.Clone(t.slots))
			t.byTable = len(t.slots) > maxRowSlots
		}
	}
	if t.byTable {
		t.slots = t.coarse
	}
}

// union merges sorted sets. It changes neither, and may return either.
func union[T cmp.Ordered](a, b []T) []T {
	lacks := func(item T) bool {
		_, found := slices.BinarySearch(a, item)
		return !found
	}
	switch {
	case len(a) == 0:
		return b
	case !slices.ContainsFunc(b, lacks):
		return a
	}
	both := slices.Concat(a, b)
	slices.Sort(both)
	return slices.Clip(slices.Compact(both))
}

func (c *conn) txStatus() txStatus {
	switch {
	case c.pg == nil:
		return c.tx.status
	case c.pg.PgConn().TxStatus() == 'I':
		return txIdle
	}
	return txOpen
}

func (c *conn) inTransaction() bool { return c.txStatus() != txIdle }

// follow notes what a statement did to the transaction.
func (c *conn) follow(ctx context.Context, s *analysis.Statement, wasIdle bool, err error) {
	single := s.Count == 1
	switch {
	case s.Control == analysis.Stay:
	case err == nil && (s.Control == analysis.Commit || s.Control == analysis.Rollback),
		single && s.Control == analysis.Commit && backend.SQLState(err) != "":
		c.tx.status = txIdle
	case err == nil && s.Control != analysis.Unknown:
		c.tx.status = txOpen
	default:
		c.tx.status = txUnsure
	}
	chained := single && err == nil && (s.Control == analysis.CommitChain || s.Control == analysis.RollbackChain)
	switch {
	case !c.inTransaction(), chained:
		c.endTransaction(ctx, c.tx.status)
	case s.Control != analysis.Stay:
		isolation := s.Isolation
		if isolation == "" && c.session.Known() {
			isolation = c.session.State().Isolation
		}
		c.tx.cacheable = single && wasIdle && isolation == "read committed"
	}
}

func (c *conn) endTransaction(ctx context.Context, status txStatus) {
	if c.tx.unplanned.byKey != nil {
		c.connector.review(ctx, c.tx.unplanned)
	}
	c.tx = transaction{status: status}
	c.session.EndTransaction()
}

func control(what analysis.Control, isolation string) *statement {
	return textless(&analysis.Statement{Count: 1, Control: what, Commits: what == analysis.Commit, Isolation: isolation})
}

// The statements that a driver.Tx stands for.
var (
	beginDefault       = control(analysis.Begin, "")
	beginReadCommitted = control(analysis.Begin, "read committed")
	beginOther         = control(analysis.Begin, "other")
	commit             = control(analysis.Commit, "")
	rollback           = control(analysis.Rollback, "")
)

// runControl sends one of those statements down the write path.
func (c *conn) runControl(ctx context.Context, st *statement, send, abort func() error) error {
	if c.cache.closed.Load() {
		return send()
	}
	return c.write(ctx, &request{marks: &noMarks, statement: st, plan: st.shape.blind, abort: abort}, send)
}

// Begin implements [driver.Conn].
func (c *conn) Begin() (driver.Tx, error) { return c.BeginTx(context.Background(), driver.TxOptions{}) }

// BeginTx implements [driver.ConnBeginTx].
func (c *conn) BeginTx(ctx context.Context, options driver.TxOptions) (driver.Tx, error) {
	if _, err := c.ready(ctx); err != nil {
		return nil, err
	}
	if err := c.learnBeforeTransaction(ctx); err != nil {
		return nil, err
	}
	st := beginOther
	if level := sql.IsolationLevel(options.Isolation); level == sql.LevelDefault {
		st = beginDefault
	} else if level == sql.LevelReadCommitted {
		st = beginReadCommitted
	}
	t := &tx{conn: c, ctx: ctx}
	err := c.runControl(ctx, st, func() (err error) {
		if beginner, ok := c.inner.(driver.ConnBeginTx); ok {
			t.inner, err = beginner.BeginTx(ctx, options)
		} else if options != (driver.TxOptions{}) {
			err = errors.New("querycache: the wrapped driver takes no transaction options: begin without them")
		} else {
			t.inner, err = c.inner.Begin() //nolint:staticcheck // the driver has nothing newer
		}
		return err
	}, nil)
	if err != nil {
		return nil, err
	}
	return t, nil
}

type tx struct {
	conn  *conn
	ctx   context.Context
	inner driver.Tx
}

// Commit implements [driver.Tx].
func (t *tx) Commit() error {
	return t.conn.runControl(t.ctx, commit, t.inner.Commit, t.inner.Rollback)
}

// Rollback implements [driver.Tx].
func (t *tx) Rollback() error {
	return t.conn.runControl(t.ctx, rollback, t.inner.Rollback, t.inner.Rollback)
}
