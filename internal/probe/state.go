// Package probe asks the server about a session: its role, settings and temporary tables, its
// advisory locks, and whether it is in a transaction. Each function makes its lookups on the
// connection that it is given.
//
// The package holds no state, and imports only package backend. What is known of a session between
// probes belongs to package session.
package probe

import (
	"cmp"
	"context"
	"crypto/sha256"
	"database/sql/driver"
	"encoding/hex"
	"fmt"
	"path"
	"slices"
	"strconv"
	"strings"

	"github.com/cespare/xxhash/v2"

	"github.com/querycache/querycache/internal/backend"
)

// A State is what the server said of a session. It never changes.
type State struct {
	// Server identifies one run of one server, and the database in it. A copy of a cluster, a promoted
	// standby and a restarted server may each have other rows, and each has another Server.
	Server      string
	DatabaseOID uint32
	// Database is the same for a database on its primary, its standbys and its copies. It is zero
	// until Identify has found it out, and for a role that may not.
	Database uint64
	Role     uint32
	// Digest covers the role, the keyed settings and the way the driver decodes values.
	Digest [sha256.Size]byte
	// Literals sums up the settings that give a meaning to a literal, such as the time zone, and
	// Grammar those that can change the meaning of any text.
	Literals, Grammar uint64
	// Path is the effective search path, with "pg_temp" for the temporary schema.
	Path []string
	// Temps are the session's temporary relations and types.
	Temps map[string]TempKind
	// TempChild reports a temporary table that adds rows to a permanent one.
	TempChild bool
	Standby   bool
	// Replica reports that session_replication_role is "replica", under which foreign keys are not checked.
	Replica bool
	// Isolation is the level of a transaction that asks for none.
	Isolation string
	// PID is that of the server process. It is zero if a pooler may be in between.
	PID uint32
	// Started is when the server started, and Probed when it answered, in its own microseconds.
	Started, Probed int64
	// UTF8 reports that client_encoding is UTF-8. Recodes reports that it is not, and that the server
	// converts the session's texts, so that a name outside ASCII is not spelled as in the catalog.
	UTF8, Recodes bool

	// mayIdentify reports that the role may call pg_control_system.
	mayIdentify bool
	// settings are the values of the keyed settings, in their order.
	settings []string
}

const startTime = `pg_catalog.date_part('epoch', pg_catalog.pg_postmaster_start_time())::pg_catalog.numeric`

// NameEncoding is an SQL expression for the encoding in which the cache reads names: UTF-8, unless
// the database takes bytes as they come.
const NameEncoding = `CASE WHEN pg_catalog.getdatabaseencoding() OPERATOR(pg_catalog.=) 'SQL_ASCII' THEN 'SQL_ASCII' ELSE 'UTF8' END`

// hexName is an SQL expression that gives a name in hexadecimal, which no client_encoding changes.
func hexName(name string) string {
	return `pg_catalog.encode(pg_catalog.convert_to(` + name + `, (` + NameEncoding + `)::pg_catalog.name), 'hex')`
}

// sessionQuery reads no table, so it works where the catalogs are hidden from the role.
// The path of pg_class holds the database's OID.
var sessionQuery = `SELECT pg_catalog.has_function_privilege('pg_catalog.pg_control_system()', 'EXECUTE'),
	pg_catalog.pg_relation_filepath('pg_catalog.pg_class'),
	current_user, pg_catalog.to_regrole(pg_catalog.quote_ident(current_user))::pg_catalog.oid,
	(SELECT pg_catalog.string_agg(` + hexName("s") + `, ' ') FROM pg_catalog.unnest(pg_catalog.current_schemas(true)) s),
	pg_catalog.pg_my_temp_schema(),
	pg_catalog.pg_is_in_recovery(), pg_catalog.current_setting('default_transaction_isolation'), pg_catalog.pg_backend_pid(),
	` + startTime + `,
	pg_catalog.date_part('epoch', pg_catalog.now())::pg_catalog.numeric,
	pg_catalog.current_database(), pg_catalog.getdatabaseencoding(), pg_catalog.current_setting('session_replication_role'),
	pg_catalog.current_setting('` + strings.Join(keyed, "', true), pg_catalog.current_setting('") + `', true)`

// The columns of sessionQuery.
const (
	columnMayIdentify = iota
	columnFilePath
	columnUser
	columnRole
	columnPath
	columnTempSchema
	columnStandby
	columnIsolation
	columnPID
	columnStarted
	columnProbed
	columnDatabase
	columnEncoding
	columnReplicationRole
	columnSettings
)

// Session asks the server. The connection must not be in a transaction.
func Session(ctx context.Context, conn driver.Conn) (*State, error) {
	row, err := backend.QueryRow(ctx, conn, sessionQuery, columnSettings+len(keyed))
	if err != nil {
		return nil, err
	}
	databaseOID := path.Base(path.Dir(row[columnFilePath]))
	s := &State{
		Server:      row[columnStarted] + "/" + databaseOID,
		DatabaseOID: ParseOID(databaseOID),
		Role:        ParseOID(row[columnRole]),
		Standby:     row[columnStandby] == "t",
		Replica:     row[columnReplicationRole] == "replica",
		Isolation:   row[columnIsolation],
		Started:     microseconds(row[columnStarted]),
		Probed:      microseconds(row[columnProbed]),
		mayIdentify: row[columnMayIdentify] == "t",
		settings:    row[columnSettings:],
	}
	for field := range strings.FieldsSeq(row[columnPath]) {
		schema := fromHex(field)
		if strings.HasPrefix(schema, "pg_temp_") {
			schema = "pg_temp"
		}
		s.Path = append(s.Path, schema)
	}
	// A pooler gives its clients a process id of its own making, so equal ones show that there is none.
	pg := backend.Pgx(conn)
	if pg != nil && pg.PgConn().PID() == ParseOID(row[columnPID]) {
		s.PID = pg.PgConn().PID()
	}
	s.UTF8 = s.setting("client_encoding") == "UTF8"
	s.Recodes = !s.UTF8 && row[columnEncoding] != "SQL_ASCII"
	s.summarize(row[columnDatabase], row[columnUser], row[columnRole], backend.Decoding(conn))
	if row[columnTempSchema] != "0" {
		s.Temps, s.TempChild, err = temporaryObjects(ctx, conn)
	}
	return s, err
}

// summarize works out the sums of the settings. The digest covers the identity too.
func (s *State) summarize(identity ...string) {
	var all, literal, grammatical []string
	for i, name := range keyed {
		value := cmp.Or(s.settings[i], unloaded[name])
		all = append(all, value)
		if !ResolvesNames(name) {
			literal = append(literal, value)
		}
		if slices.Contains(grammar, name) {
			grammatical = append(grammatical, value)
		}
	}
	s.Digest = sha256.Sum256([]byte(strings.Join(append(all, identity...), "\x00")))
	s.Literals = xxhash.Sum64String(strings.Join(literal, "\x00"))
	s.Grammar = xxhash.Sum64String(strings.Join(grammatical, "\x00"))
}

// Identify sets Database, if the role may read the cluster's identifier. Call it before the state is shared.
func (s *State) Identify(ctx context.Context, conn driver.Conn) error {
	if !s.mayIdentify {
		return nil
	}
	row, err := backend.QueryRow(ctx, conn, "SELECT system_identifier FROM pg_catalog.pg_control_system()", 1)
	if err != nil {
		return err
	}
	// Slots are made from this number, so the way it is computed is part of the message format.
	s.Database = xxhash.Sum64String(fmt.Sprint(row[0], "/", s.DatabaseOID))
	return nil
}

func (s *State) setting(name string) string { return s.settings[slices.Index(keyed, name)] }

// StandardStrings reports whether a backslash in a plain string is an ordinary character.
func (s *State) StandardStrings() bool { return s.setting("standard_conforming_strings") == "on" }

// SameDatabase reports whether a catalog that was read in the session other describes this session's
// database. A standby has the schema of its primary and of the other standbys.
func (s *State) SameDatabase(other *State) bool {
	sameCluster := s.Database != 0 && s.Database == other.Database
	return s.Server == other.Server || s.Standby && sameCluster
}

// ParseOID reads an OID as the server prints it. Anything else gives zero.
func ParseOID(text string) uint32 {
	oid, _ := strconv.ParseUint(text, 10, 32)
	return uint32(oid)
}

func fromHex(digits string) string {
	text, _ := hex.DecodeString(digits)
	return string(text)
}

func microseconds(seconds string) int64 {
	f, _ := strconv.ParseFloat(seconds, 64)
	return int64(f * 1e6)
}
