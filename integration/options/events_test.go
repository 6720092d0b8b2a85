package options

import (
	"context"
	"database/sql"
	"database/sql/driver"
	"encoding/json"
	"io"
	"log/slog"
	"maps"
	"reflect"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/querycache/querycache"
	"github.com/querycache/querycache/integration/harness"
)

// wantEvents wants the events in order. Of SQL and Reason it wants only a part.
func wantEvents(t *testing.T, got []querycache.Event, want ...querycache.Event) {
	t.Helper()
	if !slices.EqualFunc(got, want, func(g, w querycache.Event) bool {
		return g.Kind == w.Kind && g.Tier == w.Tier && g.All == w.All && slices.Equal(g.Tables, w.Tables) && g.Err == nil &&
			strings.Contains(g.SQL, w.SQL) && strings.Contains(g.Reason, w.Reason)
	}) {
		t.Errorf("the events are\n%+v, want\n%+v", got, want)
	}
}

func TestEvents(t *testing.T) {
	t.Parallel()
	fx := harness.NewFixture(t)
	harness.Must(t, fx.Ping())
	fx.Events.Take()
	onlyT, both := []string{"public.t"}, []string{"public.t", "public.u"}

	fx.Ask(readTAndU).MissesThenHits("one10")
	wantEvents(t, fx.Events.Take(),
		querycache.Event{Kind: querycache.EventMiss, SQL: "JOIN u", Tables: both},
		querycache.Event{Kind: querycache.EventStored, SQL: "JOIN u", Tables: both},
		querycache.Event{Kind: querycache.EventHit, SQL: "JOIN u", Tables: both, Tier: querycache.MemoryTier})

	fx.Ask(harness.ReadT).Under(querycache.NotCacheable(t.Context())).Misses("one")
	wantEvents(t, fx.Events.Take(), querycache.Event{Kind: querycache.EventBypassed, Tables: onlyT, Reason: "NotCacheable"})

	conn := fx.Pinned(`BEGIN`, harness.SetT("new"), `UPDATE u SET n = 0`)
	wantEvents(t, fx.Events.Take())
	harness.MustExec(t, conn, `COMMIT`)
	harness.Must(t, fx.Cache.InvalidateTables(t.Context(), "t"))
	harness.Must(t, fx.Cache.InvalidateTags(t.Context(), "a"))
	harness.Must(t, fx.Cache.InvalidateAll(t.Context()))
	wantEvents(t, fx.Events.Take(),
		querycache.Event{Kind: querycache.EventInvalidated, Tables: both, Reason: "write"},
		querycache.Event{Kind: querycache.EventInvalidated, Tables: onlyT, Reason: "InvalidateTables"},
		querycache.Event{Kind: querycache.EventInvalidated, Reason: "InvalidateTags"},
		querycache.Event{Kind: querycache.EventInvalidated, All: true, Reason: "InvalidateAll"})
}

func TestObserve(t *testing.T) {
	t.Parallel()
	p := harness.NewDatabase(t).Wrapped(harness.CacheAll()) // with no hook
	var outer, inner harness.EventLog
	watched := querycache.Observe(querycache.Observe(t.Context(), outer.Add), nil)
	onlyT := []string{"public.t"}
	miss, stored := querycache.Event{Kind: querycache.EventMiss, Tables: onlyT}, querycache.Event{Kind: querycache.EventStored, Tables: onlyT}
	hit := querycache.Event{Kind: querycache.EventHit, Tables: onlyT, Tier: querycache.MemoryTier}

	p.Probe(t, harness.ReadT).Under(watched).Misses("one")
	p.Probe(t, harness.ReadT).Under(querycache.Observe(watched, inner.Add)).Hits("one")
	p.Probe(t, harness.ReadU).MissesThenHits("10")
	wantEvents(t, outer.Take(), miss, stored, hit)
	wantEvents(t, inner.Take(), hit)

	_, err := p.ExecContext(watched, harness.SetT("new"))
	harness.Must(t, err)
	wantEvents(t, outer.Take(), querycache.Event{Kind: querycache.EventInvalidated, Tables: onlyT})

	p.Probe(t, harness.ReadT).Under(watched).With(querycache.HardTimeout(harness.LongTimeout)).Misses("new")
	harness.Must(t, p.Cache.Close())
	wantEvents(t, outer.Take(), miss) // the store was background work
}

func TestHookGetsTheQuerysContextAndItsOwnTables(t *testing.T) {
	t.Parallel()
	type requestKey struct{}
	var seen []string
	config := harness.CacheAll()
	config.OnEvent = func(ctx context.Context, e querycache.Event) {
		if ctx.Value(requestKey{}) != nil {
			seen = append(seen, e.Tables...)
		}
		clear(e.Tables)
	}
	fx := harness.NewDatabase(t).Fixture(t, config)
	fx.Ask(harness.ReadT).Under(context.WithValue(t.Context(), requestKey{}, 1)).MissesThenHits("one")
	if want := slices.Repeat([]string{"public.t"}, 3); !slices.Equal(seen, want) {
		t.Errorf("the hook saw the tables %q, want %q", seen, want)
	}
}

type panickingWriter struct{}

func (panickingWriter) Write([]byte) (int, error) { panic("from the log") }

func debugLogger(w io.Writer) *slog.Logger {
	return slog.New(slog.NewJSONHandler(w, &slog.HandlerOptions{Level: slog.LevelDebug}))
}

func TestPanickingCallbacksBreakNoQuery(t *testing.T) {
	t.Parallel()
	d := harness.NewDatabase(t)
	all := querycache.CacheAll()
	for name, tc := range map[string]struct {
		config  querycache.Config
		observe func(querycache.Event)
		cached  bool
	}{
		"OnEvent": {config: querycache.Config{Policy: all, OnEvent: func(context.Context, querycache.Event) { panic("x") }}, cached: true},
		"Logger":  {config: querycache.Config{Policy: all, Logger: debugLogger(panickingWriter{})}, cached: true},
		"Observe": {config: harness.CacheAll(), observe: func(querycache.Event) { panic("x") }, cached: true},
		"Hash":    {config: querycache.Config{Policy: all, Hash: func([]byte) uint64 { panic("x") }}},
		"Decide":  {config: querycache.Config{Policy: all.Decide(func(context.Context, querycache.Query) bool { panic("x") })}},
		"TTLFunc": {config: harness.CacheAll(querycache.TTLFunc(func(r querycache.Result, ttl time.Duration) time.Duration {
			r.Value(5, 5)
			return ttl
		}))},
	} {
		t.Run(name, func(t *testing.T) {
			fx := d.Fixture(t, tc.config)
			fx.Ctx = querycache.Observe(fx.Ctx, tc.observe)
			for _, value := range []string{"first", "second"} {
				_, err := fx.ExecContext(fx.Ctx, harness.SetT(value))
				harness.Must(t, err)
				fx.Ask(harness.ReadT).Misses(value)
				if hit := fx.Ask(harness.ReadT).Is(value); hit != tc.cached {
					t.Errorf("hit is %t", hit)
				}
			}
			if fx.Cache.Stats().Errors == 0 {
				t.Error("the panic was not counted")
			}
		})
	}
}

func TestHookMayUseTheCache(t *testing.T) {
	t.Parallel()
	var fx harness.Fixture
	config := harness.CacheAll()
	config.OnEvent = func(_ context.Context, e querycache.Event) {
		if e.Kind == querycache.EventStored && slices.Contains(e.Tables, "public.t") {
			fx.Cache.TableStats()
			fx.Ask(harness.ReadU).Try()
			_ = fx.Cache.InvalidateTables(t.Context(), "t")
		}
	}
	fx = harness.NewDatabase(t).Fixture(t, config)
	harness.InBackground(t, fx.Ask(harness.ReadT).Try)().Want(t, querycache.EventMiss, "one")
	fx.Ask(harness.ReadU).Hits("10")
	fx.Ask(harness.ReadT).Misses("one")
}

// A logBuffer is safe for concurrent use.
type logBuffer struct {
	mu   sync.Mutex
	text []byte
}

func (b *logBuffer) Write(p []byte) (int, error) {
	b.mu.Lock()
	defer b.mu.Unlock()
	b.text = append(b.text, p...)
	return len(p), nil
}

func TestLogHasEveryEventAndNoValues(t *testing.T) {
	t.Parallel()
	var log logBuffer
	config := harness.CacheAll(harness.FailingSafe(querycache.RefreshAhead(0.5))...)
	config.Logger = debugLogger(&log)
	fx := harness.NewDatabase(t).Fixture(t, config)

	read := fx.Ask(harness.ReadT+` AND v NOT IN ($1, 'secret') AND id NOT IN (424242, 4.24242e5) /* secret */ -- secret`, "secret")
	fx.Ask(harness.ReadT + ` AND v NOT IN (E'\'secret', $x$secret$x$, U&'secret', 'a'` + "\n'secret')").Misses("one")
	read.MissesThenHits("one")
	fx.Ask(`SELECT 'secret' FROM t FOR UPDATE`).Misses("secret")
	_ = fx.Ask(`SELECT 'secret' FROM FROM`).Fails()
	_ = fx.Ask(`SELECT v FROM t WHERE v = 'secret`).Fails()
	_ = fx.Ask(`SELECT v FROM t WHERE id = $1`, "secret").Fails()
	_ = fx.Ask(`SELECT v FROM t WHERE id = $1`, struct{ secret chan int }{}).Fails()
	harness.MustExec(t, fx, `UPDATE u SET n = n WHERE 'secret' <> $1`, "secret")
	harness.MustExec(t, fx, `DO $$BEGIN EXECUTE 'SELECT ''secret'''; END$$`)

	// A reload in the background fails with a message that quotes the argument.
	quoting := fx.Ask(`SELECT CASE WHEN n = 10 THEN 0 ELSE ($1 || n)::int END FROM u WHERE id = 1`, "secret")
	quoting.MissesThenHits("0")
	read.HitsOnSecondRead("one")
	fx.WriteOutside(`UPDATE u SET n = 11`)
	fx.Clock.Advance(30 * time.Second)
	quoting.Answers(querycache.EventHit, "0")
	read.Answers(querycache.EventHit, "one")
	harness.Eventually(t, "both reloads are over", func() bool { s := fx.Cache.Stats(); return s.Errors+s.Refreshes == 2 })

	fx.Ask(readTAndU).MissesThenHits("one11")
	fx.WriteOutside(`UPDATE u SET n = 12`)
	fx.Ask(readTAndU).With(querycache.Verify(1)).Answers(querycache.EventHit, "one11")
	fx.AwaitEvents(querycache.EventMismatch, 1)
	read.HitsOnSecondRead("one")
	fx.Clock.Advance(time.Minute)
	fx.Proxy.Cut()
	read.Answers(querycache.EventStale, "one")
	harness.Must(t, fx.Cache.Close())

	levels := map[string]string{}
	for line := range strings.Lines(string(log.text)) {
		var record struct{ Level, Msg, SQL, Reason, Error string }
		harness.Must(t, json.Unmarshal([]byte(line), &record))
		if strings.Contains(line, "secret") || strings.Contains(record.SQL+record.Reason+record.Error, "24242") {
			t.Errorf("a value was logged: %s", line)
		}
		levels[strings.TrimPrefix(record.Msg, "querycache: ")] = record.Level
	}
	want := map[string]string{
		"hit": "DEBUG", "miss": "DEBUG", "stored": "DEBUG", "bypassed": "DEBUG", "invalidated": "DEBUG", "refreshed": "DEBUG",
		"stale": "WARN", "mismatch": "WARN", "error": "WARN",
	}
	if !maps.Equal(levels, want) {
		t.Errorf("the log has %v, want %v", levels, want)
	}
}

func TestTableStats(t *testing.T) {
	t.Parallel()
	fx := harness.NewDatabase(t, `CREATE VIEW over_t AS SELECT * FROM t`).Fixture(t, harness.CacheAll())
	fx.Ask(`SELECT v FROM over_t WHERE id = 1`).MissesThenHits("one")
	fx.Ask(readTAndU).MissesThenHits("one10")
	fx.Ask(readTAndU).Hits("one10")
	fx.Ask(harness.ReadU).Under(querycache.NotCacheable(t.Context())).Misses("10")
	fx.Ask(`SELECT abs(1)`).MissesThenHits("1")
	harness.MustExec(t, fx, harness.SetT("new"))

	want := map[string]querycache.Stats{
		"public.t": {Hits: 3, Misses: 2, Stores: 2, Invalidations: 1},
		"public.u": {Hits: 2, Misses: 1, Stores: 1, Bypasses: 1},
	}
	if got := fx.Cache.TableStats(); !reflect.DeepEqual(got, want) {
		t.Errorf("the counts are\n%+v, want\n%+v", got, want)
	}
	if s := fx.Cache.Stats(); s.Hits != 4 || s.Misses != 3 || s.Stores != 3 || s.Bypasses != 1 {
		t.Errorf("the totals are %+v, want each query counted once", s)
	}
}

func TestWhatIsIdleAllocatesNothingOnAHit(t *testing.T) {
	d := harness.NewDatabase(t)
	allocations := func(ctx context.Context, config querycache.Config) float64 {
		config.SchemaInterval = time.Hour
		p := d.Wrapped(config)
		p.Probe(t, harness.ReadT).Under(ctx).MissesThenHits("one")
		conn, err := p.Conn(t.Context())
		harness.Must(t, err)
		defer conn.Close()
		n := allocationsOfAHit(ctx, t, conn)
		if sent := p.Tracer.Count(harness.ReadT); sent != 1 {
			t.Fatalf("the query was sent %d times, want only hits to be measured", sent)
		}
		return n
	}
	idle := harness.FailingSafe(
		querycache.Sliding(time.Minute), querycache.Jitter(0.1), querycache.Tags("a"), querycache.RefreshAhead(0.9),
		querycache.SoftTimeout(time.Minute), querycache.HardTimeout(time.Hour), querycache.TTLFunc(skippingEmpty))
	policy := querycache.CacheAll(idle...).Except("u").TableTTL("t", time.Hour)

	plain := allocations(t.Context(), harness.CacheAll())
	if plain > 1 {
		t.Errorf("a plain hit makes %v allocations in the driver, want at most 1", plain)
	}
	if n := allocations(t.Context(), querycache.Config{Policy: policy}); n != plain {
		t.Errorf("a hit makes %v allocations with idle defaults, and %v without", n, plain)
	}
	if n := allocations(querycache.Cacheable(context.Background(), idle...), querycache.Config{}); n != plain {
		t.Errorf("a hit makes %v allocations with idle options, and %v without", n, plain)
	}
}

// allocationsOfAHit counts below database/sql, whose own allocations would blur it.
func allocationsOfAHit(ctx context.Context, t *testing.T, conn *sql.Conn) (n float64) {
	harness.Must(t, conn.Raw(func(raw any) error {
		queryer, _ := raw.(driver.QueryerContext)
		n = testing.AllocsPerRun(200, func() {
			rows, err := queryer.QueryContext(ctx, harness.ReadT, nil)
			harness.Must(t, err)
			harness.Must(t, rows.Close())
		})
		return nil
	}))
	return n
}
