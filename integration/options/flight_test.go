//nolint:rowserrcheck // harness.Observe checks rows.Err, which the linter cannot see from here
package options

import (
	"context"
	"errors"
	"sync/atomic"
	"testing"
	"time"

	"github.com/jackc/pgx/v5"

	"github.com/querycache/querycache"
	"github.com/querycache/querycache/integration/harness"
)

// wantAll wants the value from every read, and the given number of them to be hits.
func wantAll(t *testing.T, answers []harness.Answer, want string, hits int) {
	t.Helper()
	got := 0
	for _, v := range answers {
		v.Want(t, v.Kind, want)
		if v.Kind == querycache.EventHit {
			got++
		}
	}
	if got != hits {
		t.Errorf("%d of %d reads were hits, want %d", got, len(answers), hits)
	}
}

func TestThousandMissesSendOneQuery(t *testing.T) {
	d := harness.NewDatabase(t)
	for name, tc := range map[string]struct {
		warm bool
		hard time.Duration
	}{
		"cold pool":         {},
		"warm pool":         {warm: true},
		"in the background": {hard: harness.LongTimeout},
	} {
		t.Run(name, func(t *testing.T) {
			fx := d.Fixture(t, harness.CacheAll(querycache.HardTimeout(tc.hard)))
			if tc.warm {
				fx.Ask(harness.ReadU).MissesThenHits("10")
			}
			sending := fx.Tracer.HoldBefore(t, harness.ReadT)
			crowd := fx.Ask(harness.ReadT).Crowd(1000, 1)
			sending.Open()
			wantAll(t, crowd(), "one", 999)
			fx.WantSent(harness.ReadT, 1)
			// The first connection, the catalog's, and the leader's.
			if dials := fx.Proxy.Dials(); dials > 3 {
				t.Errorf("%d connections were made, want at most 3", dials)
			}
		})
	}
}

func TestCancelledLeaderStrandsNobody(t *testing.T) {
	t.Parallel()
	fx := harness.NewFixture(t)
	ctx, cancel := context.WithCancel(t.Context())
	defer cancel()
	sending := fx.Tracer.HoldBefore(t, harness.ReadT)
	leader := harness.InBackground(t, fx.Ask(harness.ReadT).Under(ctx).Try)
	sending.Await()
	crowd := fx.Ask(harness.ReadT).Crowd(20, 0)

	cancel()
	sending.Open()
	if err := leader().Err; !errors.Is(err, context.Canceled) {
		t.Errorf("the leader got %v", err)
	}
	wantAll(t, crowd(), "one", 19)
	fx.WantSent(harness.ReadT, 2)
}

// A panickingTracer panics in the first statement that gets past the tracer inside it.
type panickingTracer struct {
	pgx.QueryTracer
	spent *atomic.Bool
}

func (p panickingTracer) TraceQueryStart(ctx context.Context, conn *pgx.Conn, data pgx.TraceQueryStartData) context.Context {
	ctx = p.QueryTracer.TraceQueryStart(ctx, conn, data)
	if !p.spent.Swap(true) {
		panic("from the tracer")
	}
	return ctx
}

func panickingOnce(c *pgx.ConnConfig) { c.Tracer = panickingTracer{c.Tracer, new(atomic.Bool)} }

func TestPanickingLeaderStrandsNobody(t *testing.T) {
	t.Parallel()
	fx := harness.NewDatabase(t).Fixture(t, harness.CacheAll(), panickingOnce)
	sending := fx.Tracer.HoldBefore(t, harness.ReadT)
	leader := harness.InBackground(t, func() (recovered any) {
		defer func() { recovered = recover() }()
		return fx.Ask(harness.ReadT).Try()
	})
	sending.Await()
	crowd := fx.Ask(harness.ReadT).Crowd(20, 0)

	sending.Open()
	if got := leader(); got != "from the tracer" {
		t.Errorf("the leader got %v, want its own panic", got)
	}
	wantAll(t, crowd(), "one", 19)
}

func TestPanicInTheBackgroundStrandsNobody(t *testing.T) {
	t.Parallel()
	fx := harness.NewDatabase(t).Fixture(t, harness.CacheAll(querycache.HardTimeout(harness.LongTimeout)), panickingOnce)
	fx.Ask(harness.ReadT).MissesThenHits("one")
	fx.AwaitEvents(querycache.EventError, 1)
}

func TestWaiterCanGiveUp(t *testing.T) {
	t.Parallel()
	harness.WithOptions(t, func(t *testing.T, fx harness.Fixture) {
		sending := fx.Tracer.HoldBefore(t, harness.ReadT)
		leader := harness.InBackground(t, fx.Ask(harness.ReadT).Try)
		sending.Await()

		fx.Ask(harness.ReadT).IsBypassed("one", "WaitTimeout")

		ctx, cancel := context.WithCancel(fx.Ctx)
		waiter := fx.Ask(harness.ReadT).Under(ctx).With(querycache.WaitTimeout(0)).Crowd(1, 0)
		cancel()
		if err := waiter()[0].Err; !errors.Is(err, context.Canceled) {
			t.Errorf("a cancelled waiter got %v", err)
		}

		sending.Open()
		leader().Want(t, querycache.EventMiss, "one")
		fx.Ask(harness.ReadT).Hits("one")
	}, querycache.WaitTimeout(time.Millisecond))
}

func TestWaitersGetTheirOwnErrors(t *testing.T) {
	t.Parallel()
	fx := harness.NewFixture(t)
	const query = `SELECT 1 / (n - 10) FROM u`
	sending := fx.Tracer.HoldBefore(t, query)
	crowd := fx.Ask(query).Crowd(5, 1)
	sending.Open()
	for _, v := range crowd() {
		harness.WantSQLState(t, v.Err, "22012")
	}
}

func TestWaitersDoNotDependOnTheLeadersPace(t *testing.T) {
	t.Parallel()
	d := harness.NewDatabase(t, `INSERT INTO t SELECT i, 'more' FROM generate_series(4, 2000) AS i`)
	const query = `SELECT v FROM t ORDER BY id`
	for limit, hits := range map[int64]int{1 << 20: 3, 4096: 0} {
		config := harness.CacheAll()
		config.MaxEntryBytes = limit
		fx := d.Fixture(t, config)
		sending := fx.Tracer.HoldBefore(t, query)
		leader := harness.InBackground(t, func() func() harness.Observation {
			rows, err := fx.Query(query)
			return func() harness.Observation { return harness.Observe(rows, err) }
		})
		sending.Await()
		crowd := fx.Ask(query).Crowd(3, 0)
		sending.Open()
		wantAll(t, crowd(), "one", hits)
		harness.WantSame(t, query, leader()(), harness.Observe(fx.Outside.Query(query)))
	}
}

func TestFlightIsNotSharedWithWhoMustNotSeeIt(t *testing.T) {
	t.Parallel()
	d := harness.NewDatabase(t)
	for name, other := range map[string]func(harness.Fixture) harness.Probe{
		"after a write": func(fx harness.Fixture) harness.Probe {
			harness.MustExec(fx.T, fx, harness.SetT("second"))
			return fx.Ask(harness.ReadT)
		},
		"after its own tag": func(fx harness.Fixture) harness.Probe {
			harness.Must(fx.T, fx.Cache.InvalidateTags(fx.Ctx, "own"))
			return fx.Ask(harness.ReadT).With(querycache.Tags("own"))
		},
		"after the leader's tag": func(fx harness.Fixture) harness.Probe {
			harness.Must(fx.T, fx.Cache.InvalidateTags(fx.Ctx, "leader"))
			return fx.Ask(harness.ReadT)
		},
		"Refresh": func(fx harness.Fixture) harness.Probe { return fx.Ask(harness.ReadT).Refreshing() },
		"another scope": func(fx harness.Fixture) harness.Probe {
			return fx.Ask(harness.ReadT).Under(querycache.Scope(fx.Ctx, "other"))
		},
	} {
		t.Run(name, func(t *testing.T) {
			fx := d.Fixture(t, harness.CacheAll())
			fx.WriteOutside(harness.SetT("first"))
			answered := fx.Tracer.HoldAfter(t, harness.ReadT)
			leader := harness.InBackground(t, fx.Ask(harness.ReadT).With(querycache.Tags("leader")).Try)
			answered.Await()
			fx.WriteOutside(harness.SetT("second"))
			harness.InBackground(t, other(fx).Try)().Want(t, querycache.EventMiss, "second")
			answered.Open()
			leader().Want(t, querycache.EventMiss, "first")
		})
	}
}
