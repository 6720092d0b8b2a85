package testserver

import (
	"context"
	"errors"
	"testing"
)

func TestStandbyStreamsFromItsPrimary(t *testing.T) {
	t.Parallel()
	primary, err := StartPostgres()
	must(t, err)
	defer primary.Close()
	standby, err := primary.StartStandby()
	must(t, err)
	defer standby.Close()

	if got := askPostgres(t, standby, "SELECT pg_is_in_recovery()"); got != "t" {
		t.Errorf("pg_is_in_recovery() = %s on the standby", got)
	}
	askPostgres(t, primary, "CREATE TABLE later AS SELECT 42 AS n; TABLE later")
	must(t, await("the table arrives", func(context.Context) error {
		if askPostgres(t, standby, "SELECT to_regclass('later')") == "" {
			return errors.New("it is missing")
		}
		return nil
	}))
}
