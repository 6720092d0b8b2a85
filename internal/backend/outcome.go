package backend

import (
	"context"
	"database/sql/driver"
	"errors"
)

// ErrPanicked stands for the outcome of a call to the driver that did not return.
var ErrPanicked = errors.New("querycache: the driver panicked")

// NeverSent reports an error that the driver gives only before it has sent anything.
func NeverSent(conn driver.Conn, err error) bool {
	if err == nil {
		return false
	}
	// lib/pq also gives ErrBadConn for a connection that breaks in the middle of a statement.
	return errors.Is(err, driver.ErrSkip) || errors.Is(err, driver.ErrBadConn) && Pgx(conn) != nil
}

// OutcomeUnknown reports that the server may still be working on a statement that has returned err.
func OutcomeUnknown(ctx context.Context, conn driver.Conn, err error) bool {
	if err == nil {
		return false
	}
	pg := Pgx(conn)
	if errors.Is(err, ErrPanicked) {
		return pg == nil || pg.IsClosed() || pg.PgConn().IsBusy()
	}
	if pg != nil {
		return pg.IsClosed() // pgx closes a connection whose answer it has not read.
	}
	if Unreachable(err) {
		return true
	}
	if SQLState(err) != "" {
		return false
	}
	if validator, ok := conn.(driver.Validator); ok {
		return !validator.IsValid()
	}
	// The error may be about the arguments. If the server answers something else, the statement is over.
	_, err = Query(ctx, conn, "SHOW server_version")
	return err != nil
}
