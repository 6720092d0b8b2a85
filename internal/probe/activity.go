package probe

import (
	"context"
	"database/sql/driver"
	"fmt"
	"strings"

	"github.com/querycache/querycache/internal/backend"
)

// An Activity is what a session's server process is doing, as another connection sees it.
type Activity uint8

const (
	// Unseen means that the process cannot be seen, or is idle and may yet get a statement that is on its way.
	Unseen Activity = iota
	// Working means that it is running a statement.
	Working
	// Gone means that it has ended, so whatever it was doing is over.
	Gone
)

// A Querier runs a lookup on a connection of the cache's own.
type Querier func(ctx context.Context, sql string) ([][]string, error)

// Watch looks for the server process of a session. state may be nil.
func Watch(ctx context.Context, state *State, query Querier) Activity {
	if state == nil || state.PID == 0 {
		return Unseen
	}
	rows, err := query(ctx, fmt.Sprintf(`SELECT %s, (SELECT coalesce(state, 'hidden') FROM pg_catalog.pg_stat_activity WHERE pid = %d)`, startTime, state.PID))
	if err != nil || len(rows) != 1 {
		return Unseen
	}
	started, activity := microseconds(rows[0][0]), rows[0][1]
	switch {
	case started != state.Started && started > state.Probed:
		return Gone // The server has been restarted since the probe.
	case started != state.Started:
		return Unseen // This is another server, which knows nothing of the process.
	case activity == "":
		return Gone
	case strings.HasPrefix(activity, "idle"):
		return Unseen
	}
	return Working
}

// InTransaction asks the server whether the connection is in a transaction, for a driver that does
// not say. It is if two statements see the same time. Neither changes anything or can fail, except
// in a transaction that has failed already.
func InTransaction(ctx context.Context, conn driver.Conn) (bool, error) {
	const inFailedTransaction = "25P02"
	pg := backend.Pgx(conn)
	if pg != nil {
		return pg.PgConn().TxStatus() != 'I', nil
	}
	var times [2]string
	for i := range times {
		row, err := backend.QueryRow(ctx, conn, "SELECT pg_catalog.to_char(pg_catalog.now(), 'YYYY DDD SSSS US')", 1)
		if backend.SQLState(err) == inFailedTransaction {
			return true, nil
		}
		if err != nil {
			return false, err
		}
		times[i] = row[0]
	}
	return times[0] == times[1], nil
}

// HoldsAdvisoryLock asks whether the session holds an advisory lock. The connection must not be in a transaction.
func HoldsAdvisoryLock(ctx context.Context, conn driver.Conn) (bool, error) {
	row, err := backend.QueryRow(ctx, conn, `SELECT EXISTS (SELECT FROM pg_catalog.pg_locks
		WHERE locktype OPERATOR(pg_catalog.=) 'advisory' AND pid OPERATOR(pg_catalog.=) pg_catalog.pg_backend_pid())`, 1)
	if err != nil {
		return false, err
	}
	return row[0] != "f", nil
}
