package consistency

import (
	"context"
	"errors"
	"testing"
	"time"

	"github.com/jackc/pgx/v5"

	"github.com/querycache/querycache/integration/harness"
)

func TestFailedCommitLeavesTheCacheWorking(t *testing.T) {
	d := harness.NewDatabase(t, `ALTER TABLE t ADD UNIQUE (v) DEFERRABLE INITIALLY DEFERRED`)
	for name, write := range harness.WriteStyles {
		t.Run(name, func(t *testing.T) {
			p := harness.OpenPool(t, d.DSN(), harness.NewCache(t, harness.CacheAll()))
			p.SetMaxOpenConns(1)
			p.Probe(t, harness.ReadT).MissesThenHits("one")
			p.Probe(t, harness.ReadU).MissesThenHits("10")

			harness.WantSQLState(t, write(t.Context(), p, `UPDATE t SET v = 'two' WHERE id = 1`), "23505")
			p.Probe(t, harness.ReadT).HitsOnSecondRead("one")
			p.Probe(t, harness.ReadU).Hits("10")
		})
	}
}

func TestCommitOfAnAbortedTransaction(t *testing.T) {
	p := harness.NewDatabase(t).Wrapped(harness.CacheAll())
	p.Probe(t, harness.ReadT).MissesThenHits("one")

	tx, err := p.Begin()
	harness.Must(t, err)
	harness.MustExec(t, tx, `UPDATE t SET v = 'lost'`)
	_, err = tx.Exec(`SELECT 1/0`)
	harness.WantSQLState(t, err, "22012")
	harness.WantSQLState(t, tx.QueryRow(harness.ReadT).Scan(new(string)), "25P02")
	if err := tx.Commit(); !errors.Is(err, pgx.ErrTxCommitRollback) {
		t.Fatalf("Commit returned %v, want %v", err, pgx.ErrTxCommitRollback)
	}
	p.Probe(t, harness.ReadT).HitsOnSecondRead("one")
}

func TestErrorAfterACommitStillInvalidates(t *testing.T) {
	p := harness.NewDatabase(t, `CREATE PROCEDURE commit_and_fail() LANGUAGE plpgsql AS
		$$ BEGIN UPDATE t SET v = 'procedure'; COMMIT; PERFORM 1/0; END $$`).Wrapped(harness.CacheAll())
	p.Probe(t, harness.ReadT).MissesThenHits("one")
	for want, statement := range map[string]string{
		"string":    `BEGIN; UPDATE t SET v = 'string'; COMMIT; SELECT 1/0`,
		"procedure": `CALL commit_and_fail()`,
	} {
		_, err := p.Exec(statement)
		harness.WantSQLState(t, err, "22012")
		p.Probe(t, harness.ReadT).MissesThenHits(want)
	}
}

func TestCommitWithUnknownOutcome(t *testing.T) {
	// With this grace, hits can return only because the backend is seen to be done.
	config := harness.CacheAll()
	config.CommitGrace = time.Hour

	for _, cause := range []string{"cancelled", "disconnected"} {
		for name, write := range harness.WriteStyles {
			t.Run(cause+"/"+name, func(t *testing.T) {
				d := harness.NewDatabase(t, harness.StallingCommits)
				p, proxy := d.Proxied(config, harness.LosingCancelRequests)
				read := p.Probe(t, harness.ReadT)
				read.MissesThenHits("one")

				ctx, cancel := context.WithCancel(t.Context())
				defer cancel()
				interrupt := cancel
				if cause == "disconnected" {
					interrupt = proxy.Cut
				}
				finish := harness.AbandonCommit(t, d, func(statement string) error { return write(ctx, p, statement) }, interrupt)
				proxy.Resume()

				read.PassesThrough("one")
				finish()
				harness.Eventually(t, "hits return", func() bool { return read.Is("late") })
			})
		}
	}
}

// When the writer's pool is cut off for good, nobody can watch its backend,
// and another pool of the same cache must rely on the grace period.
func TestCommitGrace(t *testing.T) {
	abandon := func(t *testing.T, grace time.Duration) (read harness.Probe, finish func()) {
		config := harness.CacheAll()
		config.CommitGrace = grace
		d := harness.NewDatabase(t, harness.StallingCommits)
		writer, proxy := d.Proxied(config, harness.LosingCancelRequests)
		read = harness.OpenPool(t, d.DSN(), writer.Cache).Probe(t, harness.ReadT)
		read.MissesThenHits("one")
		write := func(statement string) error { return harness.WriteStyles["Exec"](t.Context(), writer, statement) }
		return read, harness.AbandonCommit(t, d, write, proxy.Cut)
	}

	t.Run("nothing is stored within it", func(t *testing.T) {
		read, finish := abandon(t, time.Hour)
		read.PassesThrough("one")
		finish()
		read.Is("late")
	})
	t.Run("hits return after it", func(t *testing.T) {
		read, finish := abandon(t, 200*time.Millisecond)
		finish()
		harness.Eventually(t, "hits return", func() bool {
			_, hit := read.Read()
			return hit
		})
	})
}
