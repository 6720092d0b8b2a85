//nolint:rowserrcheck // harness.Observe checks rows.Err, which the linter cannot see from here
package options

import (
	"testing"

	"github.com/querycache/querycache"
	"github.com/querycache/querycache/integration/harness"
)

func TestStatsCountWhatHappened(t *testing.T) {
	p := harness.NewDatabase(t).Wrapped(harness.CacheAll())
	read := p.Probe(t, harness.ReadT)

	type counts struct{ hits, misses, bypasses, stores, invalidations, full, errors uint64 }
	step := func(name string, want counts, action func()) {
		t.Helper()
		a := p.Cache.Stats()
		action()
		b := p.Cache.Stats()
		got := counts{
			b.Hits - a.Hits, b.Misses - a.Misses, b.Bypasses - a.Bypasses, b.Stores - a.Stores,
			b.Invalidations - a.Invalidations, b.FullInvalidations - a.FullInvalidations, b.Errors - a.Errors,
		}
		if got != want {
			t.Errorf("%s counted %+v, want %+v", name, got, want)
		}
	}

	step("a miss", counts{misses: 1, stores: 1}, func() { read.Misses("one") })
	step("two hits", counts{hits: 2}, func() { read.Hits("one"); read.Hits("one") })
	step("a refused query", counts{bypasses: 1}, func() { read.Under(querycache.NotCacheable(t.Context())).Misses("one") })
	step("a volatile query", counts{bypasses: 1}, func() { p.Probe(t, `SELECT random()`).Read() })
	step("a write", counts{invalidations: 1}, func() { harness.MustExec(t, p, `UPDATE t SET v = 'new'`) })
	step("a read after it", counts{misses: 1, stores: 1}, func() { read.Misses("new") })
	step("a failing query", counts{misses: 1}, func() { harness.Observe(p.Query(`SELECT v::int FROM t`)) })
	step("InvalidateTables", counts{invalidations: 1}, func() { harness.Must(t, p.Cache.InvalidateTables(t.Context(), "t")) })
	step("InvalidateAll", counts{invalidations: 1, full: 1}, func() { harness.Must(t, p.Cache.InvalidateAll(t.Context())) })
}
