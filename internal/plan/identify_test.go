package plan

import (
	"context"
	"database/sql/driver"
	"testing"

	"github.com/jackc/pgx/v5"

	"github.com/querycache/querycache/internal/backend"
	"github.com/querycache/querycache/internal/dbtest"
)

func TestIdentifyFindsTheTextAndParametersThatTheServerGets(t *testing.T) {
	const numbered, named = "SELECT $1, $2", "SELECT @a, @b"
	const mode = pgx.QueryExecModeSimpleProtocol
	for name, test := range map[string]struct {
		sql     string
		args    []any
		wantSQL string
		want    []any
	}{
		"plain arguments":              {numbered, []any{1.5, "b"}, numbered, []any{1.5, "b"}},
		"options in front":             {numbered, []any{mode, pgx.QueryResultFormats{1}, pgx.QueryResultFormatsByOID{}, 1, 2}, numbered, []any{1, 2}},
		"an option after an argument":  {numbered, []any{1, mode}, numbered, []any{1, mode}},
		"only an option":               {"SELECT 1", []any{mode}, "SELECT 1", nil},
		"named arguments":              {named, []any{pgx.NamedArgs{"b": 2, "a": 1}}, numbered, []any{1, 2}},
		"strict ones after an option":  {named, []any{mode, pgx.StrictNamedArgs{"a": 1, "b": 2}}, numbered, []any{1, 2}},
		"strict ones that pgx refuses": {named, []any{pgx.StrictNamedArgs{"a": 1}}, named, nil},
	} {
		id := NewIdentifier(NewPlanner(testConfig()))
		var b Bound
		id.Identify(t.Context(), &b, test.sql, backend.NamedValues(test.args), nil)
		var params []any
		for _, param := range b.Params {
			params = append(params, param.Value)
		}
		dbtest.Equal(t, name+": SQL", b.Statement.SQL, test.wantSQL)
		dbtest.Equal(t, name+": Params", params, test.want)
	}
}

type foreignRewriter struct{ calls int }

func (r *foreignRewriter) RewriteQuery(context.Context, *pgx.Conn, string, []any) (string, []any, error) {
	r.calls++
	return "DELETE FROM orders", nil, nil
}

func TestAForeignRewriterIsNotRunAndMayDoAnything(t *testing.T) {
	id, rewriter := NewIdentifier(NewPlanner(testConfig())), new(foreignRewriter)
	var b Bound
	id.Identify(t.Context(), &b, "SELECT 1", []driver.NamedValue{{Value: rewriter}}, nil)
	dbtest.Equal(t, "is Rewritten", b.Statement == Rewritten, true)
	dbtest.Equal(t, "calls of the rewriter", rewriter.calls, 0)
}

func TestANameThatPgxHasPreparedStandsForItsTextOnThatConnection(t *testing.T) {
	const sql = "DELETE FROM orders"
	id, pg := NewIdentifier(NewPlanner(testConfig())), dbtest.Connect(t).Conn()
	_, err := pg.Prepare(t.Context(), "clear", sql)
	dbtest.NoError(t, err)

	var b Bound
	id.Identify(t.Context(), &b, "clear", nil, pg)
	dbtest.Equal(t, "SQL", b.Statement.SQL, sql)
	dbtest.Equal(t, "Name", b.Name, "clear")
	dbtest.Equal(t, "has the hash of the bare text", b.Hash() == b.Statement.Hash, false)

	id.Identify(t.Context(), &b, "clear", nil, dbtest.Connect(t).Conn())
	dbtest.Equal(t, "Parsed on another connection", b.Statement.Shape.Parsed(), false)
	dbtest.Equal(t, "Name on another connection", b.Name, "")
}

func TestRecentTextsOfOneLengthAreNotConfused(t *testing.T) {
	id := NewIdentifier(NewPlanner(testConfig()))
	for _, sql := range []string{"TABLE a", "TABLE b", "TABLE a"} {
		var b Bound
		id.Identify(t.Context(), &b, sql, nil, nil)
		dbtest.Equal(t, "SQL", b.Statement.SQL, sql)
	}
}
