package request

import (
	"context"
	"errors"
	"fmt"

	"github.com/querycache/querycache/internal/adapter"
	"github.com/querycache/querycache/internal/backend"
	"github.com/querycache/querycache/internal/change"
	"github.com/querycache/querycache/internal/commit"
	"github.com/querycache/querycache/internal/feed"
	"github.com/querycache/querycache/internal/footprint"
	"github.com/querycache/querycache/internal/plan"
	"github.com/querycache/querycache/internal/pool"
	"github.com/querycache/querycache/internal/probe"
	"github.com/querycache/querycache/internal/result"
	"github.com/querycache/querycache/internal/session"
)

// These are the public errors with the same names.
var (
	ErrWriteRefused     = errors.New("querycache: the write was refused, since it could not be announced to the other instances: repeat it when the shared tier is back")
	ErrWriteUnannounced = errors.New("querycache: the write was committed, but the other instances could not be told yet: do not repeat it")
)

// A Write is a statement in flight that changes tables, the session or the transaction. It may outlast
// its call, until the statement's rows are closed, so it keeps no reference to the Request.
type Write struct {
	env   *Env
	conn  *pool.Conn
	shape *plan.Shape
	plan  *plan.Plan
	// hash is its plan.Bound.Hash.
	hash uint64
	// wasIdle reports that no transaction was open before it, and before holds the writes without it.
	wasIdle bool
	before  commit.Writes
	// narrowed reports that it has been gathered by columns and rows. noRows reports that it has turned
	// out to write nothing, since it has changed no row.
	narrowed, noRows bool

	// commit is set if mayCommit, which reports that there are writes and that it may commit them.
	commit    commit.Commit
	mayCommit bool
}

// WriteOptions are what Write.Before needs to know beside the Request.
type WriteOptions struct {
	// SkipInvalidation is from the context.
	SkipInvalidation bool
	// Rollback is called in place of a commit that is refused. If it is nil, ROLLBACK is sent.
	Rollback adapter.Send
}

// Before is called before the statement of a resolved request is sent. It adds the statement's writes
// to its transaction's. If the statement may commit them, as any does outside a transaction, it makes
// them pending. Unless Before returns an error, the statement must be sent with Exec or Query.
func (w *Write) Before(ctx context.Context, r *Request, options WriteOptions) error {
	conn := r.conn
	status := conn.Session.Transaction.Status()
	*w = Write{
		env: r.env, conn: conn, shape: r.Statement.Shape, plan: r.Plan, hash: r.Hash(),
		wasIdle: status == session.Idle, before: conn.Writes,
	}
	w.gather(r, options.SkipInvalidation || r.Statement.Directive.SkipInvalidation)

	cannotCommit := status == session.Open && !w.shape.Commits
	if conn.Writes.Empty() || cannotCommit {
		return nil
	}
	pending, err := w.env.Invalidator.Begin(ctx, &conn.Writes, conn.Pool.Catalog)
	if err != nil {
		return w.refuse(ctx, options.Rollback, err)
	}
	w.commit = pending
	w.mayCommit = true
	return nil
}

// gather adds what the statement writes to what its transaction has.
func (w *Write) gather(r *Request, skipInvalidation bool) {
	p, writes := w.plan, &w.conn.Writes
	state := w.conn.Session.Tracker.State()
	if p.Change.SetsReplicationRole() || state != nil && state.Replica {
		w.env.keyChecksSkipped.Store(true)
	}
	invalidates := len(p.Invalidates) > 0
	skipped := skipInvalidation && p.Everything == ""
	if invalidates && skipped {
		writes.Skip()
	} else if invalidates {
		w.add(r, nil)
		w.narrowed = !r.PerTable()
	}
	if p.Guessed {
		writes.AddGuess(commit.Guess{Statement: p.ToReview, Names: w.conn.Session.Tracker.Names(), TakenForRead: !invalidates})
	}
}

// add adds the statement's writes to its transaction's. returned is nil, or all the rows that it has returned.
func (w *Write) add(r *Request, returned result.Rows) {
	p := w.plan
	write := commit.Write{Slots: p.Invalidates, Tables: p.Tables, Snapshot: p.Key.Snapshot, Everything: p.Everything}
	if !r.PerTable() {
		write.Slots, write.Changes = p.Narrow.Invalidates, w.changes(r, returned)
	}
	w.conn.Writes.Add(write)
}

func (w *Write) changes(r *Request, returned result.Rows) []change.Change {
	changes := footprint.Changes(w.plan.Narrow.Writes, r.Values(), returned)
	if w.env.keyChecksSkipped.Load() {
		for i := range changes {
			changes[i].Unreferenced = false
		}
	}
	return changes
}

// refuse turns down a commit that cannot be announced, and rolls back what it would have committed.
func (w *Write) refuse(ctx context.Context, rollback adapter.Send, cause error) error {
	// Errors are dropped. A connection that cannot roll back is dead, which rolls back too.
	if rollback != nil {
		_ = rollback(ctx)
	} else if w.conn.Session.Transaction.MayBeOpen() {
		_, _ = backend.Query(ctx, w.conn.Driver(), "ROLLBACK")
	}
	w.followTransaction(ctx, session.Step{Statement: plan.Rollback.Shape.Statement})
	if ctx.Err() != nil {
		return ctx.Err()
	}
	// The cause is not wrapped: it is the shared tier's, and must not be taken for the database's.
	return fmt.Errorf("%w: %s", ErrWriteRefused, cause.Error())
}

// Exec sends the statement of r with send, and ends the write, also if send panics.
func (w *Write) Exec(ctx context.Context, r *Request, send adapter.Send) (err error) {
	err = backend.ErrPanicked
	defer func() { err = w.end(ctx, err) }()
	sendErr := send(ctx)
	w.noRows = sendErr == nil && w.narrowed && w.plan.Narrow.OnlyWithRows && r.call.ChangedNoRows()
	return sendErr
}

// Query is Exec for a statement that returns rows. Unless they come slowly, it reads them before it
// returns, so that the write is over however long the caller takes with them.
func (w *Write) Query(ctx context.Context, r *Request, query adapter.Query) error {
	panicked := true
	defer func() {
		if panicked {
			_ = w.end(ctx, backend.ErrPanicked) // The panic goes on.
		}
	}()
	if err := r.Send(ctx); err != nil {
		panicked = false
		return w.end(ctx, err)
	}
	pace := result.UntilSlow
	if len(w.plan.Invalidates) == 0 {
		pace = result.FirstPacket // Nothing is pending, so nobody gains if it ends sooner.
	}
	stream := r.ReadAhead(query, pace)
	panicked = false
	if w.narrowed && w.shape.Returning && stream.State() == result.Ended && stream.Err() == nil {
		w.learnFrom(r, stream.Rows())
	}
	stream.WhenOver(func(err error) error { return w.end(ctx, err) })
	return nil
}

// learnFrom narrows a write by all the rows that it has returned, one for each that it has changed.
func (w *Write) learnFrom(r *Request, returned result.Rows) {
	narrow := &w.plan.Narrow
	w.noRows = returned.Len() == 0 && narrow.OnlyWithRows
	if w.noRows || !footprint.UsesReturned(narrow.Writes) {
		return
	}
	w.conn.Writes = w.before
	w.add(r, returned)
	if w.mayCommit {
		w.commit.Narrow(&w.conn.Writes)
	}
}

// end is called when the statement has returned err, and returns the error for the caller. This is
// where a commit invalidates: before the caller can learn of it.
func (w *Write) end(ctx context.Context, err error) error {
	if w.didNothing(err) {
		w.takeBack()
		return err
	}
	// Where it is not known whether a transaction is open, the commit may hold earlier writes too.
	if w.noRows && (!w.mayCommit || w.before.Empty()) {
		w.takeBack()
	}
	var announcement feed.Announcement
	if w.mayCommit {
		announcement = w.endCommit(ctx, err)
	}
	w.followSession(err)
	w.followTransaction(ctx, session.Step{Statement: w.shape.Statement, Err: err, WasIdle: w.wasIdle})

	// This waits for the shared tier and, in strict mode, for the other instances.
	cause := announcement.Settle()
	if cause != nil && err == nil {
		return fmt.Errorf("%w: %s", ErrWriteUnannounced, cause.Error())
	}
	return err
}

// takeBack undoes Before, for a statement that has written nothing.
func (w *Write) takeBack() {
	if w.mayCommit {
		w.commit.Cancel()
		w.mayCommit = false
	}
	w.conn.Writes = w.before
}

// didNothing reports that the server refused the statement before it ran any of it: for its syntax, or
// for a name that the catalog lacks too. No other error shows that nothing was written.
func (w *Write) didNothing(err error) bool {
	if err == nil {
		return false
	}
	if !w.shape.Parsed() && backend.RefusedByGrammar(err) {
		return true
	}
	// A later statement of a text, or one in a procedure, is looked at only after the earlier ones have run.
	runsAtOnce := w.shape.Count == 1 && !w.shape.Procedural
	return w.plan.Missing && runsAtOnce && backend.RefusedByName(err)
}

func (w *Write) endCommit(ctx context.Context, err error) feed.Announcement {
	inner := w.conn.Driver()
	if backend.NeverSent(inner, err) {
		w.commit.Cancel()
		return feed.Announcement{}
	}
	if backend.OutcomeUnknown(ctx, inner, err) {
		state, monitor := w.conn.Session.Tracker.State(), w.conn.Pool.Catalog
		watch := func(ctx context.Context) probe.Activity { return probe.Watch(ctx, state, monitor.Query) }
		w.commit.FinishLater(w.env.Workers, w.env.CommitGrace, watch)
		return feed.Announcement{}
	}
	return w.commit.Finish(ctx)
}

func (w *Write) followSession(err error) {
	s := w.conn.Session
	s.Follow(w.plan, w.shape, err)
	if w.plan.Change.Lasts() {
		w.conn.Touch()
	}
	if w.plan.Missing && w.wasIdle {
		s.Prepared.NoteOwnInvalidation(w.hash)
	}
}

func (w *Write) followTransaction(ctx context.Context, step session.Step) {
	s := w.conn.Session
	step.DefaultIsolation = s.Tracker.DefaultIsolation()
	ended := s.Transaction.Follow(step)
	if ended {
		w.conn.EndTransaction(ctx, s.Transaction.Followed())
	}
}
