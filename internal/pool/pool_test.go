package pool

import (
	"context"
	"database/sql/driver"
	"testing"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/stdlib"

	"github.com/querycache/querycache/internal/dbtest"
)

func TestConnectingIsPutOffOnlyWhereNoHookCanChangeTheSession(t *testing.T) {
	hook := func(context.Context, *pgx.Conn) error { return nil }
	for name, test := range map[string]struct {
		connector       driver.Connector
		trusted, putOff bool
	}{
		"no hooks":             {connector: dbtest.Connector(), putOff: true},
		"a connect hook":       {connector: dbtest.Connector(stdlib.OptionAfterConnect(hook))},
		"a reset hook":         {connector: dbtest.Connector(stdlib.OptionResetSession(hook))},
		"an unknown connector": {connector: struct{ driver.Connector }{dbtest.Connector()}},
		"a trusted hook":       {connector: dbtest.Connector(stdlib.OptionAfterConnect(hook)), trusted: true, putOff: true},
	} {
		t.Run(name, func(t *testing.T) {
			g := newGroup(t)
			g.config.TrustHooks = test.trusted
			p := g.Open(test.connector, nil)
			dbtest.Equal(t, "the first is put off", connect(t, p).Driver() == nil, false)
			awaitCatalog(t, p)

			second := connect(t, p)
			dbtest.Equal(t, "the second is put off", second.Driver() == nil, test.putOff)
			dbtest.Equal(t, "UsesPgx", second.UsesPgx(), true)
			dbtest.Equal(t, "a new session once it is needed", renewed(t, second), test.putOff)
			dbtest.NoError(t, second.Pgx().Ping(t.Context()))
		})
	}
}
