package backend

import (
	"context"
	"database/sql/driver"
	"errors"
	"fmt"
	"io"
	"net"
	"reflect"
	"slices"
	"strings"
)

// SQLState returns the code of an error that came from the server, or "".
func SQLState(err error) string {
	if coded, ok := errors.AsType[serverError](err); ok {
		return coded.SQLState()
	}
	return ""
}

type serverError interface {
	error
	SQLState() string
}

// grammarRoutines are the functions of the server's that refuse a text for its syntax.
var grammarRoutines = []string{"scanner_yyerror", "base_yyparse", "core_yylex", "insertSelectOptions"}

// RefusedByGrammar reports a syntax error in the text that was sent. The server parses a whole text
// before it runs any of it. An error in dynamic SQL has the same code, but says where it happened.
func RefusedByGrammar(err error) bool {
	const syntaxError = "42601"
	coded, ok := errors.AsType[serverError](err)
	if !ok || coded.SQLState() != syntaxError {
		return false
	}
	// pgx and lib/pq give these fields the same names.
	fields := reflect.Indirect(reflect.ValueOf(coded))
	if fields.Kind() != reflect.Struct {
		return false
	}
	return slices.Contains(grammarRoutines, fields.FieldByName("Routine").String()) && fields.FieldByName("Where").String() == ""
}

// RefusedByName reports an error of class 42, which the server gives for a name that it does not know.
func RefusedByName(err error) bool { return strings.HasPrefix(SQLState(err), "42") }

// protocolViolation is the code of every error of PgBouncer's own, from an outage to a wrong
// password. PostgreSQL gives it for a wrong number of arguments. Only the message tells them apart.
const protocolViolation = "08P01"

// poolerOutages are PgBouncer's messages for a server that it cannot reach.
var poolerOutages = []string{
	"server conn crashed", "server login has been failing", "cannot connect", "connect failed", "connect timeout",
	"client_login_timeout", "query_wait_timeout", "query_timeout", "query timeout", "server shutting down",
}

// Unreachable reports whether err says that the server cannot be reached or is going down,
// as opposed to an answer from it or a fault in the arguments.
func Unreachable(err error) bool {
	state := SQLState(err)
	switch state {
	case "":
		var network net.Error
		return errors.As(err, &network) || errors.Is(err, driver.ErrBadConn) ||
			errors.Is(err, io.EOF) || errors.Is(err, io.ErrUnexpectedEOF) || errors.Is(err, context.DeadlineExceeded)
	case protocolViolation:
		return slices.ContainsFunc(poolerOutages, func(message string) bool { return strings.Contains(err.Error(), message) })
	default:
		const connectionException, adminShutdown, crashShutdown, cannotConnectNow = "080", "57P01", "57P02", "57P03"
		return strings.HasPrefix(state, connectionException) || state == adminShutdown || state == crashShutdown || state == cannotConnectNow
	}
}

// Full reports a connection that was refused because the server, the database, the role or
// PgBouncer has as many as it allows.
func Full(err error) bool {
	const tooManyConnections = "53300"
	state := SQLState(err)
	poolerFull := state == protocolViolation && strings.Contains(err.Error(), "no more connections allowed")
	return state == tooManyConnections || poolerFull
}

// Unavailable reports that the database could not be reached, had no room, or timed out.
func Unavailable(err error) bool {
	const statementTimeout, lockTimeout = "57014", "55P03"
	state := SQLState(err)
	return Unreachable(err) || Full(err) || state == statementTimeout || state == lockTimeout
}

// AsOutage returns the error to give for a connection that failed as soon as it was made. lib/pq gives
// driver.ErrBadConn there, on which database/sql would only make another, and FailSafe never get its turn.
func AsOutage(err error) error {
	if errors.Is(err, driver.ErrBadConn) {
		return fmt.Errorf("querycache: the server closed a new connection: %w", io.ErrUnexpectedEOF)
	}
	return err
}
