package backend

import (
	"context"
	"database/sql/driver"
	"errors"
	"fmt"
	"io"
	"net"
	"testing"

	"github.com/jackc/pgx/v5/pgconn"

	"github.com/querycache/querycache/internal/dbtest"
)

func fromServer(code, message string) error { return &pgconn.PgError{Code: code, Message: message} }

func TestOutagesAreToldFromAnswers(t *testing.T) {
	type meaning struct{ unreachable, full, unavailable bool }
	var (
		answer      = meaning{}
		unreachable = meaning{unreachable: true, unavailable: true}
		full        = meaning{full: true, unavailable: true}
		timedOut    = meaning{unavailable: true}
	)
	for _, test := range []struct {
		err  error
		want meaning
	}{
		{&net.OpError{Op: "dial", Err: errors.New("connection refused")}, unreachable},
		{driver.ErrBadConn, unreachable},
		{io.EOF, unreachable},
		{io.ErrUnexpectedEOF, unreachable},
		{context.DeadlineExceeded, unreachable},
		{context.Canceled, answer},
		{errors.New("cannot encode the argument"), answer},

		{fromServer("08006", "connection failure"), unreachable},
		{fromServer("57P01", "terminating connection due to administrator command"), unreachable},
		{fromServer("57P02", "terminating connection because of crash"), unreachable},
		{fromServer("57P03", "the database system is starting up"), unreachable},
		{fromServer("53300", "too many clients already"), full},
		{fromServer("57014", "canceling statement due to statement timeout"), timedOut},
		{fromServer("55P03", "canceling statement due to lock timeout"), timedOut},
		{fromServer("42501", "permission denied"), answer},

		// PgBouncer gives all its errors one code, which PostgreSQL uses too.
		{fromServer("08P01", "server conn crashed?"), unreachable},
		{fromServer("08P01", "query_wait_timeout"), unreachable},
		{fromServer("08P01", "server login has been failing, try again later (server_login_retry)"), unreachable},
		{fromServer("08P01", "no more connections allowed (max_client_conn)"), full},
		{fromServer("08P01", "password authentication failed"), answer},
		{fromServer("08P01", `bind message supplies 0 parameters, but prepared statement "" requires 1`), answer},
	} {
		err := fmt.Errorf("wrapped: %w", test.err)
		dbtest.Equal(t, test.err.Error(), meaning{Unreachable(err), Full(err), Unavailable(err)}, test.want)
	}
}

func TestOnlyASyntaxErrorInTheTextItselfIsARefusalByGrammar(t *testing.T) {
	for name, test := range map[string]struct {
		err  pgconn.PgError
		want bool
	}{
		"in the text":    {pgconn.PgError{Code: "42601", Routine: "scanner_yyerror"}, true},
		"in dynamic SQL": {pgconn.PgError{Code: "42601", Routine: "scanner_yyerror", Where: "PL/pgSQL function p() line 1 at EXECUTE"}, false},
		"after parsing":  {pgconn.PgError{Code: "42601", Routine: "transformInsertRow"}, false},
		"another code":   {pgconn.PgError{Code: "0A000", Routine: "base_yyparse"}, false},
	} {
		dbtest.Equal(t, name, RefusedByGrammar(&test.err), test.want)
	}
}

func TestAsOutageKeepsDatabaseSQLFromTryingAgain(t *testing.T) {
	err := AsOutage(driver.ErrBadConn)
	dbtest.Equal(t, "matches ErrBadConn", errors.Is(err, driver.ErrBadConn), false)
	dbtest.Equal(t, "Unreachable", Unreachable(err), true)
	dbtest.ErrorIs(t, AsOutage(io.EOF), io.EOF)
}
