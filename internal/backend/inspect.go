package backend

import (
	"database/sql/driver"
	"reflect"
	"runtime"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgconn"
	"github.com/jackc/pgx/v5/pgxpool"
	"github.com/jackc/pgx/v5/stdlib"
)

// No driver has a method that says what hooks it was given, so this file reads their fields.
// A field that is not where it is expected counts as a hook, which costs round trips and is safe.

const (
	pqPackage      = "github.com/lib/pq"
	otelsqlPackage = "github.com/XSAM/otelsql"
)

var stdlibPackage = reflect.TypeFor[stdlib.Conn]().PkgPath()

// Hooks says when code of the user's may change a session without the cache seeing it.
type Hooks struct {
	// Connect reports code that runs when a connection to the server is made.
	Connect bool
	// Borrow reports code that runs when a connection is taken from a pgxpool, or given back.
	Borrow bool
}

// A Source is what can be told of a connector before it has connected.
type Source struct {
	Hooks
	// Pool is the pgxpool that it borrows from, if it is known to.
	Pool *pgxpool.Pool
}

var unknownSource = Source{Hooks: Hooks{Connect: true, Borrow: true}}

// Inspect looks at a connector. Any that it does not know may do anything when it connects.
func Inspect(connector driver.Connector) Source {
	if named, ok := connector.(NamedConnector); ok {
		if isPq(reflect.TypeOf(named.Inner)) {
			return Source{}
		}
		return unknownSource
	}
	v := reflect.Indirect(reflect.ValueOf(connector))
	if v.Kind() != reflect.Struct {
		return unknownSource
	}
	switch v.Type().PkgPath() + "." + v.Type().Name() {
	case pqPackage + ".Connector", stdlibPackage + ".driverConnector":
		return Source{}
	case stdlibPackage + ".connector":
		return inspectPgx(v)
	case otelsqlPackage + ".otConnector":
		if inner := v.FieldByName("Connector"); inner.IsValid() && inner.CanInterface() {
			if inner, ok := reflect.TypeAssert[driver.Connector](inner); ok {
				return Inspect(inner)
			}
		}
	}
	return unknownSource
}

func inspectPgx(connector reflect.Value) Source {
	field := connector.FieldByName("pool")
	if !field.IsValid() || field.Type() != reflect.TypeFor[*pgxpool.Pool]() {
		return unknownSource
	}
	if field.IsNil() {
		return Source{Hooks: Hooks{Connect: isHook(connector.FieldByName("BeforeConnect")) || isHook(connector.FieldByName("AfterConnect"))}}
	}
	pool := (*pgxpool.Pool)(field.UnsafePointer())
	config := pool.Config()
	return Source{Pool: pool, Hooks: Hooks{
		Connect: config.BeforeConnect != nil || config.AfterConnect != nil,
		Borrow:  config.PrepareConn != nil || config.AfterRelease != nil || config.BeforeAcquire != nil, //nolint:staticcheck // programs still use it
	}}
}

// isHook tells a function of the user's from those that pgx puts in a field by default.
func isHook(field reflect.Value) bool {
	if field.Kind() != reflect.Func {
		return true
	}
	if field.IsNil() {
		return false
	}
	// Inlining gives a function literal its caller's name, so only the file says whose it is.
	file := fileOf(field)
	return file != fileOf(reflect.ValueOf(stdlib.GetDefaultDriver)) && file != fileOf(reflect.ValueOf(pgconn.ValidateConnectTargetSessionAttrsPrimary))
}

func fileOf(function reflect.Value) string {
	file, _ := runtime.FuncForPC(function.Pointer()).FileLine(function.Pointer())
	return file
}

// Traits are what can be told of a connection.
type Traits struct {
	// Pq reports lib/pq.
	Pq bool
	// ConnectHook reports a hook in pgx's configuration, and ResetHook one that runs at each checkout.
	ConnectHook, ResetHook bool
	// Borrowed reports that Close gives it back to a pgxpool.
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
			fields, config := reflect.ValueOf(inner).Elem(), inner.Conn().Config()
			ownConfig, mode := fields.FieldByName("connConfig"), config.DefaultQueryExecMode
			return Traits{
				ConnectHook:    config.AfterConnect != nil || isHook(reflect.ValueOf(config.ValidateConnect)),
				ResetHook:      isHook(fields.FieldByName("resetSessionFunc")),
				Borrowed:       ownConfig.IsValid() && ownConfig.IsZero(),
				KeptStatements: max(config.StatementCacheCapacity, config.DescriptionCacheCapacity, unknownCapacity),
				Prepares:       mode == pgx.QueryExecModeCacheStatement || mode == pgx.QueryExecModeCacheDescribe,
			}
		}
	}
	return Traits{KeptStatements: unknownCapacity, Prepares: true}
}

// isPq reports one of lib/pq's own types.
func isPq(t reflect.Type) bool {
	if t != nil && t.Kind() == reflect.Pointer {
		t = t.Elem()
	}
	return t != nil && t.PkgPath() == pqPackage
}

// layers returns conn and the connections that it wraps, as far as exported fields and otelsql's
// Raw lead. They are for looking at: a statement sent there would go around the wrappers.
func layers(conn driver.Conn) []driver.Conn {
	const maxLayers = 16
	found := []driver.Conn{conn}
	for i := 0; i < len(found) && len(found) < maxLayers; i++ {
		if wrapper, ok := found[i].(interface{ Raw() driver.Conn }); ok {
			found = append(found, wrapper.Raw())
			continue
		}
		v := reflect.Indirect(reflect.ValueOf(found[i]))
		for j := 0; v.Kind() == reflect.Struct && j < v.NumField(); j++ {
			if field := v.Field(j); field.CanInterface() && field.Type().Implements(connType) && !field.IsZero() {
				inner, _ := reflect.TypeAssert[driver.Conn](field)
				found = append(found, inner)
			}
		}
	}
	return found
}

var connType = reflect.TypeFor[driver.Conn]()

// UnderPgx returns the pgx connection that conn wraps, also where Pgx gives none, or nil.
// It is for looking at.
func UnderPgx(conn driver.Conn) *pgx.Conn {
	for _, layer := range layers(conn) {
		if pg := Pgx(layer); pg != nil {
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
