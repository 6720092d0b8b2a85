package querycache

import (
	"context"
	"crypto/sha256"
	"fmt"

	"github.com/querycache/querycache/internal/catalog"
	"github.com/querycache/querycache/internal/session"
)

// catalogNow returns the current catalog. A session learned under another is forgotten,
// since its search path depends on which schemas exist and who may use them.
func (c *conn) catalogNow(ctx context.Context) (*catalog.Snapshot, error) {
	snapshot := c.connector.catalog.Current()
	if snapshot == nil {
		var err error
		if snapshot, err = c.connector.catalog.Await(ctx); err != nil {
			return nil, err
		}
	}
	if c.snapshot != snapshot.ID {
		c.snapshot = snapshot.ID
		c.sent.era++
		c.session.Forget()
	}
	return snapshot, nil
}

// learn finds out the session, unless a transaction is open. It returns an error only if the
// statement that waits for it could not be sent either. Otherwise a session that it cannot
// learn stays unknown, which means no caching and broad invalidation.
func (c *conn) learn(ctx context.Context, snapshot *catalog.Snapshot) error {
	state := snapshot.Session
	if c.inner != nil || !c.connector.lazy(c.checkout) {
		if _, err := c.ready(ctx); err != nil || !c.idle() {
			return err
		}
		var err error
		if state, err = session.Probe(ctx, c.inner); err != nil {
			return c.lookupFailed(ctx, err)
		}
		if !c.touched {
			c.connector.compare(state, snapshot)
		}
	}
	c.session.Start(state)
	c.keyBase = sha256.Sum256(append(state.Digest[:], snapshot.Fingerprint...))
	return nil
}

// learnEarly is learn for when no statement depends on the outcome yet.
func (c *conn) learnEarly(ctx context.Context) {
	if snapshot, err := c.catalogNow(ctx); err == nil && !c.session.Known() {
		_ = c.learn(ctx, snapshot) // the next statement meets the same error
	}
}

// learnFor finds out all of the session that a query's key needs, as learn does.
func (c *conn) learnFor(ctx context.Context, r *request) error {
	if c.inner != nil || len(r.plan.Settings) > 0 {
		if err := c.connect(ctx); err != nil || !c.idle() {
			return err
		}
	}
	if !c.session.Known() {
		if err := c.learn(ctx, r.catalog); err != nil || !c.session.Known() {
			return err
		}
		if c.session.Names().ID != r.plan.key.names {
			return errRenewed
		}
	}
	if !c.session.Has(r.plan.Settings) {
		if err := c.session.Learn(ctx, c.inner, r.plan.Settings); err != nil {
			return c.lookupFailed(ctx, err)
		}
	}
	return nil
}

func (c *conn) lookupFailed(ctx context.Context, err error) error {
	if ctx.Err() == nil {
		c.cache.report(ctx, fmt.Errorf("querycache: the session's settings could not be read, so the statement is not cached: %w", err))
	}
	return ctx.Err()
}

// idle reports whether a lookup can run on the connection without disturbing the user's work.
func (c *conn) idle() bool {
	return !c.inTransaction() && (c.pg == nil || !c.pg.PgConn().IsBusy() && !c.pg.IsClosed())
}
