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

// A lookup finds out the catalog and the session that one call runs under.
//
// It must not fail the call. If the server does not answer, the session stays unknown, which means no
// caching and broad invalidation. Its methods return an error only if the call could not be sent either.
type lookup struct {
	env  *Env
	conn *pool.Conn

	// snapshot is the current catalog. If there is none, catalogErr says why.
	snapshot   *catalog.Snapshot
	catalogErr error
	// failure is the error of a question to the server that got no answer.
	failure error
}

// forget makes the lookup ready for another call.
func (l *lookup) forget() {
	l.snapshot = nil
	l.catalogErr, l.failure = nil, nil
}

// names finds the catalog, and how the session resolves names. statement may be nil.
func (l *lookup) names(ctx context.Context, statement *plan.Statement) error {
	if l.conn.Session.Transaction.Followed() == session.Unsure {
		l.transaction(ctx)
	}
	// The probe may show that the catalog is of another server. Then both are done once more.
	for range 2 {
		l.snapshot, l.catalogErr = l.catalog(ctx)
		s := l.conn.Session
		if s.Tracker.NamesKnown() || s.Transaction.MayBeOpen() || !l.worthProbing(statement) {
			return nil
		}
		if err := l.session(ctx); err != nil {
			return err
		}
		if l.snapshot == nil || l.snapshot == l.conn.Pool.Catalog.Current() {
			return nil
		}
	}
	return nil
}

// worthProbing reports whether knowing the session makes a difference to a statement, which may be nil.
func (l *lookup) worthProbing(statement *plan.Statement) bool {
	if l.snapshot != nil {
		return true
	}
	if !l.conn.Pool.LookupsSafe() || errors.Is(l.catalogErr, catalog.ErrNotPostgreSQL) {
		return false
	}
	// Nothing is cached without a catalog, but the settings still decide what the server prepares.
	neverProbed := l.conn.Session.Tracker.State() == nil
	readBySettings := statement != nil && (statement.Text.Backslash || statement.HasDateLiteral)
	return neverProbed || readBySettings
}

// catalog returns the current snapshot. Inside a transaction it does not wait for one, since the
// transaction may hold what the catalog's connection needs, such as a pooler's last server.
func (l *lookup) catalog(ctx context.Context) (*catalog.Snapshot, error) {
	p := l.conn.Pool
	if !p.LookupsSafe() {
		if err := p.CheckLookups(ctx, l.conn); err != nil {
			return nil, err
		}
	}
	snapshot := p.Catalog.Current()
	if snapshot == nil {
		wait := l.env.CatalogWait
		if l.conn.Session.Transaction.MayBeOpen() {
			wait = 0
		}
		var err error
		snapshot, err = p.Catalog.AwaitBriefly(ctx, wait)
		if err != nil {
			return nil, err
		}
	}
	l.conn.Session.Tracker.UseCatalog(snapshot)
	return snapshot, nil
}

// transaction asks whether a transaction is open, where the driver does not say.
func (l *lookup) transaction(ctx context.Context) {
	c := l.conn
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

// session finds out the role and the keyed settings, unless a transaction is open.
func (l *lookup) session(ctx context.Context) error {
	c := l.conn
	if c.Driver() == nil {
		starting := c.Pool.StartingSession(l.snapshot)
		if starting != nil {
			c.Session.Start(starting, l.snapshot)
			return nil
		}
	}
	if err := c.Ready(ctx); err != nil {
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
		return l.failed(ctx, err)
	}
	c.Pool.Catalog.Reachable()
	c.Session.Start(state, l.snapshot)
	c.NoteSession(l.snapshot)
	if previous == nil || previous.Server != state.Server {
		c.Pool.NoteServer(state)
	}
	return nil
}

// locks finds out whether the session holds an advisory lock. The connection must be idle.
func (l *lookup) locks(ctx context.Context) error {
	tracker := &l.conn.Session.Tracker
	held, err := probe.HoldsAdvisoryLock(ctx, l.conn.Driver())
	// Without an answer, as where pg_locks is hidden, the session is taken to hold one.
	tracker.RecordLocks(held || err != nil)
	if err != nil {
		return l.failed(ctx, err)
	}
	if tracker.Known() {
		l.conn.NoteSession(l.snapshot)
	}
	return nil
}

// beforeTransaction finds out all that the statements of a transaction may need.
func (l *lookup) beforeTransaction(ctx context.Context) error {
	if err := l.names(ctx, nil); err != nil {
		return err
	}
	if l.snapshot == nil || l.failure != nil {
		return nil
	}
	c := l.conn
	if !c.Session.Tracker.Known() && c.Idle() {
		if err := l.session(ctx); err != nil {
			return err
		}
	}
	if l.env.CachesInTransactions.Load() && c.Session.Tracker.LocksInDoubt() && c.Idle() {
		return l.locks(ctx)
	}
	return nil
}

// forKey finds out all that the key of a query with this plan needs. It returns ErrReplan if that
// shows the plan to be for another session.
func (l *lookup) forKey(ctx context.Context, p *plan.Plan) error {
	c := l.conn
	// A connection that has not been made has its starting session, but none of the unkeyed settings.
	if c.Driver() != nil || len(p.Settings) > 0 {
		if err := connect(ctx, c); err != nil {
			return err
		}
		if !c.Idle() {
			return nil
		}
	}
	if !c.Session.Tracker.Known() {
		if l.failure != nil {
			return nil // The server has just been asked in vain.
		}
		if err := l.session(ctx); err != nil {
			return err
		}
		if !c.Session.Tracker.Known() {
			return nil
		}
		sameNames := c.Session.Tracker.Names().ID == p.Key.Names
		if !sameNames || !c.Session.Tracker.State().SameDatabase(l.snapshot.Session) {
			return ErrReplan
		}
	}
	if c.Session.Tracker.LocksInDoubt() {
		if err := l.locks(ctx); err != nil {
			return err
		}
	}
	if c.Session.Tracker.HasSettings(p.Settings) {
		return nil
	}
	settings, err := probe.Settings(ctx, c.Driver(), p.Settings)
	if err != nil {
		return l.failed(ctx, err)
	}
	c.Session.Tracker.RecordSettings(settings)
	return nil
}

// failed notes a question that got no answer, and returns the error that the call is to fail with, if any.
func (l *lookup) failed(ctx context.Context, err error) error {
	if backend.SQLState(err) != "" && backend.Unreachable(err) {
		return err // The call would have had the same answer, perhaps after as long a wait.
	}
	l.failure = err
	if ctx.Err() != nil {
		return ctx.Err()
	}
	l.env.Events.Error(ctx, fmt.Errorf("querycache: the session's settings could not be read, so the statement is not cached: %w", err))
	return nil
}
