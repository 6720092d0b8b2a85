package rowset

import (
	"database/sql/driver"
	"reflect"
)

// A Column is all that a driver says of a column. Where the driver says nothing, it holds
// what database/sql would assume.
type Column struct {
	Name, DatabaseType       string
	ScanType                 reflect.Type
	Length, Precision, Scale int64
	HasLength, HasPrecision  bool
	Nullable, HasNullable    bool
}

var anyType = reflect.TypeFor[any]()

// describe asks rows about their columns. It builds the answer in buffer, which must be empty.
func describe(buffer []Column, rows driver.Rows) []Column {
	columns := buffer
	for i, name := range rows.Columns() {
		c := Column{Name: name, ScanType: anyType}
		if r, ok := rows.(driver.RowsColumnTypeScanType); ok {
			c.ScanType = r.ColumnTypeScanType(i)
		}
		if r, ok := rows.(driver.RowsColumnTypeDatabaseTypeName); ok {
			c.DatabaseType = r.ColumnTypeDatabaseTypeName(i)
		}
		if r, ok := rows.(driver.RowsColumnTypeLength); ok {
			c.Length, c.HasLength = r.ColumnTypeLength(i)
		}
		if r, ok := rows.(driver.RowsColumnTypePrecisionScale); ok {
			c.Precision, c.Scale, c.HasPrecision = r.ColumnTypePrecisionScale(i)
		}
		if r, ok := rows.(driver.RowsColumnTypeNullable); ok {
			c.Nullable, c.HasNullable = r.ColumnTypeNullable(i)
		}
		columns = append(columns, c)
	}
	return columns
}

// A header is a result's columns. The results of one query usually share one.
type header struct {
	columns []Column
	names   []string
}
