package integration

import (
	"context"
	"errors"
	"testing"
	"time"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgconn"
)

// A writeStyle is one way to run statements and commit them.
type writeStyle func(ctx context.Context, p *pool, statement string) error

var writeStyles = map[string]writeStyle{
	"Exec": func(ctx context.Context, p *pool, statement string) error {
		_, err := p.ExecContext(ctx, statement)
		return err
	},
	"Query": func(ctx context.Context, p *pool, statement string) error {
		return p.QueryRowContext(ctx, statement+" RETURNING 1").Scan(new(int))
	},
	"BeginTx": func(ctx context.Context, p *pool, statement string) error {
		tx, err := p.BeginTx(ctx, nil)
		if err != nil {
			return err
		}
		if _, err := tx.ExecContext(ctx, statement); err != nil {
			return errors.Join(err, tx.Rollback())
		}
		return tx.Commit()
	},
	"plain SQL": func(ctx context.Context, p *pool, statement string) error {
		conn, err := p.Conn(ctx)
		if err != nil {
			return err
		}
		defer conn.Close()
		for _, s := range []string{"begin", statement, "commit"} {
			if _, err := conn.ExecContext(ctx, s); err != nil {
				return err
			}
		}
		return nil
	},
}

func wantSQLState(t *testing.T, err error, code string) {
	t.Helper()
	if pgErr, ok := errors.AsType[*pgconn.PgError](err); !ok || pgErr.Code != code {
		t.Fatalf("got %v, want SQLSTATE %s", err, code)
	}
}

func TestFailedCommitLeavesTheCacheWorking(t *testing.T) {
	d := newDatabase(t, `ALTER TABLE t ADD UNIQUE (v) DEFERRABLE INITIALLY DEFERRED`)
	for name, write := range writeStyles {
		t.Run(name, func(t *testing.T) {
			p := openPool(t, d.dsn(), newCache(t, cacheEverything()))
			p.SetMaxOpenConns(1)
			p.probe(t, readT).fills("one")
			p.probe(t, readU).fills("10")

			wantSQLState(t, write(t.Context(), p, `UPDATE t SET v = 'two' WHERE id = 1`), "23505")
			p.probe(t, readT).settles("one")
			p.probe(t, readU).hits("10")
		})
	}
}

func TestCommitOfAnAbortedTransaction(t *testing.T) {
	p := newDatabase(t).wrapped(cacheEverything())
	p.probe(t, readT).fills("one")

	tx, err := p.Begin()
	must(t, err)
	mustExec(t, tx, `UPDATE t SET v = 'lost'`)
	_, err = tx.Exec(`SELECT 1/0`)
	wantSQLState(t, err, "22012")
	wantSQLState(t, tx.QueryRow(readT).Scan(new(string)), "25P02")
	if err := tx.Commit(); !errors.Is(err, pgx.ErrTxCommitRollback) {
		t.Fatalf("Commit returned %v, want %v", err, pgx.ErrTxCommitRollback)
	}
	p.probe(t, readT).settles("one")
}

func TestErrorAfterACommitStillInvalidates(t *testing.T) {
	p := newDatabase(t, `CREATE PROCEDURE commit_and_fail() LANGUAGE plpgsql AS
		$$ BEGIN UPDATE t SET v = 'procedure'; COMMIT; PERFORM 1/0; END $$`).wrapped(cacheEverything())
	p.probe(t, readT).fills("one")
	for want, statement := range map[string]string{
		"string":    `BEGIN; UPDATE t SET v = 'string'; COMMIT; SELECT 1/0`,
		"procedure": `CALL commit_and_fail()`,
	} {
		_, err := p.Exec(statement)
		wantSQLState(t, err, "22012")
		p.probe(t, readT).fills(want)
	}
}

// stallingCommits makes a commit that updates t wait for advisory lock 1, and
// ignore requests to cancel it, as a commit does that is waiting for the disk.
const stallingCommits = `
	CREATE FUNCTION stall() RETURNS trigger LANGUAGE plpgsql AS $$
	BEGIN
		LOOP
			BEGIN
				PERFORM pg_advisory_xact_lock(1);
				RETURN NULL;
			EXCEPTION WHEN query_canceled THEN
			END;
		END LOOP;
	END $$;
	CREATE CONSTRAINT TRIGGER stall AFTER UPDATE ON t DEFERRABLE INITIALLY DEFERRED
		FOR EACH ROW EXECUTE FUNCTION stall()`

// abandonCommit starts a write of "late" to t, interrupts it while the server is
// committing, and returns once the caller has its error. The server commits
// when finish is called. The database needs stallingCommits.
func abandonCommit(t *testing.T, d *database, write func(statement string) error, interrupt func()) (finish func()) {
	t.Helper()
	outside := d.bare()
	lock, err := outside.BeginTx(t.Context(), nil)
	must(t, err)
	mustExec(t, lock, `SELECT pg_advisory_xact_lock(1)`)

	outcome := inBackground(t, func() error { return write(`UPDATE t SET v = 'late' WHERE id = 1`) })
	eventually(t, "the commit stalls", func() bool {
		return countBackends(t, "datname = $1 AND wait_event = 'advisory'", d.name) == 1
	})
	interrupt()
	if outcome() == nil {
		t.Fatal("the interrupted write reported success")
	}

	return func() {
		t.Helper()
		must(t, lock.Rollback())
		eventually(t, "the server commits", func() bool {
			value, _ := outside.probe(t, readT).read()
			return value == "late"
		})
	}
}

func TestCommitWithUnknownOutcome(t *testing.T) {
	// With this grace, hits can return only because the backend is seen to be done.
	config := cacheEverything()
	config.CommitGrace = time.Hour

	for _, cause := range []string{"cancelled", "disconnected"} {
		for name, write := range writeStyles {
			t.Run(cause+"/"+name, func(t *testing.T) {
				d := newDatabase(t, stallingCommits)
				p, proxy := d.proxied(config)
				read := p.probe(t, readT)
				read.fills("one")

				ctx, cancel := context.WithCancel(t.Context())
				defer cancel()
				interrupt := cancel
				if cause == "disconnected" {
					interrupt = proxy.Cut
				}
				finish := abandonCommit(t, d, func(statement string) error { return write(ctx, p, statement) }, interrupt)
				proxy.Resume()

				read.passesThrough("one")
				finish()
				eventually(t, "hits return", func() bool { return read.is("late") })
			})
		}
	}
}

// When the writer's pool is cut off for good, nobody can watch its backend,
// and another pool of the same cache must rely on the grace period.
func TestCommitGrace(t *testing.T) {
	abandon := func(t *testing.T, grace time.Duration) (read probe, finish func()) {
		config := cacheEverything()
		config.CommitGrace = grace
		d := newDatabase(t, stallingCommits)
		writer, proxy := d.proxied(config)
		read = openPool(t, d.dsn(), writer.cache).probe(t, readT)
		read.fills("one")
		write := func(statement string) error { return writeStyles["Exec"](t.Context(), writer, statement) }
		return read, abandonCommit(t, d, write, proxy.Cut)
	}

	t.Run("nothing is stored within it", func(t *testing.T) {
		read, finish := abandon(t, time.Hour)
		read.passesThrough("one")
		finish()
		read.is("late")
	})
	t.Run("hits return after it", func(t *testing.T) {
		read, finish := abandon(t, 200*time.Millisecond)
		finish()
		eventually(t, "hits return", func() bool {
			_, hit := read.read()
			return hit
		})
	})
}
