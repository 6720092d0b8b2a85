package options

import (
	"context"
	"database/sql/driver"
	"strconv"
	"sync/atomic"
	"testing"
	"time"

	"github.com/jackc/pgx/v5"
	"go.uber.org/goleak"

	"github.com/querycache/querycache"
	"github.com/querycache/querycache/integration/harness"
)

// refreshingAhead returns options under which a hit after 30 seconds starts a reload.
func refreshingAhead() []querycache.Option {
	return []querycache.Option{querycache.TTL(time.Minute), querycache.RefreshAhead(0.5)}
}

func TestRefreshAhead(t *testing.T) {
	t.Parallel()
	harness.WithOptions(t, func(t *testing.T, fx harness.Fixture) {
		read := fx.Ask(harness.ReadT)
		read.MissesThenHits("one")
		fx.Clock.Advance(29 * time.Second)
		read.Hits("one")
		fx.WriteOutside(harness.SetT("unseen"))

		fx.Clock.Advance(time.Second)
		sending := fx.Tracer.HoldBefore(t, harness.ReadT)
		for range 10 {
			read.Answers(querycache.EventHit, "one")
		}
		sending.Open()
		fx.AwaitEvents(querycache.EventRefreshed, 1)
		fx.WantSent(harness.ReadT, 2)

		fx.Clock.Advance(59 * time.Second)
		read.With(querycache.RefreshAhead(0)).Hits("unseen")
		if s := fx.Cache.Stats(); s.Misses != 1 || s.Refreshes != 1 || s.Stores != 2 {
			t.Errorf("the counts are %+v, want a miss, a refresh and two stores", s)
		}
	}, refreshingAhead()...)
}

func TestWriteOvertakesABackgroundLoad(t *testing.T) {
	t.Parallel()
	fx := harness.NewFixture(t, refreshingAhead()...)
	fx.Ask(harness.ReadT).MissesThenHits("one")
	fx.Clock.Advance(30 * time.Second)
	answered := fx.Tracer.HoldAfter(t, harness.ReadT)
	fx.Ask(harness.ReadT).Answers(querycache.EventHit, "one")
	answered.Await()
	harness.MustExec(t, fx, harness.SetT("new"))
	answered.Open()
	fx.AwaitEvents(querycache.EventRefreshed, 1)
	fx.Ask(harness.ReadT).MissesThenHits("new")
}

func TestFailedRefreshIsReported(t *testing.T) {
	t.Parallel()
	t.Run("outage", func(t *testing.T) {
		fx := harness.NewFixture(t, refreshingAhead()...)
		fx.Ask(harness.ReadT).MissesThenHits("one")
		fx.Clock.Advance(30 * time.Second)
		fx.Proxy.Cut()
		fx.Ask(harness.ReadT).Answers(querycache.EventHit, "one")
		fx.AwaitEvents(querycache.EventError, 1)
		fx.Proxy.Resume()
		fx.Clock.Advance(time.Second)
		harness.Eventually(t, "it is tried again", func() bool {
			fx.Ask(harness.ReadT).Answers(querycache.EventHit, "one")
			return fx.Cache.Stats().Refreshes > 0
		})
	})
	for name, query := range map[string]string{
		"error in the first row": `SELECT 200 / n FROM u WHERE id = 2`,
		"error in a later row":   `SELECT 100 / n FROM u`,
	} {
		t.Run(name, func(t *testing.T) {
			fx := harness.NewFixture(t, refreshingAhead()...)
			fx.Ask(query).MissesThenHits("10")
			fx.WriteOutside(`UPDATE u SET n = 0 WHERE id = 2`)
			fx.Clock.Advance(30 * time.Second)
			fx.Ask(query).Answers(querycache.EventHit, "10")
			harness.Eventually(t, "the load is over", func() bool { s := fx.Cache.Stats(); return s.Errors+s.Refreshes > 0 })
			if s := fx.Cache.Stats(); s.Errors != 1 || s.Refreshes != 0 {
				t.Errorf("the counts are %+v, want an error and no refresh", s)
			}
			harness.WantSQLState(t, fx.Ask(query).Fails(), "22012")
		})
	}
}

func TestRefreshEvery(t *testing.T) {
	t.Parallel()
	harness.WithOptions(t, func(t *testing.T, fx harness.Fixture) {
		used, dropped, once := fx.Ask(harness.ReadT), fx.Ask(harness.ReadU), fx.Ask(readTAndU)
		used.MissesThenHits("one")
		dropped.MissesThenHits("10")
		once.Misses("one10")
		for round := range 3 {
			value := strconv.Itoa(round)
			fx.WriteOutside(harness.SetT(value))
			fx.Clock.Advance(time.Minute)
			fx.AwaitEvents(querycache.EventRefreshed, round+2)
			used.Hits(value)
		}
		fx.WantSent(harness.ReadT, 4)
		fx.WantSent(harness.ReadU, 2)
		fx.WantSent(readTAndU, 1)

		harness.MustExec(t, fx, harness.SetT("written"))
		fx.Clock.Advance(time.Minute)
		fx.AwaitEvents(querycache.EventRefreshed, 5)
		used.Hits("written")
	}, querycache.RefreshEvery(time.Minute))
}

func TestBackgroundLoadsAreBounded(t *testing.T) {
	t.Parallel()
	d := harness.NewDatabase(t)
	for given, bound := range map[int]int{0: 4, 2: 2} {
		config := harness.CacheAll(refreshingAhead()...)
		config.MaxBackgroundLoads = given
		fx := d.Fixture(t, config)
		const query, keys = harness.ReadT + ` AND id < $1`, 10
		for i := range keys {
			fx.Ask(query, i+2).MissesThenHits("one")
		}
		fx.Clock.Advance(30 * time.Second)

		dials, unlock := fx.Proxy.Dials(), fx.Lock("t")
		for i := range keys {
			fx.Ask(query, i+2).Answers(querycache.EventHit, "one")
		}
		harness.Eventually(t, "the loads are sent", func() bool { return fx.Tracer.Count(query) >= keys+bound })
		if more := fx.Proxy.Dials() - dials; more != int64(bound) {
			t.Errorf("%d connections were made, want %d", more, bound)
		}
		fx.Ask(harness.ReadT).With(querycache.HardTimeout(brief)).TimesOut()
		unlock()
		fx.AwaitEvents(querycache.EventRefreshed, bound)
		fx.WantSent(query, keys+bound)
		fx.Ask(harness.ReadT).MissesThenHits("one") // there was no room to finish that load
	}
}

func TestBackgroundLoadsUseTheCallersSession(t *testing.T) {
	t.Parallel()
	d := harness.NewDatabase(t, `
		CREATE TABLE notes (owner name, tenant text, v text);
		INSERT INTO notes VALUES ('reader1', 'a', '1a'), ('reader1', 'b', '1b'), ('reader2', 'a', '2a'), ('reader1', NULL, '1-'), ('reader1', '', '1');
		ALTER TABLE notes ENABLE ROW LEVEL SECURITY;
		CREATE POLICY own ON notes USING (owner = current_user AND tenant IS NOT DISTINCT FROM current_setting('app.tenant', true));
		CREATE SCHEMA s; CREATE TABLE s.notes AS SELECT 's' AS v;
		CREATE TABLE moment AS SELECT timestamptz '2020-01-01 00:00Z' AS at;
		GRANT USAGE ON SCHEMA s TO PUBLIC;
		GRANT SELECT ON notes, s.notes, moment TO PUBLIC`)
	config := harness.CacheAll(refreshingAhead()...)
	config.MaxBackgroundLoads = 2 // fewer than the sessions
	fx := d.Fixture(t, config)
	const query = `SELECT to_char(at, 'HH24 ') || v FROM notes, moment`
	reads := map[string]harness.Probe{}
	for want, statement := range map[string]string{
		"00 1a": `SET ROLE reader1; SET app.tenant = a`,
		"00 1b": `SET ROLE reader1; SET app.tenant = b`,
		"00 1-": `SET ROLE reader1`,
		"00 1":  `SET ROLE reader1; SET app.tenant = ''`,
		"00 2a": `SET SESSION AUTHORIZATION reader2; SET app.tenant = a`,
		"09 1a": `SET ROLE reader1; SET app.tenant = a; SET TIME ZONE 'Asia/Tokyo'`,
		"00 s":  `SET search_path = s, public`,
	} {
		reads[want] = fx.Ask(query).On(fx.Pinned(`SET TIME ZONE 'UTC'`, statement))
		reads[want].MissesThenHits(want)
	}
	for _, suffix := range []string{"+", "++"} {
		fx.WriteOutside(`UPDATE notes SET v = v || '+'; UPDATE s.notes SET v = v || '+'`)
		fx.Clock.Advance(30 * time.Second)
		for want, read := range reads {
			harness.Eventually(t, want+" is reloaded", func() bool {
				v := read.Try()
				if v.Value != want+suffix {
					v.Want(t, querycache.EventHit, want+suffix[1:])
				}
				return v.Kind == querycache.EventHit && v.Value == want+suffix
			})
		}
	}
	if errs := fx.Events.Of(querycache.EventError); len(errs) > 0 {
		t.Errorf("errors were reported: %+v", errs)
	}
}

func TestBackgroundLoadsStayOutOfWhatTheyCannotCopy(t *testing.T) {
	t.Parallel()
	fx := harness.NewFixture(t, querycache.HardTimeout(harness.LongTimeout), querycache.InTransactions(true))
	fx.Ask(harness.ReadU).WithoutTimeouts().MissesThenHits("10")
	conn := fx.Pinned(`SELECT 1`)
	dials := fx.Proxy.Dials()

	fx.Ask(harness.ReadT).On(conn).Under(querycache.Scope(t.Context(), "tenant")).MissesThenHits("one")
	harness.MustExec(t, conn, `BEGIN`)
	fx.Ask(harness.ReadT).On(conn).MissesThenHits("one")
	harness.MustExec(t, conn, `COMMIT`)
	harness.MustExec(t, conn, `CREATE TEMP TABLE u AS SELECT 1 AS id, 99 AS n`)
	fx.Ask(`SELECT n FROM u`).On(conn).PassesThrough("99")
	if fx.Proxy.Dials() != dials {
		t.Error("a background connection was made")
	}
}

// A changingValuer is an argument that a copy cannot be made of.
type changingValuer struct{ id *atomic.Int64 }

func (v changingValuer) Value() (driver.Value, error) { return v.id.Load(), nil }

func TestBackgroundLoadsKeepTheirOwnArguments(t *testing.T) {
	t.Parallel()
	d := harness.NewDatabase(t)
	for name, tc := range map[string]struct {
		where string
		arg   func() (arg any, change func())
	}{
		"slice":   {`id = ANY ($1)`, func() (any, func()) { ids := []int{1}; return ids, func() { ids[0] = 2 } }},
		"pointer": {`id = $1`, func() (any, func()) { id := 1; return &id, func() { id = 2 } }},
		"bytes":   {`id::text::bytea = $1`, func() (any, func()) { id := []byte("1"); return id, func() { id[0] = '2' } }},
		"named":   {`id = @id`, func() (any, func()) { args := pgx.NamedArgs{"id": 1}; return args, func() { args["id"] = 2 } }},
	} {
		t.Run(name, func(t *testing.T) {
			fx := d.Fixture(t, harness.CacheAll(refreshingAhead()...))
			query := `SELECT v FROM t WHERE ` + tc.where
			fx.WriteOutside(harness.SetT("one"))
			arg, change := tc.arg()
			fx.Ask(query, arg).MissesThenHits("one")
			fx.WriteOutside(harness.SetT("unseen"))
			fx.Clock.Advance(30 * time.Second)

			sending := fx.Tracer.HoldBefore(t, query)
			fx.Ask(query, arg).Answers(querycache.EventHit, "one")
			sending.Await()
			change()
			sending.Open()
			fx.AwaitEvents(querycache.EventRefreshed, 1)
			original, _ := tc.arg()
			fx.Ask(query, original).Hits("unseen")
			fx.Ask(query, arg).MissesThenHits("two")
		})
	}
	t.Run("out of reach", func(t *testing.T) {
		fx := d.Fixture(t, harness.CacheAll(querycache.HardTimeout(harness.LongTimeout)))
		fx.Ask(harness.ReadU).WithoutTimeouts().MissesThenHits("10") // so that the catalog's connection has been made
		dials, arg := fx.Proxy.Dials(), changingValuer{new(atomic.Int64)}
		arg.id.Store(2)
		fx.Ask(`SELECT v FROM t WHERE id = $1`, arg).MissesThenHits("two")
		if fx.Proxy.Dials() != dials {
			t.Error("a background connection was made")
		}
	})
}

func TestBackgroundLoadOfAPreparedStatement(t *testing.T) {
	t.Parallel()
	fx := harness.NewFixture(t, querycache.RefreshEvery(time.Minute))
	const query = `SELECT v FROM t WHERE id = $1`
	stmt := harness.MustPrepare(t, fx.Pool, query)
	ctx, cancel := context.WithCancel(t.Context())
	fx.Ask(query).Through(stmt, 1).Under(ctx).MissesThenHits("one")
	cancel()
	harness.Must(t, stmt.Close())
	fx.WriteOutside(harness.SetT("unseen"))
	fx.Clock.Advance(time.Minute)
	fx.AwaitEvents(querycache.EventRefreshed, 1)
	fx.Ask(query, 1).Hits("unseen")
}

func TestCloseEndsBackgroundWork(t *testing.T) {
	for name, closeFirst := range map[string]func(harness.Fixture) error{
		"the cache": func(fx harness.Fixture) error { return fx.Cache.Close() },
		"the pool":  func(fx harness.Fixture) error { return fx.Close() },
	} {
		t.Run(name+" first", func(t *testing.T) {
			d := harness.NewDatabase(t)
			existing := goleak.IgnoreCurrent()
			fx := d.Fixture(t, harness.CacheAll(querycache.HardTimeout(harness.LongTimeout), querycache.RefreshEvery(time.Minute)))
			unlock := fx.Lock("u")
			fx.Ask(harness.ReadU).With(querycache.HardTimeout(brief)).TimesOut()
			fx.Ask(harness.ReadT).MissesThenHits("one") // leaves a spare connection and a schedule
			harness.Eventually(t, "the load waits", func() bool {
				return harness.CountBackends(t, "datname = $1 AND wait_event_type = 'Lock'", d.Name) == 1
			})

			harness.Must(t, harness.InBackground(t, func() error { return closeFirst(fx) })())
			harness.Must(t, harness.InBackground(t, fx.Cache.Close)())
			harness.Must(t, fx.Close())
			unlock()
			harness.Must(t, fx.Outside.Close())
			harness.Eventually(t, "no connection is left", func() bool { return harness.CountBackends(t, "datname = $1", d.Name) == 0 })
			harness.Must(t, fx.Proxy.Close())
			harness.Eventually(t, "no goroutine is left", func() bool { return goleak.Find(existing) == nil })
		})
	}
}
