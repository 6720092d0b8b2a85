package walfollow

import (
	"context"
	"database/sql/driver"
	"errors"
	"fmt"
	"io"
	"strconv"
	"strings"
	"time"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgconn"
	"github.com/jackc/pgx/v5/pgproto3"
	"github.com/jackc/pgx/v5/stdlib"

	"github.com/querycache/querycache/internal/backend"
	"github.com/querycache/querycache/internal/probe"
)

// applicationName is given on every connection. The server matches synchronous_standby_names to it.
const applicationName = "querycache_walfollow"

// hangUpTimeout bounds the closing of a replication connection.
const hangUpTimeout = time.Second

// The SQLSTATEs for which a follower knows the remedy.
const (
	insufficientPrivilege        = "42501"
	tooManyConnections           = "53300"
	configurationLimitExceeded   = "53400"
	objectNotInPrerequisiteState = "55000"
)

// A server makes connections to the primary. It keeps none, and is safe for concurrent use.
type server struct {
	config *pgx.ConnConfig
	// timeout bounds the making of a connection.
	timeout time.Duration
}

func newServer(config Config) (*server, error) {
	parsed, err := pgx.ParseConfig(config.DSN)
	if err != nil {
		return nil, fmt.Errorf("Config.DSN: %w", err)
	}
	// Only one of the connections is for replication, whatever the DSN says.
	delete(parsed.RuntimeParams, "replication")
	parsed.RuntimeParams["application_name"] = applicationName
	// Key values in the log must hash as they do in the application's queries.
	parsed.RuntimeParams["client_encoding"] = "UTF8"
	return &server{config: parsed, timeout: config.serverTimeout()}, nil
}

// silenceLimit is how long either end of a replication connection waits for a sign of the other.
func (s *server) silenceLimit() time.Duration { return 3 * s.timeout }

// connect opens an ordinary connection.
func (s *server) connect(ctx context.Context) (driver.Conn, error) {
	ctx, cancel := context.WithTimeout(ctx, s.timeout)
	defer cancel()
	return stdlib.GetConnector(*s.config).Connect(ctx)
}

// connectForReplication opens a connection to a WAL sender. Close it with hangUp.
func (s *server) connectForReplication(ctx context.Context) (*pgconn.PgConn, error) {
	config := s.config.Config.Copy()
	config.RuntimeParams["replication"] = "database"
	// Old and new values are compared as text, so different ones must be printed differently.
	config.RuntimeParams["extra_float_digits"] = "3"
	config.RuntimeParams["DateStyle"] = "ISO"
	// The server drops the replication slot of a follower that has frozen, whatever its own setting is.
	config.RuntimeParams["wal_sender_timeout"] = strconv.FormatInt(s.silenceLimit().Milliseconds(), 10)
	ctx, cancel := context.WithTimeout(ctx, s.timeout)
	defer cancel()
	conn, err := pgconn.ConnectConfig(ctx, config)
	return conn, s.withRemedy(err)
}

// check makes sure that conn leads to a primary whose log can be decoded. It returns the number by
// which the cache knows the database.
func (s *server) check(ctx context.Context, conn driver.Conn) (database uint64, err error) {
	state, err := probe.Session(ctx, conn)
	if err != nil {
		return 0, err
	}
	if err := state.Identify(ctx, conn); err != nil {
		return 0, err
	}
	if state.Database == 0 {
		return 0, errors.New("the role may not read the cluster's identifier: run GRANT EXECUTE ON FUNCTION pg_control_system() TO " + s.quotedRole())
	}
	row, err := backend.QueryRow(ctx, conn, "SHOW wal_level", 1)
	if err != nil {
		return 0, err
	}
	if state.Standby {
		return 0, errors.New("Config.DSN leads to a standby: give the primary's")
	}
	walLevel := row[0]
	if walLevel != "logical" {
		return 0, fmt.Errorf("wal_level is %s: run ALTER SYSTEM SET wal_level = logical, and restart the server", walLevel)
	}
	return state.Database, nil
}

// withRemedy adds what to do about an error from the server. It returns any other as it is, nil too.
func (s *server) withRemedy(err error) error {
	var remedy string
	switch backend.SQLState(err) {
	case insufficientPrivilege:
		remedy = "the role lacks the REPLICATION privilege: run ALTER ROLE " + s.quotedRole() + " REPLICATION"
	case configurationLimitExceeded:
		remedy = "no replication slot is free: drop an unused one, or raise max_replication_slots"
	case tooManyConnections:
		remedy = "no connection is free: raise max_wal_senders or max_connections"
	case objectNotInPrerequisiteState:
		remedy = "check that wal_level is logical and max_replication_slots is above 0"
	default:
		return err
	}
	return fmt.Errorf("%s: %w", remedy, err)
}

func (s *server) quotedRole() string { return pgx.Identifier{s.config.User}.Sanitize() }

// hangUp closes a replication connection, and waits briefly for the server to close its end, which it
// does once the WAL sender and its replication slot are free for the next connection. Errors do not
// matter, since both go with the connection however that ends.
func hangUp(conn *pgconn.PgConn) {
	deadline := time.Now().Add(hangUpTimeout)
	if !conn.IsClosed() {
		_ = terminate(conn, deadline)
	}
	ctx, cancel := context.WithDeadline(context.Background(), deadline)
	defer cancel()
	_ = conn.Close(ctx)
}

// terminate asks the server to end the session, and reads until it has.
func terminate(conn *pgconn.PgConn, deadline time.Time) error {
	socket := conn.Conn()
	if err := socket.SetDeadline(deadline); err != nil {
		return err
	}
	conn.Frontend().Send(&pgproto3.Terminate{})
	if err := conn.Frontend().Flush(); err != nil {
		return err
	}
	_, err := io.Copy(io.Discard, socket)
	return err
}

// couldBeSynchronous reports whether synchronous_standby_names may match the follower.
func couldBeSynchronous(names string) bool {
	return strings.Contains(names, "*") || strings.Contains(strings.ToLower(names), applicationName)
}
