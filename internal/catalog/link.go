package catalog

import (
	"context"
	"database/sql/driver"
	"fmt"
	"strings"
	"sync"
	"time"

	"github.com/querycache/querycache/internal/backend"
	"github.com/querycache/querycache/internal/probe"
)

const (
	// quickTimeout bounds connecting, and the lookups whose cost does not grow with the schema.
	quickTimeout = 5 * time.Second
	// loadTimeout bounds the other lookups.
	loadTimeout = 30 * time.Second
	// releaseTimeout bounds the wait for the connection in order to close it.
	releaseTimeout = time.Second
)

// A link is the monitor's connection. It is made when it is needed, and used by one goroutine at a time.
// A link is safe for concurrent use.
type link struct {
	connect func(context.Context) (driver.Conn, error)

	// turn holds a token while someone uses conn and borrowed. It is a lock whose wait can be given up.
	turn chan struct{}
	// conn is nil while there is no connection.
	conn driver.Conn
	// borrowed reports that conn is a pgxpool's, which must not be kept from the pool between lookups.
	borrowed bool

	mu sync.Mutex
	// cancelLookup ends the lookup that is under way. It is nil if there is none.
	cancelLookup context.CancelFunc
}

func newLink(connect func(context.Context) (driver.Conn, error)) *link {
	return &link{connect: connect, turn: make(chan struct{}, 1)}
}

// A lookupFunc runs queries of the cache's own. It may be run twice, and may still be running after
// lookUp has returned, so it must hand back what it finds only through its result.
type lookupFunc[T any] func(context.Context, driver.Conn) (T, error)

// lookUp runs a lookup on the link's connection, and once more on a new one if an old one has died.
// The timeout is for each attempt. After an error, the link has no connection.
func lookUp[T any](ctx context.Context, l *link, timeout time.Duration, lookup lookupFunc[T]) (T, error) {
	var none T
	select {
	case l.turn <- struct{}{}:
	case <-ctx.Done():
		return none, ctx.Err()
	}
	defer func() { <-l.turn }()
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	l.setCancelLookup(cancel)
	defer l.setCancelLookup(nil)

	for {
		reused := l.conn != nil
		if !reused {
			if err := l.open(ctx); err != nil {
				return none, err
			}
		}
		result, timedOut, err := attempt(ctx, l.conn, timeout, lookup)
		if err == nil {
			if l.borrowed {
				l.closeConn()
			}
			return result, nil
		}
		l.conn = nil // backend.Use closes it
		if timedOut {
			return none, fmt.Errorf("%w: %s", context.DeadlineExceeded, err.Error())
		}
		if !reused {
			return none, err
		}
	}
}

// attempt runs a lookup once. timedOut reports that the timeout has passed or ctx is done, which the
// driver's error need not show.
func attempt[T any](ctx context.Context, conn driver.Conn, timeout time.Duration, lookup lookupFunc[T]) (_ T, timedOut bool, _ error) {
	ctx, cancel := context.WithTimeout(ctx, timeout)
	defer cancel()
	var result T
	err := backend.Use(ctx, conn, func() (err error) {
		result, err = lookup(ctx, conn)
		return err
	})
	if err != nil {
		var none T // a lookup that is left behind may still write result, so that is not read
		return none, ctx.Err() != nil, err
	}
	return result, false, nil
}

// open makes the connection, and makes sure that lookups can do no harm there. The caller has the turn.
func (l *link) open(ctx context.Context) error {
	ctx, cancel := context.WithTimeout(ctx, quickTimeout)
	defer cancel()
	conn, err := l.connect(ctx)
	if err != nil {
		return err
	}
	err = backend.Use(ctx, conn, func() error {
		inTransaction, err := probe.InTransaction(ctx, conn)
		if err != nil {
			return diagnose(ctx, conn, err)
		}
		if inTransaction {
			return ErrInTransaction // the COMMIT after a lookup would commit the user's work
		}
		return nil
	})
	if err != nil {
		return err
	}
	l.conn = conn
	l.borrowed = backend.TraitsOf(conn).Borrowed
	return nil
}

// closeConn closes the connection. The caller has the turn.
func (l *link) closeConn() {
	backend.Close(l.conn)
	l.conn = nil
}

// release ends any lookup and closes the connection. It reports whether there was either.
// The next lookup connects again.
func (l *link) release() (released bool) {
	interrupted := l.interrupt()
	select {
	case l.turn <- struct{}{}:
	case <-time.After(releaseTimeout): // another lookup has begun, and is slow
		return interrupted
	}
	defer func() { <-l.turn }()
	if l.conn == nil {
		return interrupted
	}
	l.closeConn()
	return true
}

// interrupt ends the lookup that is under way, and reports whether there was one.
func (l *link) interrupt() bool {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.cancelLookup == nil {
		return false
	}
	l.cancelLookup()
	return true
}

func (l *link) setCancelLookup(cancel context.CancelFunc) {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.cancelLookup = cancel
}

// diagnose returns the cause of a failed lookup, wrapped in ErrNotPostgreSQL if the server turns out to be
// something else.
func diagnose(ctx context.Context, conn driver.Conn, cause error) error {
	if backend.Unreachable(cause) || ctx.Err() != nil {
		return cause
	}
	columns, err := backend.QueryRow(ctx, conn, "SELECT version()", 1)
	saysPostgreSQL := err == nil && strings.HasPrefix(columns[0], "PostgreSQL")
	failsOnPgx := err != nil && backend.Pgx(conn) != nil // pgx speaks to nothing else
	if saysPostgreSQL || failsOnPgx {
		return cause
	}
	return fmt.Errorf("%w (%w)", ErrNotPostgreSQL, cause)
}
