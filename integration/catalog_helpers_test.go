package integration

import (
	"context"
	"database/sql"
	"errors"
	"strings"
	"sync"
	"testing"

	"github.com/jackc/pgx/v5"

	"github.com/querycache/querycache"
)

func loggedInAs(role string) connOption {
	return func(c *pgx.ConnConfig) { c.User = role }
}

// on returns the same probe, sent on one connection.
func (p probe) on(conn *sql.Conn) probe {
	p.row = func(ctx context.Context) *sql.Row { return conn.QueryRowContext(ctx, p.query) }
	return p
}

// comesToHit waits until the value is want and comes from the cache.
func (p probe) comesToHit(want string) {
	p.t.Helper()
	eventually(p.t, p.query+" hits with "+want, func() bool {
		var got string
		before := p.server.count(p.query)
		return p.row(p.ctx).Scan(&got) == nil && got == want && p.server.count(p.query) == before
	})
}

// reportedErrors collects the errors that a cache reports through OnEvent.
type reportedErrors struct {
	mu  sync.Mutex
	err error
}

func (r *reportedErrors) onEvent(_ context.Context, event querycache.Event) {
	r.mu.Lock()
	defer r.mu.Unlock()
	if event.Kind == querycache.EventError {
		r.err = errors.Join(r.err, event.Err)
	}
}

func (r *reportedErrors) joined() error {
	r.mu.Lock()
	defer r.mu.Unlock()
	return r.err
}

// checkOwnError checks that err is target, is marked as the cache's, and contains mention.
func checkOwnError(t testing.TB, err, target error, mention string) {
	t.Helper()
	if !errors.Is(err, target) || !strings.HasPrefix(err.Error(), "querycache:") || !strings.Contains(err.Error(), mention) {
		t.Errorf("got error %v, want %q with a mention of %q", err, target, mention)
	}
}
