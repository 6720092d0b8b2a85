package sqlwrap

import (
	"context"
	"database/sql"
	"database/sql/driver"
	"errors"
	"reflect"
	"strings"
	"testing"

	"github.com/querycache/querycache/internal/backend"
)

// useEverything makes each kind of call, and returns all that they gave, errors included.
func useEverything(ctx context.Context, db *sql.DB) (got []any) {
	noteExec := func(r sql.Result, err error) {
		if err == nil {
			affected, _ := r.RowsAffected()
			got = append(got, affected)
		}
		got = append(got, err)
	}
	noteQuery := func(rows *sql.Rows, err error) {
		got = append(got, err)
		if err != nil {
			return
		}
		defer rows.Close()
		types, err := rows.ColumnTypes()
		got = append(got, *types[0], err)
		for rows.Next() {
			var value string
			err := rows.Scan(&value)
			got = append(got, value, err)
		}
		got = append(got, rows.NextResultSet(), rows.Err())
	}

	got = append(got, db.PingContext(ctx))
	noteExec(db.ExecContext(ctx, "UPDATE", 1))
	noteQuery(db.QueryContext(ctx, "SELECT", "a")) //nolint:rowserrcheck // noteQuery checks it.
	statement, err := db.PrepareContext(ctx, "prepared")
	got = append(got, err)
	if err == nil {
		noteExec(statement.ExecContext(ctx, 2))
		noteQuery(statement.QueryContext(ctx, "b")) //nolint:rowserrcheck // noteQuery checks it.
		got = append(got, statement.Close())
	}
	for _, end := range []func(*sql.Tx) error{(*sql.Tx).Commit, (*sql.Tx).Rollback} {
		tx, err := db.BeginTx(ctx, nil)
		if err == nil {
			err = end(tx)
		}
		got = append(got, err)
	}
	return append(got, db.Close())
}

func TestTheProgramAndTheDriverSeeWhatTheyWouldWithoutTheWrapper(t *testing.T) {
	for _, tt := range []struct {
		name    string
		connect func(*server) driver.Conn
		// Each of these calls fails in turn.
		calls string
	}{
		{
			"without optional interfaces", func(s *server) driver.Conn { return oldConn{s} },
			"none Prepare Stmt.Exec Stmt.Query Stmt.Close Begin Commit Rollback Close",
		},
		{
			"with optional interfaces", func(s *server) driver.Conn { return newConn{oldConn{s}} },
			"none Ping Check ExecContext QueryContext PrepareContext Stmt.Check Stmt.ExecContext Stmt.QueryContext BeginTx",
		},
	} {
		for failing := range strings.FieldsSeq(tt.calls) {
			t.Run(tt.name+"/failing "+failing, func(t *testing.T) {
				bare, wrapped := &server{failing: failing}, &server{failing: failing}
				want := useEverything(t.Context(), sql.OpenDB(backend.NamedConnector{Inner: fakeDriver{tt.connect(bare)}}))
				cache := &fakeCache{inner: tt.connect(wrapped)}
				got := useEverything(t.Context(), cache.open(t))
				if !reflect.DeepEqual(got, want) {
					t.Errorf("the program got\n%v, want\n%v", got, want)
				}
				wrapped.wantLog(t, bare.log...)
			})
		}
	}
}

func TestCheckNamedValueConnectsOnlyIfItMustAskTheDriver(t *testing.T) {
	for _, tt := range []struct {
		name     string
		usesPgx  bool
		value    driver.Value
		want     error
		connects bool
	}{
		{"pgx takes anything", true, []int{1}, nil, false},
		{"database/sql converts a plain value", false, 1, driver.ErrSkip, false},
		{"the driver judges any other", false, []int{1}, errServer, true},
	} {
		c, cache, server := newWrapped()
		cache.connected, cache.usesPgx, server.failing = false, tt.usesPgx, "Check"
		err := c.CheckNamedValue(&driver.NamedValue{Value: tt.value})
		if !errors.Is(err, tt.want) || cache.connected != tt.connects {
			t.Errorf("%s: the error is %v and connected is %t, want %v and %t", tt.name, err, cache.connected, tt.want, tt.connects)
		}
	}
}
