package tiers

import (
	"bytes"
	"context"
	"errors"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/querycache/querycache/internal/change"
	"github.com/querycache/querycache/internal/result"
	"github.com/querycache/querycache/internal/version"
	"github.com/querycache/querycache/internal/workers"
	"github.com/querycache/querycache/providers"
)

// There is an error for each Failure.
var (
	errRefused       = errors.New("permission denied")
	errOutage        = errors.New("connection refused")
	errBadConnection = errors.New("bad connection")
	errReplan        = errors.New("plan again")
	errNotRepeatable = errors.New("another session")
)

func classify(err error) Failure {
	switch {
	case errors.Is(err, errOutage), errors.Is(err, context.DeadlineExceeded):
		return Outage
	case errors.Is(err, errBadConnection):
		return BadConnection
	case errors.Is(err, errReplan):
		return Replan
	case errors.Is(err, errNotRepeatable):
		return NotRepeatable
	}
	return Refused
}

// fakeRows have a row for each word of their text.
type fakeRows struct{ text string }

func (r *fakeRows) Len() int                       { return len(strings.Fields(r.text)) }
func (r *fakeRows) Size() int                      { return len(r.text) }
func (r *fakeRows) Append(b []byte) ([]byte, bool) { return append(b, r.text...), true }
func (r *fakeRows) Same(other result.Rows) bool    { return r.text == textOf(other) }
func (r *fakeRows) Width() int                     { return 1 }

func (r *fakeRows) Key(row, _ int) result.Key {
	return result.Key{Kind: result.TextKey, Text: strings.Fields(r.text)[row]}
}

func textOf(rows result.Rows) string { return rows.(*fakeRows).text }

type fakeStream struct {
	rows  *fakeRows
	state result.State
	err   error
	done  func(error)
}

func (s *fakeStream) Rows() result.Rows          { return s.rows }
func (s *fakeStream) State() result.State        { return s.state }
func (s *fakeStream) Err() error                 { return s.err }
func (s *fakeStream) Record(done func(error))    { s.done = done }
func (s *fakeStream) WhenOver(func(error) error) {}
func (s *fakeStream) Close() error               { return s.err }

// readRest plays the caller of a paused stream, who gets more rows and then err, which is nil at their end.
func (s *fakeStream) readRest(more string, err error) {
	s.rows.text += " " + more
	s.done(err)
}

// A reply is what the database does with a query.
type reply struct {
	rows  string
	state result.State
	// latency passes after the rows have been read, so a write can overtake them on their way.
	latency time.Duration
	server  Server
	// These come from Ready, from Send, after the rows, and from Detached.Run.
	connectErr, err, streamErr, detachedErr error
}

// A fakeDatabase is what all sources share, and their Detached.
type fakeDatabase struct {
	sent atomic.Int32
	// byRow is set before the first query, if at all.
	byRow bool

	mu    sync.Mutex
	reply reply
}

func (db *fakeDatabase) set(r reply) {
	db.mu.Lock()
	defer db.mu.Unlock()
	db.reply = r
}

func (db *fakeDatabase) get() reply {
	db.mu.Lock()
	defer db.mu.Unlock()
	return db.reply
}

// Dependencies are the whole table or, with byRow, those of a query for some rows of one owner. Its result
// holds the rows whose keys are its words.
func (db *fakeDatabase) Dependencies() Dependencies {
	if !db.byRow {
		return Dependencies{Slots: []version.Slot{version.All, table}}
	}
	anyResult := change.Read{Table: table, Pins: ownedBy(owner)}
	return Dependencies{Slots: []version.Slot{version.All, tableRows}, Reads: []change.Read{anyResult}, Narrower: byWords(anyResult)}
}

type byWords change.Read

func (read byWords) Narrow(rows result.Rows) []change.Read {
	read.Held = withKeys(strings.Fields(textOf(rows))...)
	return []change.Read{change.Read(read)}
}

func (read byWords) AtBest() []change.Read {
	read.Held = withKeys()
	return []change.Read{change.Read(read)}
}

func (db *fakeDatabase) Ready(context.Context) (Server, error) {
	r := db.get()
	return r.server, r.connectErr
}

// A fakeSource is one caller's use of the database.
type fakeSource struct {
	*fakeDatabase
	// answer is the reply as it was when the query was sent.
	answer reply
	// stream is what ReadAhead has returned.
	stream *fakeStream
}

func (s *fakeSource) lastStream() *fakeStream { return s.stream }

func (db *fakeDatabase) source() *fakeSource { return &fakeSource{fakeDatabase: db} }

func (s *fakeSource) Send(ctx context.Context) error {
	s.answer = s.get()
	s.sent.Add(1)
	if s.answer.latency > 0 && !workers.Sleep(ctx, s.answer.latency) {
		return ctx.Err()
	}
	return s.answer.err
}

// ReadAhead pauses only at the first packet, as it would for rows that are many and quick.
func (s *fakeSource) ReadAhead(pace result.Pace) result.Stream {
	state := s.answer.state
	if pace != result.FirstPacket && state == result.Paused {
		state = result.Ended
	}
	s.stream = &fakeStream{rows: &fakeRows{s.answer.rows}, state: state, err: s.answer.streamErr}
	return s.stream
}

func (*fakeDatabase) Decode(b []byte, _ int) (result.Rows, error) { return &fakeRows{string(b)}, nil }
func (db *fakeDatabase) Detach(context.Context) Detached          { return db }
func (*fakeDatabase) Closed() bool                                { return false }

func (db *fakeDatabase) Run(ctx context.Context, work func(context.Context, Source, error)) {
	work(ctx, db.source(), db.get().detachedErr)
}

// A gatedSource holds its caller between the first look in memory and the joining of a flight.
type gatedSource struct {
	*fakeSource
	gate chan struct{}
}

func (s gatedSource) Dependencies() Dependencies {
	<-s.gate
	return s.fakeSource.Dependencies()
}

type fakeMemory struct{ entries sync.Map }

func (m *fakeMemory) Set(hash uint64, e providers.Entry) { m.entries.Store(hash, e) }
func (m *fakeMemory) Delete(hash uint64)                 { m.entries.Delete(hash) }

func (m *fakeMemory) Get(hash uint64) providers.Entry {
	value, _ := m.entries.Load(hash)
	e, _ := value.(providers.Entry)
	return e
}

// A fakeStore is a providers.Shared for one query, in which nothing expires. It sends no notices,
// so an instance hears of another's write only when it renews its lease.
type fakeStore struct {
	started time.Time

	mu    sync.Mutex
	value []byte
	ttl   time.Duration
	owner string
	feed  []providers.Invalidation
	down  bool
}

// locked runs a test's own look at the store, or change to it.
func (s *fakeStore) locked(f func()) {
	s.mu.Lock()
	defer s.mu.Unlock()
	f()
}

func (s *fakeStore) Get(context.Context, string) ([]byte, error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	return bytes.Clone(s.value), nil
}

func (s *fakeStore) Set(_ context.Context, _ string, value []byte, ttl time.Duration) error {
	s.locked(func() { s.value, s.ttl = value, ttl })
	return nil
}

func (s *fakeStore) Lock(_ context.Context, _, owner string, ttl time.Duration) (bool, error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.owner != "" && s.owner != owner {
		return false, nil
	}
	s.owner = owner
	if ttl == 0 {
		s.owner = ""
	}
	return ttl > 0, nil
}

func (s *fakeStore) Sync(_ context.Context, request providers.SyncRequest) (providers.SyncReply, error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.down {
		return providers.SyncReply{}, errOutage
	}
	if len(request.Slots) > 0 {
		s.feed = append(s.feed, providers.Invalidation{Seq: uint64(len(s.feed) + 1), From: request.Instance, Slots: request.Slots, Detail: request.Detail})
	}
	answer := providers.SyncReply{Clock: time.Since(s.started), Missed: slices.Clone(s.feed[request.Applied.Seq:])}
	answer.Position = providers.Position{Epoch: 1, Seq: uint64(len(s.feed))}
	if request.Applied.Epoch == 0 {
		answer.Versions = make([]uint64, providers.Slots) // Every instance joins before the first write.
	}
	return answer, nil
}

func (*fakeStore) Watch(ctx context.Context, notify func(providers.Notice)) error {
	notify(providers.Notice{})
	<-ctx.Done()
	return ctx.Err()
}
