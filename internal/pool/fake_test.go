package pool

import (
	"context"
	"database/sql/driver"
	"fmt"
	"sync"
	"testing"
	"time"

	"github.com/jackc/pgx/v5/pgconn"

	"github.com/querycache/querycache/internal/dbtest"
	"github.com/querycache/querycache/internal/workers"
)

var errFull = &pgconn.PgError{Code: "53300"}

// tenantKey is the key of a context's value that a driver's hooks might read.
type tenantKey struct{}

// A fakeServer is the connector of an unknown driver. It numbers its connections, and logs their calls.
type fakeServer struct {
	// admit may refuse a connection. If it is nil, all are let in.
	admit func() error

	mu         sync.Mutex
	log        []string
	made, open int
}

func (s *fakeServer) Driver() driver.Driver { return nil }

func (s *fakeServer) Connect(ctx context.Context) (driver.Conn, error) {
	if s.admit != nil {
		if err := s.admit(); err != nil {
			s.record(ctx, "refused")
			return nil, err
		}
	}
	s.mu.Lock()
	s.made++
	s.open++
	c := &fakeConn{server: s, id: s.made}
	s.mu.Unlock()
	s.record(ctx, fmt.Sprint("connect ", c.id))
	return c, nil
}

func (s *fakeServer) record(ctx context.Context, call string) {
	if tenant, ok := ctx.Value(tenantKey{}).(string); ok {
		call += " for " + tenant
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	s.log = append(s.log, call)
}

// limitTo has the server refuse a connection while so many are open.
func (s *fakeServer) limitTo(n int) {
	s.admit = func() error {
		s.mu.Lock()
		defer s.mu.Unlock()
		if s.open >= n {
			return errFull
		}
		return nil
	}
}

// expect checks the calls since it was last called.
func (s *fakeServer) expect(t *testing.T, calls ...string) {
	t.Helper()
	s.mu.Lock()
	defer s.mu.Unlock()
	dbtest.Equal(t, "the driver's calls", s.log, calls)
	s.log = nil
}

type fakeConn struct {
	driver.Conn
	server *fakeServer
	id     int

	resetErr error
	pingTime time.Duration
}

func (c *fakeConn) ResetSession(ctx context.Context) error {
	c.server.record(ctx, fmt.Sprint("reset ", c.id))
	return c.resetErr
}

func (c *fakeConn) Ping(ctx context.Context) error {
	c.server.record(ctx, fmt.Sprint("ping ", c.id))
	workers.Sleep(ctx, c.pingTime)
	return ctx.Err()
}

func (c *fakeConn) Close() error {
	c.server.record(context.Background(), fmt.Sprint("close ", c.id))
	c.server.mu.Lock()
	defer c.server.mu.Unlock()
	c.server.open--
	return nil
}
