package harness

import (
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

// An Observation is all that a program can learn from one query.
type Observation struct {
	QueryErr string
	Columns  []string
	Types    []string
	Rows     [][]string
	RowsErr  string
}

// Failed reports whether the query gave an error, at once or among its rows.
func (o Observation) Failed() bool { return o.QueryErr != "" || o.RowsErr != "" }

// Observe reads the results of a Query call to the end.
func Observe(rows *sql.Rows, err error) Observation {
	if err != nil {
		return Observation{QueryErr: DescribeError(err)}
	}
	defer rows.Close()

	var o Observation
	o.Columns, err = rows.Columns()
	types, typesErr := rows.ColumnTypes()
	if err := errors.Join(err, typesErr); err != nil {
		return Observation{QueryErr: DescribeError(err)}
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
			o.RowsErr = DescribeError(err)
			return o
		}
		row := make([]string, len(values))
		for i, value := range values {
			row[i] = describeValue(value)
		}
		o.Rows = append(o.Rows, row)
	}
	o.RowsErr = DescribeError(rows.Err())
	return o
}

// ObserveExec describes the results of an Exec call.
func ObserveExec(result sql.Result, err error) Observation {
	if err != nil {
		return Observation{QueryErr: DescribeError(err)}
	}
	affected, affectedErr := result.RowsAffected()
	id, idErr := result.LastInsertId()
	return Observation{Rows: [][]string{{fmt.Sprint(affected, affectedErr), fmt.Sprint(id, idErr)}}}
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

// DescribeError spells out an error with its type and all that the server said. It returns "" for
// nil.
func DescribeError(err error) string {
	if err == nil {
		return ""
	}
	description := fmt.Sprintf("%T: %[1]v", err)
	if pgErr, ok := errors.AsType[*pgconn.PgError](err); ok {
		description += fmt.Sprintf(" %+v", *pgErr)
	}
	return description
}

// WantSame wants an observation to equal the one that was made on the bare driver.
func WantSame(t testing.TB, what string, got, want Observation) {
	t.Helper()
	if !reflect.DeepEqual(got, want) {
		t.Errorf("%s differs from bare pgx:\n got %.1500s\nwant %.1500s", what, fmt.Sprintf("%+v", got), fmt.Sprintf("%+v", want))
	}
}

// InEveryMode runs body in a subtest for each of pgx's query modes.
func InEveryMode(t *testing.T, body func(t *testing.T, mode ConnOption)) {
	for _, mode := range []pgx.QueryExecMode{
		pgx.QueryExecModeCacheStatement,
		pgx.QueryExecModeCacheDescribe,
		pgx.QueryExecModeDescribeExec,
		pgx.QueryExecModeExec,
		pgx.QueryExecModeSimpleProtocol,
	} {
		t.Run(mode.String(), func(t *testing.T) { body(t, InMode(mode)) })
	}
}

// A Comparison is a bare and a wrapped pool on one database.
type Comparison struct {
	Bare, Wrapped *Pool
}

// Compare opens a comparison that is closed when t ends, which may be a subtest.
func (d *Database) Compare(t testing.TB, opts ...ConnOption) Comparison {
	t.Helper()
	return Comparison{
		Bare:    OpenPool(t, d.DSN(), nil, opts...),
		Wrapped: OpenPool(t, d.DSN(), NewCache(t, CacheAll()), opts...),
	}
}

// Query runs a query bare, and twice wrapped, and wants the same each time.
// It reports what that was, and whether the last run was a hit.
func (c Comparison) Query(t testing.TB, query string, args ...any) (want Observation, hit bool) {
	t.Helper()
	want = Observe(c.Bare.QueryContext(t.Context(), query, args...))
	what := fmt.Sprintf("%.100q with %.100s", query, fmt.Sprintf("%#v", args))
	WantSame(t, "the first "+what, Observe(c.Wrapped.QueryContext(t.Context(), query, args...)), want)
	before := c.Wrapped.Tracer.Total()
	WantSame(t, "the second "+what, Observe(c.Wrapped.QueryContext(t.Context(), query, args...)), want)
	return want, c.Wrapped.Tracer.Total() == before
}

// Cached is like [Comparison.Query], for a query that must succeed and be cached.
func (c Comparison) Cached(t testing.TB, query string, args ...any) {
	t.Helper()
	want, hit := c.Query(t, query, args...)
	if want.Failed() {
		t.Errorf("%.100q failed: %s%s", query, want.QueryErr, want.RowsErr)
	} else if !hit {
		t.Errorf("%.100q with %#v was not cached", query, args)
	}
}
