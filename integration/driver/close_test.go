package driver

import (
	"context"
	"sync"
	"testing"
	"time"

	"go.uber.org/goleak"

	"github.com/querycache/querycache/integration/harness"
)

func TestQueriesPassThroughAfterClose(t *testing.T) {
	d := harness.NewDatabase(t)
	p := d.Wrapped(harness.CacheAll())
	stmt := harness.MustPrepare(t, p, harness.ReadT)
	p.Probe(t, harness.ReadT).MissesThenHits("one")
	tx, err := p.Begin()
	harness.Must(t, err)
	harness.MustExec(t, tx, `UPDATE t SET v = 'new'`)

	harness.Must(t, p.Cache.Close())
	p.Probe(t, harness.ReadT).PassesThrough("one")
	harness.Must(t, tx.Commit())
	p.Probe(t, harness.ReadT).PassesThrough("new")
	p.Probe(t, harness.ReadT).Through(stmt).PassesThrough("new")
	harness.OpenPool(t, d.DSN(), p.Cache).Probe(t, harness.ReadT).PassesThrough("new")
	harness.Must(t, p.Cache.Close())
}

func TestCloseUnderLoad(t *testing.T) {
	p := harness.NewDatabase(t).Wrapped(harness.CacheAll())
	ctx, stop := context.WithCancel(t.Context())
	var clients sync.WaitGroup
	defer clients.Wait()
	defer stop()

	for _, query := range []string{harness.ReadT, harness.ReadT, harness.ReadU, `UPDATE u SET n = n WHERE id = 1 RETURNING n`} {
		clients.Go(func() {
			for ctx.Err() == nil {
				if err := p.QueryRow(query).Scan(new(string)); err != nil {
					t.Errorf("%s: %v", query, err)
					return
				}
			}
		})
	}
	harness.Eventually(t, "there are hits and writes", func() bool {
		stats := p.Cache.Stats()
		return stats.Hits > 100 && stats.Invalidations > 10
	})
	harness.Must(t, p.Cache.Close())
	before := p.Tracer.Count(harness.ReadT)
	harness.Eventually(t, "reads go on", func() bool { return p.Tracer.Count(harness.ReadT) > before+20 })
}

func TestCloseLeavesNothingBehind(t *testing.T) {
	d := harness.NewDatabase(t)
	existing := goleak.IgnoreCurrent()
	p := d.Wrapped(harness.CacheAll())
	p.Probe(t, harness.ReadT).MissesThenHits("one")
	harness.MustExec(t, p, `UPDATE t SET v = 'new'`)
	p.Probe(t, harness.ReadT).MissesThenHits("new")

	harness.Must(t, p.Cache.Close())
	p.Probe(t, harness.ReadU).PassesThrough("10")
	goleak.VerifyNone(t, existing, harness.IgnorePools)
	harness.Eventually(t, "only the pool's own connections are left", func() bool {
		return harness.CountBackends(t, "datname = $1", d.Name) <= p.Stats().OpenConnections
	})
}

func TestCloseStopsWatchingAnAbandonedCommit(t *testing.T) {
	d := harness.NewDatabase(t, harness.StallingCommits)
	existing := goleak.IgnoreCurrent()
	config := harness.CacheAll()
	config.CommitGrace = time.Hour
	p := d.Wrapped(config, harness.LosingCancelRequests)
	ctx, cancel := context.WithCancel(t.Context())
	defer cancel()
	finish := harness.AbandonCommit(t, d, func(statement string) error { return harness.WriteStyles["Exec"](ctx, p, statement) }, cancel)

	harness.Must(t, harness.InBackground(t, p.Cache.Close)())
	finish()
	harness.Eventually(t, "no goroutine is left", func() bool { return goleak.Find(existing, harness.IgnorePools) == nil })
	p.Probe(t, harness.ReadT).PassesThrough("late")
}
