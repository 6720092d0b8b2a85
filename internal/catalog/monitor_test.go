package catalog

import (
	"context"
	"database/sql/driver"
	"errors"
	"io"
	"reflect"
	"strings"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/jackc/pgx/v5/pgconn"

	"github.com/querycache/querycache/internal/analysis"
	"github.com/querycache/querycache/internal/version"
)

const interval = time.Minute

var (
	errDenied = &pgconn.PgError{Code: "42501", Message: "permission denied"}
	errFull   = &pgconn.PgError{Code: "53300", Message: "too many clients"}
)

// A watchedMonitor is a Monitor with a record of its callbacks.
type watchedMonitor struct {
	*Monitor
	t        *testing.T
	versions *version.Table

	mu     sync.Mutex
	events []string
}

func newWatchedMonitor(t *testing.T, connect connectFunc) *watchedMonitor {
	m := &watchedMonitor{t: t, versions: version.NewTable(0)}
	m.Monitor = NewMonitor(MonitorConfig{
		Connect:  connect,
		Versions: m.versions,
		Interval: interval,
		Loaded:   func() { m.note("loaded") },
		Checked:  func() { m.note("checked") },
		Failed:   func(error) { m.note("failed") },
		Changed: func() {
			m.note("changed")
			m.versions.Bump(version.Everything())
		},
	})
	t.Cleanup(m.Close)
	return m
}

func (m *watchedMonitor) note(event string) {
	m.mu.Lock()
	defer m.mu.Unlock()
	m.events = append(m.events, event)
}

func (m *watchedMonitor) mustAwait() *Snapshot {
	m.t.Helper()
	snapshot, err := m.Await(m.t.Context())
	if err != nil {
		m.t.Fatal(err)
	}
	return snapshot
}

// A bubble is a monitor of a fake server, under a fake clock.
type bubble struct {
	*watchedMonitor
	server *fakeServer
	tapes  *tapes
}

// inBubble runs a test on a monitor that has not been used yet.
func inBubble(t *testing.T, test func(*testing.T, bubble)) {
	tapes := recordTapes(t)
	synctest.Test(t, func(t *testing.T) {
		server := newFakeServer(tapes.before)
		test(t, bubble{watchedMonitor: newWatchedMonitor(t, server.connect), server: server, tapes: tapes})
	})
}

// afterFirstLoad runs a test on a monitor that has just loaded its first snapshot.
func afterFirstLoad(t *testing.T, test func(t *testing.T, m bubble, first *Snapshot)) {
	inBubble(t, func(t *testing.T, m bubble) {
		first := m.mustAwait()
		m.wantEvents("loaded checked")
		test(t, m, first)
	})
}

// advance moves the fake clock, and lets the monitor finish what that sets off.
func advance(d time.Duration) {
	<-time.After(d)
	synctest.Wait()
}

// wantEvents compares the callbacks since its last call.
func (m bubble) wantEvents(want string) {
	m.t.Helper()
	synctest.Wait()
	m.mu.Lock()
	defer m.mu.Unlock()
	got := strings.Join(m.events, " ")
	m.events = nil
	if got != want {
		m.t.Errorf("the callbacks were %q, want %q", got, want)
	}
}

func (m bubble) wantConnections(attempts, open int) {
	m.t.Helper()
	synctest.Wait()
	m.server.locked(func() {
		if m.server.attempts != attempts || m.server.open != open {
			m.t.Errorf("%d attempts to connect and %d open, want %d and %d", m.server.attempts, m.server.open, attempts, open)
		}
	})
}

func (m bubble) wantCurrent(want *Snapshot) {
	m.t.Helper()
	got := m.Current()
	if got != want {
		m.t.Errorf("Current = %p, want %p", got, want)
	}
}

func (m bubble) wantAwaitError(want error) {
	m.t.Helper()
	if _, err := m.Await(m.t.Context()); !errors.Is(err, want) {
		m.t.Errorf("Await gives %v, want %v", err, want)
	}
}

func hasAddedTable(s *Snapshot) bool { return s.Under(analysis.Name{Name: "added"}) != nil }

func TestMonitorConnectsOnFirstUse(t *testing.T) {
	inBubble(t, func(t *testing.T, m bubble) {
		advance(2 * interval)
		m.wantCurrent(nil)
		m.wantConnections(0, 0)

		var callers sync.WaitGroup
		for range 8 {
			callers.Go(func() {
				if _, err := m.Await(t.Context()); err != nil {
					t.Error(err)
				}
			})
		}
		callers.Wait()
		m.wantEvents("loaded checked")
		m.wantConnections(1, 1)
		m.wantCurrent(m.Last())
	})
}

func TestMonitorPollsCheaply(t *testing.T) {
	afterFirstLoad(t, func(t *testing.T, m bubble, first *Snapshot) {
		advance(3 * interval)
		m.wantEvents("checked checked checked")
		m.wantCurrent(first)
		m.wantConnections(1, 1)
		// The load and the first check read the fingerprint. No transaction has ended since.
		if m.server.count(lookupSettings) != 2 {
			t.Errorf("it began %d transactions, want 2", m.server.count(lookupSettings))
		}
	})
}

func TestMonitorSeesAChangeMadeOutside(t *testing.T) {
	afterFirstLoad(t, func(t *testing.T, m bubble, first *Snapshot) {
		m.server.play(m.tapes.after)
		advance(interval - time.Nanosecond)
		m.wantCurrent(first)
		advance(time.Nanosecond)
		m.wantEvents("loaded changed checked")

		second := m.mustAwait()
		m.wantEvents("checked")
		if hasAddedTable(first) || !hasAddedTable(second) || second.ID == first.ID {
			t.Error("the change must be in a new snapshot, and only there")
		}
		m.wantConnections(2, 1)
	})
}

func TestMonitorWithholdsTheSnapshotWhileSchemaIsPending(t *testing.T) {
	afterFirstLoad(t, func(t *testing.T, m bubble, first *Snapshot) {
		commit := m.versions.MarkPending(version.Everything())
		m.wantCurrent(nil)
		m.wantAwaitError(errChanging)
		advance(interval)
		m.wantEvents("")
		if m.Last() != first {
			t.Error("Last has lost the snapshot")
		}

		m.server.play(m.tapes.after)
		m.versions.EndPending(commit, version.Everything())
		m.wantCurrent(nil)
		if !hasAddedTable(m.mustAwait()) {
			t.Error("the snapshot lacks the change")
		}
		m.wantEvents("loaded checked") // the commit has invalidated everything itself
	})
}

// This forces the order of events that Monitor.check spells out.
func TestMonitorWithholdsALoadThatAChangeOvertook(t *testing.T) {
	inBubble(t, func(t *testing.T, m bubble) {
		resume := m.server.stall("COMMIT")
		m.Prefetch()
		synctest.Wait()
		m.server.play(m.tapes.after)
		m.versions.Bump(version.Everything())
		resume()
		m.wantEvents("loaded checked")

		m.wantCurrent(nil)
		if hasAddedTable(m.Last()) || !hasAddedTable(m.mustAwait()) {
			t.Error("the first load must lack the change, and Await must give one that has it")
		}
	})
}

func TestAwaitGivesUpWhenChangesKeepOvertakingIt(t *testing.T) {
	inBubble(t, func(t *testing.T, m bubble) {
		m.config.Checked = func() { m.versions.Bump(version.Everything()) }
		m.wantAwaitError(errChanging)
	})
}

func TestMonitorAfterAFailedCheck(t *testing.T) {
	for name, test := range map[string]struct {
		err error
		// stands says whether the snapshot stays current, and retriesAtOnce whether Reachable ends the pause.
		stands, retriesAtOnce bool
	}{
		"outage":      {io.ErrUnexpectedEOF, true, true},
		"full server": {errFull, true, false},
		"refusal":     {errDenied, false, false},
	} {
		t.Run(name, func(t *testing.T) {
			afterFirstLoad(t, func(t *testing.T, m bubble, first *Snapshot) {
				m.server.failWith(test.err)
				advance(interval)
				m.wantEvents("failed")
				m.wantConnections(2, 0)
				if test.stands {
					m.wantCurrent(first)
				} else {
					m.wantCurrent(nil)
				}

				m.server.failWith(nil)
				m.Reachable()
				m.wantCurrent(nil)
				if !test.retriesAtOnce {
					advance(retryAfter - time.Nanosecond)
					m.wantAwaitError(test.err)
					m.wantConnections(2, 0)
					advance(time.Nanosecond)
				}
				if m.mustAwait() != first {
					t.Error("an unchanged catalog was loaded again")
				}
				m.wantEvents("checked")
			})
		})
	}
}

func TestMonitorReplacesADeadConnection(t *testing.T) {
	afterFirstLoad(t, func(t *testing.T, m bubble, first *Snapshot) {
		m.server.breakConnections()
		advance(interval)
		m.wantEvents("checked")
		m.wantConnections(2, 1)
		m.wantCurrent(first)
	})
}

func TestMonitorTakesASilentServerForAnOutage(t *testing.T) {
	afterFirstLoad(t, func(t *testing.T, m bubble, first *Snapshot) {
		m.server.stall(headerQuery)
		advance(interval + quickTimeout)
		m.wantEvents("failed")
		m.wantConnections(1, 0)
		m.wantCurrent(first)
	})
}

func TestAwaitBriefly(t *testing.T) {
	const limit = time.Second
	for name, test := range map[string]struct{ timeout, wait time.Duration }{
		"the limit":                 {time.Hour, limit},
		"a quarter of the deadline": {2 * time.Second, time.Second / 2},
	} {
		t.Run(name, func(t *testing.T) {
			inBubble(t, func(t *testing.T, m bubble) {
				ctx, cancel := context.WithTimeout(t.Context(), test.timeout)
				defer cancel()
				resume := m.server.stall(headerQuery)
				start := time.Now()
				for range 3 { // only the first one waits
					_, err := m.AwaitBriefly(ctx, limit)
					if !errors.Is(err, errLate) || time.Since(start) != test.wait {
						t.Errorf("got %v after %v, want %v after %v", err, time.Since(start), errLate, test.wait)
					}
				}
				resume()
				m.wantEvents("loaded checked")

				m.versions.Bump(version.Everything())
				if _, err := m.AwaitBriefly(ctx, limit); err != nil {
					t.Errorf("the next miss did not get a wait of its own: %v", err)
				}
			})
		})
	}
}

func TestRenewAndMoved(t *testing.T) {
	afterFirstLoad(t, func(t *testing.T, m bubble, first *Snapshot) {
		m.Renew()
		m.wantCurrent(first)
		advance(2 * interval)
		m.wantEvents("checked checked")
		m.wantConnections(2, 1)

		// Another server is reported even though a bump might account for a new snapshot.
		m.server.play(m.tapes.elsewhere)
		m.Moved()
		m.wantCurrent(nil)
		m.versions.Bump(version.Everything())
		if m.mustAwait().Session.Server == first.Session.Server {
			t.Error("the snapshot is still that of the old server")
		}
		m.wantEvents("loaded changed checked checked")
	})
}

func TestYield(t *testing.T) {
	afterFirstLoad(t, func(t *testing.T, m bubble, first *Snapshot) {
		if !m.Yield() || m.Yield() {
			t.Error("Yield must report true just when there is a connection")
		}
		m.wantConnections(1, 0)
		m.wantCurrent(first)

		m.versions.Bump(version.Everything())
		m.wantAwaitError(errYielded)
		m.wantConnections(1, 0)
		advance(retryAfter)
		m.mustAwait()
		m.wantConnections(2, 1)
	})
}

func TestYieldEndsALookup(t *testing.T) {
	inBubble(t, func(t *testing.T, m bubble) {
		m.server.stall(headerQuery)
		m.Prefetch()
		m.wantConnections(1, 1)
		start := time.Now()
		if !m.Yield() || time.Since(start) != 0 {
			t.Errorf("Yield must report true at once, and took %v", time.Since(start))
		}
		m.wantConnections(1, 0)
	})
}

// A bubble fails if it leaves a goroutine behind, so each of these shows that Close ends the monitor's.
func TestClose(t *testing.T) {
	for name, test := range map[string]struct {
		prepare  func(bubble)
		attempts int
	}{
		"unused": {func(bubble) {}, 0},
		"idle":   {func(m bubble) { m.mustAwait(); m.wantEvents("loaded checked") }, 1},
		"loading": {func(m bubble) {
			m.server.stall(headerQuery)
			go m.wantAwaitError(errClosed)
			synctest.Wait()
		}, 1},
	} {
		t.Run(name, func(t *testing.T) {
			inBubble(t, func(t *testing.T, m bubble) {
				test.prepare(m)
				m.Close()
				m.wantCurrent(nil)
				m.wantAwaitError(errClosed)
				if _, err := m.Recheck(t.Context()); !errors.Is(err, errClosed) {
					t.Errorf("Recheck gives %v", err)
				}
				if _, err := m.Query(t.Context(), "COMMIT"); !errors.Is(err, errClosed) {
					t.Errorf("Query gives %v", err)
				}
				advance(interval)
				m.wantEvents("")
				m.wantConnections(test.attempts, 0)
			})
		})
	}
}

func TestMonitorOnOtherDrivers(t *testing.T) {
	errSyntax := errors.New("syntax error")
	// refuseAllButVersion is a server that knows none of PostgreSQL's functions but version().
	refuseAllButVersion := func(answer string) func(context.Context, string) ([][]string, error) {
		return func(_ context.Context, sql string) ([][]string, error) {
			if sql == "SELECT version()" {
				return [][]string{{answer}}, nil
			}
			return nil, errSyntax
		}
	}
	for name, test := range map[string]struct {
		query                        func(context.Context, string) ([][]string, error)
		notPostgreSQL, inTransaction bool
	}{
		"MySQL":      {query: refuseAllButVersion("8.0.36"), notPostgreSQL: true},
		"PostgreSQL": {query: refuseAllButVersion("PostgreSQL 15.4")},
		"one transaction, in which the time stands still": {
			query:         func(context.Context, string) ([][]string, error) { return [][]string{{"noon"}}, nil },
			inTransaction: true,
		},
	} {
		closed := false
		conn := &fakeConn{query: test.query, close: func() error { closed = true; return nil }}
		m := newWatchedMonitor(t, func(context.Context) (driver.Conn, error) { return conn, nil })
		_, err := m.Await(t.Context())
		m.Close()
		got := [...]bool{errors.Is(err, ErrNotPostgreSQL), errors.Is(err, ErrInTransaction), errors.Is(err, errSyntax), closed}
		want := [...]bool{test.notPostgreSQL, test.inTransaction, !test.inTransaction, true}
		if got != want {
			t.Errorf("%s: ErrNotPostgreSQL, ErrInTransaction, the cause and closed are %v, want %v: %v", name, got, want, err)
		}
	}
}

func TestMonitorOnARealServer(t *testing.T) {
	t.Parallel()
	db := newDatabase(t, "CREATE TABLE locked (id int DEFAULT 1); CREATE VIEW v AS TABLE locked")
	m := newWatchedMonitor(t, db.connector(superuser))
	m.mustAwait()

	// The catalog must be readable while a migration holds the user's tables.
	db.exec(t, "CREATE TABLE added ()")
	migration, err := pgconn.Connect(t.Context(), server.DSN(string(db)))
	if err != nil {
		t.Fatal(err)
	}
	defer migration.Close(t.Context())
	if err := migration.Exec(t.Context(), "BEGIN; LOCK v, locked, added").Close(); err != nil {
		t.Fatal(err)
	}
	snapshot, err := m.Recheck(t.Context())
	if err != nil {
		t.Fatal(err)
	}
	if !hasAddedTable(snapshot) {
		t.Error("Recheck did not see the new table")
	}

	rows, err := m.Query(t.Context(), "SELECT current_setting('search_path'), current_setting('transaction_read_only')")
	want := [][]string{{`"$user", public`, "off"}}
	if err != nil || !reflect.DeepEqual(rows, want) {
		t.Errorf("the lookups left their connection with %q (%v), want %q", rows, err, want)
	}
}
