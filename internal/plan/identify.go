package plan

import (
	"context"
	"database/sql/driver"
	"reflect"

	"github.com/jackc/pgx/v5"

	"github.com/querycache/querycache/internal/backend"
)

// maxRecent is the longest text that a connection keeps at hand.
const maxRecent = 2 << 10

// An Identifier finds the statement that the server will get for a call, which on pgx is not always
// the text that was given. It belongs to one connection.
type Identifier struct {
	planner *Planner
	// recent holds the connection's last statements, by the length of their text. Finding one here
	// takes no hash and no write to memory that is shared with other connections.
	recent [16]*Statement
}

// NewIdentifier returns an Identifier for a new connection.
func NewIdentifier(planner *Planner) Identifier { return Identifier{planner: planner} }

// Identify starts b afresh with its Statement, Params and Name. pg is the pgx connection under the
// driver's, or nil.
func (id *Identifier) Identify(ctx context.Context, b *Bound, sql string, args []driver.NamedValue, pg *pgx.Conn) {
	params, rewriter := splitOptions(args)
	*b = Bound{Params: params}
	if rewriter != nil {
		if !isPgxOwn(rewriter) {
			b.Statement = Rewritten
			return
		}
		// If this fails, so will pgx, before it sends anything.
		rewritten, values, err := rewriter.RewriteQuery(ctx, nil, sql, nil)
		if err == nil {
			sql = rewritten
			b.Params = backend.NamedValues(values)
		}
	}
	b.Statement = id.statement(sql)

	// pgx takes the name of a statement that was prepared on the connection in place of a text.
	if !b.Statement.Shape.Parsed() && pg != nil {
		if text, found := backend.PreparedAs(pg, sql); found {
			b.Statement = id.planner.Statement(text)
			b.Name = sql
		}
	}
}

func (id *Identifier) statement(sql string) *Statement {
	place := &id.recent[len(sql)%len(id.recent)]
	if *place != nil && (*place).SQL == sql {
		return *place
	}
	s := id.planner.Statement(sql)
	if len(sql) <= maxRecent {
		*place = s
	}
	return s
}

// splitOptions takes off the options that pgx accepts in front of a call's arguments.
func splitOptions(args []driver.NamedValue) (params []driver.NamedValue, rewriter pgx.QueryRewriter) {
	for i := range args {
		switch option := args[i].Value.(type) {
		case int, int64, string:
			return args[i:], rewriter // These are common, and quicker to test for than an interface.
		case pgx.QueryExecMode, pgx.QueryResultFormats, pgx.QueryResultFormatsByOID:
			continue
		case pgx.QueryRewriter:
			rewriter = option
		default:
			return args[i:], rewriter
		}
	}
	return nil, rewriter
}

// isPgxOwn reports one of pgx's own rewriters. They turn @name into $1, and do nothing else, so it
// is safe to run one twice.
func isPgxOwn(rewriter pgx.QueryRewriter) bool {
	return reflect.TypeOf(rewriter).PkgPath() == reflect.TypeFor[pgx.NamedArgs]().PkgPath()
}
