package querycache

import (
	"context"
	"database/sql/driver"
	"errors"

	"github.com/querycache/querycache/internal/analysis"
	"github.com/querycache/querycache/internal/backend"
	"github.com/querycache/querycache/internal/catalog"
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
	lookupErr error // from a lookup on the user's connection
	recoded   bool  // the session may not be in UTF-8
	named     bool  // sql is the name under which pgx has prepared the statement
	// bindings are those of the statement as it would be prepared now. If outdated, the connection
	// may have kept it with an earlier meaning, and the plan allows for that.
	bindings []catalog.Binding
	outdated bool
	// unplanned is what to review later, if the plan is guessed.
	unplanned *analysis.Statement
	// private reports that its entry is this connection's alone. It is set with the key.
	private bool
}

func (r *request) rowValues() rowkey.Values {
	return rowkey.Values{Args: r.values, Text: &r.statement.text, Recoded: r.recoded, Retyped: r.outdated}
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

// writeRows runs a statement that changes something and returns rows. Unless they come slowly, it
// reads them before it returns, so that the write is over however long the caller takes with them.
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
	inner, err := c.sendQuery(ctx, r)
	if err != nil {
		returned = true
		return nil, w.end(ctx, err)
	}
	pace := untilSlow
	if len(r.plan.Invalidates) == 0 {
		pace = firstPacket
	}
	out := c.buffer(r, inner, pace)
	returned = true
	if out.tail != nil {
		out.done = func(err error) error { return w.end(ctx, err) }
	} else {
		out.err = w.end(ctx, out.err)
	}
	return out, nil
}

// connect opens the connection if needed. It returns errRenewed if the session may be another
// than the statement was planned for.
func (c *conn) connect(ctx context.Context) error {
	renewed, err := c.ready(ctx)
	if renewed {
		return errRenewed
	}
	return err
}

func (c *conn) sendQuery(ctx context.Context, r *request) (rows driver.Rows, err error) {
	note := c.noteSending(r, r.stmt != nil || c.driverKeeps(r))
	if r.stmt != nil {
		rows, err = r.stmt.sendQuery(ctx, r)
	} else if queryer, ok := c.inner.(driver.QueryerContext); ok {
		rows, err = queryer.QueryContext(ctx, r.sql, r.args)
	} else {
		err = driver.ErrSkip // database/sql prepares it instead
	}
	c.sent(r, note, err)
	return rows, err
}

func (c *conn) sendExec(ctx context.Context, r *request) (outcome driver.Result, err error) {
	// Without arguments, drivers send the text as it is.
	note := c.noteSending(r, r.stmt != nil || len(r.args) > 0 && c.driverKeeps(r))
	if r.stmt != nil {
		outcome, err = r.stmt.sendExec(ctx, r)
	} else if execer, ok := c.inner.(driver.ExecerContext); ok {
		outcome, err = execer.ExecContext(ctx, r.sql, r.args)
	} else {
		err = driver.ErrSkip
	}
	c.sent(r, note, err)
	return outcome, err
}

// driverKeeps reports whether the driver may keep a text prepared after it has run.
func (c *conn) driverKeeps(r *request) bool {
	hasOptions := len(r.values) != len(r.args) // one may choose another of pgx's modes
	return c.traits.Prepares || hasOptions || r.named
}

// sent notes what the outcome of a statement shows.
func (c *conn) sent(r *request, note *preparation, err error) {
	if err == nil {
		c.connector.catalog.Reachable()
	}
	if note == nil {
		return
	}
	switch refused := backend.SQLState(err) != ""; {
	case refused && c.underPgx != nil && !r.named:
		note.cached = false // pgx drops a statement that has failed
	case !refused && r.stmt == nil && c.driverKeeps(r):
		note.cached = true
	}
	c.kept.release(r.textHash(), note)
}
