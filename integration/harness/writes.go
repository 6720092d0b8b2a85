package harness

import (
	"context"
	"errors"
	"testing"
)

// A WriteStyle is one way to run statements and commit them.
type WriteStyle func(ctx context.Context, p *Pool, statement string) error

// WriteStyles has, by name, each way in which a write can reach its commit.
var WriteStyles = map[string]WriteStyle{
	"Exec": func(ctx context.Context, p *Pool, statement string) error {
		_, err := p.ExecContext(ctx, statement)
		return err
	},
	"Query": func(ctx context.Context, p *Pool, statement string) error {
		return p.QueryRowContext(ctx, statement+" RETURNING 1").Scan(new(int))
	},
	"BeginTx": func(ctx context.Context, p *Pool, statement string) error {
		tx, err := p.BeginTx(ctx, nil)
		if err != nil {
			return err
		}
		if _, err := tx.ExecContext(ctx, statement); err != nil {
			return errors.Join(err, tx.Rollback())
		}
		return tx.Commit()
	},
	"plain SQL": func(ctx context.Context, p *Pool, statement string) error {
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

// StallingCommits makes a commit that updates t wait for advisory lock 1, and
// ignore requests to cancel it, as a commit does that is waiting for the disk.
const StallingCommits = `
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

// AbandonCommit starts a write of "late" to t, interrupts it while the server is
// committing, and returns once the caller has its error. The server commits
// when finish is called. The database needs StallingCommits.
func AbandonCommit(t *testing.T, d *Database, write func(statement string) error, interrupt func()) (finish func()) {
	t.Helper()
	outside := d.Bare()
	lock, err := outside.BeginTx(t.Context(), nil)
	Must(t, err)
	MustExec(t, lock, `SELECT pg_advisory_xact_lock(1)`)

	outcome := InBackground(t, func() error { return write(`UPDATE t SET v = 'late' WHERE id = 1`) })
	Eventually(t, "the commit stalls", func() bool {
		return CountBackends(t, "datname = $1 AND wait_event = 'advisory'", d.Name) == 1
	})
	interrupt()
	if outcome() == nil {
		t.Fatal("the interrupted write reported success")
	}

	return func() {
		t.Helper()
		Must(t, lock.Rollback())
		Eventually(t, "the server commits", func() bool {
			value, _ := outside.Probe(t, ReadT).Read()
			return value == "late"
		})
	}
}
