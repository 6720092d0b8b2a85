package session

import (
	"fmt"
	"testing"

	"github.com/jackc/pgx/v5/pgconn"

	"github.com/querycache/querycache/internal/catalog"
	"github.com/querycache/querycache/internal/plan"
	"github.com/querycache/querycache/internal/probe"
	"github.com/querycache/querycache/internal/version"
)

// keptByDriver is the size of the fake driver's cache of statements.
const keptByDriver = 2

var (
	planner    = plan.NewPlanner(plan.Config{MaxBytes: 1 << 20, Skip: func(string) bool { return false }})
	errRefused = &pgconn.PgError{Code: "23505"}
)

// A fixture is a Session together with what its server would say. It plays the part of package request.
type fixture struct {
	*Session
	t        *testing.T
	versions *version.Table
	server   probe.State
	snapshot *catalog.Snapshot
}

// newFixture returns a session that has been probed.
func newFixture(t *testing.T) *fixture {
	versions := version.NewTable(1 << 20)
	f := &fixture{
		Session:  New(versions, keptByDriver),
		t:        t,
		versions: versions,
		server:   probe.State{Server: "primary", Role: 10, Path: []string{"pg_catalog", "public"}, UTF8: true, Isolation: plan.ReadCommitted},
	}
	f.snapshot = &catalog.Snapshot{ID: 1, Session: new(f.server)}
	f.probe()
	return f
}

// probe tells the session what f.server holds now.
func (f *fixture) probe() { f.Start(new(f.server), f.snapshot) }

// changeSetting changes something that a probe's digest covers, and probes.
func (f *fixture) changeSetting(change func(*probe.State)) {
	change(&f.server)
	f.server.Digest[0]++
	f.probe()
}

// changeSchema stands for DDL on another connection, after which the session is probed again.
func (f *fixture) changeSchema() {
	f.versions.Bump(version.Everything())
	id := f.snapshot.ID + 1
	f.snapshot = &catalog.Snapshot{ID: id, Fingerprint: fmt.Sprint(id), Session: f.snapshot.Session}
	f.probe()
}

// run follows statements that succeed. They must need no catalog.
func (f *fixture) run(statements ...string) {
	f.t.Helper()
	for _, sql := range statements {
		f.follow(sql, nil)
	}
}

// follow follows a statement that has returned err, and reports whether that ended the work so far.
func (f *fixture) follow(sql string, err error) (ended bool) {
	f.t.Helper()
	shape := planner.Statement(sql).Shape
	if shape.FixedPlan == nil {
		f.t.Fatalf("%s cannot be planned without a catalog", sql)
	}
	wasIdle := f.Transaction.Followed() == Idle
	f.Follow(shape.FixedPlan, shape, err)
	ended = f.Transaction.Follow(Step{Statement: shape.Statement, Err: err, WasIdle: wasIdle, DefaultIsolation: f.Tracker.DefaultIsolation()})
	if ended {
		f.EndTransaction(f.Transaction.Followed())
	}
	return ended
}

// apply follows a statement of which a catalog has said that it makes this change.
func (f *fixture) apply(change catalog.Change) {
	f.Follow(&plan.Plan{Effects: &catalog.Effects{Change: change}}, planner.Statement("SELECT f()").Shape, nil)
}

// A fakeReporter is a driver that reports on the transaction.
type fakeReporter struct {
	status byte
	closed bool
}

func (r *fakeReporter) TxStatus() byte { return r.status }
func (r *fakeReporter) IsClosed() bool { return r.closed }
