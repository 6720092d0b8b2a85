package querycache

import (
	"context"
	"database/sql/driver"
	"errors"

	"github.com/querycache/querycache/internal/catalog"
	"github.com/querycache/querycache/internal/result"
	"github.com/querycache/querycache/internal/rowkey"
)

// A request is one statement on its way through the wrapper.
type request struct {
	sql  string
	args []driver.NamedValue
	stmt *stmt // if it was prepared
	// abort rolls back a driver.Tx whose commit is refused.
	abort func() error

	// background reports a load on one of the cache's own connections, and foreground that such
	// a load has been tried and must not be again.
	background, foreground bool

	// These are set by analyze.
	marks     *marks
	statement *statement
	values    []driver.NamedValue // the values of $1, $2 and so on
	plan      *plan
	catalog   *catalog.Snapshot
	noCatalog error
	recoded   bool // the session may not be in UTF-8
	hidden    bool // the plan allows for tables that others hide
}

func (r *request) rowValues() rowkey.Values {
	return rowkey.Values{Args: r.values, Text: &r.statement.text, Recoded: r.recoded}
}

// errRenewed says that connecting gave a session other than the one that was planned for.
// It goes no further than query.
var errRenewed = errors.New("querycache: the session was renewed")

// query sends a statement that returns rows down the read path or the write path.
func (c *conn) query(ctx context.Context, r *request) (driver.Rows, error) {
	for !c.cache.closed.Load() {
		if err := c.analyze(ctx, r); err != nil {
			return nil, err
		}
		var rows driver.Rows
		var err error
		if r.plan.passive {
			rows, err = c.readRows(ctx, r)
		} else {
			rows, err = c.writeRows(ctx, r)
		}
		if err == nil || !errors.Is(err, errRenewed) {
			return rows, err
		}
	}
	if _, err := c.ready(ctx); err != nil {
		return nil, err
	}
	return c.sendQuery(ctx, r)
}

// exec runs a statement whose rows nobody wants. It is never answered from the cache.
func (c *conn) exec(ctx context.Context, r *request) (driver.Result, error) {
	if _, err := c.ready(ctx); err != nil {
		return nil, err
	}
	if c.cache.closed.Load() {
		return c.sendExec(ctx, r)
	}
	if err := c.analyze(ctx, r); err != nil {
		return nil, err
	}
	if r.plan.passive {
		return c.sendExec(ctx, r)
	}
	var outcome driver.Result
	err := c.write(ctx, r, func() (err error) {
		outcome, err = c.sendExec(ctx, r)
		return err
	})
	return outcome, err
}

// writeRows runs a statement that changes something and returns rows. It reads them before it
// returns, so that the write is over however long the caller takes with them.
func (c *conn) writeRows(ctx context.Context, r *request) (driver.Rows, error) {
	if err := c.connect(ctx); err != nil {
		return nil, err
	}
	c.cache.bypassed(ctx, r, r.plan.Uncacheable)
	w, err := c.beginWrite(ctx, r)
	if err != nil {
		return nil, err
	}
	returned := false
	defer func() {
		if !returned {
			_ = w.end(ctx, errPanicked) // the panic goes on
		}
	}()
	out, err := c.sendAndBuffer(ctx, r)
	switch returned = true; {
	case err != nil:
		return nil, w.end(ctx, err)
	case out.tail != nil:
		out.done = func(err error) error { return w.end(ctx, err) }
	default:
		out.err = w.end(ctx, out.err)
	}
	return out, nil
}

// sendAndBuffer sends a query and reads its rows, up to the size of an entry.
func (c *conn) sendAndBuffer(ctx context.Context, r *request) (*rows, error) {
	inner, err := c.sendQuery(ctx, r)
	if err != nil {
		return nil, err
	}
	if _, several := inner.(driver.RowsNextResultSet); several && r.statement.shape.Count != 1 {
		return &rows{conn: c, set: result.Empty(result.Describe(inner)), tail: inner}, nil
	}
	set, more, err := result.Read(inner, int(c.cache.config.MaxEntryBytes), &r.plan.columns)
	out := c.replay(set)
	if out.err = err; more {
		out.tail = inner
	}
	return out, nil
}

// connect is ready, for a statement that has been planned already.
func (c *conn) connect(ctx context.Context) error {
	renewed, err := c.ready(ctx)
	if renewed {
		return errRenewed
	}
	return err
}

func (c *conn) sendQuery(ctx context.Context, r *request) (driver.Rows, error) {
	c.sending(r)
	if r.stmt != nil {
		return r.stmt.sendQuery(ctx, r.args)
	}
	if queryer, ok := c.inner.(driver.QueryerContext); ok {
		return queryer.QueryContext(ctx, r.sql, r.args)
	}
	return nil, driver.ErrSkip // database/sql prepares it instead
}

func (c *conn) sendExec(ctx context.Context, r *request) (driver.Result, error) {
	if r.stmt != nil || len(r.args) > 0 { // otherwise drivers do not prepare it
		c.sending(r)
	} else if r.plan != nil && r.plan.LeavesSettings {
		c.session.ForgetUnset()
	}
	if r.stmt != nil {
		return r.stmt.sendExec(ctx, r.args)
	}
	if execer, ok := c.inner.(driver.ExecerContext); ok {
		return execer.ExecContext(ctx, r.sql, r.args)
	}
	return nil, driver.ErrSkip
}
