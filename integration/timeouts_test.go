package integration

import (
	"context"
	"errors"
	"testing"
	"time"

	"github.com/querycache/querycache"
)

// brief is a timeout that is meant to run out. Only loads that a test holds back are given it.
const brief = 20 * time.Millisecond

// patient returns the same probe without timeouts.
func (p probe) patient() probe { return p.with(querycache.SoftTimeout(0), querycache.HardTimeout(0)) }

func TestTimeoutsServeStaleAndFinishInTheBackground(t *testing.T) {
	t.Parallel()
	for name, timeout := range map[string]querycache.Option{"soft": querycache.SoftTimeout(brief), "hard": querycache.HardTimeout(brief)} {
		t.Run(name, func(t *testing.T) {
			withOptions(t, func(t *testing.T, r rig) {
				r.SetMaxOpenConns(1)
				read := r.ask(readT)
				read.patient().fills("one")
				r.clock.advance(time.Minute)
				r.writeUnseen(setT("unseen"))

				unlock := r.lock("t")
				read.answers(querycache.EventStale, "one")
				read.answers(querycache.EventStale, "one")
				r.ask(readU).patient().fills("10") // the pool's one connection is free
				unlock()
				r.awaitEvents(querycache.EventStored, 3)
				read.hits("unseen")
				r.wantSent(readT, 2)
			}, failingSafe(timeout)...)
		})
	}
}

func TestTimeoutsOnAHungServer(t *testing.T) {
	t.Parallel()
	r := newRig(t, failingSafe()...)
	read := r.expired(readT, "one")
	r.network.Hang()
	read.with(querycache.SoftTimeout(brief)).answers(querycache.EventStale, "one")
	r.ask(readU).with(querycache.HardTimeout(brief)).timesOut()
	r.network.Resume()
	r.awaitEvents(querycache.EventStored, 3)
	read.hits("one")
	r.ask(readU).hits("10")
}

func TestSoftTimeoutWaitsWithNothingToServe(t *testing.T) {
	t.Parallel()
	r := newRig(t, failingSafe(querycache.SoftTimeout(time.Nanosecond))...)
	r.ask(readT).fills("one")
	mustExec(t, r, setT("new"))
	r.ask(readT).fills("new")

	r.clock.advance(time.Minute)
	sending := r.server.holdBefore(t, readT)
	r.ask(readT).answers(querycache.EventStale, "new")
	sending.await()
	mustExec(t, r, setT("newer"))
	r.ask(readT).answers(querycache.EventMiss, "newer")
}

func TestHardTimeoutWithoutFailSafe(t *testing.T) {
	t.Parallel()
	withOptions(t, func(t *testing.T, r rig) {
		sending := r.server.holdBefore(t, readT)
		r.ask(readT).timesOut()
		r.ask(readT).timesOut() // as a waiter
		sending.open()
		r.awaitEvents(querycache.EventStored, 1)
		r.ask(readT).hits("one")
		r.wantSent(readT, 1)
	}, querycache.HardTimeout(brief))
}

func TestTimeoutsCancelALoadThatCannotMove(t *testing.T) {
	t.Parallel()
	r := newRig(t, failingSafe()...)
	r.ctx = querycache.Scope(r.ctx, "tenant")
	read := r.expired(readT, "one")
	unlock := r.lock("t, u")
	read.with(querycache.SoftTimeout(brief)).answers(querycache.EventStale, "one")
	r.ask(readU).with(querycache.HardTimeout(brief)).timesOut()
	unlock()
	r.ask(readU).fills("10")
}

func TestLoadOutlivesACancelledCaller(t *testing.T) {
	t.Parallel()
	r := newRig(t, querycache.HardTimeout(patience))
	ctx, cancel := context.WithCancel(t.Context())
	sending := r.server.holdBefore(t, readT)
	caller := inBackground(t, r.ask(readT).under(ctx).try)
	sending.await()
	cancel()
	if err := caller().err; !errors.Is(err, context.Canceled) {
		t.Errorf("the caller got %v", err)
	}
	sending.open()
	r.awaitEvents(querycache.EventStored, 1)
	r.ask(readT).hits("one")
}

func TestAnswersUnderHardTimeoutMatchBarePgx(t *testing.T) {
	t.Parallel()
	config := cachingAll(querycache.HardTimeout(patience))
	config.MaxEntryBytes = 4096
	r := newDatabase(t).rig(t, config)
	for _, ctx := range []context.Context{t.Context(), querycache.Scope(t.Context(), "on its own connection")} {
		for _, query := range []string{
			`SELECT * FROM t ORDER BY id`,
			`SELECT * FROM t WHERE false`,
			`SELECT i FROM generate_series(1, 3000) AS i`,
			`SELECT 6 / (3 - id) FROM t`,
			`SELECT 'x'::int FROM t`,
			`SELECT v FROM t WHERE id = $1`,
		} {
			wantSame(t, query, observe(r.QueryContext(ctx, query)), observe(r.unseen.Query(query)))
		}
		r.ask(`SELECT * FROM (SELECT v FROM t) AS s ORDER BY 1`).under(ctx).fills("one")
	}
}
