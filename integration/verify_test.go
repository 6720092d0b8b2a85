package integration

import (
	"slices"
	"testing"

	"github.com/querycache/querycache"
)

func (r rig) awaitVerified(n uint64) {
	r.t.Helper()
	eventually(r.t, "a hit is verified", func() bool { return r.cache.Stats().Verified >= n })
}

// wantMismatches closes the cache, which waits for comparisons that are under way.
func (r rig) wantMismatches(want uint64) {
	r.t.Helper()
	must(r.t, r.cache.Close())
	if s := r.cache.Stats(); s.Mismatches != want {
		r.t.Errorf("the counts are %+v, want %d mismatches", s, want)
	}
}

func TestVerify(t *testing.T) {
	t.Parallel()
	withOptions(t, func(t *testing.T, r rig) {
		read, sibling := r.ask(readT), r.ask(readTAndU).with(querycache.Verify(0))
		sibling.fills("one10")
		read.misses("one")
		read.answers(querycache.EventHit, "one")
		r.awaitVerified(1)

		r.writeUnseen(setT("unseen"))
		read.answers(querycache.EventHit, "one")
		r.awaitEvents(querycache.EventMismatch, 1)
		if e := r.events.of(querycache.EventMismatch)[0]; !slices.Equal(e.Tables, []string{"public.t"}) || e.SQL == "" {
			t.Errorf("the event is %+v", e)
		}
		read.misses("unseen")
		sibling.fills("unseen10")
		r.wantMismatches(1)
	}, querycache.Verify(1))
}

func TestVerifyComparesRowsAsABag(t *testing.T) {
	t.Parallel()
	const first = `DELETE FROM t; INSERT INTO t VALUES (1, 'a'), (2, 'a'), (3, 'b'), (4, NULL)`
	d := newDatabase(t)
	for change, mismatches := range map[string]uint64{
		`UPDATE t SET v = v WHERE id < 3`:   0,
		`UPDATE t SET v = 'b' WHERE id = 2`: 1,
		`UPDATE t SET v = '' WHERE id = 4`:  1,
		`DELETE FROM t WHERE id = 2`:        1,
	} {
		t.Run(change, func(t *testing.T) {
			r := d.rig(t, cachingAll(querycache.Verify(1)))
			r.writeUnseen(first)
			read := r.ask(`SELECT v FROM t`)
			read.misses("a")
			r.writeUnseen(change)
			read.answers(querycache.EventHit, "a")
			r.awaitVerified(1)
			r.wantMismatches(mismatches)
		})
	}
}

func TestVerifyBlamesNoWriteThroughTheWrapper(t *testing.T) {
	t.Parallel()
	config := cachingAll(querycache.Verify(1))
	config.MaxBackgroundLoads = 1 // so that a later comparison proves the first to be over
	r := newDatabase(t).rig(t, config)
	read := r.ask(readT)
	read.misses("one")
	sending := r.server.holdBefore(t, readT)
	read.answers(querycache.EventHit, "one")
	sending.await()
	mustExec(t, r, setT("new"))
	sending.open()
	eventually(t, "a later hit is verified", func() bool { read.is("new"); return r.cache.Stats().Verified > 0 })
	r.wantMismatches(0)
}

func TestVerifySamples(t *testing.T) {
	t.Parallel()
	const hits = 64
	config := cachingAll(querycache.Verify(0.25))
	config.MaxBackgroundLoads = hits
	r := newDatabase(t).rig(t, config)
	r.ask(readT).misses("one")
	for range hits {
		r.ask(readT).answers(querycache.EventHit, "one")
		must(t, r.Ping()) // lets comparisons end, so that they need few connections
	}
	r.awaitVerified(1)
	r.wantMismatches(0)
	if n := r.server.count(readT) - 1; n > 40 { // seven standard deviations
		t.Errorf("%d of %d hits were run again, want about a quarter", n, hits)
	}
}
