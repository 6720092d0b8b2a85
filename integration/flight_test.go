package integration

import (
	"context"
	"errors"
	"runtime"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/jackc/pgx/v5"

	"github.com/querycache/querycache"
)

// A waitingContext tells when a wrapped connection first selects on it, which it does only to
// wait for a flight.
type waitingContext struct {
	context.Context
	waiting func()
}

func (c waitingContext) Done() <-chan struct{} {
	var caller [1]uintptr
	runtime.Callers(2, caller[:])
	if frame, _ := runtime.CallersFrames(caller[:]).Next(); strings.Contains(frame.Function, "querycache.(*conn).") {
		c.waiting()
	}
	return c.Context.Done()
}

// crowd starts n reads, and returns once all but the given number of leaders wait for a flight.
func (p probe) crowd(n, leaders int) (wait func() []verdict) {
	p.t.Helper()
	var waiting atomic.Int64
	var readers sync.WaitGroup
	verdicts, start := make([]verdict, n), make(chan struct{})
	for i := range verdicts {
		readers.Go(func() {
			<-start
			verdicts[i] = p.under(waitingContext{p.ctx, sync.OnceFunc(func() { waiting.Add(1) })}).try()
		})
	}
	close(start)
	eventually(p.t, "the crowd waits", func() bool { return waiting.Load() >= int64(n-leaders) })
	return inBackground(p.t, func() []verdict { readers.Wait(); return verdicts })
}

// wantAll wants the value from every read, and the given number of them to be hits.
func wantAll(t *testing.T, verdicts []verdict, want string, hits int) {
	t.Helper()
	got := 0
	for _, v := range verdicts {
		if v.want(t, v.kind, want); v.kind == querycache.EventHit {
			got++
		}
	}
	if got != hits {
		t.Errorf("%d of %d reads were hits, want %d", got, len(verdicts), hits)
	}
}

func (r rig) wantSent(query string, want int) {
	r.t.Helper()
	if got := r.server.count(query); got != want {
		r.t.Errorf("%s was sent %d times, want %d", query, got, want)
	}
}

func TestThousandMissesSendOneQuery(t *testing.T) {
	d := newDatabase(t)
	for name, tc := range map[string]struct {
		warm bool
		hard time.Duration
	}{
		"cold pool":         {},
		"warm pool":         {warm: true},
		"in the background": {hard: patience},
	} {
		t.Run(name, func(t *testing.T) {
			r := d.rig(t, cachingAll(querycache.HardTimeout(tc.hard)))
			if tc.warm {
				r.ask(readU).fills("10")
			}
			sending := r.server.holdBefore(t, readT)
			crowd := r.ask(readT).crowd(1000, 1)
			sending.open()
			wantAll(t, crowd(), "one", 999)
			r.wantSent(readT, 1)
			// The first connection, the catalog's, and the leader's.
			if dials := r.network.Dials(); dials > 3 {
				t.Errorf("%d connections were made, want at most 3", dials)
			}
		})
	}
}

func TestCancelledLeaderStrandsNobody(t *testing.T) {
	t.Parallel()
	r := newRig(t)
	ctx, cancel := context.WithCancel(t.Context())
	defer cancel()
	sending := r.server.holdBefore(t, readT)
	leader := inBackground(t, r.ask(readT).under(ctx).try)
	sending.await()
	crowd := r.ask(readT).crowd(20, 0)

	cancel()
	sending.open()
	if err := leader().err; !errors.Is(err, context.Canceled) {
		t.Errorf("the leader got %v", err)
	}
	wantAll(t, crowd(), "one", 19)
	r.wantSent(readT, 2)
}

// A panickingTracer panics in the first statement that gets past the tracer inside it.
type panickingTracer struct {
	pgx.QueryTracer
	spent *atomic.Bool
}

func (p panickingTracer) TraceQueryStart(ctx context.Context, conn *pgx.Conn, data pgx.TraceQueryStartData) context.Context {
	if ctx = p.QueryTracer.TraceQueryStart(ctx, conn, data); !p.spent.Swap(true) {
		panic("from the tracer")
	}
	return ctx
}

func panickingOnce(c *pgx.ConnConfig) { c.Tracer = panickingTracer{c.Tracer, new(atomic.Bool)} }

func TestPanickingLeaderStrandsNobody(t *testing.T) {
	t.Parallel()
	r := newDatabase(t).rig(t, cachingAll(), panickingOnce)
	sending := r.server.holdBefore(t, readT)
	leader := inBackground(t, func() (recovered any) {
		defer func() { recovered = recover() }()
		return r.ask(readT).try()
	})
	sending.await()
	crowd := r.ask(readT).crowd(20, 0)

	sending.open()
	if got := leader(); got != "from the tracer" {
		t.Errorf("the leader got %v, want its own panic", got)
	}
	wantAll(t, crowd(), "one", 19)
}

func TestPanicInTheBackgroundStrandsNobody(t *testing.T) {
	t.Parallel()
	r := newDatabase(t).rig(t, cachingAll(querycache.HardTimeout(patience)), panickingOnce)
	r.ask(readT).fills("one")
	r.awaitEvents(querycache.EventError, 1)
}

func TestWaiterCanGiveUp(t *testing.T) {
	t.Parallel()
	withOptions(t, func(t *testing.T, r rig) {
		sending := r.server.holdBefore(t, readT)
		leader := inBackground(t, r.ask(readT).try)
		sending.await()

		r.ask(readT).isBypassed("one", "WaitTimeout")

		ctx, cancel := context.WithCancel(r.ctx)
		waiter := r.ask(readT).under(ctx).with(querycache.WaitTimeout(0)).crowd(1, 0)
		cancel()
		if err := waiter()[0].err; !errors.Is(err, context.Canceled) {
			t.Errorf("a cancelled waiter got %v", err)
		}

		sending.open()
		leader().want(t, querycache.EventMiss, "one")
		r.ask(readT).hits("one")
	}, querycache.WaitTimeout(time.Millisecond))
}

func TestWaitersGetTheirOwnErrors(t *testing.T) {
	t.Parallel()
	r := newRig(t)
	const query = `SELECT 1 / (n - 10) FROM u`
	sending := r.server.holdBefore(t, query)
	crowd := r.ask(query).crowd(5, 1)
	sending.open()
	for _, v := range crowd() {
		wantSQLState(t, v.err, "22012")
	}
}

func TestWaitersDoNotDependOnTheLeadersPace(t *testing.T) {
	t.Parallel()
	d := newDatabase(t, `INSERT INTO t SELECT i, 'more' FROM generate_series(4, 2000) AS i`)
	const query = `SELECT v FROM t ORDER BY id`
	for limit, hits := range map[int64]int{1 << 20: 3, 4096: 0} {
		config := cachingAll()
		config.MaxEntryBytes = limit
		r := d.rig(t, config)
		sending := r.server.holdBefore(t, query)
		leader := inBackground(t, func() func() observation {
			rows, err := r.Query(query) //nolint:rowserrcheck // observe checks it
			return func() observation { return observe(rows, err) }
		})
		sending.await()
		crowd := r.ask(query).crowd(3, 0)
		sending.open()
		wantAll(t, crowd(), "one", hits)
		wantSame(t, query, leader()(), observe(r.unseen.Query(query)))
	}
}

func TestFlightIsNotSharedWithWhoMustNotSeeIt(t *testing.T) {
	t.Parallel()
	d := newDatabase(t)
	for name, other := range map[string]func(rig) probe{
		"after a write": func(r rig) probe {
			mustExec(r.t, r, setT("second"))
			return r.ask(readT)
		},
		"after its own tag": func(r rig) probe {
			must(r.t, r.cache.InvalidateTags(r.ctx, "own"))
			return r.ask(readT).with(querycache.Tags("own"))
		},
		"after the leader's tag": func(r rig) probe {
			must(r.t, r.cache.InvalidateTags(r.ctx, "leader"))
			return r.ask(readT)
		},
		"Refresh":       func(r rig) probe { return r.ask(readT).refreshing() },
		"another scope": func(r rig) probe { return r.ask(readT).under(querycache.Scope(r.ctx, "other")) },
	} {
		t.Run(name, func(t *testing.T) {
			r := d.rig(t, cachingAll())
			r.writeUnseen(setT("first"))
			answered := r.server.holdAfter(t, readT)
			leader := inBackground(t, r.ask(readT).with(querycache.Tags("leader")).try)
			answered.await()
			r.writeUnseen(setT("second"))
			inBackground(t, other(r).try)().want(t, querycache.EventMiss, "second")
			answered.open()
			leader().want(t, querycache.EventMiss, "first")
		})
	}
}
