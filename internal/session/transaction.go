package session

import (
	"cmp"

	"github.com/querycache/querycache/internal/analysis"
	"github.com/querycache/querycache/internal/backend"
	"github.com/querycache/querycache/internal/plan"
)

// A Status says whether a session is in a transaction.
type Status uint8

const (
	// Idle means that it is not.
	Idle Status = iota
	// Open means that it is.
	Open
	// Unsure means that it may be. Reads are then treated as inside one, and writes as outside one.
	Unsure
)

// A Reporter knows what the server last said of the transaction. *pgconn.PgConn is one.
type Reporter interface {
	// TxStatus returns 'I' for idle, 'T' in a transaction, and 'E' in one that has failed.
	TxStatus() byte
	IsClosed() bool
}

// A Transaction follows whether a session is in a transaction, be it begun through the driver's API
// or by plain SQL. The zero Transaction is idle, on a driver that does not report.
type Transaction struct {
	// reporter is nil where the driver does not say.
	reporter Reporter
	// status follows the statements. It is believed only where there is no reporter.
	status Status
	// readCommitted reports that each query in it sees what has been committed when the query starts.
	readCommitted bool
}

// NewTransaction returns the Transaction of a new connection whose driver reports.
func NewTransaction(reporter Reporter) Transaction { return Transaction{reporter: reporter} }

// Status returns the best that is known.
func (t *Transaction) Status() Status {
	if t.reporter == nil {
		return t.status
	}
	if t.reporter.TxStatus() == 'I' {
		return Idle
	}
	return Open
}

// MayBeOpen reports whether the session may be in a transaction.
func (t *Transaction) MayBeOpen() bool { return t.Status() != Idle }

// Followed returns the status by the statements that the cache has seen, whatever the driver says.
func (t *Transaction) Followed() Status { return t.status }

// ConfirmOpen notes that the server has been asked, and is in a transaction.
func (t *Transaction) ConfirmOpen() { t.status = Open }

// SeesCommittedRows reports a transaction that began as READ COMMITTED and has not failed. Its queries
// get the same rows as they would outside it, apart from its own writes. A later SET TRANSACTION does
// not show here: it puts the Tracker in doubt, which keeps queries from being cached too.
func (t *Transaction) SeesCommittedRows() bool {
	return t.readCommitted && t.reporter != nil && t.reporter.TxStatus() == 'T' && !t.reporter.IsClosed()
}

// A Step is a statement that has just returned.
type Step struct {
	Statement *analysis.Statement
	Err       error
	// WasIdle reports that no transaction was open before it.
	WasIdle bool
	// DefaultIsolation is the session's, or empty if that is not known.
	DefaultIsolation string
}

// Follow notes what a statement did. It reports whether the work so far is over, by a commit or a
// rollback. The caller must then call Session.EndTransaction, as pool.Conn.EndTransaction does.
func (t *Transaction) Follow(step Step) (ended bool) {
	s := step.Statement
	if s.Control == analysis.Stay {
		return !t.MayBeOpen()
	}
	t.status = statusAfter(s, step.Err)

	single := s.Count == 1
	chains := s.Control == analysis.CommitChain || s.Control == analysis.RollbackChain
	if !t.MayBeOpen() || single && chains && step.Err == nil {
		return true
	}
	isolation := cmp.Or(s.Isolation, step.DefaultIsolation)
	t.readCommitted = single && step.WasIdle && isolation == plan.ReadCommitted
	return false
}

// statusAfter returns the status after a statement that begins or ends a transaction, or may.
func statusAfter(s *analysis.Statement, err error) Status {
	if err != nil {
		// A COMMIT that the server refuses, as for a deferred constraint, has rolled back.
		commitRefused := s.Count == 1 && s.Control == analysis.Commit && backend.SQLState(err) != ""
		if commitRefused {
			return Idle
		}
		return Unsure
	}
	switch s.Control {
	case analysis.Commit, analysis.Rollback:
		return Idle
	case analysis.Unknown:
		return Unsure
	}
	return Open
}
