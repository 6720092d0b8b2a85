package pool

import (
	"context"
	"database/sql/driver"
	"testing"
	"testing/synctest"
	"time"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/stdlib"

	"github.com/querycache/querycache/internal/commit"
	"github.com/querycache/querycache/internal/dbtest"
	"github.com/querycache/querycache/internal/version"
)

// connectFake returns the first connection to a new fake server.
func connectFake(t *testing.T) (*fakeServer, *Conn, *fakeConn) {
	t.Helper()
	server := new(fakeServer)
	c := connect(t, newGroup(t).Open(server, nil))
	server.expect(t, "connect 1")
	return server, c, c.Driver().(*fakeConn)
}

func TestAResetIsPutOffUntilTheServerIsNeededAndKeepsItsValues(t *testing.T) {
	server, c, _ := connectFake(t)
	checkout, cancel := context.WithCancel(context.WithValue(t.Context(), tenantKey{}, "acme"))
	dbtest.NoError(t, c.Reset(checkout))
	cancel()
	server.expect(t)

	dbtest.Equal(t, "a new session", renewed(t, c), false)
	server.expect(t, "reset 1 for acme")
	ready(t, c)
	server.expect(t)
}

func TestAResetInATransactionIsNotPutOff(t *testing.T) {
	server, c, inner := connectFake(t)
	inner.resetErr = driver.ErrBadConn
	c.Session.Transaction.ConfirmOpen()
	dbtest.Equal(t, "Idle", c.Idle(), false)
	dbtest.ErrorIs(t, c.Reset(t.Context()), driver.ErrBadConn)
	server.expect(t, "reset 1")
}

func TestAResetHookRunsAtCheckoutAndPutsTheSessionInDoubtUnlessTrusted(t *testing.T) {
	for trusted, want := range map[bool]int{false: 1, true: 0} {
		resets := 0
		hook := stdlib.OptionResetSession(func(context.Context, *pgx.Conn) error {
			resets++
			return nil
		})
		g := newGroup(t)
		g.config.TrustHooks = trusted
		c := connect(t, g.Open(dbtest.Connector(hook), nil))
		runAndProbe(t, c)
		dbtest.NoError(t, c.Reset(t.Context()))
		dbtest.Equal(t, "resets", resets, want)
		dbtest.Equal(t, "Known", c.Session.Tracker.Known(), trusted)
	}
}

func TestADeadConnectionIsReplacedWithAllThatWasKnownOfIt(t *testing.T) {
	server, c, inner := connectFake(t)
	inner.resetErr = driver.ErrBadConn
	generation := c.Generation()
	c.Touch()
	c.Writes.Add(commit.Write{Slots: []version.Slot{version.All}})

	dbtest.NoError(t, c.Reset(t.Context()))
	dbtest.Equal(t, "a new session", renewed(t, c), true)
	server.expect(t, "reset 1", "close 1", "connect 2")
	dbtest.Equal(t, "the same generation", c.Generation() == generation, false)
	dbtest.Equal(t, "Touched", c.Session.Touched(), false)
	dbtest.Equal(t, "Writes.Empty", c.Writes.Empty(), true)
}

func TestAConnectionThatHasServedOnlyHitsForAWhileIsPinged(t *testing.T) {
	const slow, long = time.Minute, quietTime + 1
	for name, test := range map[string]struct {
		hit, touched    bool
		quiet, pingTime time.Duration
		calls           []string
		took            time.Duration
	}{
		"idle in the program's pool": {quiet: time.Hour, calls: []string{"reset 1"}},
		"hits for a short while":     {hit: true, quiet: quietTime, calls: []string{"reset 1"}},
		"hits for longer":            {hit: true, quiet: long, calls: []string{"ping 1", "reset 1"}},
		"a silent one is replaced": {
			hit: true, quiet: long, pingTime: slow, calls: []string{"ping 1", "close 1", "connect 2"}, took: pingTimeout,
		},
		"one with state of its own is waited for": {
			hit: true, touched: true, quiet: long, pingTime: slow, calls: []string{"ping 1", "reset 1"}, took: slow,
		},
	} {
		t.Run(name, func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) {
				server, c, inner := connectFake(t)
				inner.pingTime = test.pingTime
				if test.touched {
					c.Touch()
				}
				if test.hit {
					dbtest.NoError(t, c.Reset(t.Context())) // A hit is a checkout that never calls Ready.
				}
				time.Sleep(test.quiet)

				began := time.Now()
				dbtest.NoError(t, c.Reset(t.Context()))
				ready(t, c)
				dbtest.Equal(t, "the wait", time.Since(began), test.took)
				server.expect(t, test.calls...)
			})
		})
	}
}
