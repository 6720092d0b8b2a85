package request

import (
	"context"
	"testing"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/stdlib"

	"github.com/querycache/querycache/internal/dbtest"
	"github.com/querycache/querycache/internal/option"
	"github.com/querycache/querycache/internal/result"
	"github.com/querycache/querycache/internal/tiers"
)

// countRows runs a detached query.
func countRows(t *testing.T, query tiers.Detached) (rows int, err error) {
	query.Run(t.Context(), func(ctx context.Context, source tiers.Source, sourceErr error) {
		err = sourceErr
		if err != nil {
			return
		}
		dbtest.NoError(t, source.Send(ctx))
		stream := source.ReadAhead(result.WholeResult)
		rows, err = stream.Rows().Len(), stream.Err()
	})
	return rows, err
}

// withHook returns a fixture whose pool calls hook for each new connection, except the catalog's.
func withHook(t *testing.T, hook func(context.Context, *pgx.Conn) error) *fixture {
	return newFixtureOn(t, dbtest.Connector(stdlib.OptionAfterConnect(hook)), dbtest.Connector())
}

func TestABackgroundRunHasTheSessionAndArgumentsOfTheMomentItWasDetached(t *testing.T) {
	connections := 0
	c := withHook(t, func(context.Context, *pgx.Conn) error {
		connections++
		return nil
	}).connect("SET app.tenant = 'acme'", "SET ROLE alice")
	ids := []int32{1, 2, 3}
	c.key(readByTenant+" AND current_user = 'alice' AND id = ANY($1)", ids)
	query := c.read.Detach(t.Context())
	clear(ids)
	c.run("RESET ROLE", "SET app.tenant = 'other'")

	for range 2 {
		rows, err := countRows(t, query)
		dbtest.NoError(t, err)
		dbtest.Equal(t, "rows", rows, 2)
	}
	dbtest.Equal(t, "connections, the caller's among them", connections, 2)
}

func TestABackgroundRunIsRefusedIfItsConnectionGivesAnotherKey(t *testing.T) {
	setUp := "SELECT 1"
	c := withHook(t, func(ctx context.Context, conn *pgx.Conn) error {
		_, err := conn.Exec(ctx, setUp)
		return err
	}).connect()
	c.key(readByTenant)
	query := c.read.Detach(t.Context())

	// No recipe can take away a setting, or a temporary table.
	for _, setUp = range []string{"SET app.tenant = 'acme'", "CREATE TEMP TABLE orders (id int, tenant text)"} {
		_, err := countRows(t, query)
		dbtest.ErrorIs(t, err, errOtherSession)
	}
}

func TestAScopedQueryIsNotDetached(t *testing.T) {
	c := newFixture(t).connect()
	c.keyWith(option.Defaults(), Wishes{Scope: "acme"}, readOrders)
	dbtest.Equal(t, "Detach", c.read.Detach(t.Context()), nil)
}
