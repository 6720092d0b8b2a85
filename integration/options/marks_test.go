package options

import (
	"testing"
	"time"

	"github.com/querycache/querycache"
	"github.com/querycache/querycache/integration/harness"
)

func TestZeroConfigCachesMarkedQueriesOnly(t *testing.T) {
	p := harness.NewDatabase(t).Wrapped(querycache.Config{})
	unmarked := p.Probe(t, harness.ReadT)
	marked := unmarked.Under(querycache.Cacheable(t.Context()))

	unmarked.PassesThrough("one")
	marked.MissesThenHits("one")
	unmarked.PassesThrough("one")

	harness.MustExec(t, p, `UPDATE t SET v = 'new'`)
	marked.MissesThenHits("new")
}

func TestInnermostMarkWins(t *testing.T) {
	p := harness.NewDatabase(t).Wrapped(harness.CacheAll())
	read := p.Probe(t, harness.ReadT)
	refused := querycache.NotCacheable(querycache.Cacheable(t.Context()))

	read.Under(refused).PassesThrough("one")
	read.Under(querycache.Cacheable(refused)).MissesThenHits("one")
	read.Under(refused).PassesThrough("one")

	_, err := p.ExecContext(refused, `UPDATE t SET v = 'new'`)
	harness.Must(t, err)
	read.MissesThenHits("new")
}

func TestMarkCannotCacheWhatMustRun(t *testing.T) {
	p := harness.NewDatabase(t, `CREATE SEQUENCE s`).Wrapped(querycache.Config{})
	for _, query := range []string{
		harness.ReadT + ` FOR UPDATE`,
		`SELECT * FROM (` + harness.ReadT + ` FOR SHARE) AS locked`,
		`SELECT now()`,
		`SELECT CURRENT_TIMESTAMP`,
		`SELECT v FROM t ORDER BY random() LIMIT 1`,
		`SELECT count(*) FROM t TABLESAMPLE BERNOULLI (50)`,
		`SELECT nextval('s')`,
		`WITH w AS (UPDATE u SET n = n + 1 RETURNING n) SELECT max(n) FROM w`,
	} {
		read := p.Probe(t, query).Under(querycache.Cacheable(t.Context()))
		for range 2 {
			if _, hit := read.Read(); hit {
				t.Errorf("%s was served from the cache", query)
			}
		}
	}
}

func TestEntriesExpire(t *testing.T) {
	d := harness.NewDatabase(t)
	minute := querycache.CacheAll(querycache.TTL(time.Minute))
	for name, tc := range map[string]struct {
		config querycache.Config
		mark   []querycache.Option // nil leaves the query unmarked
		ttl    time.Duration
	}{
		"default":                  {harness.CacheAll(), nil, 5 * time.Minute},
		"default of a mark":        {querycache.Config{}, []querycache.Option{}, 5 * time.Minute},
		"policy":                   {querycache.Config{Policy: minute}, nil, time.Minute},
		"mark":                     {querycache.Config{}, []querycache.Option{querycache.TTL(time.Hour)}, time.Hour},
		"mark shorter than policy": {querycache.Config{Policy: minute}, []querycache.Option{querycache.TTL(10 * time.Second)}, 10 * time.Second},
		"mark longer than policy":  {querycache.Config{Policy: minute}, []querycache.Option{querycache.TTL(time.Hour)}, time.Hour},
	} {
		t.Run(name, func(t *testing.T) {
			var clock harness.FakeClock
			tc.config.Now = clock.Now
			read := harness.OpenPool(t, d.DSN(), harness.NewCache(t, tc.config)).Probe(t, harness.ReadT)
			if tc.mark != nil {
				read = read.Under(querycache.Cacheable(t.Context(), tc.mark...))
			}
			read.MissesThenHits("one")
			// Hits do not prolong a life, and a refill starts a whole new one.
			for range 2 {
				clock.Advance(tc.ttl - time.Second)
				read.Hits("one")
				clock.Advance(2 * time.Second)
				read.MissesThenHits("one")
			}
		})
	}
}

func TestShortTTLDoesNotAcceptAnOlderEntry(t *testing.T) {
	var clock harness.FakeClock
	d := harness.NewDatabase(t)
	read := d.Wrapped(querycache.Config{Now: clock.Now}).Probe(t, harness.ReadT)

	read.Under(querycache.Cacheable(t.Context(), querycache.TTL(time.Hour))).MissesThenHits("one")
	harness.MustExec(t, d.Bare(), `UPDATE t SET v = 'outside'`)
	clock.Advance(time.Minute)
	read.Under(querycache.Cacheable(t.Context(), querycache.TTL(time.Second))).MissesThenHits("outside")
}
