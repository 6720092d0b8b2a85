package options

import (
	"database/sql"
	"errors"
	"strconv"
	"sync/atomic"
	"testing"
	"time"

	"github.com/querycache/querycache"
	"github.com/querycache/querycache/integration/harness"
)

func TestRefreshReplacesTheEntry(t *testing.T) {
	t.Parallel()
	fx := harness.NewDatabase(t).Fixture(t, querycache.Config{})
	read := fx.Ask(harness.ReadT).With(querycache.TTL(time.Minute))
	read.MissesThenHits("one")
	fx.WriteOutside(harness.SetT("unseen"))
	fx.Clock.Advance(59 * time.Second)
	read.Refreshing().PassesThrough("unseen")
	fx.Clock.Advance(59 * time.Second)
	read.Hits("unseen")

	fx.Ask(harness.ReadU).Refreshing().IsBypassed("10", "not marked")
}

func TestRefreshIsNotUndoneByAnEarlierLoad(t *testing.T) {
	t.Parallel()
	fx := harness.NewFixture(t)
	answered := fx.Tracer.HoldAfter(t, harness.ReadT)
	slow := harness.InBackground(t, fx.Ask(harness.ReadT).Try)
	answered.Await()
	fx.WriteOutside(harness.SetT("unseen"))
	fx.Clock.Advance(time.Second)
	fx.Ask(harness.ReadT).Refreshing().Misses("unseen")
	answered.Open()
	slow().Want(t, querycache.EventMiss, "one")
	fx.Ask(harness.ReadT).Hits("unseen")
}

// checkRefreshDrops wants the old entry gone when its replacement cannot be stored.
func checkRefreshDrops(t *testing.T, open func(*testing.T, querycache.Config, ...harness.ConnOption) harness.Fixture) {
	config := harness.CacheAll(querycache.TTLFunc(skippingEmpty))
	config.MaxEntryBytes = 4096
	fx := open(t, config)

	deleted := fx.Ask(harness.ReadU)
	deleted.MissesThenHits("10")
	fx.WriteOutside(`DELETE FROM u`)
	for _, read := range []harness.Probe{deleted.Refreshing(), deleted} {
		if v := read.Try(); !errors.Is(v.Err, sql.ErrNoRows) {
			t.Errorf("the deleted row is %+v", v)
		}
	}

	grown := fx.Ask(`SELECT v FROM t ORDER BY id`)
	grown.MissesThenHits("one")
	fx.WriteOutside(harness.SetT("unseen") + `; INSERT INTO t SELECT i, 'more' FROM generate_series(4, 2000) AS i`)
	grown.Refreshing().Misses("unseen")
	grown.Misses("unseen")
}

func TestRefreshDropsWhatItCannotReplace(t *testing.T) {
	t.Parallel()
	checkRefreshDrops(t, harness.NewDatabase(t).Fixture)
}

func TestSkipInvalidation(t *testing.T) {
	t.Parallel()
	fx := harness.NewFixture(t, querycache.TTL(time.Minute))
	skipping, read := querycache.SkipInvalidation(t.Context()), fx.Ask(harness.ReadU)
	const count = `UPDATE u SET n = n + 1`
	read.MissesThenHits("10")

	_, err := fx.ExecContext(skipping, count)
	harness.Must(t, err)
	harness.MustExec(t, fx, count+` /* querycache: skip-invalidation */`)
	fx.Ask(count + ` WHERE id = 1 RETURNING n`).Under(skipping).Misses("13")
	fx.Ask(count + ` WHERE id = 1 RETURNING n -- querycache: skip-invalidation`).Misses("14")
	read.Hits("10")
	fx.Clock.Advance(time.Minute)
	read.MissesThenHits("14")

	harness.MustExec(t, fx, count) // the same text, and the same shape as the one with the directive
	read.MissesThenHits("15")
	harness.MustExec(t, fx, count+` WHERE '/* querycache: skip-invalidation */' <> ''`)
	read.MissesThenHits("16")
	_, err = fx.ExecContext(skipping, `ALTER TABLE u ALTER n TYPE int USING 0`)
	harness.Must(t, err)
	read.MissesThenHits("0")
}

func TestSkipInvalidationCoversOneStatementOfATransaction(t *testing.T) {
	t.Parallel()
	fx := harness.NewFixture(t)
	skipping := querycache.SkipInvalidation(t.Context())
	fx.Ask(harness.ReadT).MissesThenHits("one")
	fx.Ask(harness.ReadU).MissesThenHits("10")

	conn := fx.Pinned(`BEGIN`, harness.SetT("new"))
	for _, statement := range []string{`UPDATE u SET n = 11`, `COMMIT`} {
		_, err := conn.ExecContext(skipping, statement)
		harness.Must(t, err)
	}
	fx.Ask(harness.ReadT).MissesThenHits("new")
	fx.Ask(harness.ReadU).Hits("10")
}

func TestSetEnabled(t *testing.T) {
	t.Parallel()
	fx := harness.NewFixture(t)
	fx.Ask(harness.ReadT).MissesThenHits("one")
	fx.Ask(harness.ReadU).MissesThenHits("10")

	fx.Cache.SetEnabled(false)
	fx.Ask(harness.ReadT).With().IsBypassed("one", "switched off")
	harness.MustExec(t, fx, harness.SetT("while off"))
	fx.Cache.SetEnabled(true)
	fx.Ask(harness.ReadT).MissesThenHits("while off")
	fx.Ask(harness.ReadU).Hits("10")

	fx.Cache.SetEnabled(false)
	conn := fx.Pinned(`BEGIN`, harness.SetT("across"))
	fx.Cache.SetEnabled(true)
	fx.Ask(harness.ReadT).Hits("while off")
	harness.MustExec(t, conn, `COMMIT`)
	fx.Ask(harness.ReadT).MissesThenHits("across")
}

func TestHash(t *testing.T) {
	t.Parallel()
	var calls atomic.Int64
	config := harness.CacheAll(querycache.TTL(time.Minute), querycache.FailSafe(time.Hour))
	config.Hash = func([]byte) uint64 { calls.Add(1); return 7 }
	fx := harness.NewDatabase(t).Fixture(t, config)
	byID := func(id int) harness.Probe { return fx.Ask(`SELECT id FROM t WHERE id = $1`, id) }

	for _, id := range []int{1, 2, 1} {
		byID(id).MissesThenHits(strconv.Itoa(id))
	}
	if calls.Load() == 0 {
		t.Error("Config.Hash was not called")
	}

	// Neither a flight nor FailSafe takes a colliding key for its own.
	sending := fx.Tracer.HoldBefore(t, `SELECT id`)
	slow := harness.InBackground(t, byID(2).Try)
	sending.Await()
	byID(3).MissesThenHits("3")
	sending.Open()
	slow().Want(t, querycache.EventMiss, "2")

	fx.Clock.Advance(time.Minute)
	fx.Proxy.Cut()
	byID(2).Answers(querycache.EventStale, "2")
	_ = byID(3).Fails()
}
