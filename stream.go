package querycache

import (
	"bytes"
	"cmp"
	"context"
	"database/sql/driver"
	"errors"
	"time"

	"github.com/querycache/querycache/internal/result"
	"github.com/querycache/querycache/providers"
)

// This file decides how much of a result is read before the caller gets its first row, and records
// the rest as the caller reads it.

// A pace says when buffer stops reading ahead. It always stops at Config.MaxEntryBytes.
type pace uint8

const (
	wholeResult pace = iota
	// untilSlow stops once the rows have taken slowRows.
	untilSlow
	// firstPacket also stops at packetBytes, before a read could have to wait for the server.
	firstPacket
)

const (
	slowRows = 250 * time.Millisecond
	// packetBytes is half of what the server gathers before it sends part of a result.
	packetBytes = 4 << 10
	// streamWait is how long others wait for a result that its caller is reading. That caller
	// may be slow, or may be one of them.
	streamWait = 250 * time.Millisecond
)

func (p pace) reached(bytes int, began time.Time) bool {
	return p == firstPacket && bytes >= packetBytes || p != wholeResult && time.Since(began) >= slowRows
}

// buffer reads a query's first rows, which are usually all.
func (c *conn) buffer(r *request, inner driver.Rows, p pace) *rows {
	if _, several := inner.(driver.RowsNextResultSet); several && r.statement.shape.Count != 1 {
		return &rows{conn: c, set: result.Empty(result.Describe(inner)), tail: inner}
	}
	recorder := result.Record(inner, int(c.cache.config.MaxEntryBytes), &r.plan.columns)
	out, row := c.replay(recorder.Set), make([]driver.Value, len(recorder.Columns()))
	began, empty := time.Now(), recorder.Size()
	for !p.reached(recorder.Size()-empty, began) {
		if err := inner.Next(row); err != nil {
			recorder.Finish()
			out.err = result.Close(inner, err)
			return out
		}
		if !recorder.Add(row) {
			out.held = row
			break
		}
	}
	out.tail = inner
	return out
}

// A recording adds the rows of a tail to their set as they are read.
type recording struct {
	result.Recorder
	// end is called once: with the error that ended the rows, or nil, or errTooLarge.
	end func(error)
}

// storeWhenRead stores an entry once the caller has read or closed the rest of its rows.
func (c *conn) storeWhenRead(ctx context.Context, r *request, q *read, f *flight, out *rows, e *entry, stamp providers.Position) {
	cache, request, read := c.cache, *r, *q // the connection reuses q
	read.key = bytes.Clone(q.key)
	release := time.AfterFunc(streamWait, func() { cache.flights.finish(f, outcome{}) })
	out.recording = &recording{result.Resume(e.set, int(cache.config.MaxEntryBytes)), func(err error) {
		release.Stop()
		switch {
		case err == nil:
			cache.store(ctx, &request, &read, f, e, stamp)
		case ctx.Err() != nil:
			cache.flights.finish(f, outcome{abandoned: true})
		case unavailable(err):
			cache.flights.finish(f, outcome{err: err, midStream: true})
		default: // it is too large, or the database refuses it now
			cache.giveUp(ctx, &read, f)
		}
	}}
}

var errTooLarge = errors.New("querycache: the result is larger than Config.MaxEntryBytes")

// nextFromTail reads a row from the driver, and records it if the result is to be stored.
func (r *rows) nextFromTail(dest []driver.Value) error {
	err := r.note(r.tail.Next(dest))
	switch {
	case r.recording == nil:
	case result.IsEnd(err):
		// A driver may report a failure only when it is closed.
		tail := r.tail
		r.tail, r.err = nil, result.Close(tail, err)
		r.recording.Finish()
		r.endRecording(r.err)
		return cmp.Or(r.err, err)
	case err != nil:
		r.endRecording(err)
	case r.recording.Add(dest):
		r.next = r.set.Len()
	default:
		r.endRecording(errTooLarge)
	}
	return err
}

func (r *rows) endRecording(err error) {
	end := r.recording.end
	r.recording = nil
	end(err)
}

// recordRest reads the rows that the caller did not want. The driver would have to read past them anyway.
func (r *rows) recordRest() {
	row := make([]driver.Value, len(r.set.Columns()))
	for r.recording != nil {
		_ = r.nextFromTail(row) // an error stays in r.err
	}
}
