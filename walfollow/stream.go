package walfollow

import (
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"net"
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
	// startTimeout bounds the wait for a replication slot, which holds log back while it waits for
	// the transactions that are under way.
	startTimeout = time.Minute
	// maxQueuedCommits bounds the commits that wait to be applied. Past it the stream waits.
	maxQueuedCommits = 512
)

// A position is a place in the log, with a time by the server's clock. The time tells a WAL sender
// that has nothing to send from one that is stuck, or whose messages are.
type position struct {
	lsn          pglogrepl.LSN
	serverMicros int64
}

// A stream reads the log through a temporary replication slot. One goroutine calls read and then
// close. The applier's goroutine calls take, reached and ping.
type stream struct {
	*parts
	conn            *pgconn.PgConn
	replicationSlot string
	// catalog tells the decoder which columns can be compared.
	catalog *catalog.Monitor

	commits chan transaction
	// advanced is signalled when there is something new to take.
	advanced chan struct{}
	// position is how far the log has been read, and when the server sent that.
	position atomic.Pointer[position]
	// lastMessageAt is when the server was last heard from, as a time.Duration by the target's clock.
	lastMessageAt atomic.Int64

	// mu is held for writing to conn, which both goroutines do.
	mu sync.Mutex
	// mayBeSynchronous reports that the server could pick the follower as a synchronous standby. It is
	// taken to be so until the first ping says otherwise.
	mayBeSynchronous bool
}

// openStream returns a stream that will get every commit from now on.
func openStream(ctx context.Context, p *parts) (*stream, error) {
	conn, err := p.server.connectForReplication(ctx)
	if err != nil {
		return nil, err
	}
	s := &stream{
		parts:            p,
		conn:             conn,
		replicationSlot:  "querycache_" + strings.ToLower(rand.Text()),
		catalog:          p.target.MonitorCatalog(p.server.connect),
		commits:          make(chan transaction, maxQueuedCommits),
		advanced:         make(chan struct{}, 1),
		mayBeSynchronous: true,
	}
	if err := s.start(ctx); err != nil {
		s.close()
		return nil, p.server.withRemedy(err)
	}
	return s, nil
}

// start makes the replication slot, and has the server send from its first position.
func (s *stream) start(ctx context.Context) error {
	ctx, cancel := context.WithTimeout(ctx, startTimeout)
	defer cancel()
	// An error is no reason to stop. Without a catalog every change invalidates everything.
	snapshot, err := s.catalog.Await(ctx)
	if err == nil && snapshot.Session.Database != s.publication.database {
		return errors.New("Config.DSN now leads to another database: start a new follower")
	}

	created, err := pglogrepl.CreateReplicationSlot(ctx, s.conn, s.replicationSlot, "pgoutput", pglogrepl.CreateReplicationSlotOptions{
		Temporary:      true,
		SnapshotAction: "NOEXPORT_SNAPSHOT",
		Mode:           pglogrepl.LogicalReplication,
	})
	if err != nil {
		return fmt.Errorf("making a replication slot: %w", err)
	}
	from, err := pglogrepl.ParseLSN(created.ConsistentPoint)
	if err != nil {
		return err
	}
	s.position.Store(&position{lsn: from})
	s.lastMessageAt.Store(int64(s.target.Now()))

	// The option is a list of identifiers inside a string literal, so the name is quoted twice.
	names := strings.ReplaceAll(pgx.Identifier{s.publication.name}.Sanitize(), "'", "''")
	return pglogrepl.StartReplication(ctx, s.conn, s.replicationSlot, from, pglogrepl.StartReplicationOptions{
		Mode:       pglogrepl.LogicalReplication,
		PluginArgs: []string{"proto_version '1'", "publication_names '" + names + "'"},
	})
}

func (s *stream) close() {
	s.catalog.Close()
	s.mu.Lock()
	defer s.mu.Unlock()
	hangUp(s.conn)
}

// read decodes the log until the connection fails or ctx ends.
func (s *stream) read(ctx context.Context) error {
	// The frontend is used directly, since pgconn would not let ping write during a read. It knows
	// nothing of contexts, so a deadline has to interrupt it.
	socket := s.conn.Conn()
	stop := context.AfterFunc(ctx, func() { _ = socket.SetDeadline(time.Now()) })
	defer stop()

	d := newDecoder(s.catalog.Await, s.enqueue)
	for ctx.Err() == nil {
		received, err := s.conn.Frontend().Receive()
		if err != nil {
			return fmt.Errorf("reading the log: %w", err)
		}
		s.lastMessageAt.Store(int64(s.target.Now()))
		switch m := received.(type) {
		case *pgproto3.CopyData:
			err = s.handleCopyData(ctx, d, m.Data)
		case *pgproto3.ErrorResponse:
			err = s.server.withRemedy(pgconn.ErrorResponseToPgError(m))
		case *pgproto3.CopyDone, *pgproto3.CommandComplete:
			err = errors.New("the server is shutting down")
		}
		if err != nil {
			return err
		}
	}
	return ctx.Err()
}

// handleCopyData takes one message of the streaming replication protocol.
func (s *stream) handleCopyData(ctx context.Context, d *decoder, data []byte) error {
	if len(data) == 0 {
		return nil
	}
	switch data[0] {
	case pglogrepl.PrimaryKeepaliveMessageByteID:
		keepalive, err := pglogrepl.ParsePrimaryKeepaliveMessage(data[1:])
		if err != nil {
			return err
		}
		// A transaction is sent only after its commit. A keepalive in the middle of one must not
		// advance the position, or a heartbeat could be proved with that commit still half read.
		if !d.inTransaction {
			s.advance(keepalive.ServerWALEnd, keepalive.ServerTime)
		}
		if keepalive.ReplyRequested {
			return s.sendStatus(pglogrepl.StandbyStatusUpdate{})
		}
	case pglogrepl.XLogDataByteID:
		log, err := pglogrepl.ParseXLogData(data[1:])
		if err != nil {
			return err
		}
		return d.decode(ctx, log.WALData, log.ServerTime)
	}
	return nil
}

// enqueue hands a commit over to be applied, and only then advances past it: see take.
func (s *stream) enqueue(ctx context.Context, c transaction, end pglogrepl.LSN, sentAt time.Time) {
	if len(c.slots) > 0 {
		select {
		case s.commits <- c:
		case <-ctx.Done():
			return
		}
	}
	s.advance(end, sentAt)
}

func (s *stream) advance(to pglogrepl.LSN, sentAt time.Time) {
	s.position.Store(&position{lsn: max(s.reached().lsn, to), serverMicros: sentAt.UnixMicro()})
	select {
	case s.advanced <- struct{}{}:
	default:
	}
}

func (s *stream) reached() position { return *s.position.Load() }

// take returns the commits that have been read, which include all up to reached.
//
// It reads the position before it empties the queue. The other way round, this could happen:
//
//  1. The applier finds the queue empty.
//  2. The reader queues a commit, and advances past it.
//  3. The applier reads that position, and extends the table lease without having seen the commit.
func (s *stream) take() (commits []transaction, reached position) {
	reached = s.reached()
	queued := len(s.commits)
	for range queued {
		commits = append(commits, <-s.commits)
	}
	return commits, reached
}

// ping lets the replication slot advance, and asks the server how far it has sent. standbyNames is
// the server's present synchronous_standby_names.
func (s *stream) ping(standbyNames string) error {
	silence := s.target.Now() - time.Duration(s.lastMessageAt.Load())
	if silence > s.server.silenceLimit() {
		return errors.New("the server has gone silent")
	}
	s.mu.Lock()
	s.mayBeSynchronous = couldBeSynchronous(standbyNames)
	s.mu.Unlock()
	return s.sendStatus(pglogrepl.StandbyStatusUpdate{ReplyRequested: true})
}

// sendStatus adds the stream's position to a status update, and sends it.
//
// A follower that the server could pick as a synchronous standby keeps its position to itself, so
// that no commit waits for it or counts on it. Its replication slot then never advances, and is
// replaced at MaxRetainedBytes.
func (s *stream) sendStatus(status pglogrepl.StandbyStatusUpdate) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	if !s.mayBeSynchronous {
		status.WALWritePosition = s.reached().lsn
	}
	if s.conn.IsClosed() {
		return net.ErrClosed
	}
	return pglogrepl.SendStandbyStatusUpdate(context.Background(), s.conn, status)
}
