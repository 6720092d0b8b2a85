package options

import (
	"context"
	"testing"
	"time"

	"github.com/jackc/pgx/v5"

	"github.com/querycache/querycache"
	"github.com/querycache/querycache/integration/harness"
)

func TestFailSafe(t *testing.T) {
	t.Parallel()
	harness.WithOptions(t, func(t *testing.T, fx harness.Fixture) {
		read := fx.Expired(harness.ReadT, "one")
		fx.WriteOutside(harness.SetT("unseen"))
		fx.Proxy.Cut()

		read.Answers(querycache.EventStale, "one")
		if stale := fx.Events.Of(querycache.EventStale); len(stale) != 1 || stale[0].Err == nil || fx.Cache.Stats().Stale != 1 {
			t.Errorf("the events are %+v and the counts %+v, want one stale answer with its cause", stale, fx.Cache.Stats())
		}
		_ = read.With(querycache.FailSafe(0)).Fails()
		_ = read.With(querycache.FailSafe(time.Second)).Fails()
		_ = read.Under(querycache.NotCacheable(fx.Ctx)).Fails()
		_ = read.Under(querycache.Scope(fx.Ctx, "other")).Fails()
		_ = fx.Ask(harness.ReadU).Fails()

		fx.Clock.Advance(59 * time.Minute)
		read.Answers(querycache.EventStale, "one")
		fx.Clock.Advance(time.Millisecond) // past the age, and still within RetryAfter
		_ = read.Fails()

		fx.Proxy.Resume()
		read.MissesThenHits("unseen")
	}, harness.FailingSafe()...)
}

func TestFailSafeWhileTheServerIsStopped(t *testing.T) {
	t.Parallel()
	server := harness.StartEmptyPostgres(t)
	var clock harness.FakeClock
	config := harness.CacheAll(harness.FailingSafe()...)
	config.Now, config.SchemaInterval = clock.Now, 10*time.Millisecond
	p := harness.OpenPool(t, server.DSN("postgres"), harness.NewCache(t, config))
	harness.MustExec(t, p, harness.StartingTables)
	read := p.Probe(t, harness.ReadT)
	read.EventuallyHits("one")

	harness.Must(t, server.Stop())
	harness.Eventually(t, "the catalog's check has failed", func() bool { return p.Cache.Stats().Errors > 0 })
	read.Hits("one")
	clock.Advance(time.Minute)
	read.Answers(querycache.EventStale, "one")
	if p.Ping() == nil {
		t.Error("Ping succeeded without a server")
	}

	harness.Must(t, server.Start())
	harness.Must(t, p.Ping())
	clock.Advance(time.Second)
	harness.Eventually(t, "the query is loaded again", func() bool { return read.Try().Kind == querycache.EventHit })
	read.Hits("one")
}

func TestHitsAndFailSafeNeedNoLiveConnection(t *testing.T) {
	t.Parallel()
	fx := harness.NewFixture(t, harness.FailingSafe()...)
	stmt := harness.MustPrepare(t, fx.Pool, harness.ReadT)
	fx.Ask(harness.ReadT).MissesThenHits("one")
	fx.SetMaxIdleConns(0)
	fx.Proxy.Cut()

	dials := fx.Proxy.Dials()
	fx.Ask(harness.ReadT).Hits("one")
	fx.Ask(harness.ReadT).Through(stmt).Hits("one")
	if fx.Proxy.Dials() != dials {
		t.Error("a hit tried to connect")
	}
	fx.Clock.Advance(time.Minute)
	fx.Ask(harness.ReadT).Through(stmt).Answers(querycache.EventStale, "one")
	fx.Clock.Advance(time.Minute)
	fx.Ask(harness.ReadT).Answers(querycache.EventStale, "one")

	if fx.Ping() == nil {
		t.Error("Ping succeeded without a server")
	}
	if _, err := fx.Begin(); err == nil {
		t.Error("Begin succeeded without a server")
	}
	if _, err := fx.Exec(harness.ReadT); err == nil {
		t.Error("Exec succeeded without a server")
	}
}

func TestFailSafeAnswersBeforeTheCallersDeadline(t *testing.T) {
	t.Parallel()
	fx := harness.NewFixture(t, harness.FailingSafe()...)
	read := fx.Expired(harness.ReadT, "one")
	fx.Proxy.Hang()
	var v harness.Answer
	harness.Eventually(t, "a read beats its deadline", func() bool { // a stalled machine may make one late
		ctx, cancel := context.WithTimeout(t.Context(), 500*time.Millisecond)
		defer cancel()
		fx.Clock.Advance(time.Second) // past RetryAfter
		v = read.Under(ctx).Try()
		return v.Err == nil
	})
	v.Want(t, querycache.EventStale, "one")
}

func TestFailSafeWhenTheServerTimesOut(t *testing.T) {
	t.Parallel()
	d := harness.NewDatabase(t)
	for _, setting := range []string{"statement_timeout", "lock_timeout"} {
		t.Run(setting, func(t *testing.T) {
			fx := d.Fixture(t, harness.CacheAll(harness.FailingSafe()...), func(c *pgx.ConnConfig) { c.RuntimeParams[setting] = "500" })
			read := fx.Expired(harness.ReadT, "one")
			unlock := fx.Lock("t")
			read.Answers(querycache.EventStale, "one")
			unlock()
			fx.Clock.Advance(time.Second)
			read.EventuallyHits("one")
		})
	}
}

func TestFailSafeWhenTheServerIsFull(t *testing.T) {
	t.Parallel()
	d := harness.NewDatabase(t, `GRANT SELECT ON t TO reader1`)
	fx := d.Fixture(t, harness.CacheAll(harness.FailingSafe()...), harness.LoggedInAs("reader1"))
	read := fx.Expired(harness.ReadT, "one")
	fx.SetMaxIdleConns(0)
	fx.WriteOutside(`ALTER DATABASE ` + d.Name + ` CONNECTION LIMIT 0`)
	read.Answers(querycache.EventStale, "one")
	harness.WantSQLState(t, fx.Ping(), "53300")
}

func TestFailSafeNeverServesAnInvalidatedEntry(t *testing.T) {
	t.Parallel()
	d := harness.NewDatabase(t)
	byHand := map[string]func(harness.Fixture){
		"tables": func(fx harness.Fixture) { harness.Must(fx.T, fx.Cache.InvalidateTables(fx.Ctx, "t")) },
		"tags":   func(fx harness.Fixture) { harness.Must(fx.T, fx.Cache.InvalidateTags(fx.Ctx, "a")) },
		"all":    func(fx harness.Fixture) { harness.Must(fx.T, fx.Cache.InvalidateAll(fx.Ctx)) },
		"off":    func(fx harness.Fixture) { fx.Cache.SetEnabled(false) },
	}
	for name, invalidate := range byHand {
		t.Run(name+" during the outage", func(t *testing.T) {
			fx := d.Fixture(t, harness.CacheAll(harness.FailingSafe(querycache.Tags("a"))...))
			read := fx.Expired(harness.ReadT, "one")
			fx.Proxy.Cut()
			read.Answers(querycache.EventStale, "one")
			invalidate(fx)
			_ = read.Fails()
		})
	}
	t.Run("a write before the outage", func(t *testing.T) {
		fx := d.Fixture(t, harness.CacheAll(harness.FailingSafe()...))
		read := fx.Expired(harness.ReadT, "one")
		harness.MustExec(t, fx, harness.SetT("one"))
		fx.Proxy.Cut()
		_ = read.Fails()
	})
	t.Run("a write during the load", func(t *testing.T) {
		fx := d.Fixture(t, harness.CacheAll(harness.FailingSafe()...))
		read := fx.Expired(harness.ReadT, "one")
		sending := fx.Tracer.HoldBefore(t, harness.ReadT)
		crowd := read.Crowd(3, 1)
		harness.MustExec(t, fx, harness.SetT("one"))
		fx.Proxy.Cut()
		sending.Open()
		for _, v := range crowd() {
			if v.Err == nil {
				t.Errorf("got %+v, want an error", v)
			}
		}
	})
	t.Run("a write whose outcome is unknown", func(t *testing.T) {
		fx := d.Fixture(t, harness.CacheAll(harness.FailingSafe()...))
		read := fx.Expired(harness.ReadT, "one")
		tx, err := fx.Begin()
		harness.Must(t, err)
		harness.MustExec(t, tx, harness.SetT("one"))
		sending := fx.Tracer.HoldBefore(t, "commit")
		commit := harness.InBackground(t, tx.Commit)
		sending.Await()
		fx.Proxy.Cut()
		_ = read.Fails()
		sending.Open()
		if commit() == nil {
			t.Error("the commit succeeded without a server")
		}
		_ = read.Fails()
	})
}

// checkRefusalsShow wants the server's refusals to reach the caller, and no outage to bring back
// the rows from before them.
func checkRefusalsShow(t *testing.T, open func(*testing.T, *harness.Database, querycache.Config, ...harness.ConnOption) harness.Fixture) {
	for name, tc := range map[string]struct{ change, code string }{
		"SQL error":  {`UPDATE u SET n = 0`, "22012"},
		"permission": {`REVOKE SELECT ON u FROM reader1`, "42501"},
	} {
		for where, hard := range map[string]time.Duration{"foreground": 0, "background": harness.LongTimeout} {
			t.Run(name+" in the "+where, func(t *testing.T) {
				// The entry expires at once, by the clock of either tier.
				config := harness.CacheAll(querycache.TTL(time.Nanosecond), querycache.FailSafe(time.Hour), querycache.HardTimeout(hard))
				config.Now = time.Now
				fx := open(t, harness.NewDatabase(t, `GRANT SELECT ON u TO reader1`), config, harness.LoggedInAs("reader1"))
				read := fx.Ask(`SELECT 100 / n FROM u WHERE id = 1`)
				read.Misses("10")
				fx.AwaitEvents(querycache.EventStored, 1)
				fx.WriteOutside(tc.change)
				harness.WantSQLState(t, read.Fails(), tc.code)
				fx.Proxy.Cut()
				_ = read.Fails()
			})
		}
	}
}

func TestFailSafeHidesNoRefusal(t *testing.T) {
	t.Parallel()
	checkRefusalsShow(t, func(t *testing.T, d *harness.Database, config querycache.Config, opts ...harness.ConnOption) harness.Fixture {
		return d.Fixture(t, config, opts...)
	})
}

func TestFailSafeHidesNoRefusedLogin(t *testing.T) {
	t.Parallel()
	d := harness.NewDatabase(t, `GRANT SELECT ON t TO reader1`)
	fx := d.Fixture(t, harness.CacheAll(harness.FailingSafe()...), harness.LoggedInAs("reader1"))
	read := fx.Expired(harness.ReadT, "one")
	fx.SetMaxIdleConns(0)
	fx.WriteOutside(`REVOKE CONNECT ON DATABASE ` + d.Name + ` FROM PUBLIC`)
	harness.WantSQLState(t, read.With(querycache.HardTimeout(harness.LongTimeout)).Fails(), "42501")
	harness.WantSQLState(t, read.Fails(), "42501")
}

func TestFailSafeKeepsSessionsApart(t *testing.T) {
	t.Parallel()
	fx := harness.NewFixture(t, harness.FailingSafe()...)
	other := fx.Pinned(`SET ROLE reader1`)
	harness.WantSQLState(t, fx.Ask(harness.ReadT).On(other).Fails(), "42501")
	read := fx.Expired(harness.ReadT, "one")
	fx.Proxy.Cut()
	read.Answers(querycache.EventStale, "one")
	_ = fx.Ask(harness.ReadT).On(other).Fails()
}

func TestRetryAfter(t *testing.T) {
	t.Parallel()
	check := func(pause time.Duration) func(*testing.T, harness.Fixture) {
		return func(t *testing.T, fx harness.Fixture) {
			read := fx.Expired(harness.ReadT, "one")
			fx.WriteOutside(harness.SetT("unseen"))
			fx.Proxy.Cut()
			read.Answers(querycache.EventStale, "one")
			fx.Proxy.Resume()

			dials := fx.Proxy.Dials()
			fx.Clock.Advance(pause - time.Millisecond)
			for range 10 {
				read.Answers(querycache.EventStale, "one")
			}
			if fx.Proxy.Dials() != dials {
				t.Error("the database was tried again too soon")
			}
			fx.Clock.Advance(time.Millisecond)
			read.MissesThenHits("unseen")
		}
	}
	t.Run("default", func(t *testing.T) { check(time.Second)(t, harness.NewFixture(t, harness.FailingSafe()...)) })
	harness.WithOptions(t, check(10*time.Minute), harness.FailingSafe(querycache.RetryAfter(10*time.Minute))...)
}

func TestFailSafeServesACrowd(t *testing.T) {
	t.Parallel()
	fx := harness.NewFixture(t, harness.FailingSafe()...)
	read := fx.Expired(harness.ReadT, "one")
	sending := fx.Tracer.HoldBefore(t, harness.ReadT)
	crowd := read.Crowd(50, 1)
	sending.Await()
	fx.Proxy.Cut()
	dials := fx.Proxy.Dials()
	sending.Open()
	for _, v := range crowd() {
		v.Want(t, querycache.EventStale, "one")
	}
	if more := fx.Proxy.Dials() - dials; more > 5 {
		t.Errorf("50 reads made %d attempts to connect", more)
	}
}
