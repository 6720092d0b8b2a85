package walfollow

import (
	"context"
	"database/sql/driver"
	"errors"
	"fmt"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/jackc/pglogrepl"

	"github.com/querycache/querycache/internal/backend"
	"github.com/querycache/querycache/internal/version"
)

// firstPause is the wait before a hidden commit is looked for again. It doubles up to a tick.
const firstPause = 100 * time.Microsecond

// A mark is a claim to be proved: once the stream has got to its place, all that had been
// committed at its time has been read.
type mark struct {
	at time.Duration
	place
}

// An applier invalidates for the commits that the stream has read, and vouches for the result.
type applier struct {
	*Follower
	stream  *stream
	control driver.Conn
	// hidden are commits that other sessions cannot see yet.
	hidden []commit
	pause  time.Duration
	marks  []mark
	// flushed is the end of the log at the last look.
	flushed place
}

func (f *Follower) apply(ctx context.Context, s *stream, serving func()) error {
	control, err := f.connect(ctx)
	if err != nil {
		return err
	}
	defer backend.Close(control)
	a := &applier{Follower: f, stream: s, control: control, pause: firstPause}
	// The slot exists, so what is written from now on will be read. What came before is unknown.
	if err := a.cover(ctx); err != nil {
		return err
	}
	if err := a.adoptWriters(ctx); err != nil {
		return err
	}
	ticks, covers := time.NewTicker(f.tick()), time.NewTicker(8*f.tick())
	defer ticks.Stop()
	defer covers.Stop()
	for err = a.mark(ctx); err == nil; {
		var again <-chan time.Time
		if len(a.hidden) > 0 {
			again, a.pause = time.After(a.pause), min(2*a.pause, f.tick())
		}
		select {
		case <-s.progress:
		case <-again:
		case <-ticks.C:
			err = a.mark(ctx)
		case <-covers.C:
			err = a.cover(ctx)
		case <-ctx.Done():
			return ctx.Err()
		}
		if err == nil {
			err = a.catchUp(ctx, serving)
		}
	}
	return err
}

func (a *applier) ask(ctx context.Context, sql string, width int) ([]string, error) {
	ctx, cancel := context.WithTimeout(ctx, a.patience())
	defer cancel()
	return backend.QueryRow(ctx, a.control, sql, width)
}

// adoptWriters takes each transaction that is under way for a hidden commit to every published
// table. It may have committed just before the slot's first position, and so never be sent.
func (a *applier) adoptWriters(ctx context.Context) error {
	row, err := a.ask(ctx, `SELECT pg_catalog.string_agg(xid::text, ' ') FROM (
		SELECT backend_xid FROM pg_catalog.pg_stat_activity WHERE datname = pg_catalog.current_database()
		UNION ALL SELECT transaction FROM pg_catalog.pg_prepared_xacts WHERE database = pg_catalog.current_database()) writers (xid)`, 1)
	if err != nil {
		return err
	}
	whole := a.coverage.Load().whole
	for _, xid := range parseXIDs(row[0]) {
		a.hidden = append(a.hidden, commit{xid: xid, slots: whole})
	}
	// This comes after the look, so that it covers the transactions that have just ended.
	a.target.Invalidate(whole, nil, causeGap)
	return nil
}

// catchUp invalidates for the commits that have become visible, and then vouches as far as it can.
//
// A commit is in the log before other sessions see it, and under synchronous replication long
// before. Invalidating then would let a read put the old rows straight back.
func (a *applier) catchUp(ctx context.Context, serving func()) error {
	commits, reached := a.stream.take()
	if len(commits) > 0 {
		a.pause = firstPause
	}
	if a.hidden = append(a.hidden, commits...); len(a.hidden) > 0 {
		row, err := a.ask(ctx, "SELECT pg_catalog.txid_current_snapshot()", 1)
		if err != nil {
			return err
		}
		var slots []version.Slot
		var tables []string
		visible := visibility(row[0])
		a.hidden = slices.DeleteFunc(a.hidden, func(c commit) bool {
			if !visible(c.xid) {
				return false
			}
			slots, tables = append(slots, c.slots...), append(tables, c.tables...)
			return true
		})
		if slices.Sort(tables); len(slots) > 0 {
			a.target.Invalidate(version.Compact(slots), slices.Compact(tables), causeLog)
		}
	}
	for len(a.marks) > 0 && a.marks[0].lsn <= reached.lsn && a.marks[0].clock <= reached.clock {
		until := a.marks[0].at + a.config.MaxLag
		if a.marks = a.marks[1:]; until > a.now() {
			a.vouch(until)
			serving()
		}
	}
	return nil
}

// parseXIDs returns the transaction ids in a text, without the epoch, which the log's lack.
func parseXIDs(text string) (ids []uint32) {
	for field := range strings.FieldsFuncSeq(text, func(c rune) bool { return c < '0' || c > '9' }) {
		id, _ := strconv.ParseUint(field, 10, 64)
		ids = append(ids, uint32(id))
	}
	return ids
}

// visibility reads a snapshot, "xmin:xmax:running,running".
func visibility(snapshot string) func(xid uint32) bool {
	ids := parseXIDs(snapshot)
	return func(xid uint32) bool { return len(ids) >= 2 && int32(xid-ids[1]) < 0 && !slices.Contains(ids[2:], xid) }
}

// mark asks the server how far its log goes, and the stream to show that it gets there.
func (a *applier) mark(ctx context.Context) error {
	at, before := a.now(), a.stream.reached()
	row, err := a.ask(ctx, fmt.Sprintf(`SELECT pg_catalog.pg_current_wal_flush_lsn(), s.restart_lsn,
		(SELECT wait_event ILIKE 'WalSenderWaitForWal' FROM pg_catalog.pg_stat_activity WHERE pid = s.active_pid),
		pg_catalog.current_setting('synchronous_standby_names'),
		(extract(epoch FROM pg_catalog.clock_timestamp()) * 1000000)::int8
		FROM pg_catalog.pg_replication_slots s WHERE slot_name = '%s'`, a.stream.slot), 5)
	if err != nil {
		return fmt.Errorf("looking at the replication slot: %w", err)
	}
	flushed, err1 := pglogrepl.ParseLSN(row[0])
	kept, err2 := pglogrepl.ParseLSN(row[1])
	clock, err3 := strconv.ParseInt(row[4], 10, 64)
	if err := errors.Join(err1, err2, err3); err != nil {
		return fmt.Errorf("the server has given up the replication slot: %w", err)
	}
	if int64(flushed-kept) > a.config.MaxRetainedBytes {
		return errors.New("the slot holds more log than Config.MaxRetainedBytes, so it is dropped")
	}
	next := mark{at, place{flushed, clock}}
	if waiting := row[2] == "t"; waiting && flushed == a.flushed.lsn && before.clock >= a.flushed.clock {
		// The log can be flushed to the middle of a record, which the stream cannot pass. A sender
		// that has woken since the log last grew, and waits for more, has sent all that there is.
		next.lsn = 0
	}
	a.flushed = place{flushed, clock}
	a.marks = append(slices.DeleteFunc(a.marks, func(m mark) bool { return m.at+a.config.MaxLag < at || m.lsn > next.lsn }), next)
	return a.stream.ping(couldBeSynchronous(row[3]))
}

// cover reads the publication again. Tables that have joined or left it may have been missed, and
// so may all if it is gone: from version 18 the server then sends nothing, and no error.
func (a *applier) cover(ctx context.Context) error {
	old := a.coverage.Load()
	err := a.review(ctx, a.control)
	now := a.coverage.Load()
	if a.vouch(0); err != nil && ctx.Err() == nil || now.signature != old.signature {
		a.target.Invalidate(version.Compact(slices.Concat(old.whole, now.whole)), nil, causeGap)
	}
	return err
}
