package catalog

import (
	"context"
	"database/sql/driver"
	"errors"
	"fmt"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/querycache/querycache/internal/backend"
	"github.com/querycache/querycache/internal/session"
	"github.com/querycache/querycache/internal/version"
)

const (
	connectTimeout = 5 * time.Second
	lookupTimeout  = 30 * time.Second
	// retryAfter is how long a failed lookup is not repeated.
	retryAfter = 500 * time.Millisecond
)

var (
	// ErrNotPostgreSQL is the cause of every failed lookup on another kind of database.
	ErrNotPostgreSQL = errors.New("querycache: the database is not PostgreSQL, so nothing is cached: wrap only a PostgreSQL driver")
	errChanging      = errors.New("querycache: a schema change is being committed: try again when it is over")
	errClosed        = errors.New("querycache: the cache or the database is closed")

	schemaSlot = []version.Slot{version.Schema}
)

// MonitorConfig is what a Monitor works with.
type MonitorConfig struct {
	Connect  func(context.Context) (driver.Conn, error)
	Versions *version.Table
	// Interval is how often the catalog is checked for changes made outside.
	Interval time.Duration
	// Changed is called for such a change, and must bump version.Everything.
	Changed func()
	Loaded  func()
	Failed  func(error)
}

// A Monitor keeps a Snapshot up to date over a connection of its own, which it opens on
// first use. It is safe for concurrent use.
type Monitor struct {
	config   MonitorConfig
	verified atomic.Pointer[verified]
	last     atomic.Pointer[Snapshot]

	ctx    context.Context
	cancel context.CancelFunc
	jobs   chan func()
	start  sync.Once
	done   sync.WaitGroup

	// These belong to the goroutine that runs the jobs.
	conn         driver.Conn
	transactions string

	failure atomic.Pointer[failure]
}

// verified says that a snapshot was right when the versions were at stamp.
type verified struct {
	snapshot *Snapshot
	stamp    uint64
}

type failure struct {
	err error
	at  time.Time
}

// NewMonitor returns a monitor that has not connected yet.
func NewMonitor(config MonitorConfig) *Monitor {
	m := &Monitor{config: config, jobs: make(chan func())}
	m.ctx, m.cancel = context.WithCancel(context.Background())
	return m
}

// Close stops the monitor and closes its connection.
func (m *Monitor) Close() {
	m.cancel()
	m.start.Do(func() {})
	m.done.Wait()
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

// Await is Current, but waits for a lookup if one is needed.
func (m *Monitor) Await(ctx context.Context) (*Snapshot, error) {
	for range 3 {
		if s := m.Current(); s != nil {
			return s, nil
		}
		if err := m.blocked(); err != nil {
			return nil, err
		}
		err := m.do(ctx, func() {
			if m.Current() == nil && m.blocked() == nil {
				m.check()
			}
		})
		if err != nil {
			return nil, err
		}
	}
	return nil, errChanging
}

// Recheck is Await, after looking for changes made outside.
func (m *Monitor) Recheck(ctx context.Context) (*Snapshot, error) {
	err := m.do(ctx, func() {
		if m.blocked() == nil {
			m.check()
		}
	})
	if err != nil {
		return nil, err
	}
	return m.Await(ctx)
}

func (m *Monitor) blocked() error {
	if m.config.Versions.Held(schemaSlot) {
		return errChanging
	}
	if f := m.failure.Load(); f != nil && time.Since(f.at) < retryAfter {
		return f.err
	}
	return nil
}

// Reachable notes that another connection has just been made, so that a lookup which failed
// for want of a server need not wait to be tried again.
func (m *Monitor) Reachable() {
	if f := m.failure.Load(); f != nil && backend.Unreachable(f.err) {
		m.failure.CompareAndSwap(f, nil)
	}
}

// Query runs sql on the monitor's connection.
func (m *Monitor) Query(ctx context.Context, sql string) ([][]string, error) {
	var rows [][]string
	var err error
	if waitErr := m.do(ctx, func() {
		err = m.withConn(func(ctx context.Context) (err error) {
			rows, err = backend.Query(ctx, m.conn, sql)
			return err
		})
	}); waitErr != nil {
		return nil, waitErr
	}
	return rows, err
}

// do runs job on the monitor's goroutine. A caller that gives up does not stop it.
func (m *Monitor) do(ctx context.Context, job func()) error {
	m.start.Do(func() { m.done.Go(m.run) })
	finished := make(chan struct{})
	for jobs := m.jobs; ; {
		select {
		case jobs <- func() { job(); close(finished) }:
			jobs = nil
		case <-finished:
			return nil
		case <-ctx.Done():
			return ctx.Err()
		case <-m.ctx.Done():
			return errClosed
		}
	}
}

func (m *Monitor) run() {
	defer m.disconnect()
	ticker := time.NewTicker(m.config.Interval)
	defer ticker.Stop()
	for {
		select {
		case job := <-m.jobs:
			job()
		case <-ticker.C:
			if !m.config.Versions.Held(schemaSlot) {
				m.check()
			}
		case <-m.ctx.Done():
			return
		}
	}
}

// check brings the snapshot up to date.
func (m *Monitor) check() {
	stamp, old := m.config.Versions.Stamp(), m.last.Load()
	snapshot, err := m.lookup(old)
	if err != nil {
		m.fail(err)
		return
	}
	m.failure.Store(nil)
	if snapshot != old {
		// A change that came through the wrapper has been announced already.
		v := m.verified.Load()
		announced := v != nil && !m.config.Versions.Current(schemaSlot, v.stamp)
		m.last.Store(snapshot)
		m.config.Loaded()
		if old != nil && (!announced || !sameServer(old.Session, snapshot.Session)) {
			m.config.Changed()
		}
	}
	m.verified.Store(&verified{snapshot, stamp})
}

func (m *Monitor) fail(err error) {
	if m.ctx.Err() != nil {
		return
	}
	if !errors.Is(err, ErrNotPostgreSQL) {
		err = fmt.Errorf("querycache: catalog lookup failed (the cache needs one connection of its own and the right to read pg_catalog): %w", err)
	}
	// While the server is away the snapshot stands, so that entries can still be served.
	if !backend.Unreachable(err) {
		m.verified.Store(nil)
	}
	m.failure.Store(&failure{err, time.Now()})
	m.config.Failed(err)
}

// sameServer reports false after a restart, a failover or a change of the server's settings.
func sameServer(a, b *session.State) bool {
	return a.Digest == b.Digest && a.Started == b.Started && a.Standby == b.Standby
}

// lookup returns old if it is still right, and otherwise a new snapshot.
func (m *Monitor) lookup(old *Snapshot) (snapshot *Snapshot, err error) {
	if old != nil {
		var same bool
		err = m.withConn(func(ctx context.Context) (err error) {
			same, err = m.unchanged(ctx, old)
			return err
		})
		if same || err != nil {
			return old, err
		}
		m.disconnect() // only a new connection shows what ALTER ROLE ... SET has done
	}
	m.transactions = ""
	err = m.withConn(func(ctx context.Context) error {
		state, err := session.Probe(ctx, m.conn)
		if err != nil {
			return m.diagnose(ctx, err)
		}
		snapshot, err = load(ctx, m.conn, state)
		return err
	})
	return snapshot, err
}

func (m *Monitor) unchanged(ctx context.Context, old *Snapshot) (bool, error) {
	state, err := session.Probe(ctx, m.conn)
	if err != nil || !sameServer(old.Session, state) {
		return false, err
	}
	row, err := backend.QueryRow(ctx, m.conn, "SELECT pg_catalog.txid_current_snapshot()", 1)
	if err != nil || row[0] == m.transactions {
		return err == nil, err
	}
	var sum, transactions string
	err = inTransaction(ctx, m.conn, func() (err error) {
		sum, transactions, err = fingerprint(ctx, m.conn)
		return err
	})
	if err != nil || sum != old.Fingerprint {
		return false, err
	}
	m.transactions = transactions
	return true, nil
}

// diagnose tells a failed probe on PostgreSQL from one on something else.
func (m *Monitor) diagnose(ctx context.Context, cause error) error {
	if backend.Unreachable(cause) {
		return cause
	}
	row, err := backend.QueryRow(ctx, m.conn, "SELECT version()", 1)
	if err == nil && strings.HasPrefix(row[0], "PostgreSQL") || err != nil && backend.Pgx(m.conn) != nil {
		return cause
	}
	return fmt.Errorf("%w (%w)", ErrNotPostgreSQL, cause)
}

// withConn runs use on the monitor's connection, and once more on a new one if an old one has died.
func (m *Monitor) withConn(use func(context.Context) error) error {
	for {
		reused := m.conn != nil
		if !reused {
			ctx, cancel := context.WithTimeout(m.ctx, connectTimeout)
			conn, err := m.config.Connect(ctx)
			cancel()
			if err != nil {
				return err
			}
			m.conn = conn
		}
		ctx, cancel := context.WithTimeout(m.ctx, lookupTimeout)
		err := use(ctx)
		cancel()
		if err == nil {
			return nil
		}
		if m.disconnect(); !reused || errors.Is(err, context.DeadlineExceeded) {
			return err
		}
	}
}

func (m *Monitor) disconnect() {
	if m.conn != nil {
		backend.Close(m.conn)
		m.conn = nil
	}
}
