package harness

import (
	"context"
	"database/sql"
	"errors"
	"strings"
	"testing"

	"github.com/querycache/querycache"
)

// A Probe is a query of one value, with methods that assert the value and where it came from. A
// failed assertion ends the test. The methods that return a Probe leave their receiver unchanged.
//
// A probe from [Pool.Probe] counts a read as a hit if pgx sent nothing for it, so it does not have
// to take the cache's word. One from [Side.Ask] works on any driver, and goes by the cache's events.
type Probe struct {
	Query string

	t         testing.TB
	ctx       context.Context
	row       func(context.Context) *sql.Row
	tracer    *Tracer // nil if the driver is not traced
	valueOnly bool    // there is no cache, so Hits, Answers and StaysUntilHit check only the value
}

// Probe returns a probe that sends the query through the pool, under the test's context.
func (p *Pool) Probe(t testing.TB, query string, args ...any) Probe {
	row := func(ctx context.Context) *sql.Row { return p.QueryRowContext(ctx, query, args...) }
	return Probe{t: t, ctx: t.Context(), tracer: p.Tracer, row: row, Query: query}
}

// Under returns the same probe with another context.
func (p Probe) Under(ctx context.Context) Probe {
	p.ctx = ctx
	return p
}

// With returns the same probe, marked with more options.
func (p Probe) With(opts ...querycache.Option) Probe {
	return p.Under(querycache.Cacheable(p.ctx, opts...))
}

// On returns the same probe, sent in a transaction or on one connection. The query must take no
// arguments.
func (p Probe) On(q Querier) Probe {
	p.row = func(ctx context.Context) *sql.Row { return q.QueryRowContext(ctx, p.Query) }
	return p
}

// Through returns the same probe, sent through a statement prepared from its query.
func (p Probe) Through(stmt *sql.Stmt, args ...any) Probe {
	p.row = func(ctx context.Context) *sql.Row { return stmt.QueryRowContext(ctx, args...) }
	return p
}

// Refreshing returns the same probe under [querycache.Refresh].
func (p Probe) Refreshing() Probe { return p.Under(querycache.Refresh(p.ctx)) }

// WithoutTimeouts returns the same probe without timeouts.
func (p Probe) WithoutTimeouts() Probe {
	return p.With(querycache.SoftTimeout(0), querycache.HardTimeout(0))
}

// Read returns the value, and whether it was a hit.
func (p Probe) Read() (value string, hit bool) {
	p.t.Helper()
	value, hit, err := p.read()
	if err != nil {
		p.t.Fatalf("%.100s: %v", p.Query, err)
	}
	return value, hit
}

func (p Probe) read() (value string, hit bool, err error) {
	if p.tracer == nil {
		answer := p.Try()
		return answer.Value, answer.Kind == querycache.EventHit, answer.Err
	}
	before := p.tracer.Count(p.Query)
	err = p.row(p.ctx).Scan(&value)
	return value, p.tracer.Count(p.Query) == before, err
}

// Is wants the value, from wherever it comes, and reports whether it was a hit.
func (p Probe) Is(want string) (hit bool) {
	p.t.Helper()
	got, hit := p.Read()
	if got != want {
		p.t.Fatalf("%.100s = %.100q (hit: %t), want %.100q", p.Query, got, hit, want)
	}
	return hit
}

// Hits wants the value from the cache.
func (p Probe) Hits(want string) {
	p.t.Helper()
	if !p.Is(want) && !p.valueOnly {
		p.t.Fatalf("%.100s reached the server, want a hit", p.Query)
	}
}

// Misses wants the value from the server.
func (p Probe) Misses(want string) {
	p.t.Helper()
	if p.Is(want) {
		p.t.Fatalf("%.100s was a hit, want it to reach the server", p.Query)
	}
}

// MissesThenHits wants a miss and then a hit.
func (p Probe) MissesThenHits(want string) {
	p.t.Helper()
	p.Misses(want)
	p.Hits(want)
}

// HitsOnSecondRead wants a hit on the second read, whatever the first was.
func (p Probe) HitsOnSecondRead(want string) {
	p.t.Helper()
	p.Is(want)
	p.Hits(want)
}

// PassesThrough wants two misses.
func (p Probe) PassesThrough(want string) {
	p.t.Helper()
	p.Misses(want)
	p.Misses(want)
}

// An Answer is the outcome of one read, with the cache's own account of how it was served. That
// account holds even while loads run in the background and blur the tracer's count.
type Answer struct {
	Value  string
	Err    error
	Kind   querycache.EventKind
	tier   querycache.Tier
	reason string
}

// Try reads once and asserts nothing, so it may be called from any goroutine.
func (p Probe) Try() (a Answer) {
	ctx := querycache.Observe(p.ctx, func(e querycache.Event) {
		switch e.Kind {
		case querycache.EventHit, querycache.EventMiss, querycache.EventBypassed, querycache.EventStale:
			a.Kind, a.tier, a.reason = e.Kind, e.Tier, e.Reason
		}
	})
	a.Err = p.row(ctx).Scan(&a.Value)
	return a
}

// Want wants the value, answered in the given way.
func (a Answer) Want(t testing.TB, kind querycache.EventKind, value string) {
	t.Helper()
	if a.Err != nil || a.Kind != kind || a.Value != value {
		t.Fatalf("got %q (%s %s) and error %v, want %q (%s)", a.Value, a.Kind, a.reason, a.Err, value, kind)
	}
}

// Answers wants a value, answered in the given way.
func (p Probe) Answers(kind querycache.EventKind, want string) {
	p.t.Helper()
	if p.valueOnly {
		p.Is(want)
		return
	}
	p.Try().Want(p.t, kind, want)
}

// HitsIn wants a hit in the given tier.
func (p Probe) HitsIn(tier querycache.Tier, want string) {
	p.t.Helper()
	a := p.Try()
	a.Want(p.t, querycache.EventHit, want)
	if a.tier != tier {
		p.t.Fatalf("%.100s was a hit in the %s tier, want the %s tier", p.Query, a.tier, tier)
	}
}

// IsBypassed wants the value from the server, twice, for a reason that contains mention.
func (p Probe) IsBypassed(want, mention string) {
	p.t.Helper()
	p.PassesThrough(want)
	a := p.Try()
	a.Want(p.t, querycache.EventBypassed, want)
	if !strings.Contains(a.reason, mention) {
		p.t.Fatalf("%.100s was bypassed because %q, want a mention of %q", p.Query, a.reason, mention)
	}
}

// Fails wants an error, and returns it.
func (p Probe) Fails() error {
	p.t.Helper()
	a := p.Try()
	if a.Err == nil {
		p.t.Fatalf("%.100s = %q (%s), want an error", p.Query, a.Value, a.Kind)
	}
	return a.Err
}

// TimesOut wants the error of a query that has run past its HardTimeout.
func (p Probe) TimesOut() {
	p.t.Helper()
	err := p.Fails()
	if !errors.Is(err, context.DeadlineExceeded) || !strings.Contains(err.Error(), "HardTimeout") {
		p.t.Fatalf("got error %v, want a DeadlineExceeded that names HardTimeout", err)
	}
}
