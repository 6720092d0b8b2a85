//nolint:rowserrcheck // harness.Observe checks rows.Err, which the linter cannot see from here
package options

import (
	"context"
	"errors"
	"testing"
	"time"

	"github.com/querycache/querycache"
	"github.com/querycache/querycache/integration/harness"
)

// brief is a timeout that is meant to run out. Only loads that a test holds back are given it.
const brief = 20 * time.Millisecond

func TestTimeoutsServeStaleAndFinishInTheBackground(t *testing.T) {
	t.Parallel()
	for name, timeout := range map[string]querycache.Option{"soft": querycache.SoftTimeout(brief), "hard": querycache.HardTimeout(brief)} {
		t.Run(name, func(t *testing.T) {
			harness.WithOptions(t, func(t *testing.T, fx harness.Fixture) {
				fx.SetMaxOpenConns(1)
				read := fx.Ask(harness.ReadT)
				read.WithoutTimeouts().MissesThenHits("one")
				fx.Clock.Advance(time.Minute)
				fx.WriteOutside(harness.SetT("unseen"))

				unlock := fx.Lock("t")
				read.Answers(querycache.EventStale, "one")
				read.Answers(querycache.EventStale, "one")
				fx.Ask(harness.ReadU).WithoutTimeouts().MissesThenHits("10") // the pool's one connection is free
				unlock()
				fx.AwaitEvents(querycache.EventStored, 3)
				read.Hits("unseen")
				fx.WantSent(harness.ReadT, 2)
			}, harness.FailingSafe(timeout)...)
		})
	}
}

func TestTimeoutsOnAHungServer(t *testing.T) {
	t.Parallel()
	fx := harness.NewFixture(t, harness.FailingSafe()...)
	read := fx.Expired(harness.ReadT, "one")
	fx.Proxy.Hang()
	read.With(querycache.SoftTimeout(brief)).Answers(querycache.EventStale, "one")
	fx.Ask(harness.ReadU).With(querycache.HardTimeout(brief)).TimesOut()
	fx.Proxy.Resume()
	fx.AwaitEvents(querycache.EventStored, 3)
	read.Hits("one")
	fx.Ask(harness.ReadU).Hits("10")
}

func TestSoftTimeoutWaitsWithNothingToServe(t *testing.T) {
	t.Parallel()
	fx := harness.NewFixture(t, harness.FailingSafe(querycache.SoftTimeout(time.Nanosecond))...)
	fx.Ask(harness.ReadT).MissesThenHits("one")
	harness.MustExec(t, fx, harness.SetT("new"))
	fx.Ask(harness.ReadT).MissesThenHits("new")

	fx.Clock.Advance(time.Minute)
	sending := fx.Tracer.HoldBefore(t, harness.ReadT)
	fx.Ask(harness.ReadT).Answers(querycache.EventStale, "new")
	sending.Await()
	harness.MustExec(t, fx, harness.SetT("newer"))
	fx.Ask(harness.ReadT).Answers(querycache.EventMiss, "newer")
}

func TestHardTimeoutWithoutFailSafe(t *testing.T) {
	t.Parallel()
	harness.WithOptions(t, func(t *testing.T, fx harness.Fixture) {
		sending := fx.Tracer.HoldBefore(t, harness.ReadT)
		fx.Ask(harness.ReadT).TimesOut()
		fx.Ask(harness.ReadT).TimesOut() // as a waiter
		sending.Open()
		fx.AwaitEvents(querycache.EventStored, 1)
		fx.Ask(harness.ReadT).Hits("one")
		fx.WantSent(harness.ReadT, 1)
	}, querycache.HardTimeout(brief))
}

func TestTimeoutsCancelALoadThatCannotMove(t *testing.T) {
	t.Parallel()
	fx := harness.NewFixture(t, harness.FailingSafe()...)
	fx.Ctx = querycache.Scope(fx.Ctx, "tenant")
	read := fx.Expired(harness.ReadT, "one")
	unlock := fx.Lock("t, u")
	read.With(querycache.SoftTimeout(brief)).Answers(querycache.EventStale, "one")
	fx.Ask(harness.ReadU).With(querycache.HardTimeout(brief)).TimesOut()
	unlock()
	fx.Ask(harness.ReadU).MissesThenHits("10")
}

func TestLoadOutlivesACancelledCaller(t *testing.T) {
	t.Parallel()
	fx := harness.NewFixture(t, querycache.HardTimeout(harness.LongTimeout))
	ctx, cancel := context.WithCancel(t.Context())
	sending := fx.Tracer.HoldBefore(t, harness.ReadT)
	caller := harness.InBackground(t, fx.Ask(harness.ReadT).Under(ctx).Try)
	sending.Await()
	cancel()
	if err := caller().Err; !errors.Is(err, context.Canceled) {
		t.Errorf("the caller got %v", err)
	}
	sending.Open()
	fx.AwaitEvents(querycache.EventStored, 1)
	fx.Ask(harness.ReadT).Hits("one")
}

func TestAnswersUnderHardTimeoutMatchBarePgx(t *testing.T) {
	t.Parallel()
	config := harness.CacheAll(querycache.HardTimeout(harness.LongTimeout))
	config.MaxEntryBytes = 4096
	fx := harness.NewDatabase(t).Fixture(t, config)
	for _, ctx := range []context.Context{t.Context(), querycache.Scope(t.Context(), "on its own connection")} {
		for _, query := range []string{
			`SELECT * FROM t ORDER BY id`,
			`SELECT * FROM t WHERE false`,
			`SELECT i FROM generate_series(1, 3000) AS i`,
			`SELECT 6 / (3 - id) FROM t`,
			`SELECT 'x'::int FROM t`,
			`SELECT v FROM t WHERE id = $1`,
		} {
			harness.WantSame(t, query, harness.Observe(fx.QueryContext(ctx, query)), harness.Observe(fx.Outside.Query(query)))
		}
		fx.Ask(`SELECT * FROM (SELECT v FROM t) AS s ORDER BY 1`).Under(ctx).MissesThenHits("one")
	}
}
