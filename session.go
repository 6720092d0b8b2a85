package querycache

import (
	"context"
	"crypto/sha256"
	"errors"
	"fmt"

	"github.com/querycache/querycache/internal/backend"
	"github.com/querycache/querycache/internal/catalog"
	"github.com/querycache/querycache/internal/probe"
)

// This file finds out the catalog and the session that a statement runs under. No lookup may fail
// the statement, so one that gets no answer leaves the session unknown. That means no caching and
// broad invalidation. These functions return an error only if the statement could not be sent either.

var errNotVetted = errors.New("querycache: the driver may run all statements in one transaction")

// orient sets the request's catalog, and learns how the session resolves names.
func (c *conn) orient(ctx context.Context, r *request) error {
	if c.tx.status == txUnsure {
		c.settleTransaction(ctx)
	}
	for range 2 { // the probe may show that the catalog is of another server
		r.catalog, r.noCatalog = c.catalogNow(ctx)
		if c.session.NamesKnown() || c.inTransaction() || !c.worthProbing(r) {
			return nil
		}
		if err := c.learn(ctx, r); err != nil {
			return err
		}
		if r.catalog == nil || r.catalog == c.connector.catalog.Current() {
			return nil
		}
	}
	return nil
}

// worthProbing reports whether knowing the session makes a difference to the request.
func (c *conn) worthProbing(r *request) bool {
	if r.catalog != nil {
		return true
	}
	if !c.connector.vetted.Load() || errors.Is(r.noCatalog, ErrNotPostgreSQL) {
		return false
	}
	return c.session.State() == nil || r.statement != nil && (r.statement.text.Backslash || r.statement.dated)
}

// catalogNow returns the current catalog. Inside a transaction it does not wait for one, since the
// transaction may hold what the catalog's connection needs, such as a pooler's last server.
func (c *conn) catalogNow(ctx context.Context) (*catalog.Snapshot, error) {
	k := c.connector
	if !k.vetted.Load() {
		if err := c.vet(ctx); err != nil {
			return nil, err
		}
	}
	snapshot := k.catalog.Current()
	if snapshot == nil {
		limit := c.cache.config.CatalogWait
		if c.inTransaction() {
			limit = 0
		}
		var err error
		if snapshot, err = k.catalog.AwaitBriefly(ctx, limit); err != nil {
			return nil, err
		}
	}
	if c.snapshot != snapshot.ID {
		c.snapshot = snapshot.ID
		c.session.Recheck()
	}
	return snapshot, nil
}

// vet makes sure that the connector's connections do not start in a transaction, before any other lookup is made.
func (c *conn) vet(ctx context.Context) error {
	k := c.connector
	switch {
	case k.oneTransaction.Load():
		return catalog.ErrInTransaction
	case k.vetted.Load():
		return nil
	case c.inner == nil || c.tx.status != txIdle:
		return errNotVetted
	}
	inTransaction, err := probe.InTransaction(ctx, c.inner)
	switch {
	case inTransaction:
		if k.oneTransaction.CompareAndSwap(false, true) {
			c.cache.report(ctx, catalog.ErrInTransaction)
		}
		return catalog.ErrInTransaction
	case err != nil && (backend.Unreachable(err) || ctx.Err() != nil):
		return err
	}
	k.vetted.Store(true) // after any other error, the catalog's lookup says what is wrong
	return nil
}

// settleTransaction asks whether a transaction is open, where the driver does not say.
func (c *conn) settleTransaction(ctx context.Context) {
	if c.pg != nil || !c.connector.vetted.Load() {
		return
	}
	switch open, err := probe.InTransaction(ctx, c.inner); {
	case err != nil:
	case open:
		c.tx.status = txOpen
	default:
		c.endTransaction(ctx, txIdle)
	}
}

// learn finds out the session, unless a transaction is open.
func (c *conn) learn(ctx context.Context, r *request) error {
	var state *probe.State
	if c.inner == nil {
		state = c.connector.startingSession(r.catalog)
	}
	if state != nil {
		c.start(state, r.catalog)
		return nil
	}
	if _, err := c.ready(ctx); err != nil || !c.idle() {
		return err
	}
	previous := c.session.State()
	state, err := probe.Session(ctx, c.inner)
	if err == nil && state.Standby {
		err = state.Identify(ctx, c.inner)
	}
	if err != nil {
		return c.lookupFailed(ctx, r, err)
	}
	c.connector.catalog.Reachable()
	c.start(state, r.catalog)
	c.noteSession(r.catalog)
	if previous == nil || previous.Server != state.Server {
		c.connector.noteServer(state)
	}
	return nil
}

func (c *conn) start(state *probe.State, snapshot *catalog.Snapshot) {
	if c.session.State() == nil {
		c.kept.noteFirstState(state)
	}
	c.session.Start(state)
	if snapshot == nil {
		c.snapshot = 0 // so that the next catalog has it learned again
		return
	}
	c.snapshot, c.rights = snapshot.ID, snapshot.Rights(state.Role)
	if !c.metCatalog {
		c.defaults, c.metCatalog = snapshot.Defaults, true
	}
	c.keyBase = sha256.Sum256(fmt.Appendf(nil, "%x %q %q %q", state.Digest, state.Server, snapshot.Recovered, snapshot.Fingerprint))
}

// noteServer has the catalog follow the pool, if a connection has come to another server than the catalog's.
func (k *connector) noteServer(state *probe.State) {
	switch last := k.catalog.Last(); {
	case last == nil || last.Session.Server == state.Server:
	case onServerOf(state, last):
		k.catalog.Renew()
	default:
		k.catalog.Moved()
	}
}

// onServerOf reports whether a snapshot describes the database that a session is in. A standby
// has the schema of its primary and of the other standbys.
func onServerOf(state *probe.State, snapshot *catalog.Snapshot) bool {
	return state.Server == snapshot.Session.Server || state.Standby && state.Database != 0 && state.Database == snapshot.Session.Database
}

// learnBeforeTransaction finds out the session while the server can still be asked.
func (c *conn) learnBeforeTransaction(ctx context.Context) error {
	if c.cache.closed.Load() {
		return nil
	}
	var r request
	if err := c.orient(ctx, &r); err != nil || r.catalog == nil || r.lookupErr != nil {
		return err
	}
	if !c.session.Known() && c.idle() {
		if err := c.learn(ctx, &r); err != nil {
			return err
		}
	}
	if c.cache.cachesInTransactions.Load() && c.session.LocksInDoubt() && c.idle() {
		return c.learnLocks(ctx, &r)
	}
	return nil
}

// learnFor finds out all of the session that a query's key needs.
func (c *conn) learnFor(ctx context.Context, r *request) error {
	if c.inner != nil || len(r.plan.Settings) > 0 {
		if err := c.connect(ctx); err != nil || !c.idle() {
			return err
		}
	}
	if !c.session.Known() {
		if r.lookupErr != nil {
			return nil
		}
		if err := c.learn(ctx, r); err != nil || !c.session.Known() {
			return err
		}
		if c.session.Names().ID != r.plan.key.names || !onServerOf(c.session.State(), r.catalog) {
			return errRenewed
		}
	}
	if c.session.LocksInDoubt() {
		if err := c.learnLocks(ctx, r); err != nil {
			return err
		}
	}
	if !c.session.Has(r.plan.Settings) {
		if err := c.session.Learn(ctx, c.inner, r.plan.Settings); err != nil {
			return c.lookupFailed(ctx, r, err)
		}
	}
	return nil
}

func (c *conn) learnLocks(ctx context.Context, r *request) error {
	if err := c.session.LearnLocks(ctx, c.inner); err != nil {
		return c.lookupFailed(ctx, r, err)
	}
	if c.session.Known() {
		c.noteSession(r.catalog)
	}
	return nil
}

func (c *conn) lookupFailed(ctx context.Context, r *request, err error) error {
	if backend.SQLState(err) != "" && backend.Unreachable(err) {
		return err // the statement would have had the same answer, perhaps after as long a wait
	}
	r.lookupErr = err
	if ctx.Err() == nil {
		c.cache.report(ctx, fmt.Errorf("querycache: the session's settings could not be read, so the statement is not cached: %w", err))
	}
	return ctx.Err()
}

// idle reports whether a lookup can run on the connection without disturbing the user's work.
func (c *conn) idle() bool {
	return !c.inTransaction() && (c.pg == nil || !c.pg.PgConn().IsBusy() && !c.pg.IsClosed())
}
