package harness

import (
	"context"
	"database/sql"
	"errors"
	"strings"
	"testing"
	"time"

	"github.com/jackc/pgx/v5/pgconn"
)

// LongTimeout bounds every wait for something that must happen. It is long, so
// that a slow machine passes and only a broken program fails.
const LongTimeout = 30 * time.Second

// A Querier is a sql.DB, sql.Conn or sql.Tx.
type Querier interface {
	ExecContext(ctx context.Context, query string, args ...any) (sql.Result, error)
	QueryContext(ctx context.Context, query string, args ...any) (*sql.Rows, error)
	QueryRowContext(ctx context.Context, query string, args ...any) *sql.Row
}

// Must ends the test if err is not nil.
func Must(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// MustExec runs a statement, and ends the test if it fails.
func MustExec(t testing.TB, q Querier, query string, args ...any) {
	t.Helper()
	if _, err := q.ExecContext(t.Context(), query, args...); err != nil {
		t.Fatalf("%.200s: %v", query, err)
	}
}

// Eventually polls until condition holds, and ends the test after [LongTimeout]. The argument what
// completes the message "gave up waiting until".
func Eventually(t testing.TB, what string, condition func() bool) {
	t.Helper()
	// Most conditions run a query. The pause grows with the time waited, so that short waits end
	// promptly and long ones leave the processor to other tests.
	const shortestPause, longestPause = 2 * time.Millisecond, 25 * time.Millisecond
	start := time.Now()
	for !condition() {
		waited := time.Since(start)
		if waited > LongTimeout {
			t.Fatalf("gave up waiting until %s", what)
		}
		time.Sleep(min(shortestPause+waited/8, longestPause))
	}
}

// WantOwnError wants an error that matches target, starts with "querycache:" and contains mention.
func WantOwnError(t testing.TB, err, target error, mention string) {
	t.Helper()
	if !errors.Is(err, target) || !strings.HasPrefix(err.Error(), "querycache:") || !strings.Contains(err.Error(), mention) {
		t.Errorf("got error %v, want %q with a mention of %q", err, target, mention)
	}
}

// WantSQLState wants an error from the server with this code.
func WantSQLState(t testing.TB, err error, code string) {
	t.Helper()
	if pgErr, ok := errors.AsType[*pgconn.PgError](err); !ok || pgErr.Code != code {
		t.Fatalf("got %v, want SQLSTATE %s", err, code)
	}
}

// CancelledSoon returns a context that is cancelled before a lookup of the catalog would time out.
// It has no deadline, since the cache shortens its waits to fit one.
func CancelledSoon(t testing.TB) context.Context {
	ctx, cancel := context.WithCancel(t.Context())
	timer := time.AfterFunc(4*time.Second, cancel)
	t.Cleanup(func() { timer.Stop() })
	return ctx
}
