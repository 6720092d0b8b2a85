package backend

import (
	"database/sql/driver"
	"reflect"
	"runtime"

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

// Unpooled returns the connector that was inspected or, if that borrows from a pgxpool, one that
// connects as the pool does and takes none of its connections.
func (s Source) Unpooled(inspected driver.Connector) driver.Connector {
	if s.Pool == nil {
		return inspected
	}
	return directConnector{s.Pool}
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
		return inspectOtelsql(v)
	}
	return unknownSource
}

func inspectOtelsql(connector reflect.Value) Source {
	field := connector.FieldByName("Connector")
	if !field.IsValid() || !field.CanInterface() {
		return unknownSource
	}
	inner, ok := reflect.TypeAssert[driver.Connector](field)
	if !ok {
		return unknownSource
	}
	return Inspect(inner)
}

func inspectPgx(connector reflect.Value) Source {
	field := connector.FieldByName("pool")
	if !field.IsValid() || field.Type() != reflect.TypeFor[*pgxpool.Pool]() {
		return unknownSource
	}
	if field.IsNil() {
		hooked := isHook(connector.FieldByName("BeforeConnect")) || isHook(connector.FieldByName("AfterConnect"))
		return Source{Hooks: Hooks{Connect: hooked}}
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
	stdlibFile := fileOf(reflect.ValueOf(stdlib.GetDefaultDriver))
	pgconnFile := fileOf(reflect.ValueOf(pgconn.ValidateConnectTargetSessionAttrsPrimary))
	return file != stdlibFile && file != pgconnFile
}

func fileOf(function reflect.Value) string {
	file, _ := runtime.FuncForPC(function.Pointer()).FileLine(function.Pointer())
	return file
}
