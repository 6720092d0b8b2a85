package backend

import (
	"context"
	"database/sql/driver"
	"encoding/hex"
	"errors"
	"fmt"
	"io"
)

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
		reader := results.ResultReader()
		for reader.NextRow() {
			row := make([]string, len(reader.Values()))
			for i, value := range reader.Values() {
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
	for {
		err := rows.Next(values)
		if errors.Is(err, io.EOF) {
			return all, nil
		}
		if err != nil {
			return all, err
		}
		row := make([]string, len(values))
		for i, value := range values {
			row[i] = asText(value)
		}
		all = append(all, row)
	}
}

// asText turns a value that a driver has decoded back into the server's text.
func asText(value driver.Value) string {
	switch v := value.(type) {
	case nil:
		return ""
	case []byte:
		return string(v)
	case bool:
		if v {
			return "t"
		}
		return "f"
	}
	return fmt.Sprint(value)
}

// Literal returns an SQL expression for the text s that is safe under any settings.
func Literal(s string) string {
	return "pg_catalog.convert_from(pg_catalog.decode('" + hex.EncodeToString([]byte(s)) + "', 'hex'), 'UTF8')"
}

// NamedValues numbers arguments as database/sql does.
func NamedValues[V driver.Value](values []V) []driver.NamedValue {
	named := make([]driver.NamedValue, len(values))
	for i, value := range values {
		named[i] = driver.NamedValue{Ordinal: i + 1, Value: value}
	}
	return named
}
