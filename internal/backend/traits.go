package backend

import (
	"database/sql/driver"
	"reflect"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgconn"
	"github.com/jackc/pgx/v5/stdlib"
)

// Traits are what can be told of a connection.
type Traits struct {
	// Pq reports lib/pq.
	Pq bool
	// ConnectHook reports a hook in pgx's configuration, and ResetHook one that runs at each checkout.
	ConnectHook, ResetHook bool
	// Borrowed reports that Close gives it back to a pgxpool. UnderPgx must then find its connection.
	Borrowed bool
	// KeptStatements is how many statements the driver may keep prepared by itself.
	KeptStatements int
	// Prepares reports that it does so by default.
	Prepares bool
}

// unknownCapacity is taken for the statement cache of a driver that is not known.
const unknownCapacity = 512

// TraitsOf looks at a connection, and at those that it wraps.
func TraitsOf(conn driver.Conn) Traits {
	for _, layer := range layers(conn) {
		if isPq(reflect.TypeOf(layer)) {
			return Traits{Pq: true, KeptStatements: unknownCapacity}
		}
		if inner, ok := layer.(*stdlib.Conn); ok {
			return pgxTraits(inner)
		}
	}
	return Traits{KeptStatements: unknownCapacity, Prepares: true}
}

func pgxTraits(conn *stdlib.Conn) Traits {
	fields := reflect.ValueOf(conn).Elem()
	config := conn.Conn().Config()
	mode := config.DefaultQueryExecMode
	// stdlib fills this field in only for a connection that it has made itself.
	ownConfig := fields.FieldByName("connConfig")
	return Traits{
		ConnectHook:    config.AfterConnect != nil || isHook(reflect.ValueOf(config.ValidateConnect)),
		ResetHook:      isHook(fields.FieldByName("resetSessionFunc")),
		Borrowed:       ownConfig.IsValid() && ownConfig.IsZero(),
		KeptStatements: max(config.StatementCacheCapacity, config.DescriptionCacheCapacity, unknownCapacity),
		Prepares:       mode == pgx.QueryExecModeCacheStatement || mode == pgx.QueryExecModeCacheDescribe,
	}
}

// isPq reports one of lib/pq's own types.
func isPq(t reflect.Type) bool {
	if t != nil && t.Kind() == reflect.Pointer {
		t = t.Elem()
	}
	return t != nil && t.PkgPath() == pqPackage
}

// layers returns conn and the connections that it wraps, as far as exported fields and otelsql's
// Raw lead. The number is bounded, since wrappers could lead round in a circle.
func layers(conn driver.Conn) []driver.Conn {
	const maxLayers = 16
	found := []driver.Conn{conn}
	for i := 0; i < len(found) && len(found) < maxLayers; i++ {
		found = append(found, wrappedBy(found[i])...)
	}
	return found
}

func wrappedBy(conn driver.Conn) (wrapped []driver.Conn) {
	if wrapper, ok := conn.(interface{ Raw() driver.Conn }); ok {
		return []driver.Conn{wrapper.Raw()}
	}
	v := reflect.Indirect(reflect.ValueOf(conn))
	if v.Kind() != reflect.Struct {
		return nil
	}
	for i := range v.NumField() {
		field := v.Field(i)
		if field.CanInterface() && field.Type().Implements(connType) && !field.IsZero() {
			inner, _ := reflect.TypeAssert[driver.Conn](field)
			wrapped = append(wrapped, inner)
		}
	}
	return wrapped
}

var connType = reflect.TypeFor[driver.Conn]()

// UnderPgx returns the pgx connection that conn wraps, also where Pgx gives none, or nil.
// It is only for looking at, since a statement sent there would go around the wrappers.
func UnderPgx(conn driver.Conn) *pgx.Conn {
	for _, layer := range layers(conn) {
		pg := Pgx(layer)
		if pg != nil {
			return pg
		}
	}
	return nil
}

// PreparedAs returns the SQL that pgx has prepared under a name, which it takes in place of a text.
func PreparedAs(pg *pgx.Conn, name string) (sql string, found bool) {
	prepared := reflect.ValueOf(pg).Elem().FieldByName("preparedStatements")
	if !prepared.IsValid() || prepared.Type() != reflect.TypeFor[map[string]*pgconn.StatementDescription]() {
		return "", false
	}
	description := prepared.MapIndex(reflect.ValueOf(name))
	if !description.IsValid() || description.IsNil() {
		return "", false
	}
	return description.Elem().FieldByName("SQL").String(), true
}

// Pgx returns the pgx connection under conn, or nil if there is none that statements may be sent to.
func Pgx(conn driver.Conn) *pgx.Conn {
	for {
		switch c := conn.(type) {
		case interface{ Conn() *pgx.Conn }:
			return c.Conn()
		case interface{ Raw() driver.Conn }: // This is how otelsql gives what it wraps.
			conn = c.Raw()
		default:
			return nil
		}
	}
}
