package integration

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
	r := newRig(t)
	must(t, r.Ping())
	r.events.take()
	onlyT, both := []string{"public.t"}, []string{"public.t", "public.u"}

	r.ask(readTAndU).fills("one10")
	wantEvents(t, r.events.take(),
		querycache.Event{Kind: querycache.EventMiss, SQL: "JOIN u", Tables: both},
		querycache.Event{Kind: querycache.EventStored, SQL: "JOIN u", Tables: both},
		querycache.Event{Kind: querycache.EventHit, SQL: "JOIN u", Tables: both, Tier: querycache.MemoryTier})

	r.ask(readT).under(querycache.NotCacheable(t.Context())).misses("one")
	wantEvents(t, r.events.take(), querycache.Event{Kind: querycache.EventBypassed, Tables: onlyT, Reason: "NotCacheable"})

	conn := r.pinned(`BEGIN`, setT("new"), `UPDATE u SET n = 0`)
	wantEvents(t, r.events.take())
	mustExec(t, conn, `COMMIT`)
	must(t, r.cache.InvalidateTables(t.Context(), "t"))
	must(t, r.cache.InvalidateTags(t.Context(), "a"))
	must(t, r.cache.InvalidateAll(t.Context()))
	wantEvents(t, r.events.take(),
		querycache.Event{Kind: querycache.EventInvalidated, Tables: both, Reason: "write"},
		querycache.Event{Kind: querycache.EventInvalidated, Tables: onlyT, Reason: "InvalidateTables"},
		querycache.Event{Kind: querycache.EventInvalidated, Reason: "InvalidateTags"},
		querycache.Event{Kind: querycache.EventInvalidated, All: true, Reason: "InvalidateAll"})
}

func TestObserve(t *testing.T) {
	t.Parallel()
	p := newDatabase(t).wrapped(cachingAll()) // with no hook
	var outer, inner eventLog
	watched := querycache.Observe(querycache.Observe(t.Context(), outer.add), nil)
	onlyT := []string{"public.t"}
	miss, stored := querycache.Event{Kind: querycache.EventMiss, Tables: onlyT}, querycache.Event{Kind: querycache.EventStored, Tables: onlyT}
	hit := querycache.Event{Kind: querycache.EventHit, Tables: onlyT, Tier: querycache.MemoryTier}

	p.probe(t, readT).under(watched).misses("one")
	p.probe(t, readT).under(querycache.Observe(watched, inner.add)).hits("one")
	p.probe(t, readU).fills("10")
	wantEvents(t, outer.take(), miss, stored, hit)
	wantEvents(t, inner.take(), hit)

	_, err := p.ExecContext(watched, setT("new"))
	must(t, err)
	wantEvents(t, outer.take(), querycache.Event{Kind: querycache.EventInvalidated, Tables: onlyT})

	p.probe(t, readT).under(watched).with(querycache.HardTimeout(patience)).misses("new")
	must(t, p.cache.Close())
	wantEvents(t, outer.take(), miss) // the store was background work
}

func TestHookGetsTheQuerysContextAndItsOwnTables(t *testing.T) {
	t.Parallel()
	type requestKey struct{}
	var seen []string
	config := cachingAll()
	config.OnEvent = func(ctx context.Context, e querycache.Event) {
		if ctx.Value(requestKey{}) != nil {
			seen = append(seen, e.Tables...)
		}
		clear(e.Tables)
	}
	r := newDatabase(t).rig(t, config)
	r.ask(readT).under(context.WithValue(t.Context(), requestKey{}, 1)).fills("one")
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
	d := newDatabase(t)
	all := querycache.CacheAll()
	for name, tc := range map[string]struct {
		config  querycache.Config
		observe func(querycache.Event)
		cached  bool
	}{
		"OnEvent": {config: querycache.Config{Policy: all, OnEvent: func(context.Context, querycache.Event) { panic("x") }}, cached: true},
		"Logger":  {config: querycache.Config{Policy: all, Logger: debugLogger(panickingWriter{})}, cached: true},
		"Observe": {config: cachingAll(), observe: func(querycache.Event) { panic("x") }, cached: true},
		"Hash":    {config: querycache.Config{Policy: all, Hash: func([]byte) uint64 { panic("x") }}},
		"Decide":  {config: querycache.Config{Policy: all.Decide(func(context.Context, querycache.Query) bool { panic("x") })}},
		"TTLFunc": {config: cachingAll(querycache.TTLFunc(func(r querycache.Result, ttl time.Duration) time.Duration {
			r.Value(5, 5)
			return ttl
		}))},
	} {
		t.Run(name, func(t *testing.T) {
			r := d.rig(t, tc.config)
			r.ctx = querycache.Observe(r.ctx, tc.observe)
			for _, value := range []string{"first", "second"} {
				_, err := r.ExecContext(r.ctx, setT(value))
				must(t, err)
				r.ask(readT).misses(value)
				if hit := r.ask(readT).is(value); hit != tc.cached {
					t.Errorf("hit is %t", hit)
				}
			}
			if r.cache.Stats().Errors == 0 {
				t.Error("the panic was not counted")
			}
		})
	}
}

func TestHookMayUseTheCache(t *testing.T) {
	t.Parallel()
	var r rig
	config := cachingAll()
	config.OnEvent = func(_ context.Context, e querycache.Event) {
		if e.Kind == querycache.EventStored && slices.Contains(e.Tables, "public.t") {
			r.cache.TableStats()
			r.ask(readU).try()
			_ = r.cache.InvalidateTables(t.Context(), "t")
		}
	}
	r = newDatabase(t).rig(t, config)
	inBackground(t, r.ask(readT).try)().want(t, querycache.EventMiss, "one")
	r.ask(readU).hits("10")
	r.ask(readT).misses("one")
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
	config := cachingAll(failingSafe(querycache.RefreshAhead(0.5))...)
	config.Logger = debugLogger(&log)
	r := newDatabase(t).rig(t, config)

	read := r.ask(readT+` AND v NOT IN ($1, 'secret') AND id NOT IN (424242, 4.24242e5) /* secret */ -- secret`, "secret")
	r.ask(readT + ` AND v NOT IN (E'\'secret', $x$secret$x$, U&'secret', 'a'` + "\n'secret')").misses("one")
	read.fills("one")
	r.ask(`SELECT 'secret' FROM t FOR UPDATE`).misses("secret")
	_ = r.ask(`SELECT 'secret' FROM FROM`).fails()
	_ = r.ask(`SELECT v FROM t WHERE v = 'secret`).fails()
	_ = r.ask(`SELECT v FROM t WHERE id = $1`, "secret").fails()
	_ = r.ask(`SELECT v FROM t WHERE id = $1`, struct{ secret chan int }{}).fails()
	mustExec(t, r, `UPDATE u SET n = n WHERE 'secret' <> $1`, "secret")
	mustExec(t, r, `DO $$BEGIN EXECUTE 'SELECT ''secret'''; END$$`)

	// A reload in the background fails with a message that quotes the argument.
	quoting := r.ask(`SELECT CASE WHEN n = 10 THEN 0 ELSE ($1 || n)::int END FROM u WHERE id = 1`, "secret")
	quoting.fills("0")
	read.settles("one")
	r.writeUnseen(`UPDATE u SET n = 11`)
	r.clock.advance(30 * time.Second)
	quoting.answers(querycache.EventHit, "0")
	read.answers(querycache.EventHit, "one")
	eventually(t, "both reloads are over", func() bool { s := r.cache.Stats(); return s.Errors+s.Refreshes == 2 })

	r.ask(readTAndU).fills("one11")
	r.writeUnseen(`UPDATE u SET n = 12`)
	r.ask(readTAndU).with(querycache.Verify(1)).answers(querycache.EventHit, "one11")
	r.awaitEvents(querycache.EventMismatch, 1)
	read.settles("one")
	r.clock.advance(time.Minute)
	r.network.Cut()
	read.answers(querycache.EventStale, "one")
	must(t, r.cache.Close())

	levels := map[string]string{}
	for line := range strings.Lines(string(log.text)) {
		var record struct{ Level, Msg, SQL, Reason, Error string }
		must(t, json.Unmarshal([]byte(line), &record))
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
	r := newDatabase(t, `CREATE VIEW over_t AS SELECT * FROM t`).rig(t, cachingAll())
	r.ask(`SELECT v FROM over_t WHERE id = 1`).fills("one")
	r.ask(readTAndU).fills("one10")
	r.ask(readTAndU).hits("one10")
	r.ask(readU).under(querycache.NotCacheable(t.Context())).misses("10")
	r.ask(`SELECT abs(1)`).fills("1")
	mustExec(t, r, setT("new"))

	want := map[string]querycache.Stats{
		"public.t": {Hits: 3, Misses: 2, Stores: 2, Invalidations: 1},
		"public.u": {Hits: 2, Misses: 1, Stores: 1, Bypasses: 1},
	}
	if got := r.cache.TableStats(); !reflect.DeepEqual(got, want) {
		t.Errorf("the counts are\n%+v, want\n%+v", got, want)
	}
	if s := r.cache.Stats(); s.Hits != 4 || s.Misses != 3 || s.Stores != 3 || s.Bypasses != 1 {
		t.Errorf("the totals are %+v, want each query counted once", s)
	}
}

func TestWhatIsIdleAllocatesNothingOnAHit(t *testing.T) {
	d := newDatabase(t)
	allocations := func(ctx context.Context, config querycache.Config) float64 {
		config.SchemaInterval = time.Hour
		p := d.wrapped(config)
		p.probe(t, readT).under(ctx).fills("one")
		conn, err := p.Conn(t.Context())
		must(t, err)
		defer conn.Close()
		n := allocationsOfAHit(ctx, t, conn)
		if sent := p.server.count(readT); sent != 1 {
			t.Fatalf("the query was sent %d times, want only hits to be measured", sent)
		}
		return n
	}
	idle := failingSafe(
		querycache.Sliding(time.Minute), querycache.Jitter(0.1), querycache.Tags("a"), querycache.RefreshAhead(0.9),
		querycache.SoftTimeout(time.Minute), querycache.HardTimeout(time.Hour), querycache.TTLFunc(skippingEmpty))
	policy := querycache.CacheAll(idle...).Except("u").TableTTL("t", time.Hour)

	plain := allocations(t.Context(), cachingAll())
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
	must(t, conn.Raw(func(raw any) error {
		queryer, _ := raw.(driver.QueryerContext)
		n = testing.AllocsPerRun(200, func() {
			rows, err := queryer.QueryContext(ctx, readT, nil)
			must(t, err)
			must(t, rows.Close())
		})
		return nil
	}))
	return n
}
