//go:build go1.27

package querycache

import (
	"database/sql"
	"database/sql/driver"
	"errors"
	"io"
	"reflect"
	"strconv"
	"strings"
	"sync"
	"time"

	"github.com/jackc/pgx/v5/pgtype"
)

// From Go 1.27, pgx scans arrays, ranges and the like straight into Go values. Buffered rows hold
// such columns as the server's text, so they can be given to the same codecs.

var _ driver.RowsColumnScanner = (*rows)(nil)

// NextRow implements [driver.RowsColumnScanner].
func (r *rows) NextRow() error {
	if r.next < r.set.Len() {
		r.next++
		return nil
	}
	if r.current == nil || len(r.current) != len(r.set.Columns()) {
		if r.tail == nil && r.err == nil {
			return io.EOF
		}
		r.current = make([]driver.Value, len(r.set.Columns()))
	}
	return r.Next(r.current)
}

// ScanColumn implements [driver.RowsColumnScanner].
func (r *rows) ScanColumn(scan driver.ScanContext, i int, dest any) error {
	var value driver.Value
	if r.current != nil {
		value = r.current[i]
	} else {
		value = r.set.Value(r.next-1, i)
	}
	switch dest.(type) {
	case *string, *int64, *int, *float64, *bool, *time.Time, *[]byte:
		return sql.ConvertAssign(scan, dest, value)
	}
	if !r.conn.connector.isPgx.Load() {
		return sql.ConvertAssign(scan, dest, value)
	}
	switch v := reflect.ValueOf(dest); {
	case dest == nil:
		return errors.New("destination not a pointer")
	case v.Kind() == reflect.Pointer && v.IsNil():
		return errors.New("destination pointer is nil")
	case suitsDatabaseSQL(v.Type()):
		return sql.ConvertAssign(scan, dest, value)
	}
	return r.scanWithPgx(r.set.Columns()[i].DatabaseType, value, dest)
}

var typeMaps = sync.Pool{New: func() any { return pgtype.NewMap() }}

// scanWithPgx turns a value back into what the server sent, and has pgx scan that.
func (r *rows) scanWithPgx(typeName string, value driver.Value, dest any) error {
	types, _ := typeMaps.Get().(*pgtype.Map)
	defer typeMaps.Put(types)
	oid, known := typeOID(types, typeName)
	if c := r.conn; c.pg != nil || !known || oid >= firstUserOID {
		// The user's own types are registered on a connection, so this takes one.
		if c.pg == nil {
			if _, err := c.ready(c.checkout); err != nil {
				return err
			}
		}
		types = c.pg.TypeMap()
		oid, _ = typeOID(types, typeName)
	}

	var source []byte
	format := int16(pgtype.TextFormatCode)
	switch v := value.(type) {
	case nil:
	case string:
		source = append([]byte{}, v...)
	case []byte:
		if source = v; oid == pgtype.ByteaOID {
			format = pgtype.BinaryFormatCode
		}
	default:
		var err error
		format = pgtype.BinaryFormatCode
		if source, err = types.Encode(oid, format, v, nil); err != nil {
			return err
		}
	}
	return types.Scan(oid, format, source, dest)
}

const firstUserOID = 16384

// typeOID undoes ColumnTypeDatabaseTypeName, which gives a name in capitals or else the number.
func typeOID(types *pgtype.Map, name string) (oid uint32, known bool) {
	if t, ok := types.TypeForName(strings.ToLower(name)); ok {
		return t.OID, true
	}
	number, err := strconv.ParseUint(name, 10, 32)
	return uint32(number), err == nil
}

var (
	scannerType      = reflect.TypeFor[sql.Scanner]()
	arraySetterType  = reflect.TypeFor[pgtype.ArraySetter]()
	bytesScannerType = reflect.TypeFor[pgtype.BytesScanner]()
	destinations     sync.Map // reflect.Type to bool
)

// suitsDatabaseSQL reports the destinations that pgx leaves to database/sql: Scanners, scalars,
// times and byte slices, behind any pointers.
func suitsDatabaseSQL(dest reflect.Type) bool {
	if known, ok := destinations.Load(dest); ok {
		return known == true
	}
	t, pgxOwn := dest, false
	for range 16 { // a pointer type can point to itself
		pgxOwn = t.Implements(arraySetterType) || t.Implements(bytesScannerType)
		if pgxOwn || t.Implements(scannerType) || t.Kind() != reflect.Pointer {
			break
		}
		t = t.Elem()
	}
	kind := t.Kind()
	scalar := reflect.Bool <= kind && kind <= reflect.Float64 && kind != reflect.Uintptr || kind == reflect.String || kind == reflect.Interface
	suits := t.Implements(scannerType) || !pgxOwn && (scalar ||
		kind == reflect.Slice && t.Elem().Kind() == reflect.Uint8 || kind == reflect.Struct && t.ConvertibleTo(reflect.TypeFor[time.Time]()))
	destinations.Store(dest, suits)
	return suits
}
