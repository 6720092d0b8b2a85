package session

import (
	"context"
	"database/sql/driver"

	"github.com/querycache/querycache/internal/backend"
)

// Programs take an advisory lock in order to read what its last holder wrote, who may be any process.
// So a session that may hold one reads from the database.

// locks is what is known of the advisory locks that a session holds beyond its transaction.
type locks uint8

const (
	noLocks locks = iota
	locksInDoubt
	locksHeld
)

// MayHoldLock reports whether the session may hold an advisory lock.
func (t *Tracker) MayHoldLock() bool { return t.locks != noLocks || t.transactionLocks }

// DoubtLocks notes that the session may have taken or released one.
func (t *Tracker) DoubtLocks() { t.locks = locksInDoubt }

// LocksInDoubt reports that LearnLocks may show the session to hold none.
func (t *Tracker) LocksInDoubt() bool { return t.locks == locksInDoubt }

// LearnLocks asks the server. The connection must not be in a transaction. If there is no answer,
// as where pg_locks is hidden, the session is taken to hold one.
func (t *Tracker) LearnLocks(ctx context.Context, conn driver.Conn) error {
	t.locks = locksHeld
	row, err := backend.QueryRow(ctx, conn, `SELECT EXISTS (SELECT FROM pg_catalog.pg_locks
		WHERE locktype OPERATOR(pg_catalog.=) 'advisory' AND pid OPERATOR(pg_catalog.=) pg_catalog.pg_backend_pid())`, 1)
	if err == nil && row[0] == "f" {
		t.locks = noLocks
	}
	return err
}
