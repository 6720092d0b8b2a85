package integration

import (
	"database/sql"
	"errors"
	"slices"
	"testing"
	"time"

	"github.com/querycache/querycache"
)

// wantLifetime fills an entry and wants it to last for ttl. It leaves a new one in its place.
func (r rig) wantLifetime(read probe, want string, ttl time.Duration) {
	r.t.Helper()
	read.fills(want)
	r.clock.advance(ttl - time.Second)
	read.hits(want)
	r.clock.advance(time.Second)
	read.fills(want)
}

func TestForever(t *testing.T) {
	t.Parallel()
	withOptions(t, func(t *testing.T, r rig) {
		r.clock.advance(time.Hour) // so that the end of the lifetime would overflow
		r.ask(readT).fills("one")
		r.clock.advance(100 * 365 * 24 * time.Hour)
		r.ask(readT).hits("one")
		mustExec(t, r, setT("new"))
		r.ask(readT).fills("new")
	}, querycache.TTL(querycache.Forever), querycache.Jitter(0.5))
}

func TestQueryWithoutALifetimeIsNotCached(t *testing.T) {
	t.Parallel()
	read := newRig(t).ask(readT)
	read.fills("one")
	read.with(querycache.TTL(0)).isBypassed("one", "lifetime")
	read.with(querycache.TTL(-time.Second)).isBypassed("one", "lifetime")
}

func TestUntil(t *testing.T) {
	t.Parallel()
	end := new(fakeClock).now().Add(time.Hour)
	withOptions(t, func(t *testing.T, r rig) {
		read := r.ask(readT)
		r.clock.advance(10 * time.Minute)
		read.fills("one")
		r.clock.advance(50*time.Minute - time.Second)
		read.hits("one")
		r.clock.advance(time.Second)
		read.isBypassed("one", "lifetime")
		// The entry itself is over too, and an inner TTL replaces Until.
		r.wantLifetime(read.with(querycache.TTL(2*time.Hour)), "one", 2*time.Hour)
	}, querycache.Until(end))
}

func TestSliding(t *testing.T) {
	t.Parallel()
	withOptions(t, func(t *testing.T, r rig) {
		read := r.ask(readT)
		read.fills("one")
		for range 5 {
			r.clock.advance(59 * time.Second)
			read.hits("one")
		}
		r.clock.advance(5 * time.Second)
		read.fills("one") // the cap
		r.clock.advance(time.Minute)
		read.fills("one") // unused
	}, querycache.Sliding(time.Minute), querycache.TTL(5*time.Minute))
}

func TestJitter(t *testing.T) {
	t.Parallel()
	const keys = 64
	withOptions(t, func(t *testing.T, r rig) {
		hits := func() (n int) {
			for i := range keys {
				if r.ask(readT+` AND id < $1`, i+2).is("one") {
					n++
				}
			}
			return n
		}
		hits()
		r.clock.advance(30*time.Minute - time.Second)
		if n := hits(); n != keys {
			t.Errorf("%d entries outlived the shortest lifetime, want all", n)
		}
		r.clock.advance(15 * time.Minute)
		halfway := hits()
		if halfway == 0 || halfway == keys {
			t.Errorf("%d of %d entries were left halfway, want some", halfway, keys)
		}
		r.clock.advance(15*time.Minute + time.Second)
		if n := hits(); n != keys-halfway {
			t.Errorf("%d hits after the TTL, want only the %d that were reloaded", n, keys-halfway)
		}
	}, querycache.TTL(time.Hour), querycache.Jitter(0.5))
}

func TestTierTTLInMemoryAlone(t *testing.T) {
	t.Parallel()
	withOptions(t, func(_ *testing.T, r rig) {
		r.wantLifetime(r.ask(readT), "one", time.Minute)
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
	withOptions(t, func(t *testing.T, r rig) {
		r.wantLifetime(r.ask(readT), "one", time.Minute)
		r.wantLifetime(r.ask(readU), "10", 10*time.Minute)
		r.ask(`SELECT v FROM t ORDER BY id`).passesThrough("one")

		absent := r.ask(`SELECT v FROM t WHERE id = 4`)
		if err := absent.fails(); !errors.Is(err, sql.ErrNoRows) {
			t.Fatal(err)
		}
		r.writeUnseen(`INSERT INTO t VALUES (4, 'four')`)
		absent.fills("four")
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
	r := newRig(t, querycache.TTL(time.Hour), querycache.TTLFunc(skippingEmpty))
	r.ask(readT).fills("one")
	r.writeUnseen(setT("unseen"))
	r.clock.advance(time.Minute)
	r.ask(readT).with(querycache.TTL(time.Second)).fills("unseen")
}

func TestTTLFuncCannotDamageAnEntry(t *testing.T) {
	t.Parallel()
	r := newRig(t, querycache.TTLFunc(func(result querycache.Result, ttl time.Duration) time.Duration {
		value, _ := result.Value(0, 0).([]byte)
		clear(value)
		clear(result.Columns())
		return ttl
	}))
	const query = `SELECT v::bytea AS b FROM t WHERE id = 1`
	r.ask(query).fills("one")
	wantSame(t, query, observe(r.Query(query)), observe(r.unseen.Query(query)))
}

func TestTags(t *testing.T) {
	t.Parallel()
	withOptions(t, func(t *testing.T, r rig) {
		plain, tagged := r.ask(readU), r.ask(readT).with(querycache.Tags("a"), querycache.Tags("b"))
		plain.fills("10")
		tagged.fills("one")

		must(t, r.cache.InvalidateTags(t.Context(), "unused"))
		must(t, r.cache.InvalidateTags(t.Context()))
		tagged.hits("one")
		for _, tag := range []string{"a", "b"} {
			r.writeUnseen(setT(tag))
			must(t, r.cache.InvalidateTags(t.Context(), "unused", tag))
			tagged.fills(tag)
			plain.hits("10")
		}
		must(t, r.cache.InvalidateTags(t.Context(), "outer"))
		tagged.fills("b")
		plain.fills("10")
	}, querycache.Tags("outer"))
}

func TestTagsOfTheStorerAndOfTheReaderBothCount(t *testing.T) {
	t.Parallel()
	r := newRig(t)
	plain, tagged := r.ask(readT), r.ask(readT).with(querycache.Tags("a"))
	plain.fills("one")
	r.writeUnseen(setT("second"))
	must(t, r.cache.InvalidateTags(t.Context(), "a"))
	tagged.fills("second")

	r.writeUnseen(setT("third"))
	must(t, r.cache.InvalidateTags(t.Context(), "a"))
	plain.fills("third")
}

func TestInvalidateTagsOvertakesALoad(t *testing.T) {
	t.Parallel()
	r := newRig(t, querycache.Tags("a"))
	answered := r.server.holdAfter(t, readT)
	slow := inBackground(t, r.ask(readT).try)
	answered.await()
	r.writeUnseen(setT("unseen"))
	must(t, r.cache.InvalidateTags(t.Context(), "a"))
	answered.open()
	slow().want(t, querycache.EventMiss, "one")
	r.ask(readT).fills("unseen")
}

func TestDependsOnAsADefault(t *testing.T) {
	t.Parallel()
	r := newRig(t, querycache.DependsOn("u"))
	r.ask(readT).fills("one")
	mustExec(t, r, `UPDATE u SET n = 11`)
	r.ask(readT).fills("one")
}

func TestInnerOptionsOverrideOuterOnes(t *testing.T) {
	t.Parallel()
	r := newRig(t, querycache.Sliding(time.Second), querycache.TTL(time.Minute))
	outer := r.ask(readT).with(querycache.Sliding(0), querycache.TTL(time.Hour))
	r.wantLifetime(outer.with(querycache.TTL(2*time.Hour)), "one", 2*time.Hour)
	must(t, r.cache.InvalidateAll(t.Context()))
	r.wantLifetime(outer, "one", time.Hour)
}
