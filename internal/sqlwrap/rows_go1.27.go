//go:build go1.27

package sqlwrap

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

	"github.com/querycache/querycache/internal/backend"
	"github.com/querycache/querycache/internal/result"
)

// From Go 1.27, pgx scans arrays, ranges and the like straight into Go values. A set holds such
// columns as the server's text, so they can be given to the same codecs.

var _ driver.RowsColumnScanner = (*rows)(nil)

// NextRow implements [driver.RowsColumnScanner].
func (r *rows) NextRow() error {
	if r.stream.Advance() {
		return nil
	}
	width := len(r.stream.Set().Columns())
	if r.current == nil || len(r.current) != width {
		if r.stream.State() == result.Ended && r.stream.Err() == nil {
			return io.EOF // A hit ends here, without the allocation.
		}
		r.current = make([]driver.Value, width)
	}
	return r.stream.Next(r.current)
}

// ScanColumn implements [driver.RowsColumnScanner].
func (r *rows) ScanColumn(scan driver.ScanContext, i int, dest any) error {
	var value driver.Value
	if r.current != nil {
		value = r.current[i]
	} else {
		value = r.stream.Set().Value(r.stream.Position()-1, i)
	}
	switch dest.(type) {
	case *string, *int64, *int, *float64, *bool, *time.Time, *[]byte:
		return sql.ConvertAssign(scan, dest, value)
	}
	if !r.conn.lazy.UsesPgx() {
		return sql.ConvertAssign(scan, dest, value)
	}
	v := reflect.ValueOf(dest)
	switch {
	case dest == nil:
		return errors.New("destination not a pointer")
	case v.Kind() == reflect.Pointer && v.IsNil():
		return errors.New("destination pointer is nil")
	case suitsDatabaseSQL(v.Type()):
		return sql.ConvertAssign(scan, dest, value)
	}
	return r.scanWithPgx(r.column(i).DatabaseType, value, dest)
}

// firstUserOID is the lowest OID that the server gives to an object of the user's.
const firstUserOID = 16384

// builtinTypes holds type maps for connections that have not been made. A map has no lock.
var builtinTypes = sync.Pool{New: func() any { return pgtype.NewMap() }}

// scanWithPgx has pgx scan a value, with the type map that it would have used.
func (r *rows) scanWithPgx(typeName string, value driver.Value, dest any) error {
	conn := r.conn.lazy
	if backend.Pgx(conn.Driver()) == nil {
		types, _ := builtinTypes.Get().(*pgtype.Map)
		defer builtinTypes.Put(types)
		oid, known := typeOID(types, typeName)
		if known && oid < firstUserOID {
			return scanAs(types, oid, value, dest)
		}
		// The user's own types are registered on a connection, so this takes one.
		if _, err := conn.Ready(r.ctx); err != nil {
			return err
		}
	}
	pg := backend.Pgx(conn.Driver())
	if pg == nil {
		return errors.New("querycache: only pgx can scan into this destination, and the connection is not pgx's: wrap a connector of one kind")
	}
	types := pg.TypeMap()
	oid, _ := typeOID(types, typeName)
	return scanAs(types, oid, value, dest)
}

// scanAs turns a value back into what the server sent, and scans that.
func scanAs(types *pgtype.Map, oid uint32, value driver.Value, dest any) error {
	switch v := value.(type) {
	case nil:
		return types.Scan(oid, pgtype.TextFormatCode, nil, dest)
	case string:
		// An empty string must not become nil, which is NULL.
		return types.Scan(oid, pgtype.TextFormatCode, append([]byte{}, v...), dest)
	case []byte:
		if oid == pgtype.ByteaOID {
			return types.Scan(oid, pgtype.BinaryFormatCode, v, dest)
		}
		return types.Scan(oid, pgtype.TextFormatCode, v, dest)
	}
	encoded, err := types.Encode(oid, pgtype.BinaryFormatCode, value, nil)
	if err != nil {
		return err
	}
	return types.Scan(oid, pgtype.BinaryFormatCode, encoded, dest)
}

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
	// destinations maps each reflect.Type that suitsDatabaseSQL has been given to its answer.
	destinations sync.Map
)

// suitsDatabaseSQL reports the destinations that pgx leaves to database/sql: Scanners, scalars,
// times and byte slices, behind any pointers.
func suitsDatabaseSQL(dest reflect.Type) bool {
	if known, ok := destinations.Load(dest); ok {
		return known == true
	}
	suits := classifyDestination(dest)
	destinations.Store(dest, suits)
	return suits
}

func classifyDestination(t reflect.Type) (suitsDatabaseSQL bool) {
	const maxPointers = 16 // A pointer type can point to itself.
	for range maxPointers {
		switch {
		case t.Implements(scannerType):
			return true
		case t.Implements(arraySetterType) || t.Implements(bytesScannerType):
			return false
		case t.Kind() != reflect.Pointer:
			return isScalar(t)
		}
		t = t.Elem()
	}
	return false
}

// isScalar reports a type that database/sql can convert a driver.Value to.
func isScalar(t reflect.Type) bool {
	kind := t.Kind()
	switch kind {
	case reflect.String, reflect.Interface:
		return true
	case reflect.Slice:
		return t.Elem().Kind() == reflect.Uint8
	case reflect.Struct:
		return t.ConvertibleTo(reflect.TypeFor[time.Time]())
	}
	isBoolOrNumber := reflect.Bool <= kind && kind <= reflect.Float64
	return isBoolOrNumber && kind != reflect.Uintptr
}
