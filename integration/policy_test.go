package integration

import (
	"testing"
	"time"

	"github.com/querycache/querycache"
)

func TestZeroConfigCachesMarkedQueriesOnly(t *testing.T) {
	p := newDatabase(t).wrapped(querycache.Config{})
	unmarked := p.probe(t, readT)
	marked := unmarked.under(querycache.Cacheable(t.Context()))

	unmarked.passesThrough("one")
	marked.fills("one")
	unmarked.passesThrough("one")

	mustExec(t, p, `UPDATE t SET v = 'new'`)
	marked.fills("new")
}

func TestInnermostMarkWins(t *testing.T) {
	p := newDatabase(t).wrapped(cacheEverything())
	read := p.probe(t, readT)
	refused := querycache.NotCacheable(querycache.Cacheable(t.Context()))

	read.under(refused).passesThrough("one")
	read.under(querycache.Cacheable(refused)).fills("one")
	read.under(refused).passesThrough("one")

	_, err := p.ExecContext(refused, `UPDATE t SET v = 'new'`)
	must(t, err)
	read.fills("new")
}

func TestMarkCannotCacheWhatMustRun(t *testing.T) {
	p := newDatabase(t, `CREATE SEQUENCE s`).wrapped(querycache.Config{})
	for _, query := range []string{
		readT + ` FOR UPDATE`,
		`SELECT * FROM (` + readT + ` FOR SHARE) AS locked`,
		`SELECT now()`,
		`SELECT CURRENT_TIMESTAMP`,
		`SELECT v FROM t ORDER BY random() LIMIT 1`,
		`SELECT count(*) FROM t TABLESAMPLE BERNOULLI (50)`,
		`SELECT nextval('s')`,
		`WITH w AS (UPDATE u SET n = n + 1 RETURNING n) SELECT max(n) FROM w`,
	} {
		read := p.probe(t, query).under(querycache.Cacheable(t.Context()))
		for range 2 {
			if _, hit := read.read(); hit {
				t.Errorf("%s was served from the cache", query)
			}
		}
	}
}

func TestEntriesExpire(t *testing.T) {
	d := newDatabase(t)
	minute := querycache.CacheAll(querycache.TTL(time.Minute))
	for name, tc := range map[string]struct {
		config querycache.Config
		mark   []querycache.Option // nil leaves the query unmarked
		ttl    time.Duration
	}{
		"default":                  {cacheEverything(), nil, 5 * time.Minute},
		"default of a mark":        {querycache.Config{}, []querycache.Option{}, 5 * time.Minute},
		"policy":                   {querycache.Config{Policy: minute}, nil, time.Minute},
		"mark":                     {querycache.Config{}, []querycache.Option{querycache.TTL(time.Hour)}, time.Hour},
		"mark shorter than policy": {querycache.Config{Policy: minute}, []querycache.Option{querycache.TTL(10 * time.Second)}, 10 * time.Second},
		"mark longer than policy":  {querycache.Config{Policy: minute}, []querycache.Option{querycache.TTL(time.Hour)}, time.Hour},
	} {
		t.Run(name, func(t *testing.T) {
			var clock fakeClock
			tc.config.Now = clock.now
			read := openPool(t, d.dsn(), newCache(t, tc.config)).probe(t, readT)
			if tc.mark != nil {
				read = read.under(querycache.Cacheable(t.Context(), tc.mark...))
			}
			read.fills("one")
			// Hits do not prolong a life, and a refill starts a whole new one.
			for range 2 {
				clock.advance(tc.ttl - time.Second)
				read.hits("one")
				clock.advance(2 * time.Second)
				read.fills("one")
			}
		})
	}
}

func TestShortTTLDoesNotAcceptAnOlderEntry(t *testing.T) {
	var clock fakeClock
	d := newDatabase(t)
	read := d.wrapped(querycache.Config{Now: clock.now}).probe(t, readT)

	read.under(querycache.Cacheable(t.Context(), querycache.TTL(time.Hour))).fills("one")
	mustExec(t, d.bare(), `UPDATE t SET v = 'outside'`)
	clock.advance(time.Minute)
	read.under(querycache.Cacheable(t.Context(), querycache.TTL(time.Second))).fills("outside")
}
