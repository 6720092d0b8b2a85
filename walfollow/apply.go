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

// A mark is a claim to be proved: once the stream has passed lsn, all that had been committed
// at that time has been read.
type mark struct {
	at  time.Duration
	lsn pglogrepl.LSN
}

// An applier invalidates for the commits that the stream has read, and vouches for the result.
type applier struct {
	*Follower
	stream  *stream
	control driver.Conn
	// hidden are commits that other sessions cannot see yet.
	hidden []commit
	marks  []mark
	// These are from the last look at the server.
	flushed pglogrepl.LSN
	waiting bool
}

func (f *Follower) apply(ctx context.Context, s *stream, serving func()) error {
	control, err := f.connect(ctx)
	if err != nil {
		return err
	}
	defer backend.Close(control)
	a := &applier{Follower: f, stream: s, control: control}
	// The slot exists, so what is written from now on will be read. What came before is unknown.
	if err := a.cover(ctx, true); err != nil {
		return err
	}
	ticks, covers := time.NewTicker(f.tick()), time.NewTicker(8*f.tick())
	defer ticks.Stop()
	defer covers.Stop()
	pause := 100 * time.Microsecond
	for err = a.mark(ctx); err == nil; {
		var again <-chan time.Time
		if pause = min(2*pause, 5*time.Millisecond); len(a.hidden) > 0 {
			again = time.After(pause)
		} else {
			pause = 100 * time.Microsecond
		}
		select {
		case <-s.progress:
		case <-again:
		case <-ticks.C:
			err = a.mark(ctx)
		case <-covers.C:
			err = a.cover(ctx, false)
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

// catchUp invalidates for the commits that have become visible, and then vouches as far as it can.
//
// A commit is in the log before other sessions see it, and under synchronous replication long
// before. Invalidating then would let a read put the old rows straight back.
func (a *applier) catchUp(ctx context.Context, serving func()) error {
	commits, passed, heard := a.stream.take()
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
			a.insides.Invalidate(version.Compact(slots), slices.Compact(tables), causeLog)
		}
	}
	for len(a.marks) > 0 && a.marks[0].lsn <= passed && a.marks[0].at <= heard {
		until := a.marks[0].at + a.config.MaxLag
		if a.marks = a.marks[1:]; until > a.now() {
			a.vouch(until)
			serving()
		}
	}
	return nil
}

// visibility reads a snapshot, "xmin:xmax:running,running", whose ids have an epoch that the log's lack.
func visibility(snapshot string) func(xid uint32) bool {
	var ids []uint32
	for field := range strings.FieldsFuncSeq(snapshot, func(c rune) bool { return c == ':' || c == ',' }) {
		id, _ := strconv.ParseUint(field, 10, 64)
		ids = append(ids, uint32(id))
	}
	return func(xid uint32) bool { return len(ids) >= 2 && int32(xid-ids[1]) < 0 && !slices.Contains(ids[2:], xid) }
}

// mark asks the server how far its log goes, and the stream to show that it gets there.
func (a *applier) mark(ctx context.Context) error {
	at := a.now()
	row, err := a.ask(ctx, fmt.Sprintf(`SELECT pg_catalog.pg_current_wal_flush_lsn(), s.restart_lsn,
		(SELECT wait_event ILIKE 'WalSenderWaitForWal' FROM pg_catalog.pg_stat_activity WHERE pid = s.active_pid),
		pg_catalog.current_setting('synchronous_standby_names'),
		(SELECT sent_lsn FROM pg_catalog.pg_stat_replication WHERE pid = s.active_pid)
		FROM pg_catalog.pg_replication_slots s WHERE slot_name = '%s'`, a.stream.slot), 5)
	if err != nil {
		return fmt.Errorf("looking at the replication slot: %w", err)
	}
	flushed, err1 := pglogrepl.ParseLSN(row[0])
	kept, err2 := pglogrepl.ParseLSN(row[1])
	if err := errors.Join(err1, err2); err != nil {
		return fmt.Errorf("the server has given up the replication slot: %w", err)
	}
	if int64(flushed-kept) > a.config.MaxRetainedBytes {
		return errors.New("the slot holds more log than Config.MaxRetainedBytes, so it is dropped")
	}
	next, waiting := mark{at, flushed}, row[2] == "t"
	if sent, err := pglogrepl.ParseLSN(row[4]); err == nil && waiting && a.waiting && flushed == a.flushed {
		// The log can be flushed to the middle of a record, which the stream cannot pass. A sender
		// that has been waiting for more since the last look has sent all that there is.
		next.lsn = sent
	}
	a.flushed, a.waiting = flushed, waiting
	a.marks = append(slices.DeleteFunc(a.marks, func(m mark) bool { return m.at+a.config.MaxLag < at || m.lsn > next.lsn }), next)
	return a.stream.ping(couldBeSynchronous(row[3]))
}

// cover reads the publication again. Tables that have joined or left it may have been missed.
func (a *applier) cover(ctx context.Context, gap bool) error {
	ctx, cancel := context.WithTimeout(ctx, a.patience())
	defer cancel()
	old := a.coverage.Load()
	now, err := a.readCoverage(ctx, a.control)
	if err != nil {
		return err
	}
	a.coverage.Store(now)
	if a.vouch(0); gap || now.signature != old.signature {
		a.insides.Invalidate(version.Compact(slices.Concat(old.whole, now.whole)), nil, causeGap)
	}
	for _, table := range a.Uncovered() {
		a.warn("%s is cached, but the publication does not carry all its changes: publish it whole, or leave it out with Policy.Except", table)
	}
	return nil
}
