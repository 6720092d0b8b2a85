package walfollow

import (
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"io"
	"net"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/jackc/pglogrepl"
	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgconn"
	"github.com/jackc/pgx/v5/pgproto3"

	"github.com/querycache/querycache/internal/catalog"
)

const (
	// slotTimeout bounds the wait for a slot, which holds log back while it waits for transactions.
	slotTimeout = time.Minute
	// maxCommits bounds the commits that wait to be applied. Past it the stream waits.
	maxCommits = 4096
)

// A place is a position in the log, with a time by the server's clock in microseconds. The time
// tells a sender that has nothing to send from one that is stuck, or whose messages are.
type place struct {
	lsn   pglogrepl.LSN
	clock int64
}

// A stream reads the log through a temporary slot.
type stream struct {
	follower *Follower
	conn     *pgconn.PgConn
	slot     string
	catalog  *catalog.Monitor

	commits chan commit
	// progress is signalled when there is something new to take.
	progress chan struct{}
	// passed is how far the log has been read, and when the server sent that.
	passed atomic.Pointer[place]
	// heard is when the last message came.
	heard atomic.Int64

	mu sync.Mutex // for writing to conn
	// reticent keeps the position from the server.
	reticent bool
}

func (f *Follower) connectForReplication(ctx context.Context) (*pgconn.PgConn, error) {
	config := f.server.Config.Copy()
	config.RuntimeParams["replication"] = "database"
	// The server drops the slot of a follower that has frozen, whatever its own setting is.
	config.RuntimeParams["wal_sender_timeout"] = strconv.FormatInt((3 * f.patience()).Milliseconds(), 10)
	ctx, cancel := context.WithTimeout(ctx, f.patience())
	defer cancel()
	conn, err := pgconn.ConnectConfig(ctx, config)
	return conn, f.withRemedy(err)
}

func (f *Follower) openStream(ctx context.Context) (*stream, error) {
	conn, err := f.connectForReplication(ctx)
	if err != nil {
		return nil, err
	}
	s := &stream{
		follower: f, conn: conn, slot: "querycache_" + strings.ToLower(rand.Text()), reticent: true,
		commits: make(chan commit, maxCommits), progress: make(chan struct{}, 1),
	}
	s.catalog = f.target.MonitorCatalog(f.connect)
	if err := s.start(ctx); err != nil {
		s.close()
		return nil, f.withRemedy(err)
	}
	return s, nil
}

func (s *stream) start(ctx context.Context) error {
	ctx, cancel := context.WithTimeout(ctx, slotTimeout)
	defer cancel()
	// Without a catalog every change invalidates everything, which is safe.
	if snapshot, err := s.catalog.Await(ctx); err == nil && snapshot.Session.Database != s.follower.database {
		return errors.New("Config.DSN now leads to another database: start a new follower")
	}
	slot, err := pglogrepl.CreateReplicationSlot(ctx, s.conn, s.slot, "pgoutput",
		pglogrepl.CreateReplicationSlotOptions{Temporary: true, SnapshotAction: "NOEXPORT_SNAPSHOT", Mode: pglogrepl.LogicalReplication})
	if err != nil {
		return fmt.Errorf("making a replication slot: %w", err)
	}
	from, err := pglogrepl.ParseLSN(slot.ConsistentPoint)
	if err != nil {
		return err
	}
	s.passed.Store(&place{lsn: from})
	s.heard.Store(int64(s.follower.now()))
	publication := strings.ReplaceAll(pgx.Identifier{s.follower.config.Publication}.Sanitize(), "'", "''")
	return pglogrepl.StartReplication(ctx, s.conn, s.slot, from, pglogrepl.StartReplicationOptions{
		Mode: pglogrepl.LogicalReplication, PluginArgs: []string{"proto_version '1'", "publication_names '" + publication + "'"},
	})
}

func (s *stream) close() {
	s.catalog.Close()
	s.mu.Lock()
	defer s.mu.Unlock()
	hangUp(s.conn)
}

// hangUp closes a replication connection, and waits briefly for the server to close its end, which
// it does once the sender and its slot are free. They go with the connection however that ends.
func hangUp(conn *pgconn.PgConn) {
	deadline := time.Now().Add(time.Second)
	if socket := conn.Conn(); !conn.IsClosed() && socket.SetDeadline(deadline) == nil {
		if conn.Frontend().Send(&pgproto3.Terminate{}); conn.Frontend().Flush() == nil {
			_, _ = io.Copy(io.Discard, socket)
		}
	}
	ctx, cancel := context.WithDeadline(context.Background(), deadline)
	defer cancel()
	_ = conn.Close(ctx)
}

// read decodes the log until the connection fails or ctx ends.
func (s *stream) read(ctx context.Context) error {
	socket := s.conn.Conn()
	defer context.AfterFunc(ctx, func() { _ = socket.SetDeadline(time.Now()) })()
	d := decoder{stream: s, tables: map[uint32]*table{}}
	for ctx.Err() == nil {
		// The frontend is used directly, since pgconn would not let ping write during a read.
		received, err := s.conn.Frontend().Receive()
		if err != nil {
			return fmt.Errorf("reading the log: %w", err)
		}
		s.heard.Store(int64(s.follower.now()))
		switch m := received.(type) {
		case *pgproto3.CopyData:
			err = s.handle(ctx, &d, m.Data)
		case *pgproto3.ErrorResponse:
			err = s.follower.withRemedy(pgconn.ErrorResponseToPgError(m))
		case *pgproto3.CopyDone, *pgproto3.CommandComplete:
			err = errors.New("the server is shutting down")
		}
		if err != nil {
			return err
		}
	}
	return ctx.Err()
}

func (s *stream) handle(ctx context.Context, d *decoder, data []byte) error {
	switch {
	case len(data) == 0:
	case data[0] == pglogrepl.PrimaryKeepaliveMessageByteID:
		keepalive, err := pglogrepl.ParsePrimaryKeepaliveMessage(data[1:])
		if err != nil {
			return err
		}
		if !d.open {
			s.advance(keepalive.ServerWALEnd, keepalive.ServerTime)
		}
		if keepalive.ReplyRequested {
			return s.report(false)
		}
	case data[0] == pglogrepl.XLogDataByteID:
		log, err := pglogrepl.ParseXLogData(data[1:])
		if err != nil {
			return err
		}
		return d.decode(ctx, log.WALData, log.ServerTime)
	}
	return nil
}

// committed hands a commit over to be applied.
func (s *stream) committed(ctx context.Context, c commit, end pglogrepl.LSN, sent time.Time) {
	if len(c.slots) > 0 {
		select {
		case s.commits <- c:
		case <-ctx.Done():
			return
		}
	}
	s.advance(end, sent)
}

func (s *stream) advance(to pglogrepl.LSN, sent time.Time) {
	s.passed.Store(&place{max(s.reached().lsn, to), sent.UnixMicro()})
	select {
	case s.progress <- struct{}{}:
	default:
	}
}

func (s *stream) reached() place { return *s.passed.Load() }

// take returns the commits that have been read, which include all up to reached.
func (s *stream) take() (commits []commit, reached place) {
	reached = s.reached()
	for range len(s.commits) {
		commits = append(commits, <-s.commits)
	}
	return commits, reached
}

// ping lets the slot advance, and asks the server how far it has sent.
//
// A follower that the server could pick as a synchronous standby keeps its position to itself, so
// that no commit waits for it or counts on it. Its slot is then renewed at MaxRetainedBytes.
func (s *stream) ping(reticent bool) error {
	if s.follower.now()-time.Duration(s.heard.Load()) > 3*s.follower.patience() {
		return errors.New("the server has gone silent")
	}
	s.mu.Lock()
	s.reticent = reticent
	s.mu.Unlock()
	return s.report(true)
}

func (s *stream) report(wantReply bool) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	status := pglogrepl.StandbyStatusUpdate{ReplyRequested: wantReply}
	if !s.reticent {
		status.WALWritePosition = s.reached().lsn
	}
	if s.conn.IsClosed() {
		return net.ErrClosed
	}
	return pglogrepl.SendStandbyStatusUpdate(context.Background(), s.conn, status)
}
