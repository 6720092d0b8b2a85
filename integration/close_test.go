package integration

import (
	"context"
	"sync"
	"testing"
	"time"

	"go.uber.org/goleak"
)

func TestQueriesPassThroughAfterClose(t *testing.T) {
	d := newDatabase(t)
	p := d.wrapped(cacheEverything())
	stmt := mustPrepare(t, p, readT)
	p.probe(t, readT).fills("one")
	tx, err := p.Begin()
	must(t, err)
	mustExec(t, tx, `UPDATE t SET v = 'new'`)

	must(t, p.cache.Close())
	p.probe(t, readT).passesThrough("one")
	must(t, tx.Commit())
	p.probe(t, readT).passesThrough("new")
	p.probe(t, readT).through(stmt).passesThrough("new")
	openPool(t, d.dsn(), p.cache).probe(t, readT).passesThrough("new")
	must(t, p.cache.Close())
}

func TestCloseUnderLoad(t *testing.T) {
	p := newDatabase(t).wrapped(cacheEverything())
	ctx, stop := context.WithCancel(t.Context())
	var clients sync.WaitGroup
	defer clients.Wait()
	defer stop()

	for _, query := range []string{readT, readT, readU, `UPDATE u SET n = n WHERE id = 1 RETURNING n`} {
		clients.Go(func() {
			for ctx.Err() == nil {
				if err := p.QueryRow(query).Scan(new(string)); err != nil {
					t.Errorf("%s: %v", query, err)
					return
				}
			}
		})
	}
	eventually(t, "there are hits and writes", func() bool {
		stats := p.cache.Stats()
		return stats.Hits > 100 && stats.Invalidations > 10
	})
	must(t, p.cache.Close())
	before := p.server.count(readT)
	eventually(t, "reads go on", func() bool { return p.server.count(readT) > before+20 })
}

// ignorePools excuses the goroutine that each open sql.DB has.
var ignorePools = goleak.IgnoreTopFunction("database/sql.(*DB).connectionOpener")

func TestCloseLeavesNothingBehind(t *testing.T) {
	d := newDatabase(t)
	existing := goleak.IgnoreCurrent()
	p := d.wrapped(cacheEverything())
	p.probe(t, readT).fills("one")
	mustExec(t, p, `UPDATE t SET v = 'new'`)
	p.probe(t, readT).fills("new")

	must(t, p.cache.Close())
	p.probe(t, readU).passesThrough("10")
	goleak.VerifyNone(t, existing, ignorePools)
	eventually(t, "only the pool's own connections are left", func() bool {
		return countBackends(t, "datname = $1", d.name) <= p.Stats().OpenConnections
	})
}

func TestCloseStopsWatchingAnAbandonedCommit(t *testing.T) {
	d := newDatabase(t, stallingCommits)
	existing := goleak.IgnoreCurrent()
	config := cacheEverything()
	config.CommitGrace = time.Hour
	p := d.wrapped(config)
	ctx, cancel := context.WithCancel(t.Context())
	defer cancel()
	finish := abandonCommit(t, d, func(statement string) error { return writeStyles["Exec"](ctx, p, statement) }, cancel)

	must(t, inBackground(t, p.cache.Close)())
	finish()
	eventually(t, "no goroutine is left", func() bool { return goleak.Find(existing, ignorePools) == nil })
	p.probe(t, readT).passesThrough("late")
}
