package request

import (
	"context"
	"errors"
	"fmt"

	"github.com/querycache/querycache/internal/backend"
	"github.com/querycache/querycache/internal/catalog"
	"github.com/querycache/querycache/internal/plan"
	"github.com/querycache/querycache/internal/pool"
	"github.com/querycache/querycache/internal/probe"
	"github.com/querycache/querycache/internal/session"
)

// An inquiry finds out the snapshot and the session that one call runs under.
//
// It must not fail the call. If the server does not answer, the session stays unknown, which means no
// caching and broad invalidation. Its methods return an error only if the call could not be sent either.
type inquiry struct {
	env  *Env
	conn *pool.Conn

	// snapshot is the current one. If there is none, snapshotErr says why.
	snapshot    *catalog.Snapshot
	snapshotErr error
	// failure is the error of a question to the server that got no answer.
	failure error
}

// forget makes the inquiry ready for another call.
func (in *inquiry) forget() {
	in.snapshot = nil
	in.snapshotErr, in.failure = nil, nil
}

// findNames finds the snapshot, and how the session resolves names. statement may be nil.
func (in *inquiry) findNames(ctx context.Context, statement *plan.Statement) error {
	if in.conn.Session.Transaction.Followed() == session.Unsure {
		in.askTransaction(ctx)
	}
	// The probe may show that the catalog is of another server. Then both are done once more.
	for range 2 {
		in.snapshot, in.snapshotErr = in.findSnapshot(ctx)
		s := in.conn.Session
		if s.Tracker.NamesKnown() || s.Transaction.MayBeOpen() || !in.worthProbing(statement) {
			return nil
		}
		if err := in.askSession(ctx); err != nil {
			return err
		}
		if in.snapshot == nil || in.snapshot == in.conn.Pool.Catalog.Current() {
			return nil
		}
	}
	return nil
}

// worthProbing reports whether knowing the session makes a difference to a statement, which may be nil.
func (in *inquiry) worthProbing(statement *plan.Statement) bool {
	if in.snapshot != nil {
		return true
	}
	if !in.conn.Pool.LookupsSafe() || errors.Is(in.snapshotErr, catalog.ErrNotPostgreSQL) {
		return false
	}
	// Nothing is cached without a catalog, but the settings still decide what the server prepares.
	neverProbed := in.conn.Session.Tracker.State() == nil
	readBySettings := statement != nil && (statement.Text.Backslash || statement.HasDateLiteral)
	return neverProbed || readBySettings
}

// findSnapshot returns the current snapshot. Inside a transaction it does not wait for one, since the
// transaction may hold what the catalog's connection needs, such as a pooler's last server.
func (in *inquiry) findSnapshot(ctx context.Context) (*catalog.Snapshot, error) {
	p := in.conn.Pool
	if !p.LookupsSafe() {
		if err := p.CheckLookups(ctx, in.conn); err != nil {
			return nil, err
		}
	}
	snapshot := p.Catalog.Current()
	if snapshot == nil {
		wait := in.env.CatalogWait
		if in.conn.Session.Transaction.MayBeOpen() {
			wait = 0
		}
		var err error
		snapshot, err = p.Catalog.AwaitBriefly(ctx, wait)
		if err != nil {
			return nil, err
		}
	}
	in.conn.Session.Tracker.UseCatalog(snapshot)
	return snapshot, nil
}

// askTransaction asks whether a transaction is open, where the driver does not say.
func (in *inquiry) askTransaction(ctx context.Context) {
	c := in.conn
	if c.Pgx() != nil || !c.Pool.LookupsSafe() {
		return
	}
	open, err := probe.InTransaction(ctx, c.Driver())
	if err != nil {
		return
	}
	if open {
		c.Session.Transaction.ConfirmOpen()
	} else {
		c.EndTransaction(ctx, session.Idle)
	}
}

// askSession finds out the role and the keyed settings, unless a transaction is open.
func (in *inquiry) askSession(ctx context.Context) error {
	c := in.conn
	if c.Driver() == nil {
		starting := c.Pool.StartingSession(in.snapshot)
		if starting != nil {
			c.Session.Start(starting, in.snapshot)
			return nil
		}
	}
	if _, err := c.Ready(ctx); err != nil {
		return err
	}
	if !c.Idle() {
		return nil
	}
	previous := c.Session.Tracker.State()
	state, err := probe.Session(ctx, c.Driver())
	if err == nil && state.Standby {
		err = state.Identify(ctx, c.Driver())
	}
	if err != nil {
		return in.failed(ctx, err)
	}
	c.Pool.Catalog.Reachable()
	c.Session.Start(state, in.snapshot)
	c.NoteSession(in.snapshot)
	if previous == nil || previous.Server != state.Server {
		c.Pool.NoteServer(state)
	}
	return nil
}

// askLocks finds out whether the session holds an advisory lock. The connection must be idle.
func (in *inquiry) askLocks(ctx context.Context) error {
	tracker := &in.conn.Session.Tracker
	held, err := probe.HoldsAdvisoryLock(ctx, in.conn.Driver())
	// Without an answer, as where pg_locks is hidden, the session is taken to hold one.
	tracker.RecordLocks(held || err != nil)
	if err != nil {
		return in.failed(ctx, err)
	}
	if tracker.Known() {
		in.conn.NoteSession(in.snapshot)
	}
	return nil
}

// beforeTransaction finds out all that the statements of a transaction may need.
func (in *inquiry) beforeTransaction(ctx context.Context) error {
	if err := in.findNames(ctx, nil); err != nil {
		return err
	}
	if in.snapshot == nil || in.failure != nil {
		return nil
	}
	c := in.conn
	if !c.Session.Tracker.Known() && c.Idle() {
		if err := in.askSession(ctx); err != nil {
			return err
		}
	}
	if in.env.CachesInTransactions.Load() && c.Session.Tracker.LocksInDoubt() && c.Idle() {
		return in.askLocks(ctx)
	}
	return nil
}

// forKey finds out all that the key of a query with this plan needs. It returns ErrReplan if that
// shows the plan to be for another session.
func (in *inquiry) forKey(ctx context.Context, p *plan.Plan) error {
	c := in.conn
	// A connection that has not been made has its starting session, but none of the queried settings.
	if c.Driver() != nil || len(p.Settings) > 0 {
		if err := readyAsPlanned(ctx, c); err != nil {
			return err
		}
		if !c.Idle() {
			return nil
		}
	}
	if !c.Session.Tracker.Known() {
		if in.failure != nil {
			return nil // The server has just been asked in vain.
		}
		if err := in.askSession(ctx); err != nil {
			return err
		}
		if !c.Session.Tracker.Known() {
			return nil
		}
		sameNames := c.Session.Tracker.Names().ID == p.Key.Names
		if !sameNames || !c.Session.Tracker.State().SameDatabase(in.snapshot.Session) {
			return ErrReplan
		}
	}
	if c.Session.Tracker.LocksInDoubt() {
		if err := in.askLocks(ctx); err != nil {
			return err
		}
	}
	if c.Session.Tracker.HasSettings(p.Settings) {
		return nil
	}
	settings, err := probe.Settings(ctx, c.Driver(), p.Settings)
	if err != nil {
		return in.failed(ctx, err)
	}
	c.Session.Tracker.RecordSettings(settings)
	return nil
}

// failed notes a question that got no answer, and returns the error that the call is to fail with, if any.
func (in *inquiry) failed(ctx context.Context, err error) error {
	if backend.SQLState(err) != "" && backend.Unreachable(err) {
		return err // The call would have had the same answer, perhaps after as long a wait.
	}
	in.failure = err
	if ctx.Err() != nil {
		return ctx.Err()
	}
	in.env.Events.Error(ctx, fmt.Errorf("querycache: the session's settings could not be read, so the statement is not cached: %w", err))
	return nil
}
