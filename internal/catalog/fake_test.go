package catalog

import (
	"context"
	"database/sql/driver"
	"errors"
	"fmt"
	"io"
	"sync"
	"testing"

	"github.com/querycache/querycache/internal/backend"
)

// The monitor's tests run under testing/synctest, whose clock stands still while anything waits on a
// socket. So they use a fake server, which plays back what the real one has answered.

// A tape holds a server's answers to each query, in the order in which it gave them.
type tape map[string][][][]string

// tapes are those of a database before and after a table is created, and of another database.
type tapes struct{ before, after, elsewhere tape }

var recorded *tapes

// recordTapes returns the tapes, and records them on first use. Its callers must not run in parallel.
func recordTapes(t *testing.T) *tapes {
	t.Helper()
	if recorded == nil {
		db := newDatabase(t, "")
		before := record(t, db)
		db.exec(t, "CREATE TABLE added ()")
		recorded = &tapes{before: before, after: record(t, db), elsewhere: record(t, "template1")}
	}
	return recorded
}

// record loads a database's catalog through a fakeConn, and keeps the answers.
func record(t *testing.T, db database) tape {
	t.Helper()
	live, err := db.connector(superuser)(t.Context())
	if err != nil {
		t.Fatal(err)
	}
	answers := tape{}
	conn := &fakeConn{close: live.Close, query: func(ctx context.Context, sql string) ([][]string, error) {
		rows, err := backend.Query(ctx, live, sql)
		answers[sql] = append(answers[sql], rows)
		return rows, err
	}}
	if _, err := loadOnce(func(context.Context) (driver.Conn, error) { return conn, nil }); err != nil {
		t.Fatal(err)
	}
	return answers
}

// A fakeServer plays back a tape, and can be made to fail or to stall.
type fakeServer struct {
	mu   sync.Mutex
	tape tape
	// err, unless nil, is the answer to every query and every attempt to connect.
	err error
	// gate, unless nil, holds up each query of gatedSQL until it is closed.
	gate     chan struct{}
	gatedSQL string
	// epoch goes up to break the connections that are open.
	epoch int

	attempts, open int            // of connections
	queries        map[string]int // by text
}

func newFakeServer(answers tape) *fakeServer {
	return &fakeServer{tape: answers, queries: map[string]int{}}
}

// locked runs f, which may read and change the server's fields.
func (s *fakeServer) locked(f func()) {
	s.mu.Lock()
	defer s.mu.Unlock()
	f()
}

func (s *fakeServer) play(answers tape)  { s.locked(func() { s.tape = answers }) }
func (s *fakeServer) failWith(err error) { s.locked(func() { s.err = err }) }
func (s *fakeServer) breakConnections()  { s.locked(func() { s.epoch++ }) }

// stall holds up a query until resume is called.
func (s *fakeServer) stall(sql string) (resume func()) {
	gate := make(chan struct{})
	s.locked(func() {
		s.gate = gate
		s.gatedSQL = sql
	})
	return func() { close(gate) }
}

func (s *fakeServer) count(sql string) (n int) {
	s.locked(func() { n = s.queries[sql] })
	return n
}

func (s *fakeServer) connect(context.Context) (driver.Conn, error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.attempts++
	if s.err != nil {
		return nil, s.err
	}
	s.open++
	epoch := s.epoch
	return &fakeConn{
		query: func(ctx context.Context, sql string) ([][]string, error) { return s.query(ctx, epoch, sql) },
		close: func() error {
			s.locked(func() { s.open-- })
			return nil
		},
	}, nil
}

func (s *fakeServer) query(ctx context.Context, epoch int, sql string) ([][]string, error) {
	var gate chan struct{}
	s.locked(func() {
		if sql == s.gatedSQL {
			gate = s.gate
		}
	})
	if gate != nil {
		select {
		case <-gate:
		case <-ctx.Done():
			return nil, ctx.Err()
		}
	}

	s.mu.Lock()
	defer s.mu.Unlock()
	answers := s.tape[sql]
	switch {
	case s.err != nil:
		return nil, s.err
	case epoch != s.epoch:
		return nil, driver.ErrBadConn
	case len(answers) == 0:
		return nil, fmt.Errorf("the tape has no answer to %.40q", sql)
	}
	s.queries[sql]++
	return answers[s.queries[sql]%len(answers)], nil
}

// A fakeConn is a driver's connection that answers queries with text.
type fakeConn struct {
	query func(ctx context.Context, sql string) ([][]string, error)
	close func() error
}

func (c *fakeConn) Prepare(string) (driver.Stmt, error) { return nil, errors.ErrUnsupported }
func (c *fakeConn) Begin() (driver.Tx, error)           { return nil, errors.ErrUnsupported }
func (c *fakeConn) Close() error                        { return c.close() }

func (c *fakeConn) QueryContext(ctx context.Context, sql string, _ []driver.NamedValue) (driver.Rows, error) {
	rows, err := c.query(ctx, sql)
	if err != nil {
		return nil, err
	}
	return &fakeRows{left: rows}, nil
}

type fakeRows struct{ left [][]string }

func (r *fakeRows) Close() error { return nil }

func (r *fakeRows) Columns() []string {
	if len(r.left) == 0 {
		return nil
	}
	return make([]string, len(r.left[0]))
}

func (r *fakeRows) Next(values []driver.Value) error {
	if len(r.left) == 0 {
		return io.EOF
	}
	for i, text := range r.left[0] {
		values[i] = text
	}
	r.left = r.left[1:]
	return nil
}
