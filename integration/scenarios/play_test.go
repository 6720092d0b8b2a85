package scenarios

import (
	"context"
	"database/sql"
	"errors"
	"fmt"
	"strings"
	"testing"

	"github.com/jackc/pgx/v5/pgconn"

	"github.com/querycache/querycache/integration/harness"
)

// A topology opens pools on a database, and returns the function that says
// which of them a scenario's named connection comes from.
type topology func(t testing.TB, dsn string, opts ...harness.ConnOption) func(conn string) *harness.Pool

func withoutCache(t testing.TB, dsn string, opts ...harness.ConnOption) func(string) *harness.Pool {
	p := harness.OpenPool(t, dsn, nil, opts...)
	return func(string) *harness.Pool { return p }
}

func throughOneCache(t testing.TB, dsn string, opts ...harness.ConnOption) func(string) *harness.Pool {
	p := harness.OpenPool(t, dsn, harness.NewCache(t, harness.CacheAll()), opts...)
	return func(string) *harness.Pool { return p }
}

// A reply is what came of sending a step's statement once.
type reply struct {
	rows     string // columns and values with their Go types, or the count of rows affected
	sqlState string // empty on success; the message for an error that is not the server's
	message  string
	reached  bool // whether anything went to the server
}

func (r reply) String() string {
	if r.sqlState == "" {
		return r.rows
	}
	return r.rows + " " + r.message
}

// A transcript holds the replies to each step of a scenario.
type transcript [][]reply

// play runs the scenario on an empty database.
func (s scenario) play(t testing.TB, shelf databaseShelf, open topology, opts ...harness.ConnOption) (replies transcript) {
	t.Helper()
	shelf.lend(t, s.setup, func(t testing.TB, dsn string) {
		ctx, cancel := context.WithTimeout(t.Context(), harness.LongTimeout)
		t.Cleanup(cancel)
		poolOf := open(t, dsn, opts...)
		players := map[string]*player{}
		for _, step := range s.steps {
			if players[step.conn] == nil {
				players[step.conn] = newPlayer(ctx, t, poolOf(step.conn))
			}
			replies = append(replies, players[step.conn].play(ctx, step))
			if ctx.Err() != nil {
				t.Fatalf("%v: still waiting after %v", step, harness.LongTimeout)
			}
		}
	})
	return replies
}

// A player is one of a scenario's connections.
type player struct {
	server *harness.Tracer
	conn   *sql.Conn
	tx     *sql.Tx // nil outside begin ... commit
}

func newPlayer(ctx context.Context, t testing.TB, from *harness.Pool) *player {
	t.Helper()
	conn, err := from.Conn(ctx)
	harness.Must(t, err)
	p := &player{server: from.Tracer, conn: conn}
	t.Cleanup(func() {
		if p.tx != nil {
			_ = p.tx.Rollback() // the scenario is over, and Close would wait for it
		}
		conn.Close()
	})
	return p
}

func (p *player) play(ctx context.Context, step scenarioStep) []reply {
	replies := make([]reply, scenarioVerbs[step.verb])
	for i := range replies {
		before := p.server.Total()
		rows, err := p.send(ctx, step)
		r := reply{rows: rows, reached: p.server.Total() > before}
		if serverErr, ok := errors.AsType[*pgconn.PgError](err); ok {
			r.sqlState, r.message = serverErr.Code, err.Error()
		} else if err != nil {
			r.sqlState, r.message = err.Error(), err.Error()
		}
		replies[i] = r
	}
	return replies
}

func (p *player) send(ctx context.Context, step scenarioStep) (_ string, err error) {
	var q harness.Querier = p.conn
	if p.tx != nil {
		q = p.tx
	}
	switch step.verb {
	case "begin":
		var options sql.TxOptions
		if step.sql == "repeatable" {
			options.Isolation = sql.LevelRepeatableRead
		}
		p.tx, err = p.conn.BeginTx(ctx, &options)
		return "", err
	case "commit":
		return "", p.finish((*sql.Tx).Commit)
	case "rollback":
		return "", p.finish((*sql.Tx).Rollback)
	case "exec":
		result, err := q.ExecContext(ctx, step.sql, step.args...)
		if err != nil {
			return "", err
		}
		n, err := result.RowsAffected()
		return fmt.Sprint(n, " affected"), err
	case "open":
		return renderQuery(ctx, q, 0, step.sql, step.args...)
	case "first":
		return renderQuery(ctx, q, 1, step.sql, step.args...)
	default:
		return renderQuery(ctx, q, everyRow, step.sql, step.args...)
	}
}

func (p *player) finish(end func(*sql.Tx) error) error {
	tx := p.tx
	if tx == nil {
		return sql.ErrTxDone
	}
	p.tx = nil
	return end(tx)
}

const everyRow = -1

// renderQuery reads up to limit rows and spells out all that a caller could see of them.
func renderQuery(ctx context.Context, q harness.Querier, limit int, query string, args ...any) (string, error) {
	rows, err := q.QueryContext(ctx, query, args...)
	if err != nil {
		return "", err
	}
	defer rows.Close()
	columns, err := rows.ColumnTypes()
	if err != nil {
		return "", err
	}

	var b strings.Builder
	values := make([]any, len(columns))
	targets := make([]any, len(columns))
	for i, column := range columns {
		// A type that pgx does not know goes by its OID, which differs between databases.
		fmt.Fprintf(&b, "%s:%s ", column.Name(), strings.TrimLeft(column.DatabaseTypeName(), "0123456789"))
		targets[i] = &values[i]
	}
	for n := 0; n != limit && rows.Next(); n++ {
		if err := rows.Scan(targets...); err != nil {
			return b.String(), err
		}
		b.WriteString("|")
		for _, value := range values {
			fmt.Fprintf(&b, " %T(%#[1]v) ", value)
		}
	}
	if err := rows.Err(); err != nil {
		return b.String(), err
	}
	return b.String(), rows.Close()
}
