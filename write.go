package querycache

import (
	"cmp"
	"context"
	"database/sql/driver"
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/querycache/querycache/internal/analysis"
	"github.com/querycache/querycache/internal/backend"
	"github.com/querycache/querycache/internal/feed"
	"github.com/querycache/querycache/internal/probe"
	"github.com/querycache/querycache/internal/version"
)

// This file is the write path. A statement's writes are added to its transaction. From just
// before anything that may commit them until that is known to be over, they are held pending.
// Then they are invalidated, before the call returns.

var (
	// ErrWriteRefused is returned, wrapped, in strict mode for a write that was not sent to the
	// database because the shared tier could not be reached. A transaction has been rolled back.
	// Nothing was committed, so the work can be repeated.
	ErrWriteRefused = errors.New("querycache: the write was refused, since it could not be announced to the other instances: repeat it when the shared tier is back")
	// ErrWriteUnannounced is returned, wrapped, in strict mode for a write that did commit, but
	// lost touch with the shared tier while it ran and outlasted the instance's lease. Do not
	// repeat it. Other instances may serve what it replaced until this one is back in touch.
	ErrWriteUnannounced = errors.New("querycache: the write was committed, but the other instances could not be told yet: do not repeat it")
)

// errPanicked stands for the outcome of a driver call that did not return.
var errPanicked = errors.New("querycache: the driver panicked")

// A write is a statement in flight that changes tables, the session or the transaction.
type write struct {
	conn    *conn
	shape   *shape
	plan    *plan
	wasIdle bool
	text    uint64 // the hash
	// before is the transaction as it was without this statement.
	before transaction

	// These are set if it may commit.
	hold   version.Mark
	commit *feed.Commit
	slots  []version.Slot
	tables []string
	cause  string
}

// write runs send as the request.
func (c *conn) write(ctx context.Context, r *request, send func() error) (err error) {
	w, err := c.beginWrite(ctx, r)
	if err != nil {
		return err
	}
	err = errPanicked
	defer func() { err = w.end(ctx, err) }()
	return send()
}

func (c *conn) beginWrite(ctx context.Context, r *request) (write, error) {
	status, versions := c.txStatus(), c.cache.versions
	w := write{conn: c, shape: r.statement.shape, plan: r.plan, wasIdle: status == txIdle, text: r.textHash(), before: c.tx}
	if r.plan.Everything == "" && (r.marks.skipInvalidation || r.statement.directive.skipInvalidation) {
		c.tx.cacheable = false // it must still see its own write
	} else {
		c.tx.add(r, c.cache.config.PerTable)
	}
	if r.plan.guessed {
		names := c.session.Names()
		c.tx.unplanned.add(unplannedKey{r.unplanned, names.ID, len(r.plan.Invalidates) == 0}, names)
		c.tx.cacheable = false
	}
	if len(c.tx.slots) == 0 || status == txOpen && !w.shape.Commits {
		return w, nil
	}
	w.slots, w.tables, w.cause = slices.Clip(c.tx.slots), c.tx.tables, c.tx.cause
	if c.cache.feed != nil {
		var err error
		if w.commit, err = c.cache.feed.Begin(ctx, w.slots); err != nil {
			return w, c.refuse(ctx, r, err)
		}
	}
	w.hold = versions.MarkPending(w.slots)
	// From here on, versions sees to a change of the schema. One before now may have given
	// the tables triggers that the plans do not know of.
	if now := c.connector.catalog.Current(); w.cause == "" && (now == nil || now.ID != c.tx.snapshot) {
		versions.EndPending(w.hold, nil)
		w.slots, w.cause = append(w.slots, version.All), causeOutdated
		if w.hold = versions.MarkPending(w.slots); w.commit != nil {
			w.commit.Widen()
		}
	}
	return w, nil
}

// refuse turns down a write that cannot be announced, and rolls back what it would have committed.
func (c *conn) refuse(ctx context.Context, r *request, cause error) error {
	switch {
	case r.abort != nil:
		_ = r.abort() // a connection that cannot roll back is dead, which rolls back too
	case c.inTransaction():
		_, _ = backend.Query(ctx, c.inner, "ROLLBACK")
	}
	c.follow(ctx, rollback.shape.Statement, false, nil)
	if ctx.Err() != nil {
		return ctx.Err()
	}
	return fmt.Errorf("%w: %s", ErrWriteRefused, cause.Error())
}

// end finishes a write. An error does not mean that nothing was written: a text can commit
// and then fail, and so can a procedure.
func (w *write) end(ctx context.Context, err error) error {
	c := w.conn
	if w.void(err) {
		if w.slots != nil {
			w.release(nil)
		}
		c.tx = w.before
		return err
	}
	var announcement feed.Announcement
	switch {
	case w.slots == nil:
	case c.neverSent(err):
		w.release(nil)
	case c.outcomeUnknown(ctx, err):
		w.endLater(c.session.State())
	default:
		announcement = w.invalidate(ctx)
	}
	if !w.plan.Change.None() {
		c.session.Apply(&w.plan.Change, err == nil)
		if w.plan.Change.Lasts() {
			c.touch()
		}
		if w.plan.Change.TempsChange && !w.plan.guessed || len(w.plan.Change.Temps) > 0 {
			c.kept.temps++
		}
	}
	if w.plan.Missing && w.wasIdle {
		c.kept.excuse(w.text, c.cache.versions.Stamp())
	}
	c.followPrepared(w.shape.Statement, w.plan, err)
	c.follow(ctx, w.shape.Statement, w.wasIdle, err)
	if cause := announcement.Settle(); cause != nil && err == nil {
		return fmt.Errorf("%w: %s", ErrWriteUnannounced, cause.Error())
	}
	return err
}

// void reports that the server refused the statement before it did anything: for its syntax, or for
// a name that the catalog lacks too.
func (w *write) void(err error) bool {
	if err == nil {
		return false
	}
	lacksName := w.plan.Missing && w.shape.Count == 1 && !w.shape.Procedural && strings.HasPrefix(backend.SQLState(err), "42")
	return lacksName || w.shape.Count < 0 && backend.RefusedByGrammar(err)
}

func (w *write) invalidate(ctx context.Context) feed.Announcement {
	announcement := w.release(w.slots)
	w.conn.cache.invalidated(ctx, w.slots, w.tables, cmp.Or(w.cause, causeWrite))
	return announcement
}

func (w *write) release(written []version.Slot) (announcement feed.Announcement) {
	if w.commit != nil {
		announcement = w.commit.End(written)
	}
	w.conn.cache.versions.EndPending(w.hold, written)
	return announcement
}

func (c *conn) followPrepared(s *analysis.Statement, p *plan, err error) {
	if s.DeallocatesAll || p.Everything != "" && (!p.Missing || err == nil) && !p.ddl() {
		c.prepared = nil // dynamic SQL can prepare statements too
	}
	for name, prepared := range s.Prepares {
		if delete(c.prepared, name); err == nil && prepared != nil {
			if c.prepared == nil {
				c.prepared = map[string]*analysis.Statement{}
			}
			c.prepared[name] = prepared
		}
	}
}

// neverSent reports an error that the driver gives only before it sends anything.
func (c *conn) neverSent(err error) bool {
	return err != nil && (errors.Is(err, driver.ErrSkip) || c.pg != nil && errors.Is(err, driver.ErrBadConn))
}

// outcomeUnknown reports that the server may still be working on the statement.
func (c *conn) outcomeUnknown(ctx context.Context, err error) bool {
	switch {
	case err == nil:
		return false
	case errors.Is(err, errPanicked):
		return c.pg == nil || c.pg.IsClosed() || c.pg.PgConn().IsBusy()
	case c.pg != nil:
		return c.pg.IsClosed()
	case backend.SQLState(err) != "":
		return backend.Unreachable(err)
	case backend.Unreachable(err) || !c.IsValid():
		return true
	}
	if _, canTell := c.inner.(driver.Validator); canTell {
		return false
	}
	// The error may be one of the arguments. If the server answers something else, the statement is over.
	_, err = backend.Query(ctx, c.inner, "SHOW server_version")
	return err != nil
}

// endLater keeps the write pending until its server process is done or, where that cannot be
// seen, for the grace period.
func (w write) endLater(state *probe.State) {
	cache, k := w.conn.cache, w.conn.connector
	w.cause = cmp.Or(w.cause, causeUnknown)
	cache.spawn(func() {
		defer w.invalidate(cache.life)
		deadline := time.Now().Add(cache.config.CommitGrace)
		for pause := time.Millisecond; ; pause = min(2*pause, 100*time.Millisecond) {
			ctx, cancel := context.WithTimeout(cache.life, time.Second)
			done, working := state.Watch(ctx, k.catalog.Query)
			cancel()
			if done || !working && time.Now().After(deadline) {
				return
			}
			select {
			case <-time.After(pause):
			case <-cache.life.Done():
				return
			}
		}
	})
}
