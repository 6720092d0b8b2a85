package harness

import (
	"context"
	"errors"
	"net"
	"sync/atomic"
	"testing"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgproto3"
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

// StallingCommits makes a commit that updates t wait for advisory lock 1.
const StallingCommits = `
	CREATE FUNCTION stall() RETURNS trigger LANGUAGE plpgsql AS $$
	BEGIN
		PERFORM pg_advisory_xact_lock(1);
		RETURN NULL;
	END $$;
	CREATE CONSTRAINT TRIGGER stall AFTER UPDATE ON t DEFERRABLE INITIALLY DEFERRED
		FOR EACH ROW EXECUTE FUNCTION stall()`

// LosingCancelRequests is a [ConnOption] under which no request to cancel reaches the server, so that
// a statement goes on after its caller has gone. A trigger that catches query_canceled would not do:
// the request comes at any moment, and the server may signal the process twice for it.
func LosingCancelRequests(config *pgx.ConnConfig) {
	dial := config.DialFunc
	config.DialFunc = func(ctx context.Context, network, address string) (net.Conn, error) {
		conn, err := dial(ctx, network, address)
		if err != nil {
			return nil, err
		}
		return &cancelLosingConn{Conn: conn}, nil
	}
}

// A cancelLosingConn fails if its first message is a request to cancel.
type cancelLosingConn struct {
	net.Conn
	written atomic.Bool
}

func (c *cancelLosingConn) Write(message []byte) (int, error) {
	const lengthBytes = 4
	first := !c.written.Swap(true)
	if first && new(pgproto3.CancelRequest).Decode(message[lengthBytes:]) == nil {
		return 0, errors.New("the request to cancel was lost")
	}
	return c.Conn.Write(message)
}

// AbandonCommit starts a write of "late" to t, interrupts it while the server is
// committing, and returns once the caller has its error. The server commits
// when finish is called. The database needs [StallingCommits], and the writer [LosingCancelRequests].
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
