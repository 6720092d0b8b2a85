package catalog

import (
	"context"
	"database/sql/driver"
	"encoding/json"
	"fmt"
	"strings"
	"sync/atomic"

	"github.com/querycache/querycache/internal/analysis"
	"github.com/querycache/querycache/internal/backend"
	"github.com/querycache/querycache/internal/probe"
)

// lastSnapshotID is the source of Snapshot.ID.
var lastSnapshotID atomic.Uint64

// load reads the whole catalog over a connection, whose server has just described itself.
// After an error the connection may be in a transaction, and must be closed.
func load(ctx context.Context, conn driver.Conn, server serverInfo) (*Snapshot, error) {
	snapshot := &Snapshot{
		ID:        lastSnapshotID.Add(1),
		Session:   server.session,
		Recovered: server.header.recovered,
		access:    server.header.access,
		roles:     roleGraph{},
	}
	// The fingerprint is read in the same transaction as the objects, so it is the sum of just those.
	err := inTransaction(ctx, conn, func() error {
		sums, err := readFingerprint(ctx, conn, snapshot.access, server.session.DatabaseOID)
		if err != nil {
			return err
		}
		snapshot.Fingerprint = sums.whole
		snapshot.Defaults = sums.defaults
		return loadObjects(ctx, conn, snapshot)
	})
	if err != nil {
		return nil, err
	}
	return snapshot, nil
}

func loadObjects(ctx context.Context, conn driver.Conn, snapshot *Snapshot) error {
	l := &loader{snapshot: snapshot, schemas: map[uint32]string{}}
	for _, step := range loadSteps(snapshot.access) {
		rows, err := backend.Query(ctx, conn, step.query)
		if err != nil {
			return fmt.Errorf("reading the catalog: %w", err)
		}
		for i := range rows {
			step.add(l, (*row)(&rows[i]))
		}
	}
	return nil
}

// lookupSettings keep the user's defaults from changing, slowing or cutting short a lookup. They end
// with the transaction, since the connection may be a pool's.
const lookupSettings = `SELECT pg_catalog.set_config('search_path', 'pg_catalog', true), pg_catalog.set_config('jit', 'off', true),
	pg_catalog.set_config('statement_timeout', '0', true), pg_catalog.set_config('quote_all_identifiers', 'off', true),
	pg_catalog.set_config('client_encoding', ` + probe.NameEncoding + `, true)`

// inTransaction runs lookups against one view of the catalog. It does not roll back after an error,
// because the link then closes the connection.
func inTransaction(ctx context.Context, conn driver.Conn, lookups func() error) error {
	for _, sql := range []string{"BEGIN ISOLATION LEVEL REPEATABLE READ READ ONLY", lookupSettings} {
		if _, err := backend.Query(ctx, conn, sql); err != nil {
			return err
		}
	}
	if err := lookups(); err != nil {
		return err
	}
	_, err := backend.Query(ctx, conn, "COMMIT")
	return err
}

// A row is what is left to read of one row of a catalog query, as text. Each method takes the next
// column, so the calls must be in the order of the query's columns. Go makes the calls in a composite
// literal from top to bottom. NULL and a column past the end give a zero value.
type row []string

func (r *row) text() string {
	if len(*r) == 0 {
		return ""
	}
	first := (*r)[0]
	*r = (*r)[1:]
	return first
}

func (r *row) flag() bool  { return r.text() == "t" }
func (r *row) oid() uint32 { return probe.ParseOID(r.text()) }

// number reads an integer that is not negative.
func (r *row) number() int { return int(r.oid()) }

// char reads a column of the one-byte type "char", and gives a space for an empty one.
func (r *row) char() byte {
	text := r.text()
	if text == "" {
		return ' '
	}
	return text[0]
}

// oids reads an array or a vector of numbers, without its zeros.
func (r *row) oids() []uint32 {
	var oids []uint32
	for field := range strings.FieldsFuncSeq(r.text(), func(c rune) bool { return c < '0' || c > '9' }) {
		oid := probe.ParseOID(field)
		if oid != 0 {
			oids = append(oids, oid)
		}
	}
	return oids
}

// texts reads a JSON array of strings.
func (r *row) texts() []string {
	text := r.text()
	if text == "" {
		return nil
	}
	var texts []string
	if err := json.Unmarshal([]byte(text), &texts); err != nil {
		return nil
	}
	return texts
}

// facts reads a pg_node_tree. It gives empty facts for NULL, and never nil.
func (r *row) facts() *analysis.Facts { return &analysis.AnalyzeStored(r.text()).Facts }
