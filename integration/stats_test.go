package integration

import (
	"testing"

	"github.com/querycache/querycache"
)

func TestStatsCountWhatHappened(t *testing.T) {
	p := newDatabase(t).wrapped(cacheEverything())
	read := p.probe(t, readT)

	type counts struct{ hits, misses, bypasses, stores, invalidations, full, errors uint64 }
	step := func(name string, want counts, action func()) {
		t.Helper()
		a := p.cache.Stats()
		action()
		b := p.cache.Stats()
		got := counts{
			b.Hits - a.Hits, b.Misses - a.Misses, b.Bypasses - a.Bypasses, b.Stores - a.Stores,
			b.Invalidations - a.Invalidations, b.FullInvalidations - a.FullInvalidations, b.Errors - a.Errors,
		}
		if got != want {
			t.Errorf("%s counted %+v, want %+v", name, got, want)
		}
	}

	step("a miss", counts{misses: 1, stores: 1}, func() { read.misses("one") })
	step("two hits", counts{hits: 2}, func() { read.hits("one"); read.hits("one") })
	step("a refused query", counts{bypasses: 1}, func() { read.under(querycache.NotCacheable(t.Context())).misses("one") })
	step("a volatile query", counts{bypasses: 1}, func() { p.probe(t, `SELECT random()`).read() })
	step("a write", counts{invalidations: 1}, func() { mustExec(t, p, `UPDATE t SET v = 'new'`) })
	step("a read after it", counts{misses: 1, stores: 1}, func() { read.misses("new") })
	step("a failing query", counts{misses: 1}, func() { observe(p.Query(`SELECT v::int FROM t`)) })
	step("InvalidateTables", counts{invalidations: 1}, func() { must(t, p.cache.InvalidateTables(t.Context(), "t")) })
	step("InvalidateAll", counts{invalidations: 1, full: 1}, func() { must(t, p.cache.InvalidateAll(t.Context())) })
}
