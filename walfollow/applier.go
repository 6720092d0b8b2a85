package walfollow

import (
	"context"
	"database/sql/driver"
	"errors"
	"fmt"
	"slices"
	"strconv"
	"time"

	"github.com/jackc/pglogrepl"

	"github.com/querycache/querycache/internal/backend"
	"github.com/querycache/querycache/internal/change"
	"github.com/querycache/querycache/internal/commit"
	"github.com/querycache/querycache/internal/version"
)

// firstRecheckPause is the wait before an invisible commit is looked for again. It doubles up to the
// interval of the heartbeats.
const firstRecheckPause = 100 * time.Microsecond

// An applier invalidates for the commits that a stream has read, and extends the table lease as far
// as heartbeats prove. It runs on the candidate's goroutine, for one term as leader.
type applier struct {
	*parts
	stream *stream
	// conn is an ordinary connection, for questions to the server.
	conn driver.Conn
	// upToDate is called after each extension of the table lease.
	upToDate func()

	// invisible are the commits that other sessions could not see at the last look.
	invisible    []transaction
	recheckPause time.Duration
	heartbeats   heartbeats
}

// apply runs an applier until something fails or ctx ends.
func apply(ctx context.Context, p *parts, s *stream, upToDate func()) error {
	conn, err := p.server.connect(ctx)
	if err != nil {
		return err
	}
	defer backend.Close(conn)
	a := &applier{
		parts:        p,
		stream:       s,
		conn:         conn,
		upToDate:     upToDate,
		recheckPause: firstRecheckPause,
		heartbeats:   heartbeats{maxLag: p.config.MaxLag},
	}
	if err := a.refreshPublication(ctx); err != nil {
		return err
	}
	if err := a.closeGap(ctx); err != nil {
		return err
	}
	return a.loop(ctx)
}

func (a *applier) loop(ctx context.Context) error {
	heartbeatDue := time.NewTicker(a.config.heartbeatInterval())
	defer heartbeatDue.Stop()
	refreshDue := time.NewTicker(a.config.publicationInterval())
	defer refreshDue.Stop()

	err := a.beginHeartbeat(ctx)
	for err == nil {
		var recheckDue <-chan time.Time
		if len(a.invisible) > 0 {
			recheckDue = time.After(a.recheckPause)
			a.recheckPause = min(2*a.recheckPause, a.config.heartbeatInterval())
		}
		select {
		case <-a.stream.advanced:
		case <-recheckDue:
		case <-heartbeatDue.C:
			err = a.beginHeartbeat(ctx)
		case <-refreshDue.C:
			err = a.refreshPublication(ctx)
		case <-ctx.Done():
			return ctx.Err()
		}
		if err == nil {
			err = a.catchUp(ctx)
		}
	}
	return err
}

// queryRow returns the one row of a query, which has so many columns, as text.
func (a *applier) queryRow(ctx context.Context, sql string, columns int) ([]string, error) {
	ctx, cancel := context.WithTimeout(ctx, a.config.serverTimeout())
	defer cancel()
	return backend.QueryRow(ctx, a.conn, sql, columns)
}

// writersQuery lists the database's transactions that have written and not ended, prepared ones included.
const writersQuery = `SELECT pg_catalog.string_agg(xid::text, ' ') FROM (
		SELECT backend_xid FROM pg_catalog.pg_stat_activity WHERE datname = pg_catalog.current_database()
		UNION ALL SELECT transaction FROM pg_catalog.pg_prepared_xacts WHERE database = pg_catalog.current_database()) writers (xid)`

// closeGap invalidates for all that was committed before the replication slot was made, which the
// stream will never get. One invalidation of the published tables is not enough:
//
//  1. A transaction's commit is written to the log, but other sessions cannot see it yet.
//  2. The replication slot is made, and begins after that commit.
//  3. The applier invalidates the published tables, and a reader caches the old rows again.
//  4. The commit becomes visible, and nothing invalidates them.
//
// So each transaction that is under way counts as an invisible commit to every published table.
func (a *applier) closeGap(ctx context.Context) error {
	row, err := a.queryRow(ctx, writersQuery, 1)
	if err != nil {
		return err
	}
	wholeSlots := a.publication.coverage().wholeSlots
	for _, xid := range parseXIDs(row[0]) {
		a.invisible = append(a.invisible, transaction{xid: xid, slots: wholeSlots})
	}
	// This comes after the query, so that it covers the transactions that ended just before it.
	a.target.Invalidate(commit.Invalidation{Slots: wholeSlots, Cause: causeGap})
	return nil
}

// catchUp invalidates for the commits that have become visible, and only then extends the table lease.
// A commit that is still invisible does not hold that back, since it has replaced nothing yet.
func (a *applier) catchUp(ctx context.Context) error {
	commits, reached := a.stream.take()
	if len(commits) > 0 {
		a.recheckPause = firstRecheckPause
		a.invisible = append(a.invisible, commits...)
	}
	if err := a.invalidateVisible(ctx); err != nil {
		return err
	}
	until, proved := a.heartbeats.prove(reached)
	if proved && until > a.target.Now() {
		a.lease.extend(until)
		a.upToDate()
	}
	return nil
}

// invalidateVisible invalidates for the commits that other sessions can see by now.
//
// A commit is in the log before they see it, and under synchronous replication long before. To
// invalidate as soon as it is read would allow this:
//
//  1. The applier reads the commit from the log, and invalidates.
//  2. A reader misses, gets the old rows from the database, and caches them.
//  3. The commit becomes visible, and nothing invalidates them.
func (a *applier) invalidateVisible(ctx context.Context) error {
	if len(a.invisible) == 0 {
		return nil
	}
	row, err := a.queryRow(ctx, "SELECT pg_catalog.txid_current_snapshot()", 1)
	if err != nil {
		return err
	}
	isVisible := visibility(row[0])

	var slots []version.Slot
	var changes change.Set // It is bounded, since readers wait while the changes are logged.
	var tables []string
	var stillInvisible []transaction
	for _, c := range a.invisible {
		if isVisible(c.xid) {
			slots = append(slots, c.slots...)
			changes.Add(c.changes)
			tables = append(tables, c.tables...)
		} else {
			stillInvisible = append(stillInvisible, c)
		}
	}
	a.invisible = stillInvisible
	if len(slots) > 0 {
		slices.Sort(tables)
		a.target.Invalidate(commit.Invalidation{Slots: version.Compact(slots), Changes: changes.Changes(), Tables: slices.Compact(tables), Cause: causeLog})
	}
	return nil
}

// heartbeatQuery takes the name of the replication slot. The constants below name its columns.
const heartbeatQuery = `SELECT pg_catalog.pg_current_wal_flush_lsn(), s.restart_lsn,
		(SELECT wait_event ILIKE 'WalSenderWaitForWal' FROM pg_catalog.pg_stat_activity WHERE pid = s.active_pid),
		pg_catalog.current_setting('synchronous_standby_names'),
		(extract(epoch FROM pg_catalog.clock_timestamp()) * 1000000)::int8
		FROM pg_catalog.pg_replication_slots s WHERE slot_name = '%s'`

const (
	columnFlushLSN = iota
	columnRestartLSN
	columnSenderWaiting
	columnStandbyNames
	columnServerMicros
	heartbeatColumns
)

// beginHeartbeat takes steps 1 and 2 of a heartbeat. On the way, it enforces MaxRetainedBytes.
func (a *applier) beginHeartbeat(ctx context.Context) error {
	s := sample{at: a.target.Now(), reached: a.stream.reached()}
	row, err := a.queryRow(ctx, fmt.Sprintf(heartbeatQuery, a.stream.replicationSlot), heartbeatColumns)
	if err != nil {
		return fmt.Errorf("looking at the replication slot: %w", err)
	}
	flushLSN, flushErr := pglogrepl.ParseLSN(row[columnFlushLSN])
	restartLSN, restartErr := pglogrepl.ParseLSN(row[columnRestartLSN])
	serverMicros, clockErr := strconv.ParseInt(row[columnServerMicros], 10, 64)
	if err := errors.Join(flushErr, restartErr, clockErr); err != nil {
		// restart_lsn is NULL once the server has removed log that the replication slot needed.
		return fmt.Errorf("the server has given up the replication slot: %w", err)
	}
	retainedBytes := int64(flushLSN - restartLSN)
	if retainedBytes > a.config.MaxRetainedBytes {
		return errors.New("the slot holds more log than Config.MaxRetainedBytes, so it is dropped")
	}

	s.flushed = position{lsn: flushLSN, serverMicros: serverMicros}
	s.senderWaiting = isTrue(row[columnSenderWaiting])
	a.heartbeats.add(s)
	return a.stream.ping(row[columnStandbyNames])
}

// refreshPublication reads the publication again, and puts its tables under the table lease.
//
// Changes may have been missed to a table that has joined or left it. If it cannot be read, they may
// have been missed to all its tables: from version 18, a server whose publication is gone sends
// nothing, and no error.
func (a *applier) refreshPublication(ctx context.Context) error {
	before := a.publication.coverage()
	err := a.publication.refresh(ctx, a.conn)
	after := a.publication.coverage()
	a.lease.grant()

	unreadable := err != nil && ctx.Err() == nil
	changed := after.signature != before.signature
	if unreadable || changed {
		slots := version.Compact(slices.Concat(before.wholeSlots, after.wholeSlots))
		a.target.Invalidate(commit.Invalidation{Slots: slots, Cause: causeGap})
	}
	return err
}
