package request

import (
	"context"
	"database/sql/driver"
	"errors"

	"github.com/querycache/querycache/internal/adapter"
	"github.com/querycache/querycache/internal/analysis"
	"github.com/querycache/querycache/internal/backend"
	"github.com/querycache/querycache/internal/event"
	"github.com/querycache/querycache/internal/plan"
	"github.com/querycache/querycache/internal/pool"
	"github.com/querycache/querycache/internal/result"
	"github.com/querycache/querycache/internal/session"
)

// ErrReplan says that the session has turned out to be another than the call was planned for, as it
// may when a connection that was put off is made. The interceptor then plans again, so the program
// never gets this error.
var ErrReplan = errors.New("querycache: the session was renewed")

// A Request is the call that a connection is serving. Each connection has one, which it uses again
// for every call, so that a hit allocates nothing.
type Request struct {
	// Bound is set by Resolve.
	plan.Bound

	env        *Env
	conn       *pool.Conn
	identifier plan.Identifier
	inquiry    inquiry

	call adapter.Call
	// wantsRows reports that the call is a query.
	wantsRows bool
}

// New returns the Request of a connection.
func New(env *Env, conn *pool.Conn) *Request {
	return &Request{env: env, conn: conn, identifier: plan.NewIdentifier(env.Planner), inquiry: inquiry{env: env, conn: conn}}
}

// Start begins a call that returns no rows. Finish must follow.
func (r *Request) Start(call adapter.Call) {
	r.call = call
	r.wantsRows = false
	r.inquiry.forget()
}

// StartQuery is Start for a query.
func (r *Request) StartQuery(query adapter.Call) {
	r.Start(query)
	r.wantsRows = true
}

// StartControl is Start and Resolve for one of package plan's statements that begin or end a
// transaction. There is no call: the adapter sends these itself.
func (r *Request) StartControl(statement *plan.Statement) {
	r.Bound = plan.Bound{Statement: statement, Plan: statement.Shape.FixedPlan}
}

// Finish lets go of the call, so that an idle connection does not keep the caller's arguments alive.
func (r *Request) Finish() {
	r.call = nil
	r.Statement, r.Params = nil, nil
	r.inquiry.snapshot = nil
}

// Resolve finds out what the call does in this session, and sets Bound. It returns an error only if
// the call could not be sent either.
func (r *Request) Resolve(ctx context.Context) error {
	sql, args := r.call.Text()
	r.identifier.Identify(ctx, &r.Bound, sql, args, r.conn.UnderPgx())
	s := r.Statement
	// A statement such as COMMIT needs neither the catalog nor the session.
	if s.Shape.FixedPlan != nil && !s.Text.Backslash {
		r.Plan = s.Shape.FixedPlan
		if s.Shape.Control == analysis.Begin {
			return r.BeforeTransaction(ctx)
		}
		return nil
	}

	if err := r.inquiry.findNames(ctx, s); err != nil {
		return err
	}
	tracker := &r.conn.Session.Tracker
	r.Recoded = !tracker.UTF8()
	if s.Text.Backslash && !tracker.StandardStrings() {
		// The server may end a string at another quote than the scanner did, and so run anything.
		r.Statement = plan.BackslashEscapes
		r.Plan = plan.BackslashEscapes.Shape.FixedPlan
		return nil
	}
	if s.Shape.FixedPlan != nil {
		r.Plan = s.Shape.FixedPlan // Its backslash has turned out to be harmless.
		return nil
	}

	inSession := r.conn.Session.ForPlanning()
	cause := r.whyGuess()
	if cause != "" {
		r.Plan = r.env.Planner.Guess(s, r.conn.Pool.Catalog.Last(), inSession, cause)
		r.Bindings = r.Plan.Bindings
		return nil
	}
	r.Plan = r.env.Planner.Plan(s, r.inquiry.snapshot, inSession)
	r.Bindings = r.Plan.Bindings
	r.Outdated = r.conn.Session.Prepared.Outdated(&r.Bound)
	if r.Outdated {
		inSession.Names = session.LooseNames(inSession.Names.Path, inSession.Names.Temps)
		r.Plan = r.env.Planner.Plan(s, r.inquiry.snapshot, inSession)
	}
	return nil
}

// whyGuess says why the catalog cannot be relied on for the call, or returns "".
func (r *Request) whyGuess() (cause string) {
	snapshot, state := r.inquiry.snapshot, r.conn.Session.Tracker.State()
	switch {
	case snapshot == nil:
		return "the catalog is not available"
	case state != nil && !state.SameDatabase(snapshot.Session):
		return "its connection leads to another server or database than the catalog's"
	case state != nil && state.Recodes && r.Statement.NonASCII:
		return "it has a name outside ASCII, and client_encoding is not UTF8"
	}
	return ""
}

// PerTable reports that the call is taken to read and write whole tables. That is so if the user has
// asked for it, or if the server may give its columns and parameters another meaning than the plan does.
func (r *Request) PerTable() bool { return r.env.PerTable || r.Outdated }

// SnapshotErr says why Resolve had no snapshot, if it needed one.
func (r *Request) SnapshotErr() error { return r.inquiry.snapshotErr }

// BeforeTransaction finds out the session while the server can still be asked.
func (r *Request) BeforeTransaction(ctx context.Context) error {
	in := inquiry{env: r.env, conn: r.conn}
	return in.beforeTransaction(ctx)
}

// Describe makes the call the subject of events.
func (r *Request) Describe(s *event.Subject, observed bool) {
	s.SQL = r.Statement.Text.Shape
	s.Tables = r.Plan.Tables
	s.Counter = r.Plan.Counter
	s.Observed = observed
}

// Ready does what the connection has put off, for a call that has been resolved. It returns
// ErrReplan if that may have begun a new session.
func (r *Request) Ready(ctx context.Context) error { return readyAsPlanned(ctx, r.conn) }

func readyAsPlanned(ctx context.Context, conn *pool.Conn) error {
	newSession, err := conn.Ready(ctx)
	if newSession {
		return ErrReplan
	}
	return err
}

// Send sends a call that has been resolved, on a connection that is ready. It notes what that leaves
// prepared on the server.
func (r *Request) Send(ctx context.Context) error {
	stmt := r.call.Stmt()
	// Drivers send the text of an Exec without arguments as it is.
	mayBeCached := r.driverCaches() && (r.wantsRows || len(r.args()) > 0)
	note := r.noteSending(stmt != nil || mayBeCached)

	var err error
	if stmt != nil && !stmt.IsPrepared() {
		_, err = r.prepare(ctx, stmt)
	}
	if err == nil {
		err = r.call.Send(ctx, r.conn.Driver())
	}

	if err == nil {
		r.conn.Pool.Catalog.Reachable()
	}
	if note != nil {
		r.conn.Session.Prepared.NoteSent(note, r.driverCacheAfter(err))
	}
	return err
}

// ReadAhead follows the Send of a query.
func (r *Request) ReadAhead(query adapter.Query, pace result.Pace) result.Stream {
	return query.ReadAhead(result.ReadAhead{
		Pace:            pace,
		Limit:           r.env.MaxEntryBytes,
		SingleStatement: r.Statement.Shape.Count == 1,
		Memo:            &r.Plan.Columns,
	})
}

func (r *Request) args() []driver.NamedValue {
	_, args := r.call.Text()
	return args
}

func (r *Request) noteSending(prepares bool) *session.Note {
	sending := session.Sending{Bound: &r.Bound, Prepares: prepares, AfterDDL: r.conn.Writes.ChangeSchema()}
	return r.conn.Session.Prepared.NoteSending(sending)
}

// driverCaches reports whether the driver may keep the call's text prepared after it has run.
func (r *Request) driverCaches() bool {
	hasOptions := len(r.Params) != len(r.args()) // One of them may choose another of pgx's modes.
	return r.conn.Traits().Prepares || hasOptions || r.Name != ""
}

// driverCacheAfter says what the driver's cache has done with the text of a call that returned err.
func (r *Request) driverCacheAfter(err error) session.DriverCache {
	refused := backend.SQLState(err) != ""
	if refused && r.conn.UnderPgx() != nil && r.Name == "" {
		return session.Dropped // pgx drops a statement that has failed.
	}
	if !refused && r.call.Stmt() == nil && r.driverCaches() {
		return session.Kept
	}
	return session.Unchanged
}

// Prepare prepares the call's Stmt. On a connection that has not been made yet it puts that off, if
// the server is known to accept the statement.
func (r *Request) Prepare(ctx context.Context) (inputs int, err error) {
	snapshot := r.conn.Pool.Catalog.Current()
	if r.conn.Driver() == nil && r.conn.Pool.StartingSession(snapshot) != nil {
		sql, _ := r.call.Text()
		if inputs, ok := r.env.Planner.Statement(sql).Accepted(snapshot); ok {
			return inputs, nil
		}
	}
	if _, err := r.conn.Ready(ctx); err != nil {
		return 0, err
	}
	if err := r.Resolve(ctx); err != nil {
		return 0, err
	}
	inputs, err = r.prepare(ctx, r.call.Stmt())
	if err != nil {
		return 0, err
	}
	asNewSessionWould := !r.conn.Session.Touched() && !r.conn.Session.Transaction.MayBeOpen()
	if r.inquiry.snapshot != nil && r.Plan.ReadOnly && asNewSessionWould {
		r.Statement.NoteAccepted(r.inquiry.snapshot, inputs)
	}
	return inputs, nil
}

func (r *Request) prepare(ctx context.Context, stmt adapter.Stmt) (inputs int, err error) {
	inputs, err = stmt.Prepare(ctx, r.conn.Driver())
	if err != nil {
		return 0, err
	}
	const prepares = true
	note := r.noteSending(prepares)
	if note != nil {
		stmt.OnClose(r.conn.Session.Prepared.Retain(note))
	}
	return inputs, nil
}

// PassThrough sends a call without looking at it, as a closed cache does.
func PassThrough(ctx context.Context, conn *pool.Conn, call adapter.Call) error {
	if _, err := conn.Ready(ctx); err != nil {
		return err
	}
	stmt := call.Stmt()
	if stmt != nil && !stmt.IsPrepared() {
		if _, err := stmt.Prepare(ctx, conn.Driver()); err != nil {
			return err
		}
	}
	return call.Send(ctx, conn.Driver())
}

// PrepareThrough is PassThrough for preparing a statement.
func PrepareThrough(ctx context.Context, conn *pool.Conn, stmt adapter.Stmt) (inputs int, err error) {
	if _, err := conn.Ready(ctx); err != nil {
		return 0, err
	}
	return stmt.Prepare(ctx, conn.Driver())
}
