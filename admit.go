package querycache

import (
	"context"
	"encoding/binary"
	"fmt"
	"slices"

	"github.com/cespare/xxhash/v2"

	"github.com/querycache/querycache/internal/analysis"
	"github.com/querycache/querycache/internal/catalog"
	"github.com/querycache/querycache/internal/key"
	"github.com/querycache/querycache/internal/version"
)

// admit says why a query is not cached, or else fills in q.
func (c *conn) admit(ctx context.Context, r *request, q *read) (refusal string, err error) {
	switch {
	case r.plan.Uncacheable != "":
		return r.plan.Uncacheable, nil
	case !r.statement.shape.Query:
		return "it is not a single query", nil
	case r.statement.clock:
		return analysis.ReasonClock + ": a literal may name it, as 'now' and 'today' do", nil
	}
	if refusal, err = c.cache.decide(ctx, r, &q.options); refusal != "" || err != nil {
		return refusal, err
	}
	if ctx.Err() != nil {
		return "its context is done", nil
	}
	if refusal = c.addAsked(r, q); refusal != "" {
		return refusal, nil
	}
	if q.inTransaction = c.inTransaction(); q.inTransaction {
		if refusal = c.admitInTransaction(r, q); refusal != "" {
			return refusal, nil
		}
	}
	if q.tables, q.depends, q.loadedAfter = r.plan.Dependencies, nil, -Forever; r.marks.refresh {
		q.loadedAfter = Forever
	}
	return c.keyFor(ctx, r, q)
}

func (c *conn) admitInTransaction(r *request, q *read) (refusal string) {
	written := func(slot version.Slot) bool { return slices.Contains(c.tx.slots, slot) }
	if !q.options.inTransactions {
		return "it runs in a transaction"
	}
	if !c.cache.cachesInTransactions.Load() {
		c.cache.cachesInTransactions.Store(true)
	}
	switch {
	case !c.tx.cacheable || c.pg == nil || c.pg.PgConn().TxStatus() != 'T' || c.pg.IsClosed():
		return "its transaction is not known to be READ COMMITTED and sound"
	case slices.ContainsFunc(r.plan.Dependencies, written), slices.ContainsFunc(q.asked, written):
		return "its transaction has written its tables"
	}
	// A transaction cannot go on after a failed statement, or hand one to another connection.
	q.options.failSafe, q.options.soft, q.options.hard, q.options.sharedFlight = 0, 0, 0, false
	return ""
}

// addAsked adds the tags and tables that the user has given the query.
func (c *conn) addAsked(r *request, q *read) (refusal string) {
	q.asked = nil
	for _, l := range [...]*optionList{&c.cache.config.Policy.options, &r.statement.directive.options, &r.marks.options} {
		if !l.asks {
			continue
		}
		q.ask(l.slots)
		for _, name := range l.tables {
			under := r.catalog.Under(name)
			if under == nil {
				return fmt.Sprintf("it depends on %s, which is not in the catalog", name)
			}
			q.ask(under.Dependencies)
		}
	}
	return ""
}

func (q *read) ask(slots []version.Slot) {
	if len(q.asked) == 0 {
		q.asked = slots
	} else if len(slots) > 0 {
		q.asked = slices.Concat(q.asked, slots)
	}
}

// dependsOf returns the slots of what a query reads, given the rows in its result, or zero.
// A hit needs none of this: its entry knows.
func (c *Cache) dependsOf(r *request, rows int) []version.Slot {
	if c.config.PerTable || !r.plan.ByRow() {
		return r.plan.Dependencies
	}
	return r.plan.RowDependencies(r.rowValues(), rows)
}

// keyFor builds the key from the session, the text, the scope and the arguments.
func (c *conn) keyFor(ctx context.Context, r *request, q *read) (refusal string, err error) {
	settings := r.plan.Settings
	if !c.session.Known() || !c.session.Has(settings) || c.session.LocksInDoubt() {
		if err := c.learnFor(ctx, r); err != nil {
			return "", err
		}
	}
	switch state := c.session.State(); {
	case !c.session.Known() || !c.session.Has(settings):
		return "the session's settings are not known", nil
	case c.session.MayHoldLock():
		return "the session may hold an advisory lock", nil
	case c.session.InUnseenMode():
		return "an extension's function has changed how the session reads values", nil
	case state.TempChild:
		return "a temporary table inherits from a permanent one", nil
	case !r.catalog.Watches(state.Role):
		return catalog.ReasonHiddenRoles, nil
	}
	owner := ""
	r.private = r.outdated || c.misread(r)
	q.memoryOnly = r.private || r.catalog.Anonymous()
	if r.private {
		// The answer is this connection's alone, until the server happens to plan the text again.
		owner, q.options.ttl, q.options.ttlFunc = c.kept.owner(), min(q.options.ttl, c.cache.config.SchemaInterval), nil
	}
	b := append(append(q.key[:0], c.keyBase[:]...), r.statement.digest[:]...)
	b = key.Text(key.Text(b, r.marks.scope), owner)
	if q.options.ttlFunc != nil {
		// It may lengthen a lifetime, so a caller's shorter TTL cannot be checked against the entry's age.
		b = binary.AppendVarint(append(b, 1), int64(q.options.ttl))
	} else {
		b = append(b, 0)
	}
	for _, name := range settings {
		b = key.Text(b, c.session.Value(name))
	}
	if q.key, err = key.Arguments(b, r.args); err != nil {
		return err.Error(), nil
	}
	if c.cache.config.Hash == nil {
		q.hash = xxhash.Sum64(q.key)
		return "", nil
	}
	refusal = "Config.Hash panicked"
	c.cache.shield(ctx, "Config.Hash", func() { q.hash, refusal = c.cache.config.Hash(q.key), "" })
	return refusal, nil
}
