// Package backend is what the cache knows of drivers. It runs the cache's own lookups over a
// driver's connection, sorts its errors, and finds out what hooks it has.
package backend

import (
	"context"
	"database/sql/driver"
	"encoding/hex"
	"errors"
	"fmt"
	"io"

	"github.com/jackc/pgx/v5"
)

// Pgx returns the pgx connection under conn, or nil if there is none in reach.
func Pgx(conn driver.Conn) *pgx.Conn {
	for {
		switch c := conn.(type) {
		case interface{ Conn() *pgx.Conn }:
			return c.Conn()
		case interface{ Raw() driver.Conn }: // otelsql
			conn = c.Raw()
		default:
			return nil
		}
	}
}

// Query runs sql and returns its rows as text, with NULL as the empty string. On pgx it goes
// below the statement cache and the tracer, and so leaves no mark on the connection.
func Query(ctx context.Context, conn driver.Conn, sql string) ([][]string, error) {
	pg := Pgx(conn)
	if pg == nil {
		return queryDriver(ctx, conn, sql)
	}
	var rows [][]string
	results := pg.PgConn().Exec(ctx, sql)
	for results.NextResult() {
		for r := results.ResultReader(); r.NextRow(); {
			row := make([]string, len(r.Values()))
			for i, value := range r.Values() {
				row[i] = string(value)
			}
			rows = append(rows, row)
		}
	}
	return rows, results.Close()
}

// QueryRow is Query for a statement that gives one row of the given width.
func QueryRow(ctx context.Context, conn driver.Conn, sql string, width int) ([]string, error) {
	rows, err := Query(ctx, conn, sql)
	if err != nil {
		return nil, err
	}
	if len(rows) != 1 || len(rows[0]) != width {
		return nil, fmt.Errorf("expected one row of %d columns from the server", width)
	}
	return rows[0], nil
}

func queryDriver(ctx context.Context, conn driver.Conn, sql string) (all [][]string, err error) {
	queryer, ok := conn.(driver.QueryerContext)
	if !ok {
		return nil, errors.New("the driver does not implement driver.QueryerContext")
	}
	rows, err := queryer.QueryContext(ctx, sql, nil)
	if err != nil {
		return nil, err
	}
	defer func() { err = errors.Join(err, rows.Close()) }()
	values := make([]driver.Value, len(rows.Columns()))
	for err = rows.Next(values); err == nil; err = rows.Next(values) {
		row := make([]string, len(values))
		for i, value := range values {
			switch v := value.(type) {
			case nil:
			case []byte:
				row[i] = string(v)
			case bool:
				row[i] = fmt.Sprint(v)[:1]
			default:
				row[i] = fmt.Sprint(v)
			}
		}
		all = append(all, row)
	}
	if errors.Is(err, io.EOF) {
		err = nil
	}
	return all, err
}

// Literal returns an SQL expression for the text s that is safe under any settings.
func Literal(s string) string {
	return "pg_catalog.convert_from(pg_catalog.decode('" + hex.EncodeToString([]byte(s)) + "', 'hex'), 'UTF8')"
}
