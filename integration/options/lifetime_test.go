//nolint:rowserrcheck // harness.Observe checks rows.Err, which the linter cannot see from here
package options

import (
	"database/sql"
	"errors"
	"slices"
	"testing"
	"time"

	"github.com/querycache/querycache"
	"github.com/querycache/querycache/integration/harness"
)

// wantLifetime fills an entry and wants it to last for ttl. It leaves a new one in its place.
func wantLifetime(fx harness.Fixture, read harness.Probe, want string, ttl time.Duration) {
	fx.T.Helper()
	read.MissesThenHits(want)
	fx.Clock.Advance(ttl - time.Second)
	read.Hits(want)
	fx.Clock.Advance(time.Second)
	read.MissesThenHits(want)
}

func TestForever(t *testing.T) {
	t.Parallel()
	harness.WithOptions(t, func(t *testing.T, fx harness.Fixture) {
		fx.Clock.Advance(time.Hour) // so that the end of the lifetime would overflow
		fx.Ask(harness.ReadT).MissesThenHits("one")
		fx.Clock.Advance(100 * 365 * 24 * time.Hour)
		fx.Ask(harness.ReadT).Hits("one")
		harness.MustExec(t, fx, harness.SetT("new"))
		fx.Ask(harness.ReadT).MissesThenHits("new")
	}, querycache.TTL(querycache.Forever), querycache.Jitter(0.5))
}

func TestQueryWithoutALifetimeIsNotCached(t *testing.T) {
	t.Parallel()
	read := harness.NewFixture(t).Ask(harness.ReadT)
	read.MissesThenHits("one")
	read.With(querycache.TTL(0)).IsBypassed("one", "lifetime")
	read.With(querycache.TTL(-time.Second)).IsBypassed("one", "lifetime")
}

func TestUntil(t *testing.T) {
	t.Parallel()
	end := new(harness.FakeClock).Now().Add(time.Hour)
	harness.WithOptions(t, func(t *testing.T, fx harness.Fixture) {
		read := fx.Ask(harness.ReadT)
		fx.Clock.Advance(10 * time.Minute)
		read.MissesThenHits("one")
		fx.Clock.Advance(50*time.Minute - time.Second)
		read.Hits("one")
		fx.Clock.Advance(time.Second)
		read.IsBypassed("one", "lifetime")
		// The entry itself is over too, and an inner TTL replaces Until.
		wantLifetime(fx, read.With(querycache.TTL(2*time.Hour)), "one", 2*time.Hour)
	}, querycache.Until(end))
}

func TestSliding(t *testing.T) {
	t.Parallel()
	harness.WithOptions(t, func(t *testing.T, fx harness.Fixture) {
		read := fx.Ask(harness.ReadT)
		read.MissesThenHits("one")
		for range 5 {
			fx.Clock.Advance(59 * time.Second)
			read.Hits("one")
		}
		fx.Clock.Advance(5 * time.Second)
		read.MissesThenHits("one") // the cap
		fx.Clock.Advance(time.Minute)
		read.MissesThenHits("one") // unused
	}, querycache.Sliding(time.Minute), querycache.TTL(5*time.Minute))
}

func TestJitter(t *testing.T) {
	t.Parallel()
	const keys = 64
	harness.WithOptions(t, func(t *testing.T, fx harness.Fixture) {
		hits := func() (n int) {
			for i := range keys {
				if fx.Ask(harness.ReadT+` AND id < $1`, i+2).Is("one") {
					n++
				}
			}
			return n
		}
		hits()
		fx.Clock.Advance(30*time.Minute - time.Second)
		if n := hits(); n != keys {
			t.Errorf("%d entries outlived the shortest lifetime, want all", n)
		}
		fx.Clock.Advance(15 * time.Minute)
		halfway := hits()
		if halfway == 0 || halfway == keys {
			t.Errorf("%d of %d entries were left halfway, want some", halfway, keys)
		}
		fx.Clock.Advance(15*time.Minute + time.Second)
		if n := hits(); n != keys-halfway {
			t.Errorf("%d hits after the TTL, want only the %d that were reloaded", n, keys-halfway)
		}
	}, querycache.TTL(time.Hour), querycache.Jitter(0.5))
}

func TestTierTTLInMemoryAlone(t *testing.T) {
	t.Parallel()
	harness.WithOptions(t, func(_ *testing.T, fx harness.Fixture) {
		wantLifetime(fx, fx.Ask(harness.ReadT), "one", time.Minute)
	}, querycache.TierTTL(querycache.MemoryTier, time.Minute))
}

func TestTTLFunc(t *testing.T) {
	t.Parallel()
	choose := func(result querycache.Result, ttl time.Duration) time.Duration {
		switch {
		case result.Rows() != 1:
			return 0
		case slices.Equal(result.Columns(), []string{"n"}):
			minutes, _ := result.Value(0, 0).(int64)
			return time.Duration(minutes) * time.Minute
		}
		return ttl / 2
	}
	harness.WithOptions(t, func(t *testing.T, fx harness.Fixture) {
		wantLifetime(fx, fx.Ask(harness.ReadT), "one", time.Minute)
		wantLifetime(fx, fx.Ask(harness.ReadU), "10", 10*time.Minute)
		fx.Ask(`SELECT v FROM t ORDER BY id`).PassesThrough("one")

		absent := fx.Ask(`SELECT v FROM t WHERE id = 4`)
		if err := absent.Fails(); !errors.Is(err, sql.ErrNoRows) {
			t.Fatal(err)
		}
		fx.WriteOutside(`INSERT INTO t VALUES (4, 'four')`)
		absent.MissesThenHits("four")
	}, querycache.TTL(2*time.Minute), querycache.TTLFunc(choose))
}

func skippingEmpty(result querycache.Result, ttl time.Duration) time.Duration {
	if result.Rows() == 0 {
		return 0
	}
	return ttl
}

func TestShortTTLHoldsUnderATTLFunc(t *testing.T) {
	t.Parallel()
	fx := harness.NewFixture(t, querycache.TTL(time.Hour), querycache.TTLFunc(skippingEmpty))
	fx.Ask(harness.ReadT).MissesThenHits("one")
	fx.WriteOutside(harness.SetT("unseen"))
	fx.Clock.Advance(time.Minute)
	fx.Ask(harness.ReadT).With(querycache.TTL(time.Second)).MissesThenHits("unseen")
}

func TestTTLFuncCannotDamageAnEntry(t *testing.T) {
	t.Parallel()
	fx := harness.NewFixture(t, querycache.TTLFunc(func(result querycache.Result, ttl time.Duration) time.Duration {
		value, _ := result.Value(0, 0).([]byte)
		clear(value)
		clear(result.Columns())
		return ttl
	}))
	const query = `SELECT v::bytea AS b FROM t WHERE id = 1`
	fx.Ask(query).MissesThenHits("one")
	harness.WantSame(t, query, harness.Observe(fx.Query(query)), harness.Observe(fx.Outside.Query(query)))
}

func TestTags(t *testing.T) {
	t.Parallel()
	harness.WithOptions(t, func(t *testing.T, fx harness.Fixture) {
		plain, tagged := fx.Ask(harness.ReadU), fx.Ask(harness.ReadT).With(querycache.Tags("a"), querycache.Tags("b"))
		plain.MissesThenHits("10")
		tagged.MissesThenHits("one")

		harness.Must(t, fx.Cache.InvalidateTags(t.Context(), "unused"))
		harness.Must(t, fx.Cache.InvalidateTags(t.Context()))
		tagged.Hits("one")
		for _, tag := range []string{"a", "b"} {
			fx.WriteOutside(harness.SetT(tag))
			harness.Must(t, fx.Cache.InvalidateTags(t.Context(), "unused", tag))
			tagged.MissesThenHits(tag)
			plain.Hits("10")
		}
		harness.Must(t, fx.Cache.InvalidateTags(t.Context(), "outer"))
		tagged.MissesThenHits("b")
		plain.MissesThenHits("10")
	}, querycache.Tags("outer"))
}

func TestTagsOfTheStorerAndOfTheReaderBothCount(t *testing.T) {
	t.Parallel()
	fx := harness.NewFixture(t)
	plain, tagged := fx.Ask(harness.ReadT), fx.Ask(harness.ReadT).With(querycache.Tags("a"))
	plain.MissesThenHits("one")
	fx.WriteOutside(harness.SetT("second"))
	harness.Must(t, fx.Cache.InvalidateTags(t.Context(), "a"))
	tagged.MissesThenHits("second")

	fx.WriteOutside(harness.SetT("third"))
	harness.Must(t, fx.Cache.InvalidateTags(t.Context(), "a"))
	plain.MissesThenHits("third")
}

func TestInvalidateTagsOvertakesALoad(t *testing.T) {
	t.Parallel()
	fx := harness.NewFixture(t, querycache.Tags("a"))
	answered := fx.Tracer.HoldAfter(t, harness.ReadT)
	slow := harness.InBackground(t, fx.Ask(harness.ReadT).Try)
	answered.Await()
	fx.WriteOutside(harness.SetT("unseen"))
	harness.Must(t, fx.Cache.InvalidateTags(t.Context(), "a"))
	answered.Open()
	slow().Want(t, querycache.EventMiss, "one")
	fx.Ask(harness.ReadT).MissesThenHits("unseen")
}

func TestDependsOnAsADefault(t *testing.T) {
	t.Parallel()
	fx := harness.NewFixture(t, querycache.DependsOn("u"))
	fx.Ask(harness.ReadT).MissesThenHits("one")
	harness.MustExec(t, fx, `UPDATE u SET n = 11`)
	fx.Ask(harness.ReadT).MissesThenHits("one")
}

func TestInnerOptionsOverrideOuterOnes(t *testing.T) {
	t.Parallel()
	fx := harness.NewFixture(t, querycache.Sliding(time.Second), querycache.TTL(time.Minute))
	outer := fx.Ask(harness.ReadT).With(querycache.Sliding(0), querycache.TTL(time.Hour))
	wantLifetime(fx, outer.With(querycache.TTL(2*time.Hour)), "one", 2*time.Hour)
	harness.Must(t, fx.Cache.InvalidateAll(t.Context()))
	wantLifetime(fx, outer, "one", time.Hour)
}
