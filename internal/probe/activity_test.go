package probe

import (
	"context"
	"io"
	"testing"

	"github.com/querycache/querycache/internal/backend"
	"github.com/querycache/querycache/internal/dbtest"
)

func TestInTransactionAnswersWithoutDisturbingIt(t *testing.T) {
	pgxConn := dbtest.Connect(t)
	for name, conn := range map[string]dbtest.Conn{"pgx": pgxConn, "another driver": dbtest.Hide(pgxConn)} {
		for _, step := range []struct {
			sql    string
			open   bool
			status byte
		}{{"BEGIN", true, 'T'}, {"SELECT 1/0", true, 'E'}, {"ROLLBACK", false, 'I'}} {
			_, _ = conn.ExecContext(t.Context(), step.sql, nil) // The division is meant to fail.
			open, err := InTransaction(t.Context(), conn)
			dbtest.NoError(t, err)
			dbtest.Equal(t, name+" after "+step.sql, open, step.open)
			dbtest.Equal(t, name+": the server's status", pgxConn.Conn().PgConn().TxStatus(), step.status)
		}
	}
}

func TestHoldsAdvisoryLockSeesOnlyTheSessionsOwn(t *testing.T) {
	holds := func(conn dbtest.Conn) bool {
		held, err := HoldsAdvisoryLock(t.Context(), conn)
		dbtest.NoError(t, err)
		return held
	}
	holder := dbtest.Connect(t, "SELECT pg_advisory_lock(1)")
	dbtest.Equal(t, "the holder", holds(holder), true)
	dbtest.Equal(t, "another session", holds(dbtest.Connect(t)), false)
	dbtest.Exec(t, holder, "SELECT pg_advisory_unlock(1)")
	dbtest.Equal(t, "the holder after unlocking", holds(holder), false)
}

func TestWatchSaysGoneOnlyWhenTheProcessCannotCommitAnyMore(t *testing.T) {
	watcher := dbtest.Connect(t)
	query := func(ctx context.Context, sql string) ([][]string, error) { return backend.Query(ctx, watcher, sql) }
	// The watcher is running a statement whenever it looks, so its own process stands for a busy one.
	busy, idle := stateOf(t, watcher), stateOf(t, dbtest.Connect(t))
	started := busy.Started
	const noSuchProcess = 1 << 30

	for name, test := range map[string]struct {
		state *State
		want  Activity
	}{
		"a busy process":           {busy, Working},
		"an idle process":          {idle, Unseen},
		"a process that has ended": {&State{PID: noSuchProcess, Started: started, Probed: started + 1}, Gone},
		"a restart since":          {&State{PID: busy.PID, Started: started - 2, Probed: started - 1}, Gone},
		"another server":           {&State{PID: noSuchProcess, Started: started - 1, Probed: started + 1}, Unseen},
		"behind a pooler":          {&State{Started: started, Probed: started + 1}, Unseen},
		"never probed":             {nil, Unseen},
	} {
		dbtest.Equal(t, name, Watch(t.Context(), test.state, query), test.want)
	}
	failing := func(context.Context, string) ([][]string, error) { return nil, io.EOF }
	dbtest.Equal(t, "a lookup that fails", Watch(t.Context(), busy, failing), Unseen)
}
