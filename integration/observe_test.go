package integration

import (
	"context"
	"database/sql"
	"errors"
	"fmt"
	"math"
	"reflect"
	"testing"
	"time"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgconn"
)

// An observation is all that a program can learn from one query.
type observation struct {
	QueryErr string
	Columns  []string
	Types    []string
	Rows     [][]string
	RowsErr  string
}

func (o observation) failed() bool { return o.QueryErr != "" || o.RowsErr != "" }

// observe reads the results of a Query call to the end.
func observe(rows *sql.Rows, err error) observation {
	if err != nil {
		return observation{QueryErr: describeError(err)}
	}
	defer rows.Close()

	var o observation
	o.Columns, err = rows.Columns()
	types, typesErr := rows.ColumnTypes()
	if err := errors.Join(err, typesErr); err != nil {
		return observation{QueryErr: describeError(err)}
	}
	for _, column := range types {
		o.Types = append(o.Types, describeColumn(column))
	}

	values := make([]any, len(o.Columns))
	targets := make([]any, len(values))
	for i := range values {
		targets[i] = &values[i]
	}
	for rows.Next() {
		if err := rows.Scan(targets...); err != nil {
			o.RowsErr = describeError(err)
			return o
		}
		row := make([]string, len(values))
		for i, value := range values {
			row[i] = describeValue(value)
		}
		o.Rows = append(o.Rows, row)
	}
	o.RowsErr = describeError(rows.Err())
	return o
}

// observeExec describes the results of an Exec call.
func observeExec(result sql.Result, err error) observation {
	if err != nil {
		return observation{QueryErr: describeError(err)}
	}
	affected, affectedErr := result.RowsAffected()
	id, idErr := result.LastInsertId()
	return observation{Rows: [][]string{{fmt.Sprint(affected, affectedErr), fmt.Sprint(id, idErr)}}}
}

func describeColumn(c *sql.ColumnType) string {
	length, hasLength := c.Length()
	precision, scale, hasScale := c.DecimalSize()
	nullable, knowsNullable := c.Nullable()
	return fmt.Sprintf("%s %s %v length(%d %t) decimal(%d %d %t) nullable(%t %t)",
		c.Name(), c.DatabaseTypeName(), c.ScanType(), length, hasLength, precision, scale, hasScale, nullable, knowsNullable)
}

// describeValue keeps apart what == and %v do not: NaNs and zeros of either
// sign, equal instants in different zones, nil and empty slices.
func describeValue(value any) string {
	switch v := value.(type) {
	case float64:
		return fmt.Sprintf("float64(%v, %#x)", v, math.Float64bits(v))
	case time.Time:
		return fmt.Sprintf("time(%s, %s)", v, v.Location())
	default:
		return fmt.Sprintf("%T(%#[1]v)", v)
	}
}

func describeError(err error) string {
	if err == nil {
		return ""
	}
	description := fmt.Sprintf("%T: %[1]v", err)
	if pgErr, ok := errors.AsType[*pgconn.PgError](err); ok {
		description += fmt.Sprintf(" %+v", *pgErr)
	}
	return description
}

func wantSame(t testing.TB, what string, got, want observation) {
	t.Helper()
	if !reflect.DeepEqual(got, want) {
		t.Errorf("%s differs from bare pgx:\n got %.1500s\nwant %.1500s", what, fmt.Sprintf("%+v", got), fmt.Sprintf("%+v", want))
	}
}

// inEveryMode runs body in a subtest for each of pgx's query modes.
func inEveryMode(t *testing.T, body func(t *testing.T, mode connOption)) {
	for _, mode := range []pgx.QueryExecMode{
		pgx.QueryExecModeCacheStatement,
		pgx.QueryExecModeCacheDescribe,
		pgx.QueryExecModeDescribeExec,
		pgx.QueryExecModeExec,
		pgx.QueryExecModeSimpleProtocol,
	} {
		t.Run(mode.String(), func(t *testing.T) { body(t, inMode(mode)) })
	}
}

// A comparison is a bare and a wrapped pool on one database.
type comparison struct {
	bare, wrapped *pool
}

// compare opens a comparison that is closed when t ends, which may be a subtest.
func (d *database) compare(t testing.TB, opts ...connOption) comparison {
	t.Helper()
	return comparison{
		bare:    openPool(t, d.dsn(), nil, opts...),
		wrapped: openPool(t, d.dsn(), newCache(t, cacheEverything()), opts...),
	}
}

// query runs a query bare, and twice wrapped, and wants the same each time.
// It reports what that was, and whether the last run was a hit.
func (c comparison) query(t testing.TB, query string, args ...any) (want observation, hit bool) {
	t.Helper()
	want = observe(c.bare.QueryContext(t.Context(), query, args...))
	what := fmt.Sprintf("%.100q with %.100s", query, fmt.Sprintf("%#v", args))
	wantSame(t, "the first "+what, observe(c.wrapped.QueryContext(t.Context(), query, args...)), want)
	before := c.wrapped.server.total()
	wantSame(t, "the second "+what, observe(c.wrapped.QueryContext(t.Context(), query, args...)), want)
	return want, c.wrapped.server.total() == before
}

// cached is like query, for a query that must succeed and be cached.
func (c comparison) cached(t testing.TB, query string, args ...any) {
	t.Helper()
	if want, hit := c.query(t, query, args...); want.failed() {
		t.Errorf("%.100q failed: %s%s", query, want.QueryErr, want.RowsErr)
	} else if !hit {
		t.Errorf("%.100q with %#v was not cached", query, args)
	}
}

// Queries of one value, on the starting tables.
const (
	readT = `SELECT v FROM t WHERE id = 1` // "one"
	readU = `SELECT n FROM u WHERE id = 1` // "10"
)

// A probe is a query of one value, for asserting where its answer comes from.
type probe struct {
	t      testing.TB
	ctx    context.Context
	server *tracer
	row    func(context.Context) *sql.Row
	query  string
}

func (p *pool) probe(t testing.TB, query string, args ...any) probe {
	row := func(ctx context.Context) *sql.Row { return p.QueryRowContext(ctx, query, args...) }
	return probe{t: t, ctx: t.Context(), server: p.server, row: row, query: query}
}

// under returns the same probe with another context.
func (p probe) under(ctx context.Context) probe {
	p.ctx = ctx
	return p
}

// read returns the value, and whether it came without asking the server.
func (p probe) read() (value string, hit bool) {
	p.t.Helper()
	before := p.server.count(p.query)
	if err := p.row(p.ctx).Scan(&value); err != nil {
		p.t.Fatalf("%.100s: %v", p.query, err)
	}
	return value, p.server.count(p.query) == before
}

// is wants the value, from wherever it comes, and reports whether it was a hit.
func (p probe) is(want string) (hit bool) {
	p.t.Helper()
	got, hit := p.read()
	if got != want {
		p.t.Fatalf("%.100s = %.100q (hit: %t), want %.100q", p.query, got, hit, want)
	}
	return hit
}

func (p probe) hits(want string) {
	p.t.Helper()
	if !p.is(want) {
		p.t.Fatalf("%.100s reached the server, want a hit", p.query)
	}
}

func (p probe) misses(want string) {
	p.t.Helper()
	if p.is(want) {
		p.t.Fatalf("%.100s was a hit, want it to reach the server", p.query)
	}
}

// fills wants a miss and then a hit.
func (p probe) fills(want string) {
	p.t.Helper()
	p.misses(want)
	p.hits(want)
}

// settles wants a hit on the second read, whatever the first was.
func (p probe) settles(want string) {
	p.t.Helper()
	p.is(want)
	p.hits(want)
}

// passesThrough wants two misses.
func (p probe) passesThrough(want string) {
	p.t.Helper()
	p.misses(want)
	p.misses(want)
}
