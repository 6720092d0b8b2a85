package main

import (
	"context"
	"database/sql"
	"database/sql/driver"
	"errors"
	"io"
)

// A floor is a driver that hands database/sql rows that it already holds. No cache can be faster,
// so it is the baseline for a hit.
type floor struct{ rows [][]driver.Value }

// floor returns a pool that answers every query with the rows that this query gives now.
func (b *bench) floor(query string) *sql.DB {
	f := new(floor)
	read(context.Background(), b.bare(), func(i item) {
		f.rows = append(f.rows, []driver.Value{i.ID, i.Name, i.Price, int64(i.Stock), i.Added})
	}, query, 1000)
	return b.open(f)
}

func (f *floor) Connect(context.Context) (driver.Conn, error) { return f, nil }
func (f *floor) Open(string) (driver.Conn, error)             { return f, nil }
func (f *floor) Driver() driver.Driver                        { return f }
func (*floor) Prepare(string) (driver.Stmt, error)            { return nil, errors.ErrUnsupported }
func (*floor) Begin() (driver.Tx, error)                      { return nil, errors.ErrUnsupported }
func (*floor) Close() error                                   { return nil }
func (*floor) CheckNamedValue(*driver.NamedValue) error       { return nil }

func (f *floor) QueryContext(context.Context, string, []driver.NamedValue) (driver.Rows, error) {
	return &floorRows{f.rows}, nil
}

type floorRows struct{ left [][]driver.Value }

var columns = []string{"id", "name", "price", "stock", "added"}

func (*floorRows) Columns() []string { return columns }
func (*floorRows) Close() error      { return nil }

func (r *floorRows) Next(dest []driver.Value) error {
	if len(r.left) == 0 {
		return io.EOF
	}
	copy(dest, r.left[0])
	r.left = r.left[1:]
	return nil
}
