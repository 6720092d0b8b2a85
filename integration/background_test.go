package integration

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
)

// refreshingAhead returns options under which a hit after 30 seconds starts a reload.
func refreshingAhead() []querycache.Option {
	return []querycache.Option{querycache.TTL(time.Minute), querycache.RefreshAhead(0.5)}
}

func TestRefreshAhead(t *testing.T) {
	t.Parallel()
	withOptions(t, func(t *testing.T, r rig) {
		read := r.ask(readT)
		read.fills("one")
		r.clock.advance(29 * time.Second)
		read.hits("one")
		r.writeUnseen(setT("unseen"))

		r.clock.advance(time.Second)
		sending := r.server.holdBefore(t, readT)
		for range 10 {
			read.answers(querycache.EventHit, "one")
		}
		sending.open()
		r.awaitEvents(querycache.EventRefreshed, 1)
		r.wantSent(readT, 2)

		r.clock.advance(59 * time.Second)
		read.with(querycache.RefreshAhead(0)).hits("unseen")
		if s := r.cache.Stats(); s.Misses != 1 || s.Refreshes != 1 || s.Stores != 2 {
			t.Errorf("the counts are %+v, want a miss, a refresh and two stores", s)
		}
	}, refreshingAhead()...)
}

func TestWriteOvertakesABackgroundLoad(t *testing.T) {
	t.Parallel()
	r := newRig(t, refreshingAhead()...)
	r.ask(readT).fills("one")
	r.clock.advance(30 * time.Second)
	answered := r.server.holdAfter(t, readT)
	r.ask(readT).answers(querycache.EventHit, "one")
	answered.await()
	mustExec(t, r, setT("new"))
	answered.open()
	r.awaitEvents(querycache.EventRefreshed, 1)
	r.ask(readT).fills("new")
}

func TestFailedRefreshIsReported(t *testing.T) {
	t.Parallel()
	t.Run("outage", func(t *testing.T) {
		r := newRig(t, refreshingAhead()...)
		r.ask(readT).fills("one")
		r.clock.advance(30 * time.Second)
		r.network.Cut()
		r.ask(readT).answers(querycache.EventHit, "one")
		r.awaitEvents(querycache.EventError, 1)
		r.network.Resume()
		r.clock.advance(time.Second)
		eventually(t, "it is tried again", func() bool {
			r.ask(readT).answers(querycache.EventHit, "one")
			return r.cache.Stats().Refreshes > 0
		})
	})
	for name, query := range map[string]string{
		"error in the first row": `SELECT 200 / n FROM u WHERE id = 2`,
		"error in a later row":   `SELECT 100 / n FROM u`,
	} {
		t.Run(name, func(t *testing.T) {
			r := newRig(t, refreshingAhead()...)
			r.ask(query).fills("10")
			r.writeUnseen(`UPDATE u SET n = 0 WHERE id = 2`)
			r.clock.advance(30 * time.Second)
			r.ask(query).answers(querycache.EventHit, "10")
			eventually(t, "the load is over", func() bool { s := r.cache.Stats(); return s.Errors+s.Refreshes > 0 })
			if s := r.cache.Stats(); s.Errors != 1 || s.Refreshes != 0 {
				t.Errorf("the counts are %+v, want an error and no refresh", s)
			}
			wantSQLState(t, r.ask(query).fails(), "22012")
		})
	}
}

func TestRefreshEvery(t *testing.T) {
	t.Parallel()
	withOptions(t, func(t *testing.T, r rig) {
		used, dropped, once := r.ask(readT), r.ask(readU), r.ask(readTAndU)
		used.fills("one")
		dropped.fills("10")
		once.misses("one10")
		for round := range 3 {
			value := strconv.Itoa(round)
			r.writeUnseen(setT(value))
			r.clock.advance(time.Minute)
			r.awaitEvents(querycache.EventRefreshed, round+2)
			used.hits(value)
		}
		r.wantSent(readT, 4)
		r.wantSent(readU, 2)
		r.wantSent(readTAndU, 1)

		mustExec(t, r, setT("written"))
		r.clock.advance(time.Minute)
		r.awaitEvents(querycache.EventRefreshed, 5)
		used.hits("written")
	}, querycache.RefreshEvery(time.Minute))
}

func TestBackgroundLoadsAreBounded(t *testing.T) {
	t.Parallel()
	d := newDatabase(t)
	for given, bound := range map[int]int{0: 4, 2: 2} {
		config := cachingAll(refreshingAhead()...)
		config.MaxBackgroundLoads = given
		r := d.rig(t, config)
		const query, keys = readT + ` AND id < $1`, 10
		for i := range keys {
			r.ask(query, i+2).fills("one")
		}
		r.clock.advance(30 * time.Second)

		dials, unlock := r.network.Dials(), r.lock("t")
		for i := range keys {
			r.ask(query, i+2).answers(querycache.EventHit, "one")
		}
		eventually(t, "the loads are sent", func() bool { return r.server.count(query) >= keys+bound })
		if more := r.network.Dials() - dials; more != int64(bound) {
			t.Errorf("%d connections were made, want %d", more, bound)
		}
		r.ask(readT).with(querycache.HardTimeout(brief)).timesOut()
		unlock()
		r.awaitEvents(querycache.EventRefreshed, bound)
		r.wantSent(query, keys+bound)
		r.ask(readT).fills("one") // there was no room to finish that load
	}
}

func TestBackgroundLoadsUseTheCallersSession(t *testing.T) {
	t.Parallel()
	d := newDatabase(t, `
		CREATE TABLE notes (owner name, tenant text, v text);
		INSERT INTO notes VALUES ('reader1', 'a', '1a'), ('reader1', 'b', '1b'), ('reader2', 'a', '2a'), ('reader1', NULL, '1-'), ('reader1', '', '1');
		ALTER TABLE notes ENABLE ROW LEVEL SECURITY;
		CREATE POLICY own ON notes USING (owner = current_user AND tenant IS NOT DISTINCT FROM current_setting('app.tenant', true));
		CREATE SCHEMA s; CREATE TABLE s.notes AS SELECT 's' AS v;
		CREATE TABLE moment AS SELECT timestamptz '2020-01-01 00:00Z' AS at;
		GRANT USAGE ON SCHEMA s TO PUBLIC;
		GRANT SELECT ON notes, s.notes, moment TO PUBLIC`)
	config := cachingAll(refreshingAhead()...)
	config.MaxBackgroundLoads = 2 // fewer than the sessions
	r := d.rig(t, config)
	const query = `SELECT to_char(at, 'HH24 ') || v FROM notes, moment`
	reads := map[string]probe{}
	for want, statement := range map[string]string{
		"00 1a": `SET ROLE reader1; SET app.tenant = a`,
		"00 1b": `SET ROLE reader1; SET app.tenant = b`,
		"00 1-": `SET ROLE reader1`,
		"00 1":  `SET ROLE reader1; SET app.tenant = ''`,
		"00 2a": `SET SESSION AUTHORIZATION reader2; SET app.tenant = a`,
		"09 1a": `SET ROLE reader1; SET app.tenant = a; SET TIME ZONE 'Asia/Tokyo'`,
		"00 s":  `SET search_path = s, public`,
	} {
		reads[want] = r.ask(query).within(r.pinned(`SET TIME ZONE 'UTC'`, statement))
		reads[want].fills(want)
	}
	for _, suffix := range []string{"+", "++"} {
		r.writeUnseen(`UPDATE notes SET v = v || '+'; UPDATE s.notes SET v = v || '+'`)
		r.clock.advance(30 * time.Second)
		for want, read := range reads {
			eventually(t, want+" is reloaded", func() bool {
				v := read.try()
				if v.value != want+suffix {
					v.want(t, querycache.EventHit, want+suffix[1:])
				}
				return v.kind == querycache.EventHit && v.value == want+suffix
			})
		}
	}
	if errs := r.events.of(querycache.EventError); len(errs) > 0 {
		t.Errorf("errors were reported: %+v", errs)
	}
}

func TestBackgroundLoadsStayOutOfWhatTheyCannotCopy(t *testing.T) {
	t.Parallel()
	r := newRig(t, querycache.HardTimeout(patience), querycache.InTransactions(true))
	r.ask(readU).patient().fills("10")
	conn := r.pinned(`SELECT 1`)
	dials := r.network.Dials()

	r.ask(readT).within(conn).under(querycache.Scope(t.Context(), "tenant")).fills("one")
	mustExec(t, conn, `BEGIN`)
	r.ask(readT).within(conn).fills("one")
	mustExec(t, conn, `COMMIT`)
	mustExec(t, conn, `CREATE TEMP TABLE u AS SELECT 1 AS id, 99 AS n`)
	r.ask(`SELECT n FROM u`).within(conn).passesThrough("99")
	if r.network.Dials() != dials {
		t.Error("a background connection was made")
	}
}

// A changingValuer is an argument that a copy cannot be made of.
type changingValuer struct{ id *atomic.Int64 }

func (v changingValuer) Value() (driver.Value, error) { return v.id.Load(), nil }

func TestBackgroundLoadsKeepTheirOwnArguments(t *testing.T) {
	t.Parallel()
	d := newDatabase(t)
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
			r := d.rig(t, cachingAll(refreshingAhead()...))
			query := `SELECT v FROM t WHERE ` + tc.where
			r.writeUnseen(setT("one"))
			arg, change := tc.arg()
			r.ask(query, arg).fills("one")
			r.writeUnseen(setT("unseen"))
			r.clock.advance(30 * time.Second)

			sending := r.server.holdBefore(t, query)
			r.ask(query, arg).answers(querycache.EventHit, "one")
			sending.await()
			change()
			sending.open()
			r.awaitEvents(querycache.EventRefreshed, 1)
			original, _ := tc.arg()
			r.ask(query, original).hits("unseen")
			r.ask(query, arg).fills("two")
		})
	}
	t.Run("out of reach", func(t *testing.T) {
		r := d.rig(t, cachingAll(querycache.HardTimeout(patience)))
		must(t, r.Ping())
		dials, arg := r.network.Dials(), changingValuer{new(atomic.Int64)}
		arg.id.Store(2)
		r.ask(`SELECT v FROM t WHERE id = $1`, arg).fills("two")
		if r.network.Dials() != dials {
			t.Error("a background connection was made")
		}
	})
}

func TestBackgroundLoadOfAPreparedStatement(t *testing.T) {
	t.Parallel()
	r := newRig(t, querycache.RefreshEvery(time.Minute))
	const query = `SELECT v FROM t WHERE id = $1`
	stmt := mustPrepare(t, r.pool, query)
	ctx, cancel := context.WithCancel(t.Context())
	r.ask(query).through(stmt, 1).under(ctx).fills("one")
	cancel()
	must(t, stmt.Close())
	r.writeUnseen(setT("unseen"))
	r.clock.advance(time.Minute)
	r.awaitEvents(querycache.EventRefreshed, 1)
	r.ask(query, 1).hits("unseen")
}

func TestCloseEndsBackgroundWork(t *testing.T) {
	for name, closeFirst := range map[string]func(rig) error{
		"the cache": func(r rig) error { return r.cache.Close() },
		"the pool":  func(r rig) error { return r.Close() },
	} {
		t.Run(name+" first", func(t *testing.T) {
			d := newDatabase(t)
			existing := goleak.IgnoreCurrent()
			r := d.rig(t, cachingAll(querycache.HardTimeout(patience), querycache.RefreshEvery(time.Minute)))
			unlock := r.lock("u")
			r.ask(readU).with(querycache.HardTimeout(brief)).timesOut()
			r.ask(readT).fills("one") // leaves a spare connection and a schedule
			eventually(t, "the load waits", func() bool {
				return countBackends(t, "datname = $1 AND wait_event_type = 'Lock'", d.name) == 1
			})

			must(t, inBackground(t, func() error { return closeFirst(r) })())
			must(t, inBackground(t, r.cache.Close)())
			must(t, r.Close())
			unlock()
			must(t, r.unseen.Close())
			eventually(t, "no connection is left", func() bool { return countBackends(t, "datname = $1", d.name) == 0 })
			must(t, r.network.Close())
			eventually(t, "no goroutine is left", func() bool { return goleak.Find(existing) == nil })
		})
	}
}
