package integration

import (
	"context"
	"testing"
	"time"

	"github.com/jackc/pgx/v5"

	"github.com/querycache/querycache"
)

// failingSafe returns options under which entries live a minute and may be served for an hour.
func failingSafe(more ...querycache.Option) []querycache.Option {
	return append([]querycache.Option{querycache.TTL(time.Minute), querycache.FailSafe(time.Hour)}, more...)
}

// expired returns a probe whose entry has just expired under failingSafe.
func (r rig) expired(query, want string) probe {
	r.t.Helper()
	read := r.ask(query)
	read.comesToHit(want)
	r.clock.advance(time.Minute)
	return read
}

func TestFailSafe(t *testing.T) {
	t.Parallel()
	withOptions(t, func(t *testing.T, r rig) {
		read := r.expired(readT, "one")
		r.writeUnseen(setT("unseen"))
		r.network.Cut()

		read.answers(querycache.EventStale, "one")
		if stale := r.events.of(querycache.EventStale); len(stale) != 1 || stale[0].Err == nil || r.cache.Stats().Stale != 1 {
			t.Errorf("the events are %+v and the counts %+v, want one stale answer with its cause", stale, r.cache.Stats())
		}
		_ = read.with(querycache.FailSafe(0)).fails()
		_ = read.with(querycache.FailSafe(time.Second)).fails()
		_ = read.under(querycache.NotCacheable(r.ctx)).fails()
		_ = read.under(querycache.Scope(r.ctx, "other")).fails()
		_ = r.ask(readU).fails()

		r.clock.advance(59 * time.Minute)
		read.answers(querycache.EventStale, "one")
		r.clock.advance(time.Millisecond) // past the age, and still within RetryAfter
		_ = read.fails()

		r.network.Resume()
		read.fills("unseen")
	}, failingSafe()...)
}

func TestFailSafeWhileTheServerIsStopped(t *testing.T) {
	t.Parallel()
	server := startEmptyPostgres(t)
	var clock fakeClock
	config := cachingAll(failingSafe()...)
	config.Now, config.SchemaInterval = clock.now, 10*time.Millisecond
	p := openPool(t, server.DSN("postgres"), newCache(t, config))
	mustExec(t, p, startingTables)
	read := p.probe(t, readT)
	read.comesToHit("one")

	must(t, server.Stop())
	eventually(t, "the catalog's check has failed", func() bool { return p.cache.Stats().Errors > 0 })
	read.hits("one")
	clock.advance(time.Minute)
	read.answers(querycache.EventStale, "one")
	if p.Ping() == nil {
		t.Error("Ping succeeded without a server")
	}

	must(t, server.Start())
	must(t, p.Ping())
	clock.advance(time.Second)
	eventually(t, "the query is loaded again", func() bool { return read.try().kind == querycache.EventHit })
	read.hits("one")
}

func TestHitsAndFailSafeNeedNoLiveConnection(t *testing.T) {
	t.Parallel()
	r := newRig(t, failingSafe()...)
	stmt := mustPrepare(t, r.pool, readT)
	r.ask(readT).fills("one")
	r.SetMaxIdleConns(0)
	r.network.Cut()

	dials := r.network.Dials()
	r.ask(readT).hits("one")
	r.ask(readT).through(stmt).hits("one")
	if r.network.Dials() != dials {
		t.Error("a hit tried to connect")
	}
	r.clock.advance(time.Minute)
	r.ask(readT).through(stmt).answers(querycache.EventStale, "one")
	r.clock.advance(time.Minute)
	r.ask(readT).answers(querycache.EventStale, "one")

	if r.Ping() == nil {
		t.Error("Ping succeeded without a server")
	}
	if _, err := r.Begin(); err == nil {
		t.Error("Begin succeeded without a server")
	}
	if _, err := r.Exec(readT); err == nil {
		t.Error("Exec succeeded without a server")
	}
}

func TestFailSafeAnswersBeforeTheCallersDeadline(t *testing.T) {
	t.Parallel()
	r := newRig(t, failingSafe()...)
	read := r.expired(readT, "one")
	r.network.Hang()
	var v verdict
	eventually(t, "a read beats its deadline", func() bool { // a stalled machine may make one late
		ctx, cancel := context.WithTimeout(t.Context(), 500*time.Millisecond)
		defer cancel()
		r.clock.advance(time.Second) // past RetryAfter
		v = read.under(ctx).try()
		return v.err == nil
	})
	v.want(t, querycache.EventStale, "one")
}

func TestFailSafeWhenTheServerTimesOut(t *testing.T) {
	t.Parallel()
	d := newDatabase(t)
	for _, setting := range []string{"statement_timeout", "lock_timeout"} {
		t.Run(setting, func(t *testing.T) {
			r := d.rig(t, cachingAll(failingSafe()...), func(c *pgx.ConnConfig) { c.RuntimeParams[setting] = "500" })
			read := r.expired(readT, "one")
			unlock := r.lock("t")
			read.answers(querycache.EventStale, "one")
			unlock()
			r.clock.advance(time.Second)
			read.comesToHit("one")
		})
	}
}

func TestFailSafeWhenTheServerIsFull(t *testing.T) {
	t.Parallel()
	d := newDatabase(t, `GRANT SELECT ON t TO reader1`)
	r := d.rig(t, cachingAll(failingSafe()...), loggedInAs("reader1"))
	read := r.expired(readT, "one")
	r.SetMaxIdleConns(0)
	r.writeUnseen(`ALTER DATABASE ` + d.name + ` CONNECTION LIMIT 0`)
	read.answers(querycache.EventStale, "one")
	wantSQLState(t, r.Ping(), "53300")
}

func TestFailSafeNeverServesAnInvalidatedEntry(t *testing.T) {
	t.Parallel()
	d := newDatabase(t)
	byHand := map[string]func(rig){
		"tables": func(r rig) { must(r.t, r.cache.InvalidateTables(r.ctx, "t")) },
		"tags":   func(r rig) { must(r.t, r.cache.InvalidateTags(r.ctx, "a")) },
		"all":    func(r rig) { must(r.t, r.cache.InvalidateAll(r.ctx)) },
		"off":    func(r rig) { r.cache.SetEnabled(false) },
	}
	for name, invalidate := range byHand {
		t.Run(name+" during the outage", func(t *testing.T) {
			r := d.rig(t, cachingAll(failingSafe(querycache.Tags("a"))...))
			read := r.expired(readT, "one")
			r.network.Cut()
			read.answers(querycache.EventStale, "one")
			invalidate(r)
			_ = read.fails()
		})
	}
	t.Run("a write before the outage", func(t *testing.T) {
		r := d.rig(t, cachingAll(failingSafe()...))
		read := r.expired(readT, "one")
		mustExec(t, r, setT("one"))
		r.network.Cut()
		_ = read.fails()
	})
	t.Run("a write during the load", func(t *testing.T) {
		r := d.rig(t, cachingAll(failingSafe()...))
		read := r.expired(readT, "one")
		sending := r.server.holdBefore(t, readT)
		crowd := read.crowd(3, 1)
		mustExec(t, r, setT("one"))
		r.network.Cut()
		sending.open()
		for _, v := range crowd() {
			if v.err == nil {
				t.Errorf("got %+v, want an error", v)
			}
		}
	})
	t.Run("a write whose outcome is unknown", func(t *testing.T) {
		r := d.rig(t, cachingAll(failingSafe()...))
		read := r.expired(readT, "one")
		tx, err := r.Begin()
		must(t, err)
		mustExec(t, tx, setT("one"))
		sending := r.server.holdBefore(t, "commit")
		commit := inBackground(t, tx.Commit)
		sending.await()
		r.network.Cut()
		_ = read.fails()
		if sending.open(); commit() == nil {
			t.Error("the commit succeeded without a server")
		}
		_ = read.fails()
	})
}

// checkRefusalsShow wants the server's refusals to reach the caller, and no outage to bring back
// the rows from before them.
func checkRefusalsShow(t *testing.T, open func(*testing.T, *database, querycache.Config, ...connOption) rig) {
	for name, tc := range map[string]struct{ change, code string }{
		"SQL error":  {`UPDATE u SET n = 0`, "22012"},
		"permission": {`REVOKE SELECT ON u FROM reader1`, "42501"},
	} {
		for where, hard := range map[string]time.Duration{"foreground": 0, "background": patience} {
			t.Run(name+" in the "+where, func(t *testing.T) {
				// The entry expires at once, by the clock of either tier.
				config := cachingAll(querycache.TTL(time.Nanosecond), querycache.FailSafe(time.Hour), querycache.HardTimeout(hard))
				config.Now = time.Now
				r := open(t, newDatabase(t, `GRANT SELECT ON u TO reader1`), config, loggedInAs("reader1"))
				read := r.ask(`SELECT 100 / n FROM u WHERE id = 1`)
				read.misses("10")
				r.awaitEvents(querycache.EventStored, 1)
				r.writeUnseen(tc.change)
				wantSQLState(t, read.fails(), tc.code)
				r.network.Cut()
				_ = read.fails()
			})
		}
	}
}

func TestFailSafeHidesNoRefusal(t *testing.T) {
	t.Parallel()
	checkRefusalsShow(t, func(t *testing.T, d *database, config querycache.Config, opts ...connOption) rig {
		return d.rig(t, config, opts...)
	})
}

func TestFailSafeHidesNoRefusedLogin(t *testing.T) {
	t.Parallel()
	d := newDatabase(t, `GRANT SELECT ON t TO reader1`)
	r := d.rig(t, cachingAll(failingSafe()...), loggedInAs("reader1"))
	read := r.expired(readT, "one")
	r.SetMaxIdleConns(0)
	r.writeUnseen(`REVOKE CONNECT ON DATABASE ` + d.name + ` FROM PUBLIC`)
	wantSQLState(t, read.with(querycache.HardTimeout(patience)).fails(), "42501")
	wantSQLState(t, read.fails(), "42501")
}

func TestFailSafeKeepsSessionsApart(t *testing.T) {
	t.Parallel()
	r := newRig(t, failingSafe()...)
	other := r.pinned(`SET ROLE reader1`)
	wantSQLState(t, r.ask(readT).within(other).fails(), "42501")
	read := r.expired(readT, "one")
	r.network.Cut()
	read.answers(querycache.EventStale, "one")
	_ = r.ask(readT).within(other).fails()
}

func TestRetryAfter(t *testing.T) {
	t.Parallel()
	check := func(pause time.Duration) func(*testing.T, rig) {
		return func(t *testing.T, r rig) {
			read := r.expired(readT, "one")
			r.writeUnseen(setT("unseen"))
			r.network.Cut()
			read.answers(querycache.EventStale, "one")
			r.network.Resume()

			dials := r.network.Dials()
			r.clock.advance(pause - time.Millisecond)
			for range 10 {
				read.answers(querycache.EventStale, "one")
			}
			if r.network.Dials() != dials {
				t.Error("the database was tried again too soon")
			}
			r.clock.advance(time.Millisecond)
			read.fills("unseen")
		}
	}
	t.Run("default", func(t *testing.T) { check(time.Second)(t, newRig(t, failingSafe()...)) })
	withOptions(t, check(10*time.Minute), failingSafe(querycache.RetryAfter(10*time.Minute))...)
}

func TestFailSafeServesACrowd(t *testing.T) {
	t.Parallel()
	r := newRig(t, failingSafe()...)
	read := r.expired(readT, "one")
	sending := r.server.holdBefore(t, readT)
	crowd := read.crowd(50, 1)
	sending.await()
	r.network.Cut()
	dials := r.network.Dials()
	sending.open()
	for _, v := range crowd() {
		v.want(t, querycache.EventStale, "one")
	}
	if more := r.network.Dials() - dials; more > 5 {
		t.Errorf("50 reads made %d attempts to connect", more)
	}
}
