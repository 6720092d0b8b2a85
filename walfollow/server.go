package walfollow

import (
	"context"
	"database/sql/driver"
	"errors"
	"fmt"
	"strings"
	"time"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/stdlib"

	"github.com/querycache/querycache/internal/backend"
	"github.com/querycache/querycache/internal/probe"
)

const applicationName = "querycache_walfollow"

// patience is how long the server may take to answer before the follower starts afresh.
// The cache stops serving much sooner.
func (f *Follower) patience() time.Duration {
	return min(max(5*f.config.MaxLag, 3*time.Second), 20*time.Second)
}

func (f *Follower) connect(ctx context.Context) (driver.Conn, error) {
	ctx, cancel := context.WithTimeout(ctx, f.patience())
	defer cancel()
	return stdlib.GetConnector(*f.server).Connect(ctx)
}

// inspect makes sure that the server can be followed, so that a follower which only stands by
// does not find out when it is needed.
func (f *Follower) inspect(ctx context.Context) error {
	conn, err := f.connect(ctx)
	if err != nil {
		return fmt.Errorf("connecting by Config.DSN: %w", err)
	}
	defer backend.Close(conn)
	state, err := probe.Session(ctx, conn)
	if err != nil {
		return err
	}
	if err := state.Identify(ctx, conn); err != nil {
		return err
	}
	if state.Database == 0 {
		return errors.New("the role may not read the cluster's identifier: run GRANT EXECUTE ON FUNCTION pg_control_system() TO " + pgx.Identifier{f.server.User}.Sanitize())
	}
	f.database = state.Database
	row, err := backend.QueryRow(ctx, conn, "SHOW wal_level", 1)
	switch {
	case err != nil:
		return err
	case state.Standby:
		return errors.New("Config.DSN leads to a standby: give the primary's")
	case row[0] != "logical":
		return fmt.Errorf("wal_level is %s: run ALTER SYSTEM SET wal_level = logical, and restart the server", row[0])
	}
	if err := f.review(ctx, conn); err != nil {
		return err
	}
	replication, err := f.connectForReplication(ctx)
	if err != nil {
		return err
	}
	hangUp(replication)
	return nil
}

// withRemedy adds what to do about an error from the server.
func (f *Follower) withRemedy(err error) error {
	var remedy string
	switch backend.SQLState(err) {
	case "42501":
		remedy = "the role lacks the REPLICATION privilege: run ALTER ROLE " + pgx.Identifier{f.server.User}.Sanitize() + " REPLICATION"
	case "53400":
		remedy = "no replication slot is free: drop an unused one, or raise max_replication_slots"
	case "53300":
		remedy = "no connection is free: raise max_wal_senders or max_connections"
	case "55000":
		remedy = "check that wal_level is logical and max_replication_slots is above 0"
	default:
		return err
	}
	return fmt.Errorf("%s: %w", remedy, err)
}

// couldBeSynchronous reports whether synchronous_standby_names may match the follower.
func couldBeSynchronous(names string) bool {
	return strings.Contains(names, "*") || strings.Contains(strings.ToLower(names), applicationName)
}
