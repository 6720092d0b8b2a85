// Package probe asks the server about a session.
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

// keyed are the settings that can change the result of any query. The role comes last,
// because a Recipe sets them in this order and the role may lack the right to set the others.
var keyed = []string{
	"search_path", "timezone", "timezone_abbreviations", "datestyle", "intervalstyle", "extra_float_digits",
	"bytea_output", "client_encoding", "lc_monetary", "lc_numeric", "lc_time", "default_text_search_config",
	"xmlbinary", "xmloption", "array_nulls", "standard_conforming_strings", "backslash_quote",
	"transform_null_equals", "quote_all_identifiers", "row_security", "gin_fuzzy_search_limit",
	"restrict_nonsystem_relation_kind", "plpgsql.check_asserts", "plpgsql.extra_errors", "plpgsql.variable_conflict",
	"session_authorization", "role",
}

// unloaded are the values of keyed settings that do not exist until the session has loaded PL/pgSQL.
var unloaded = map[string]string{"plpgsql.check_asserts": "on", "plpgsql.extra_errors": "none", "plpgsql.variable_conflict": "error"}

// grammar are the keyed settings that can change how any text is read.
var grammar = []string{"standard_conforming_strings", "transform_null_equals", "array_nulls", "xmloption", "client_encoding"}

// ResolvesNames reports the settings that decide what names stand for. The server plans a
// statement again when those change.
func ResolvesNames(setting string) bool {
	return setting == "search_path" || setting == "role" || setting == "session_authorization"
}

// LiteralSettings are the settings that State.Reading sums up.
var LiteralSettings = slices.DeleteFunc(slices.Clone(keyed), ResolvesNames)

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
	// Reading sums up the settings that give a meaning to a literal, such as the time zone, and
	// Grammar those that can change the meaning of any text.
	Reading, Grammar uint64
	// Path is the effective search path, with "pg_temp" for the temporary schema.
	Path []string
	// Temps are the session's temporary relations and types.
	Temps map[string]TempKind
	// TempChild reports a temporary table that adds rows to a permanent one.
	TempChild bool
	Standby   bool
	// Isolation is the level of a transaction that asks for none.
	Isolation string
	// Backend is the server process, or zero if a pooler may be in between.
	Backend uint32
	// Started is when the server started, and Asked when it answered, in its own microseconds.
	Started, Asked int64

	UTF8, Recodes bool
	mayIdentify   bool
	settings      []string // by the order of keyed
}

const startTime = `pg_catalog.date_part('epoch', pg_catalog.pg_postmaster_start_time())::pg_catalog.numeric`

// NameEncoding is an SQL expression for the encoding in which the cache reads names: UTF-8, unless
// the database takes bytes as they come.
const NameEncoding = `CASE WHEN pg_catalog.getdatabaseencoding() OPERATOR(pg_catalog.=) 'SQL_ASCII' THEN 'SQL_ASCII' ELSE 'UTF8' END`

// hexName is an SQL expression that gives a name in hexadecimal, which no client_encoding changes.
func hexName(name string) string {
	return `pg_catalog.encode(pg_catalog.convert_to(` + name + `, (` + NameEncoding + `)::pg_catalog.name), 'hex')`
}

// The probe reads no table, so it works where the catalogs are hidden from the role.
// The path of pg_class holds the database's OID.
var sessionQuery = `SELECT pg_catalog.has_function_privilege('pg_catalog.pg_control_system()', 'EXECUTE'),
	pg_catalog.pg_relation_filepath('pg_catalog.pg_class'),
	current_user, pg_catalog.to_regrole(pg_catalog.quote_ident(current_user))::pg_catalog.oid,
	(SELECT pg_catalog.string_agg(` + hexName("s") + `, ' ') FROM pg_catalog.unnest(pg_catalog.current_schemas(true)) s),
	pg_catalog.pg_my_temp_schema(),
	pg_catalog.pg_is_in_recovery(), pg_catalog.current_setting('default_transaction_isolation'), pg_catalog.pg_backend_pid(),
	` + startTime + `,
	pg_catalog.date_part('epoch', pg_catalog.now())::pg_catalog.numeric,
	pg_catalog.current_database(), pg_catalog.getdatabaseencoding(),
	pg_catalog.current_setting('` + strings.Join(keyed, "', true), pg_catalog.current_setting('") + `', true)`

// The columns of the probe.
const (
	columnMayIdentify = iota
	columnFilePath
	columnUser
	columnRole
	columnPath
	columnTempSchema
	columnStandby
	columnIsolation
	columnBackend
	columnStarted
	columnAsked
	columnDatabase
	columnEncoding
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
		Server: row[columnStarted] + "/" + databaseOID, DatabaseOID: ParseOID(databaseOID), Role: ParseOID(row[columnRole]),
		Standby: row[columnStandby] == "t", Isolation: row[columnIsolation],
		Started: microseconds(row[columnStarted]), Asked: microseconds(row[columnAsked]),
		mayIdentify: row[columnMayIdentify] == "t", settings: row[columnSettings:],
	}
	for field := range strings.FieldsSeq(row[columnPath]) {
		schema := fromHex(field)
		if strings.HasPrefix(schema, "pg_temp_") {
			schema = "pg_temp"
		}
		s.Path = append(s.Path, schema)
	}
	if pg := backend.Pgx(conn); pg != nil && pg.PgConn().PID() == ParseOID(row[columnBackend]) {
		s.Backend = pg.PgConn().PID()
	}
	s.UTF8 = s.setting("client_encoding") == "UTF8"
	s.Recodes = !s.UTF8 && row[columnEncoding] != "SQL_ASCII"
	s.summarize(row[columnDatabase], row[columnUser], row[columnRole], backend.Decoding(conn))
	if row[columnTempSchema] != "0" {
		err = s.probeTemps(ctx, conn)
	}
	return s, err
}

// summarize works out the sums of the settings. The digest covers the identity too.
func (s *State) summarize(identity ...string) {
	var all, reading, grammatical []string
	for i, name := range keyed {
		value := cmp.Or(s.settings[i], unloaded[name])
		all = append(all, value)
		if !ResolvesNames(name) {
			reading = append(reading, value)
		}
		if slices.Contains(grammar, name) {
			grammatical = append(grammatical, value)
		}
	}
	s.Digest = sha256.Sum256([]byte(strings.Join(append(all, identity...), "\x00")))
	s.Reading, s.Grammar = xxhash.Sum64String(strings.Join(reading, "\x00")), xxhash.Sum64String(strings.Join(grammatical, "\x00"))
}

// Identify sets Database, if the role may read the cluster's identifier. Call it before the state is shared.
func (s *State) Identify(ctx context.Context, conn driver.Conn) error {
	if !s.mayIdentify {
		return nil
	}
	row, err := backend.QueryRow(ctx, conn, "SELECT system_identifier FROM pg_catalog.pg_control_system()", 1)
	if err == nil {
		s.Database = xxhash.Sum64String(fmt.Sprint(row[0], "/", s.DatabaseOID)) // slots are made from it, so it is part of the format
	}
	return err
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

func (s *State) setting(name string) string { return s.settings[slices.Index(keyed, name)] }

// StandardStrings reports whether a backslash in a plain string is an ordinary character.
func (s *State) StandardStrings() bool { return s.setting("standard_conforming_strings") == "on" }

// Settings asks for settings that are not keyed. A value is "" if the setting does not
// exist, and otherwise begins with "=".
func Settings(ctx context.Context, conn driver.Conn, names []string) ([]string, error) {
	columns := make([]string, len(names))
	for i, name := range names {
		columns[i] = "pg_catalog.textcat('=', pg_catalog.current_setting(" + backend.Literal(name) + ", true))"
	}
	return backend.QueryRow(ctx, conn, "SELECT "+strings.Join(columns, ", "), len(names))
}

// Watch looks for the session's server process, with a query on another connection. If it cannot
// tell, or s is nil, it reports neither that the process is done nor that it is working.
func (s *State) Watch(ctx context.Context, query func(context.Context, string) ([][]string, error)) (done, working bool) {
	if s == nil || s.Backend == 0 {
		return false, false
	}
	rows, err := query(ctx, fmt.Sprintf(`SELECT %s, (SELECT coalesce(state, 'hidden') FROM pg_catalog.pg_stat_activity WHERE pid = %d)`, startTime, s.Backend))
	if err != nil || len(rows) != 1 {
		return false, false
	}
	if started := microseconds(rows[0][0]); started != s.Started {
		return started > s.Asked, false // restarted since, or another server
	}
	activity := rows[0][1]
	return activity == "", activity != "" && !strings.HasPrefix(activity, "idle")
}

// InTransaction asks the server whether the connection is in a transaction, for a driver that does
// not say. It is if two statements see the same time. Neither changes anything or can fail, except
// in a transaction that has failed already.
func InTransaction(ctx context.Context, conn driver.Conn) (bool, error) {
	const inFailedTransaction = "25P02"
	if pg := backend.Pgx(conn); pg != nil {
		return pg.PgConn().TxStatus() != 'I', nil
	}
	var times [2]string
	for i := range times {
		row, err := backend.QueryRow(ctx, conn, "SELECT pg_catalog.to_char(pg_catalog.now(), 'YYYY DDD SSSS US')", 1)
		if backend.SQLState(err) == inFailedTransaction {
			return true, nil
		}
		if err != nil {
			return false, err
		}
		times[i] = row[0]
	}
	return times[0] == times[1], nil
}

func IsKeyed(s string) bool   { return slices.Contains(keyed, s) }
func IsGrammar(s string) bool { return slices.Contains(grammar, s) }
