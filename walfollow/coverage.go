package walfollow

import (
	"context"
	"database/sql/driver"
	"fmt"
	"strconv"
	"strings"

	"github.com/querycache/querycache/internal/analysis"
	"github.com/querycache/querycache/internal/backend"
	"github.com/querycache/querycache/internal/version"
)

// maxLeaseSlots bounds the tables that a table lease lists, since it travels with every renewal.
// Past it, the table lease is on every entry.
const maxLeaseSlots = 256

// A coverage is what a publication carried at one time. It does not change.
type coverage struct {
	// leaseSlots are the sorted slots by which the entries of the published tables are known.
	leaseSlots []version.Slot
	// wholeSlots invalidate all those entries, including the ones that depend on single rows.
	wholeSlots []version.Slot
	// uncovered has the names of the database's tables whose changes it does not wholly carry.
	uncovered map[string]bool
	// withoutIdentity are the published tables whose UPDATEs and DELETEs the server now refuses.
	withoutIdentity []string
	// signature changes whenever the publication does, even if a table is dropped from it and added again.
	signature string
}

// publicationQuery is followed by the name. It gives the OID and xmin of the publication's row, which
// show an ALTER or a new one, and whether the server has FOR TABLES IN SCHEMA, from version 15.
const publicationQuery = `SELECT oid, xmin, pg_catalog.to_regclass('pg_catalog.pg_publication_namespace') IS NOT NULL
		FROM pg_catalog.pg_publication WHERE pubname = `

// coverageQuery gives a tableRow for each of the user's tables and materialized views. It takes the
// publication's name, and schemaEntries or nothing. The view pg_publication_tables would be simpler,
// but it takes locks. OIDs below 16384 are the system's own.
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

// schemaEntries adds the tables that are published by their schema.
const schemaEntries = `UNION SELECT c.oid, false, s.oid FROM pg_catalog.pg_publication_namespace s JOIN pub ON pnpubid = id
	JOIN pg_catalog.pg_class c ON relnamespace = pnnspid`

// A tableRow is a row of coverageQuery.
type tableRow struct {
	oid  uint32
	name string
	// partitioned reports a parent, which has no rows of its own: its partitions are what is followed.
	partitioned bool
	// published reports that the server sends changes for the table.
	published bool
	// complete reports that it sends them all: no kind of write is left out, and no row is filtered.
	// Through the root of its hierarchy, the TRUNCATE of a partition is not published.
	complete      bool
	lacksIdentity bool
	// entry is the OID of the catalog row by which the table is in the publication.
	entry string
}

func parseTableRow(row []string) tableRow {
	oid, _ := strconv.ParseUint(row[0], 10, 32) // The column's type is oid.
	return tableRow{
		oid:           uint32(oid),
		name:          analysis.Name{Schema: row[1], Name: row[2]}.String(),
		partitioned:   isTrue(row[3]),
		published:     isTrue(row[4]),
		complete:      isTrue(row[5]),
		lacksIdentity: isTrue(row[6]),
		entry:         row[7],
	}
}

// isTrue reads a boolean in PostgreSQL's text form. NULL counts as false.
func isTrue(text string) bool { return text == "t" }

// readCoverage asks the server what the named publication carries.
func readCoverage(ctx context.Context, conn driver.Conn, database uint64, name string) (*coverage, error) {
	literal := backend.Literal(name)
	found, err := backend.Query(ctx, conn, publicationQuery+literal)
	if err != nil {
		return nil, err
	}
	if len(found) == 0 {
		sql, _ := PublicationSQL(name) // It fails only for an empty name.
		return nil, fmt.Errorf("the database has no publication %q: make it for some tables or for all, as with\n%s", name, sql)
	}
	publicationRow := found[0]
	canPublishSchemas := isTrue(publicationRow[2])
	bySchema := ""
	if canPublishSchemas {
		bySchema = schemaEntries
	}
	rows, err := backend.Query(ctx, conn, fmt.Sprintf(coverageQuery, literal, bySchema))
	if err != nil {
		return nil, err
	}
	tables := make([]tableRow, len(rows))
	for i, row := range rows {
		tables[i] = parseTableRow(row)
	}
	return newCoverage(database, strings.Join(publicationRow, " "), tables), nil
}

// newCoverage sums up the tables. publicationRow is the result of publicationQuery, for the signature.
func newCoverage(database uint64, publicationRow string, tables []tableRow) *coverage {
	c := &coverage{uncovered: map[string]bool{}}
	signature := []string{publicationRow}
	for _, t := range tables {
		covered := t.published && t.complete
		if !covered && !t.partitioned {
			c.uncovered[t.name] = true
		}
		if !t.published {
			continue
		}
		relation := version.Relation{Database: database, OID: t.oid}
		c.leaseSlots = append(c.leaseSlots, relation.Table())
		c.wholeSlots = append(c.wholeSlots, relation.Table(), relation.Rows())
		signature = append(signature, strconv.FormatUint(uint64(t.oid), 10), t.entry)
		if t.lacksIdentity {
			c.withoutIdentity = append(c.withoutIdentity, t.name)
		}
	}
	c.signature = strings.Join(signature, " ")
	c.leaseSlots = version.Compact(c.leaseSlots)
	if len(c.leaseSlots) > maxLeaseSlots {
		c.leaseSlots = []version.Slot{version.All}
		c.wholeSlots = []version.Slot{version.All}
	}
	return c
}
