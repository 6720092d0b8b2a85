package walfollow

import (
	"context"
	"database/sql/driver"
	"errors"
	"fmt"
	"strconv"
	"strings"

	"github.com/jackc/pgx/v5"

	"github.com/querycache/querycache/internal/analysis"
	"github.com/querycache/querycache/internal/backend"
	"github.com/querycache/querycache/internal/version"
)

// PublicationSQL returns the statement that makes a publication of these tables, which are named as
// SQL spells them, or of all tables if none is given. It is for their owner to run.
//
// Once a table is published, PostgreSQL refuses its UPDATEs and DELETEs unless it has a primary
// key or another replica identity. The statement begins with a comment that says so.
func PublicationSQL(publication string, tables ...string) (string, error) {
	if publication == "" {
		return "", errors.New("querycache: walfollow: the publication needs a name")
	}
	what := "ALL TABLES"
	for i, spelled := range tables {
		name, err := analysis.ParseName(spelled)
		if err != nil {
			return "", fmt.Errorf("querycache: walfollow: %w", err)
		}
		identifier := pgx.Identifier{name.Schema, name.Name}
		if name.Schema == "" {
			identifier = identifier[1:]
		}
		if i == 0 {
			what = "TABLE " + identifier.Sanitize()
		} else {
			what += ", " + identifier.Sanitize()
		}
	}
	return "-- UPDATE and DELETE fail on a published table that has no primary key or other replica identity.\n" +
		"CREATE PUBLICATION " + pgx.Identifier{publication}.Sanitize() + " FOR " + what + ";", nil
}

// maxGated bounds the tables that a vouch lists. Past it, the vouch is for every entry.
const maxGated = 256

// A coverage is what the publication carries.
type coverage struct {
	// gated are the sorted slots by which the entries of its tables are known, and whole those
	// that invalidate them all.
	gated, whole []version.Slot
	// partial has the names of the tables in the database that it does not wholly carry.
	partial map[string]bool
	// signature changes whenever the publication does.
	signature string
}

// coverageQuery takes no lock, as pg_publication_tables would. An entry is the catalog row by which
// a table is listed. Through the root, the TRUNCATE of a partition is not published.
const coverageQuery = `WITH RECURSIVE
	pub AS (SELECT oid AS id, puballtables, pubviaroot, pubinsert AND pubupdate AND pubdelete AND pubtruncate AS complete,
		pubupdate OR pubdelete AS needs_identity FROM pg_catalog.pg_publication WHERE pubname = %s),
	listed (oid, filtered, entry) AS (
		SELECT c.oid, false, id FROM pg_catalog.pg_class c, pub WHERE c.oid >= 16384 AND puballtables %s
		UNION SELECT prrelid, pg_catalog.to_jsonb(r) ->> 'prqual' IS NOT NULL, r.oid FROM pg_catalog.pg_publication_rel r JOIN pub ON prpubid = id
		UNION SELECT inhrelid, filtered, entry FROM listed l JOIN pg_catalog.pg_inherits ON inhparent = l.oid
			JOIN pg_catalog.pg_class c ON c.oid = inhrelid AND relispartition)
	SELECT c.oid, nspname, relname, relkind = 'p', l.oid IS NOT NULL AND relkind = 'r' AND relpersistence = 'p',
		complete AND NOT filtered AND NOT (pubviaroot AND relispartition),
		needs_identity AND relreplident <> 'f' AND NOT EXISTS (SELECT FROM pg_catalog.pg_index WHERE indrelid = c.oid AND (indisreplident OR indisprimary AND relreplident = 'd')),
		entry
	FROM pg_catalog.pg_class c JOIN pg_catalog.pg_namespace n ON n.oid = relnamespace CROSS JOIN pub
	LEFT JOIN (SELECT oid, pg_catalog.bool_and(filtered) AS filtered, pg_catalog.max(entry) AS entry FROM listed GROUP BY oid) l ON l.oid = c.oid
	WHERE c.oid >= 16384 AND relkind IN ('r', 'p', 'm') AND relpersistence <> 't' ORDER BY c.oid`

const schemaEntries = `UNION SELECT c.oid, false, s.oid FROM pg_catalog.pg_publication_namespace s JOIN pub ON pnpubid = id
	JOIN pg_catalog.pg_class c ON relnamespace = pnnspid`

// review reads the publication, and warns of the cached tables that it does not cover.
func (f *Follower) review(ctx context.Context, conn driver.Conn) error {
	ctx, cancel := context.WithTimeout(ctx, f.patience())
	defer cancel()
	covered, err := f.readCoverage(ctx, conn)
	if err != nil {
		return err
	}
	f.coverage.Store(covered)
	for _, table := range f.Uncovered() {
		f.warn("%s is cached, but the publication does not carry all its changes: publish it whole, or leave it out with Policy.Except", table)
	}
	return nil
}

func (f *Follower) readCoverage(ctx context.Context, conn driver.Conn) (*coverage, error) {
	name := backend.Literal(f.config.Publication)
	found, err := backend.Query(ctx, conn, `SELECT oid, xmin, pg_catalog.to_regclass('pg_catalog.pg_publication_namespace') IS NOT NULL
		FROM pg_catalog.pg_publication WHERE pubname = `+name)
	if err != nil {
		return nil, err
	}
	if len(found) == 0 {
		sql, _ := PublicationSQL(f.config.Publication)
		return nil, fmt.Errorf("the database has no publication %q: make it for some tables or for all, as with\n%s", f.config.Publication, sql)
	}
	bySchema := "" // before version 15
	if found[0][2] == "t" {
		bySchema = schemaEntries
	}
	rows, err := backend.Query(ctx, conn, fmt.Sprintf(coverageQuery, name, bySchema))
	if err != nil {
		return nil, err
	}

	c := &coverage{partial: map[string]bool{}}
	signature := found[0]
	for _, row := range rows {
		table := analysis.Name{Schema: row[1], Name: row[2]}.String()
		partitioned, published, complete, lacksIdentity := row[3] == "t", row[4] == "t", row[5] == "t", row[6] == "t"
		if !partitioned && (!published || !complete) {
			c.partial[table] = true
		}
		if !published {
			continue
		}
		oid, _ := strconv.ParseUint(row[0], 10, 32)
		relation := version.Relation{Database: f.database, OID: uint32(oid)}
		c.gated, c.whole = append(c.gated, relation.Table()), append(c.whole, relation.Table(), relation.Rows())
		signature = append(signature, row[0], row[7])
		if lacksIdentity {
			f.warn("%s is published without a replica identity, so its UPDATEs and DELETEs fail: give it a primary key, or REPLICA IDENTITY FULL", table)
		}
	}
	if c.gated = version.Compact(c.gated); len(c.gated) > maxGated {
		c.gated, c.whole = []version.Slot{version.All}, []version.Slot{version.All}
	}
	c.signature = strings.Join(signature, " ")
	return c, nil
}
