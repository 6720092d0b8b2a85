package catalog

import (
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

const (
	// retryAfter is how long callers get the error of a failed check, in place of another check.
	retryAfter = 500 * time.Millisecond
	// maxRounds bounds the checks that Await waits for, since schema changes may keep overtaking them.
	maxRounds = 4
)

var (
	// ErrNotPostgreSQL is the cause of every failed lookup on another kind of database.
	ErrNotPostgreSQL = errors.New("querycache: the database is not PostgreSQL, so nothing is cached: wrap only a PostgreSQL driver")
	// ErrInTransaction is the cause of every failed lookup through a driver that runs all statements in one transaction.
	ErrInTransaction = errors.New("querycache: the driver's new connections are in a transaction already, as a test driver's are, so nothing is cached")

	errChanging = errors.New("querycache: a schema change is being committed: try again when it is over")
	errLate     = errors.New("querycache: the catalog is still being read")
	errYielded  = errors.New("querycache: the server has no room for the catalog's connection: allow one more for each pool")
	errClosed   = errors.New("querycache: the cache or the database is closed")
)

// CauseChanged is the cause that events give for the invalidation in MonitorConfig.Changed.
const CauseChanged = "the schema or the server changed"

// MonitorConfig is what a Monitor works with. Every field is required. The callbacks run on the
// monitor's goroutine, so they must not wait for a check or close the monitor.
type MonitorConfig struct {
	// Connect makes the monitor's connection. It must return when its context is done.
	Connect func(context.Context) (driver.Conn, error)
	// Versions holds the Schema slot, which is pending and then bumped for each schema change that
	// goes through the cache.
	Versions *version.Table
	// Interval is how often the catalog is checked for changes made outside.
	Interval time.Duration

	// Changed is called for such a change, and when the server turns out to be another.
	// It must bump version.Everything.
	Changed func()
	// Loaded is called for each new snapshot.
	Loaded func()
	// Checked is called after each check that succeeds.
	Checked func()
	// Failed is called with the error of each check that fails.
	Failed func(error)
}

// A Monitor keeps a Snapshot up to date over a connection of its own. It starts its goroutine and
// connects on first use. It is safe for concurrent use.
//
// A snapshot is current by the same rule as an entry is: a check takes a stamp before it reads the
// catalog, and its result stands until the Schema slot is bumped or pending.
type Monitor struct {
	config MonitorConfig
	link   *link

	// verified is the result of the last check that succeeded, or nil if that may no longer be used.
	verified atomic.Pointer[verifiedSnapshot]
	// last is the latest snapshot, which guesses go on using when it is not current.
	last atomic.Pointer[Snapshot]
	// failure is why the last check failed, or nil.
	failure atomic.Pointer[failure]
	// missedSince is when a statement first found no current snapshot, or nil.
	missedSince atomic.Pointer[time.Time]
	// renew has the next check made on a new connection.
	renew atomic.Bool

	// ctx is done once Close has been called.
	ctx     context.Context
	cancel  context.CancelFunc
	start   sync.Once
	running sync.WaitGroup
	// wake holds a request for a check, to be made only if there is no current snapshot by then.
	wake chan struct{}
	// rechecks carries requests for a check in any case. Each is a channel to close after the check.
	rechecks chan chan struct{}
	// roundOver is closed and replaced each time that the goroutine has dealt with a request or a tick.
	roundOver atomic.Pointer[chan struct{}]

	// These belong to the monitor's goroutine.
	refresher refresher
	// lastStamp is that of the last check that succeeded.
	lastStamp uint64
}

// A verifiedSnapshot is a snapshot that was right when the versions were at stamp.
type verifiedSnapshot struct {
	snapshot *Snapshot
	stamp    uint64
}

// A failure is why there may be no current snapshot. It does not change once it is stored.
type failure struct {
	err error
	at  time.Time
	// outage reports that the server seemed to be away, and nothing has shown otherwise since.
	outage bool
}

// NewMonitor returns a monitor that has not connected yet. The caller must close it.
func NewMonitor(config MonitorConfig) *Monitor {
	link := newLink(config.Connect)
	m := &Monitor{
		config:    config,
		link:      link,
		refresher: refresher{link: link},
		wake:      make(chan struct{}, 1),
		rechecks:  make(chan chan struct{}),
	}
	m.roundOver.Store(new(make(chan struct{})))
	m.ctx, m.cancel = context.WithCancel(context.Background())
	return m
}

// Close stops the monitor, waits for its goroutine and closes its connection. It may be called again.
func (m *Monitor) Close() {
	m.cancel()
	m.start.Do(func() {}) // so that the goroutine cannot start after the wait
	m.running.Wait()
	m.link.release()
	m.verified.Store(nil)
}

// Current returns the snapshot, or nil if the schema may have changed since it was checked.
// It takes no lock and starts no check.
func (m *Monitor) Current() *Snapshot {
	v := m.verified.Load()
	if v == nil || !m.config.Versions.SchemaCurrent(v.stamp) {
		return nil
	}
	return v.snapshot
}

// Last returns the latest snapshot, current or not, or nil if there has been none.
func (m *Monitor) Last() *Snapshot { return m.last.Load() }

// Await returns the current snapshot, and waits for a check if one is needed. It fails at once while a
// schema change is pending, and just after a failed check. If ctx is done, it still starts the check.
func (m *Monitor) Await(ctx context.Context) (*Snapshot, error) {
	for rounds := 0; ; rounds++ {
		// This is taken before the look at the snapshot, so a check that ends in between is not missed.
		roundOver := *m.roundOver.Load()
		snapshot := m.Current()
		if snapshot != nil {
			return snapshot, nil
		}
		if err := m.blocked(); err != nil {
			return nil, err
		}
		if rounds == maxRounds {
			return nil, errChanging
		}
		m.Prefetch()
		if err := m.wait(ctx, roundOver); err != nil {
			return nil, err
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
	limited, cancel := backend.Briefly(ctx, m.noteMiss(), limit)
	defer cancel()
	snapshot, err := m.Await(limited)
	if err == nil {
		m.missedSince.Store(nil)
		return snapshot, nil
	}
	if limited.Err() != nil {
		return nil, errLate
	}
	return nil, err
}

// noteMiss notes that a statement has found no current snapshot, and returns when the first one did.
func (m *Monitor) noteMiss() time.Time {
	now := time.Now()
	m.missedSince.CompareAndSwap(nil, &now)
	first := m.missedSince.Load()
	if first == nil { // a check has just succeeded
		return now
	}
	return *first
}

// Recheck looks for changes made outside, with a check that begins after the call, and then does as
// Await does. No check is made while a schema change is pending, or just after a failed one.
func (m *Monitor) Recheck(ctx context.Context) (*Snapshot, error) {
	m.ensureRunning()
	checked := make(chan struct{})
	select {
	case m.rechecks <- checked:
	case <-ctx.Done():
		return nil, ctx.Err()
	case <-m.ctx.Done():
		return nil, errClosed
	}
	if err := m.wait(ctx, checked); err != nil {
		return nil, err
	}
	return m.Await(ctx)
}

// Prefetch starts a check if one is needed, and does not wait for it.
func (m *Monitor) Prefetch() {
	m.ensureRunning()
	select {
	case m.wake <- struct{}{}:
	default: // a request is waiting already
	}
}

// Reachable notes that the server has just answered on another connection. A snapshot stands
// unchecked only while the server is away for everyone, so it is checked before it is used again.
func (m *Monitor) Reachable() {
	f := m.failure.Load()
	if f == nil || !f.outage {
		return
	}
	// If the snapshot stood through an outage, the server is back, and there is no need to wait
	// before trying again. A server that is full may still have no room for the monitor.
	var next *failure
	retryNow := m.verified.Load() != nil && !backend.Full(f.err)
	if !retryNow {
		next = &failure{err: f.err, at: f.at}
	}
	replaced := m.failure.CompareAndSwap(f, next)
	if replaced { // otherwise a check has ended meanwhile, and knows better
		m.verified.Store(nil)
	}
}

// Renew has the next check made on a new connection, which shows where the connector leads now.
func (m *Monitor) Renew() {
	if !m.renew.Load() { // a load is cheaper than a store when many connections call this
		m.renew.Store(true)
	}
}

// Moved notes that the connector has just led to another server. The snapshot is not used until a check
// has been made on a new connection.
func (m *Monitor) Moved() {
	m.Renew()
	m.failure.Store(nil)
	m.verified.Store(nil)
}

// Yield closes the monitor's connection, to make room for one of the user's. It reports whether there was
// one. The snapshot stays current. Yielding counts as a failed check, so Await does not connect again at once.
func (m *Monitor) Yield() bool {
	released := m.link.release()
	if released {
		m.failure.CompareAndSwap(nil, &failure{err: errYielded, at: time.Now()})
	}
	return released
}

// Query runs sql on the monitor's connection, and returns its rows as text. It may run sql twice.
func (m *Monitor) Query(ctx context.Context, sql string) ([][]string, error) {
	if m.ctx.Err() != nil {
		return nil, errClosed
	}
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	stop := context.AfterFunc(m.ctx, cancel)
	defer stop()
	return lookUp(ctx, m.link, quickTimeout, func(ctx context.Context, conn driver.Conn) ([][]string, error) {
		return backend.Query(ctx, conn, sql)
	})
}

// blocked says why a check would be of no use now, or returns nil.
func (m *Monitor) blocked() error {
	if m.config.Versions.SchemaPending() {
		return errChanging
	}
	f := m.failure.Load()
	if f != nil && time.Since(f.at) < retryAfter {
		return f.err
	}
	return nil
}

// wait returns nil when done is closed, or an error if ctx is done or the monitor is closed first.
func (m *Monitor) wait(ctx context.Context, done <-chan struct{}) error {
	select {
	case <-done:
		return nil
	case <-ctx.Done():
		return ctx.Err()
	case <-m.ctx.Done():
		return errClosed
	}
}

// ensureRunning starts the monitor's goroutine, unless it has been started or the monitor is closed.
func (m *Monitor) ensureRunning() {
	m.start.Do(func() { m.running.Go(m.run) })
}

// run is the monitor's goroutine. It makes all the checks, so no two overlap.
func (m *Monitor) run() {
	ticker := time.NewTicker(m.config.Interval)
	defer ticker.Stop()
	for {
		select {
		case <-m.wake:
			if m.Current() == nil && m.blocked() == nil {
				m.check()
			}
		case checked := <-m.rechecks:
			if m.blocked() == nil {
				m.check()
			}
			close(checked)
		case <-ticker.C:
			if !m.config.Versions.SchemaPending() {
				m.check()
			}
		case <-m.ctx.Done():
			return
		}
		ended := m.roundOver.Swap(new(make(chan struct{})))
		close(*ended)
	}
}

// check brings the snapshot up to date.
func (m *Monitor) check() {
	// The stamp must be taken before the catalog is read:
	//
	//  1. This goroutine reads the catalog.
	//  2. Another commits an ALTER TABLE, and bumps the Schema slot.
	//  3. This goroutine stores its snapshot, which lacks the change.
	//
	// With a stamp from before step 1, Current sees the bump and withholds that snapshot.
	stamp := m.config.Versions.Stamp()
	old := m.last.Load()
	renew := m.renew.Swap(false)
	if renew {
		m.link.release()
	}
	snapshot, err := m.refresher.refresh(m.ctx, old)
	if err != nil {
		m.fail(err)
		return
	}
	m.failure.Store(nil)
	if snapshot != old {
		m.replace(old, snapshot)
	}
	m.lastStamp = stamp
	m.verified.Store(&verifiedSnapshot{snapshot: snapshot, stamp: stamp})
	m.missedSince.Store(nil)
	m.config.Checked()
}

// replace makes a new snapshot the latest, and reports the change if nobody else has. old may be nil.
// Changed bumps the Schema slot, so after it the new snapshot needs one more check to become current.
func (m *Monitor) replace(old, snapshot *Snapshot) {
	// A change that came through the cache has bumped the slot, and invalidated everything already.
	announced := !m.config.Versions.SchemaCurrent(m.lastStamp)
	m.last.Store(snapshot)
	m.config.Loaded()
	if old == nil {
		return
	}
	if !announced || !sameServer(old.Session, snapshot.Session) {
		m.config.Changed()
	}
}

// fail records and reports the error of a check, unless Close has caused it.
func (m *Monitor) fail(err error) {
	if m.ctx.Err() != nil {
		return
	}
	// While the server is away the snapshot stands, so that entries can still be served.
	outage := backend.Unreachable(err) || backend.Full(err)
	if !outage {
		m.verified.Store(nil)
	}
	namesRemedy := errors.Is(err, ErrNotPostgreSQL) || errors.Is(err, ErrInTransaction)
	if !namesRemedy {
		err = fmt.Errorf("querycache: catalog lookup failed (the cache needs one connection of its own and the right to read pg_catalog: see Cache.ConnectorWithCatalog): %w", err)
	}
	m.failure.Store(&failure{err: err, at: time.Now(), outage: outage})
	m.config.Failed(err)
}
