package backend

import (
	"context"
	"database/sql/driver"
	"testing"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgxpool"
	"github.com/jackc/pgx/v5/stdlib"
)

// Inspect reads fields that pgx does not export, so this is the test that a new pgx would break.
func TestInspect(t *testing.T) {
	const dsn = "postgres://127.0.0.1/never_dialled"
	config, err := pgx.ParseConfig(dsn)
	if err != nil {
		t.Fatal(err)
	}
	named, err := stdlib.GetDefaultDriver().(driver.DriverContext).OpenConnector(dsn)
	if err != nil {
		t.Fatal(err)
	}
	hook := func(context.Context, *pgx.Conn) error { return nil }
	pooled := func(configure func(*pgxpool.Config)) driver.Connector {
		config, err := pgxpool.ParseConfig(dsn)
		if err != nil {
			t.Fatal(err)
		}
		configure(config)
		pool, err := pgxpool.NewWithConfig(t.Context(), config)
		if err != nil {
			t.Fatal(err)
		}
		t.Cleanup(pool.Close)
		return stdlib.GetPoolConnector(pool)
	}
	for name, test := range map[string]struct {
		connector driver.Connector
		hooks     Hooks
		pool      bool
	}{
		"plain":             {connector: stdlib.GetConnector(*config)},
		"by name":           {connector: named},
		"random host order": {connector: stdlib.GetConnector(*config, stdlib.OptionBeforeConnect(stdlib.RandomizeHostOrderFunc))},
		"AfterConnect":      {connector: stdlib.GetConnector(*config, stdlib.OptionAfterConnect(hook)), hooks: Hooks{Connect: true}},
		"a wrapper":         {connector: struct{ driver.Connector }{named}, hooks: Hooks{Connect: true, Borrow: true}},
		"a pool":            {connector: pooled(func(*pgxpool.Config) {}), pool: true},
		"its AfterConnect":  {connector: pooled(func(c *pgxpool.Config) { c.AfterConnect = hook }), hooks: Hooks{Connect: true}, pool: true},
		"its AfterRelease": {
			connector: pooled(func(c *pgxpool.Config) { c.AfterRelease = func(*pgx.Conn) bool { return true } }),
			hooks:     Hooks{Borrow: true}, pool: true,
		},
	} {
		if got := Inspect(test.connector); got.Hooks != test.hooks || (got.Pool != nil) != test.pool {
			t.Errorf("%s: got %+v, want %+v and a pool: %t", name, got, test.hooks, test.pool)
		}
	}
}
