package catalog

import (
	"cmp"
	"context"
	"database/sql/driver"
	"errors"
	"fmt"
	"sync"
	"sync/atomic"
	"time"

	"github.com/querycache/querycache/internal/backend"
	"github.com/querycache/querycache/internal/version"
)

// retryAfter is how long a failed check is not repeated.
const retryAfter = 500 * time.Millisecond

var (
	// ErrNotPostgreSQL is the cause of every failed lookup on another kind of database.
	ErrNotPostgreSQL = errors.New("querycache: the database is not PostgreSQL, so nothing is cached: wrap only a PostgreSQL driver")
	// ErrInTransaction is the cause of every failed lookup through a driver that runs all statements in one transaction.
	ErrInTransaction = errors.New("querycache: the driver's new connections are in a transaction already, as a test driver's are, so nothing is cached")

	errChanging = errors.New("querycache: a schema change is being committed: try again when it is over")
	errLate     = errors.New("querycache: the catalog is still being read")
	errYielded  = errors.New("querycache: the server has no room for the catalog's connection: allow one more for each pool")
	errClosed   = errors.New("querycache: the cache or the database is closed")

	schemaSlot = []version.Slot{version.Schema}
)

// MonitorConfig is what a Monitor works with.
type MonitorConfig struct {
	// Connect must return when its context is done.
	Connect  func(context.Context) (driver.Conn, error)
	Versions *version.Table
	// Interval is how often the catalog is checked for changes made outside.
	Interval time.Duration
	// Changed is called for such a change, and must bump version.Everything.
	Changed func()
	// Loaded is called for each new snapshot, and Checked after each check that succeeds.
	Loaded, Checked func()
	Failed          func(error)
}

// A Monitor keeps a Snapshot up to date over a connection of its own, which it opens on
// first use. It is safe for concurrent use.
type Monitor struct {
	config MonitorConfig
	link   *link

	verified atomic.Pointer[verified]
	last     atomic.Pointer[Snapshot]
	failure  atomic.Pointer[failure]
	// missedSince is when a statement first found no current snapshot, or nil.
	missedSince atomic.Pointer[time.Time]
	// renew has the next check made on a new connection.
	renew atomic.Bool

	ctx    context.Context
	cancel context.CancelFunc
	start  sync.Once
	done   sync.WaitGroup
	wake   chan struct{}
	// rechecks carries channels that are closed after a check which began later.
	rechecks chan chan struct{}

	// lastStamp is that of the last check that succeeded. It belongs to the monitor's goroutine.
	lastStamp uint64

	// over is closed and replaced when a check ends.
	over atomic.Pointer[chan struct{}]
}

// verified says that a snapshot was right when the versions were at stamp.
type verified struct {
	snapshot *Snapshot
	stamp    uint64
}

type failure struct {
	err error
	at  time.Time
	// outage reports that the server seemed to be away, and nothing has shown otherwise since.
	outage bool
}

// NewMonitor returns a monitor that has not connected yet.
func NewMonitor(config MonitorConfig) *Monitor {
	m := &Monitor{config: config, link: newLink(config.Connect), wake: make(chan struct{}, 1), rechecks: make(chan chan struct{})}
	m.over.Store(new(make(chan struct{})))
	m.ctx, m.cancel = context.WithCancel(context.Background())
	return m
}

// Close stops the monitor and closes its connection.
func (m *Monitor) Close() {
	m.cancel()
	m.start.Do(func() {})
	m.done.Wait()
	m.link.release()
	m.verified.Store(nil)
}

// Current returns the snapshot, or nil if the schema may have changed since it was checked.
func (m *Monitor) Current() *Snapshot {
	if v := m.verified.Load(); v != nil && m.config.Versions.Current(schemaSlot, v.stamp) {
		return v.snapshot
	}
	return nil
}

// Last returns the latest snapshot, current or not, or nil.
func (m *Monitor) Last() *Snapshot { return m.last.Load() }

// Await is Current, but waits for a check if one is needed. If ctx is done, it still starts one.
func (m *Monitor) Await(ctx context.Context) (*Snapshot, error) {
	const maxChecks = 4 // schema changes may keep overtaking them
	for checks := 0; ; checks++ {
		over := *m.over.Load()
		if s := m.Current(); s != nil {
			return s, nil
		}
		if err := m.blocked(); err != nil {
			return nil, err
		}
		if checks == maxChecks {
			return nil, errChanging
		}
		m.Prefetch()
		select {
		case <-over:
		case <-ctx.Done():
			return nil, ctx.Err()
		case <-m.ctx.Done():
			return nil, errClosed
		}
	}
}

// AwaitBriefly is Await for a statement. It gives up after limit, or a quarter of the time to the
// deadline. Both count from when the snapshot was first missed, so that a catalog which stays away
// holds statements up once, and not each of them.
func (m *Monitor) AwaitBriefly(ctx context.Context, limit time.Duration) (*Snapshot, error) {
	if err := m.blocked(); err != nil {
		return nil, err
	}
	since := time.Now()
	if !m.missedSince.CompareAndSwap(nil, new(since)) {
		since = *cmp.Or(m.missedSince.Load(), &since)
	}
	limited, cancel := backend.Briefly(ctx, since, limit)
	defer cancel()
	snapshot, err := m.Await(limited)
	if err != nil && limited.Err() != nil {
		return nil, errLate
	}
	if err == nil {
		m.missedSince.Store(nil)
	}
	return snapshot, err
}

// Recheck is Await, after looking for changes made outside.
func (m *Monitor) Recheck(ctx context.Context) (*Snapshot, error) {
	m.start.Do(func() { m.done.Go(m.run) })
	over := make(chan struct{})
	for rechecks := m.rechecks; ; {
		select {
		case rechecks <- over:
			rechecks = nil
		case <-over:
			return m.Await(ctx)
		case <-ctx.Done():
			return nil, ctx.Err()
		case <-m.ctx.Done():
			return nil, errClosed
		}
	}
}

func (m *Monitor) blocked() error {
	if m.config.Versions.Pending(schemaSlot) {
		return errChanging
	}
	if f := m.failure.Load(); f != nil && time.Since(f.at) < retryAfter {
		return f.err
	}
	return nil
}

// Reachable notes that the server has just answered on another connection. A snapshot stands
// unchecked only while the server is away for everyone, so it is checked before it is used again.
func (m *Monitor) Reachable() {
	f := m.failure.Load()
	if f == nil || !f.outage {
		return
	}
	next := &failure{err: f.err, at: f.at}
	if m.verified.Load() != nil && !backend.Full(f.err) {
		next = nil // the server is back, so there is no need to wait before trying again
	}
	if m.failure.CompareAndSwap(f, next) {
		m.verified.Store(nil)
	}
}

// Prefetch starts a check if one is needed, and does not wait for it.
func (m *Monitor) Prefetch() {
	m.start.Do(func() { m.done.Go(m.run) })
	select {
	case m.wake <- struct{}{}:
	default:
	}
}

// Renew has the next check made on a new connection, which shows where the connector leads now.
func (m *Monitor) Renew() {
	if !m.renew.Load() {
		m.renew.Store(true)
	}
}

// Moved is Renew, for a connector that has just led to another server. The snapshot is not used meanwhile.
func (m *Monitor) Moved() {
	m.Renew()
	m.failure.Store(nil)
	m.verified.Store(nil)
}

// Yield closes the monitor's connection, to make room for one of the user's. It reports whether there was one.
func (m *Monitor) Yield() bool {
	if !m.link.release() {
		return false
	}
	m.failure.CompareAndSwap(nil, &failure{err: errYielded, at: time.Now()})
	return true
}

// Query runs sql on the monitor's connection.
func (m *Monitor) Query(ctx context.Context, sql string) ([][]string, error) {
	if m.ctx.Err() != nil {
		return nil, errClosed
	}
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	defer context.AfterFunc(m.ctx, cancel)()
	return lookUp(ctx, m.link, quickTimeout, func(ctx context.Context, conn driver.Conn) ([][]string, error) {
		return backend.Query(ctx, conn, sql)
	})
}

func (m *Monitor) run() {
	ticker := time.NewTicker(m.config.Interval)
	defer ticker.Stop()
	for {
		select {
		case <-m.wake:
			if m.Current() == nil && m.blocked() == nil {
				m.check()
			}
		case over := <-m.rechecks:
			if m.blocked() == nil {
				m.check()
			}
			close(over)
		case <-ticker.C:
			if !m.config.Versions.Pending(schemaSlot) {
				m.check()
			}
		case <-m.ctx.Done():
			return
		}
		close(*m.over.Swap(new(make(chan struct{}))))
	}
}

// check brings the snapshot up to date.
func (m *Monitor) check() {
	stamp, old := m.config.Versions.Stamp(), m.last.Load()
	if m.renew.Swap(false) {
		m.link.release()
	}
	snapshot, err := m.link.refresh(m.ctx, old)
	if err != nil {
		m.fail(err)
		return
	}
	m.failure.Store(nil)
	if snapshot != old {
		// A change that came through the wrapper has been announced already.
		announced := !m.config.Versions.Current(schemaSlot, m.lastStamp)
		m.last.Store(snapshot)
		m.config.Loaded()
		if old != nil && (!announced || !sameServer(old.Session, snapshot.Session)) {
			m.config.Changed()
		}
	}
	m.lastStamp = stamp
	m.verified.Store(&verified{snapshot, stamp})
	m.missedSince.Store(nil)
	m.config.Checked()
}

func (m *Monitor) fail(err error) {
	if m.ctx.Err() != nil {
		return
	}
	// While the server is away the snapshot stands, so that entries can still be served.
	outage := backend.Unreachable(err) || backend.Full(err)
	if !outage {
		m.verified.Store(nil)
	}
	if !errors.Is(err, ErrNotPostgreSQL) && !errors.Is(err, ErrInTransaction) {
		err = fmt.Errorf("querycache: catalog lookup failed (the cache needs one connection of its own and the right to read pg_catalog: see Cache.ConnectorWithCatalog): %w", err)
	}
	m.failure.Store(&failure{err, time.Now(), outage})
	m.config.Failed(err)
}
