package pool

import (
	"context"
	"database/sql/driver"
	"testing"
	"time"

	"github.com/querycache/querycache/internal/catalog"
	"github.com/querycache/querycache/internal/commit"
	"github.com/querycache/querycache/internal/dbtest"
	"github.com/querycache/querycache/internal/event"
	"github.com/querycache/querycache/internal/probe"
	"github.com/querycache/querycache/internal/version"
	"github.com/querycache/querycache/internal/workers"
)

// Only the tests that need a catalog or pgx itself use the server. The others have a fakeServer.
func TestMain(m *testing.M) { dbtest.Main(m, "CREATE ROLE alice") }

const maxSpares = 2

// newGroup returns a group that is closed with the test.
func newGroup(t *testing.T) *Group {
	versions, events := version.NewTable(1<<20), event.NewReporter(func(context.Context, event.Event) {}, false)
	g := NewGroup(Config{
		Versions:           versions,
		Invalidator:        &commit.Invalidator{Versions: versions, Events: events},
		Events:             events,
		Workers:            workers.NewGroup(),
		CatalogWait:        time.Minute,
		SchemaInterval:     time.Hour,
		MaxBackgroundLoads: maxSpares,
	})
	t.Cleanup(g.Close)
	return g
}

// connect returns a connection that is closed with the test.
func connect(t *testing.T, p *Pool) *Conn {
	t.Helper()
	c, err := p.NewConn(t.Context())
	dbtest.NoError(t, err)
	t.Cleanup(func() { c.Close() })
	return c
}

// ready does what c has put off.
func ready(t *testing.T, c *Conn) {
	t.Helper()
	renewed(t, c)
}

// renewed does what c has put off, and reports whether that may have begun a new session.
func renewed(t *testing.T, c *Conn) bool {
	t.Helper()
	newSession, err := c.Ready(t.Context())
	dbtest.NoError(t, err)
	return newSession
}

func awaitCatalog(t *testing.T, p *Pool) *catalog.Snapshot {
	t.Helper()
	snapshot, err := p.Catalog.Await(t.Context())
	dbtest.NoError(t, err)
	return snapshot
}

// runAndProbe runs statements on the real server, and then probes the session as package request would.
func runAndProbe(t *testing.T, c *Conn, statements ...string) {
	t.Helper()
	ready(t, c)
	dbtest.Exec(t, c.Driver().(driver.ExecerContext), statements...)
	state, err := probe.Session(t.Context(), c.Driver())
	dbtest.NoError(t, err)
	snapshot := awaitCatalog(t, c.Pool)
	c.Session.Start(state, snapshot)
	c.NoteSession(snapshot)
}
