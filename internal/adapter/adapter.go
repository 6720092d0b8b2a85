// Package adapter is the contract between the cache and a front end: the code that lets programs use
// the cache through some database API. Package sqlwrap is the adapter for database/sql.
//
// An adapter implements [Call] and [Query], and [Stmt] if its API has prepared statements. They are
// all that the cache sees of it. It also implements the interfaces of package result, for its rows.
// In return it is given a [Pool], and for each connection an [Interceptor], to which it hands every
// statement. An adapter decides nothing about caching, and its rows and results stay with it.
//
// Whatever the API, connections and arguments cross this line as database/sql/driver's types. The
// cache uses the same driver.Conn for its own lookups. "Adding a driver" in docs/architecture.md
// lists all that a new adapter has to do.
//
// The package has only types. None of them is safe for concurrent use, except Pool.
package adapter

import (
	"context"
	"database/sql"
	"database/sql/driver"

	"github.com/querycache/querycache/internal/result"
)

// A Call is one call of the program's that runs a statement. The adapter keeps the server's answer
// in it, and gives that to the program when the Interceptor has returned without an error.
type Call interface {
	// Text returns the statement and its arguments, as the program gave them.
	Text() (sql string, args []driver.NamedValue)
	// Stmt returns the prepared statement that the call runs, or nil.
	Stmt() Stmt
	// Send sends the statement to the server, and returns the driver's error untouched.
	Send(ctx context.Context, conn driver.Conn) error
	// ChangedNoRows follows a Send that succeeded. It reports that the server has counted the rows which
	// the statement changed, and that there were none. It is false if the driver does not say.
	ChangedNoRows() bool
}

// A Query is a Call that returns rows. After Send alone, the program gets the driver's own rows.
type Query interface {
	Call
	// ReadAhead follows a Send that succeeded. The program then gets the stream's rows.
	ReadAhead(how result.ReadAhead) result.Stream
	// Replay makes rows from the cache the answer. They come from ReadAhead or Decode.
	Replay(rows result.Rows)
	// Decode is the [result.Decoder] for this adapter's rows.
	Decode(b []byte, limit int) (result.Rows, error)
	// New returns a query of the same adapter that belongs to no connection, for a load in the background.
	New(sql string, args []driver.NamedValue) Query
}

// A Stmt is a statement that the program has prepared. The cache may put off preparing it on the
// server, and has it prepared again if its connection is replaced.
type Stmt interface {
	// IsPrepared reports whether it is prepared on the connection of the moment.
	IsPrepared() bool
	// Prepare prepares it there, and returns the number of its parameters as the driver gives it.
	Prepare(ctx context.Context, conn driver.Conn) (inputs int, err error)
	// OnClose has closed called when what Prepare last made has been closed on the server.
	OnClose(closed func())
}

// A Pool is the cache's side of one of the program's connection pools.
type Pool interface {
	// NewConn is called when the program's pool wants another connection.
	NewConn(ctx context.Context) (Interceptor, error)
	// Close stops the pool's work in the cache, and closes the cache's own connections.
	Close()
}

// An Interceptor is the cache's side of one connection. The root package implements it, in interceptor.go.
type Interceptor interface {
	// Conn returns the connection, for all that is not a statement.
	Conn() Conn

	Query(ctx context.Context, query Query) error
	Exec(ctx context.Context, call Call) error
	// Prepare prepares the call's Stmt, now or when it is first sent. It does not send the call.
	Prepare(ctx context.Context, call Call) (inputs int, err error)

	// These wrap the driver's own methods for transactions. Commit calls rollback instead of commit
	// if strict mode refuses the transaction.
	Begin(ctx context.Context, isolation sql.IsolationLevel, begin Send) error
	Commit(ctx context.Context, commit, rollback Send) error
	Rollback(ctx context.Context, rollback Send) error
}

// A Send sends one statement on the connection, which is ready.
type Send func(ctx context.Context) error

// A Conn is a connection that may not have been made yet, since a hit needs none. Package pool implements it.
type Conn interface {
	// Ready does whatever has been put off, after which Driver can be used. It reports whether the
	// session may be another than before, in which case a statement must be planned again.
	Ready(ctx context.Context) (newSession bool, err error)
	// Driver returns the driver's connection, or nil if it has not been made.
	Driver() driver.Conn
	// Generation changes whenever Driver does.
	Generation() int
	// UsesPgx reports that the pool's connections are pgx's, also before this one is made.
	UsesPgx() bool

	// Reset is called when the program's pool hands the connection out again.
	Reset(ctx context.Context) error
	// IsValid reports whether the program's pool may keep the connection.
	IsValid() bool
	Close() error
}
