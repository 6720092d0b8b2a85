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
	loadTimeout  = 30 * time.Second
)

// A link is the monitor's connection. It is made when it is needed, and used by one goroutine at a time.
type link struct {
	connect func(context.Context) (driver.Conn, error)
	// turn holds a token while someone uses conn.
	turn chan struct{}
	conn driver.Conn
	// borrowed reports that conn is a pgxpool's, whose slot must not be kept between lookups.
	borrowed bool

	mu        sync.Mutex
	interrupt context.CancelFunc // ends the use that is under way, if there is one

	// checked is the header under which the fingerprint was last found unchanged. It belongs to refresh.
	checked header
}

func newLink(connect func(context.Context) (driver.Conn, error)) *link {
	return &link{connect: connect, turn: make(chan struct{}, 1)}
}

// release ends any lookup and closes the connection. It reports whether there was either.
func (l *link) release() (released bool) {
	l.mu.Lock()
	if released = l.interrupt != nil; released {
		l.interrupt()
	}
	l.mu.Unlock()
	select {
	case l.turn <- struct{}{}:
	case <-time.After(time.Second): // another lookup has begun, and is slow
		return released
	}
	defer func() { <-l.turn }()
	if l.conn == nil {
		return released
	}
	backend.Close(l.conn)
	l.conn = nil
	return true
}

func (l *link) setInterrupt(cancel context.CancelFunc) {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.interrupt = cancel
}

// lookUp runs a lookup on the link's connection, and once more on a new one if an old one has died.
func lookUp[T any](ctx context.Context, l *link, timeout time.Duration, lookup func(context.Context, driver.Conn) (T, error)) (none T, err error) {
	select {
	case l.turn <- struct{}{}:
	case <-ctx.Done():
		return none, ctx.Err()
	}
	defer func() { <-l.turn }()
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	l.setInterrupt(cancel)
	defer l.setInterrupt(nil)

	for {
		reused := l.conn != nil
		if !reused {
			if l.conn, err = l.open(ctx); err != nil {
				return none, err
			}
			l.borrowed = backend.TraitsOf(l.conn).Borrowed
		}
		// A lookup that is left behind may still write its result, so each attempt has its own.
		var result T
		conn := l.conn
		limited, cancel := context.WithTimeout(ctx, timeout)
		err = backend.Use(limited, conn, func() (err error) {
			result, err = lookup(limited, conn)
			return err
		})
		timedOut := limited.Err() != nil
		cancel()
		if err == nil {
			if l.borrowed {
				backend.Close(conn)
				l.conn = nil
			}
			return result, nil
		}
		l.conn = nil
		if timedOut {
			return none, fmt.Errorf("%w: %s", context.DeadlineExceeded, err.Error())
		}
		if !reused {
			return none, err
		}
	}
}

// open makes a connection, and makes sure that lookups can do no harm there.
func (l *link) open(ctx context.Context) (driver.Conn, error) {
	ctx, cancel := context.WithTimeout(ctx, quickTimeout)
	defer cancel()
	conn, err := l.connect(ctx)
	if err != nil {
		return nil, err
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
		return nil, err
	}
	return conn, nil
}

// diagnose tells a failed lookup on PostgreSQL from one on something else.
func diagnose(ctx context.Context, conn driver.Conn, cause error) error {
	if backend.Unreachable(cause) || ctx.Err() != nil {
		return cause
	}
	row, err := backend.QueryRow(ctx, conn, "SELECT version()", 1)
	if err == nil && strings.HasPrefix(row[0], "PostgreSQL") || err != nil && backend.Pgx(conn) != nil {
		return cause
	}
	return fmt.Errorf("%w (%w)", ErrNotPostgreSQL, cause)
}

// A look is what the server says of itself before its catalog is read.
type look struct {
	state *probe.State
	head  header
}

func takeLook(ctx context.Context, conn driver.Conn) (look, error) {
	state, err := probe.Session(ctx, conn)
	if err != nil {
		return look{}, diagnose(ctx, conn, err)
	}
	if err := state.Identify(ctx, conn); err != nil {
		return look{}, err
	}
	head, err := readHeader(ctx, conn)
	return look{state, head}, err
}

// refresh returns old if it is still right, and otherwise a new snapshot.
func (l *link) refresh(ctx context.Context, old *Snapshot) (*Snapshot, error) {
	if old != nil {
		same, err := l.unchanged(ctx, old)
		if same || err != nil {
			return old, err
		}
		l.release() // only a new connection shows what ALTER ROLE ... SET has done
	}
	l.checked = header{}
	return lookUp(ctx, l, loadTimeout, func(ctx context.Context, conn driver.Conn) (*Snapshot, error) {
		now, err := takeLook(ctx, conn)
		if err != nil {
			return nil, err
		}
		return load(ctx, conn, now.state, now.head)
	})
}

func (l *link) unchanged(ctx context.Context, old *Snapshot) (bool, error) {
	now, err := lookUp(ctx, l, quickTimeout, takeLook)
	if err != nil {
		return false, err
	}
	if now.head.recovered != old.Recovered || !sameServer(old.Session, now.state) || now.head.access != old.access {
		return false, nil
	}
	if now.head == l.checked {
		return true, nil
	}
	sum, err := lookUp(ctx, l, loadTimeout, func(ctx context.Context, conn driver.Conn) (sum string, err error) {
		err = inTransaction(ctx, conn, func() (err error) {
			sum, _, err = fingerprint(ctx, conn, old.access, now.state.DatabaseOID)
			return err
		})
		return sum, err
	})
	if err != nil || sum != old.Fingerprint {
		return false, err
	}
	l.checked = now.head
	return true, nil
}

// sameServer reports false after a restart, a failover or a change of the server's settings.
// The standbys of one database count as one, since a connector may lead to each in turn.
func sameServer(a, b *probe.State) bool {
	if a.Digest != b.Digest || a.Database != b.Database || a.Standby != b.Standby {
		return false
	}
	return a.Server == b.Server || a.Standby && a.Database != 0
}
