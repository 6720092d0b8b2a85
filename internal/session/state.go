// Package session knows the state of a connection that decides what its statements mean and return.
package session

import (
	"context"
	"crypto/sha256"
	"database/sql/driver"
	"encoding/json"
	"fmt"
	"slices"
	"strconv"
	"strings"

	"github.com/cespare/xxhash/v2"
	"github.com/jackc/pgx/v5/pgtype"

	"github.com/querycache/querycache/internal/backend"
)

// keyed are the settings that can change the result of any query. The role comes last,
// because a Recipe sets them in this order and the role may lack the right to set the others.
var keyed = []string{
	"search_path", "timezone", "timezone_abbreviations", "datestyle", "intervalstyle", "extra_float_digits",
	"bytea_output", "client_encoding", "lc_monetary", "lc_numeric", "lc_time", "default_text_search_config",
	"xmlbinary", "xmloption", "array_nulls", "standard_conforming_strings", "backslash_quote",
	"transform_null_equals", "quote_all_identifiers", "row_security", "gin_fuzzy_search_limit",
	"restrict_nonsystem_relation_kind", "session_authorization", "role",
}

// TempKind says how far a statement on a temporary relation can reach.
type TempKind uint8

// The kinds of temporary relation.
const (
	Plain  TempKind = iota + 1 // reading and writing it touch nothing else
	Linked                     // writing it may write other tables
	Active                     // even reading it may
)

// A State is what the server said of a session. It never changes.
type State struct {
	// Database identifies the cluster and the database in it.
	Database uint64
	// Digest covers the database, the role, the keyed settings and the way the driver decodes values.
	Digest [sha256.Size]byte
	// Reading sums up the settings that decide how a literal is read as a time or an amount.
	Reading uint64
	// Path is the effective search path, with "pg_temp" for the temporary schema.
	Path []string
	// Temps are the session's temporary relations.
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

	utf8     bool
	settings []string // by the order of keyed
}

const startTime = `pg_catalog.date_part('epoch', pg_catalog.pg_postmaster_start_time())::pg_catalog.numeric`

var probe = `SELECT (SELECT system_identifier FROM pg_catalog.pg_control_system()),
	(SELECT oid FROM pg_catalog.pg_database WHERE datname OPERATOR(pg_catalog.=) pg_catalog.current_database()),
	current_user, pg_catalog.to_regrole(pg_catalog.quote_ident(current_user))::pg_catalog.oid,
	pg_catalog.to_json(pg_catalog.current_schemas(true)), pg_catalog.pg_my_temp_schema(),
	pg_catalog.pg_is_in_recovery(), pg_catalog.current_setting('default_transaction_isolation'), pg_catalog.pg_backend_pid(),
	` + startTime + `,
	pg_catalog.date_part('epoch', pg_catalog.now())::pg_catalog.numeric,
	pg_catalog.current_setting('` + strings.Join(keyed, "', true), pg_catalog.current_setting('") + `', true)`

const probeTemps = `SELECT c.relname,
	c.relhasrules OR c.relhastriggers OR c.relhassubclass OR c.relrowsecurity, i.inhrelid IS NOT NULL,
	EXISTS (SELECT FROM pg_catalog.pg_class p WHERE p.oid = i.inhparent AND p.relpersistence <> 't'),
	c.relrowsecurity OR EXISTS (SELECT FROM pg_catalog.pg_rewrite r WHERE r.ev_class = c.oid AND r.ev_action::text ~ ':funcid 2078 |:relkind v [^}]*:inFromCl true')
		OR EXISTS (SELECT FROM pg_catalog.pg_rewrite r JOIN pg_catalog.pg_depend d ON d.classid = r.tableoid AND d.objid = r.oid
			WHERE r.ev_class = c.oid AND d.refclassid IN ('pg_catalog.pg_proc'::pg_catalog.regclass, 'pg_catalog.pg_operator'::pg_catalog.regclass)),
	EXISTS (SELECT FROM pg_catalog.pg_depend owned
		JOIN pg_catalog.pg_depend d ON d.classid = owned.classid AND d.objid = owned.objid
		JOIN pg_catalog.pg_proc f ON d.refclassid = f.tableoid AND d.refobjid = f.oid
		WHERE owned.refclassid = c.tableoid AND owned.refobjid = c.oid AND f.provolatile = 'v' AND f.probin IS NULL),
	EXISTS (SELECT FROM pg_catalog.pg_attribute a WHERE a.attrelid = c.oid AND a.atttypid >= 16384) AND EXISTS (
		SELECT FROM pg_catalog.pg_depend d LEFT JOIN pg_catalog.pg_constraint k ON d.classid = k.tableoid AND d.objid = k.oid
		JOIN pg_catalog.pg_proc f ON d.refclassid = f.tableoid AND d.refobjid = f.oid
		WHERE (k.contypid <> 0 OR d.classid = 'pg_catalog.pg_type'::pg_catalog.regclass) AND f.provolatile = 'v' AND f.probin IS NULL)
FROM pg_catalog.pg_class c LEFT JOIN pg_catalog.pg_inherits i ON i.inhrelid = c.oid
WHERE c.relnamespace = pg_catalog.pg_my_temp_schema() AND c.relkind NOT IN ('i', 'I')`

// Probe asks the server. The connection must not be in a transaction.
func Probe(ctx context.Context, conn driver.Conn) (*State, error) {
	const fixed = 11
	row, err := backend.QueryRow(ctx, conn, probe, fixed+len(keyed))
	if err != nil {
		return nil, err
	}
	s := &State{
		Database: xxhash.Sum64String(row[0] + "/" + row[1]), Standby: row[6] == "t", Isolation: row[7],
		Started: microseconds(row[9]), Asked: microseconds(row[10]), settings: row[fixed:],
	}
	if err := json.Unmarshal([]byte(row[4]), &s.Path); err != nil {
		return nil, fmt.Errorf("reading the search path: %w", err)
	}
	for i, schema := range s.Path {
		if strings.HasPrefix(schema, "pg_temp_") {
			s.Path[i] = "pg_temp"
		}
	}
	if pg := backend.Pgx(conn); pg != nil && fmt.Sprint(pg.PgConn().PID()) == row[8] {
		s.Backend = pg.PgConn().PID()
	}
	s.Digest = sha256.Sum256([]byte(strings.Join(slices.Concat(row[:4], s.settings, []string{decoding(conn)}), "\x00")))
	s.utf8 = s.setting("client_encoding") == "UTF8"
	s.Reading = xxhash.Sum64String(fmt.Sprint([]string{
		s.setting("timezone"), s.setting("timezone_abbreviations"), s.setting("datestyle"), s.setting("intervalstyle"), s.setting("lc_monetary"),
	}))
	if row[5] != "0" {
		err = s.probeTemps(ctx, conn)
	}
	return s, err
}

func microseconds(seconds string) int64 {
	f, _ := strconv.ParseFloat(seconds, 64)
	return int64(f * 1e6)
}

func (s *State) probeTemps(ctx context.Context, conn driver.Conn) error {
	rows, err := backend.Query(ctx, conn, probeTemps)
	s.Temps = make(map[string]TempKind, len(rows))
	for _, row := range rows {
		kind := Plain
		if row[4] == "t" {
			kind = Active
		} else if slices.Contains(row[1:], "t") {
			kind = Linked
		}
		s.Temps[row[0]] = kind
		s.TempChild = s.TempChild || row[3] == "t"
	}
	return err
}

// decoding describes what turns the server's bytes into Go values, so that pools that decode
// differently share no entries.
func decoding(conn driver.Conn) string {
	pg := backend.Pgx(conn)
	if pg == nil {
		return fmt.Sprintf("%T", conn)
	}
	description := "pgx " + pg.Config().DefaultQueryExecMode.String()
	for _, oid := range []uint32{pgtype.TimestampOID, pgtype.TimestamptzOID} {
		t, ok := pg.TypeMap().TypeForOID(oid)
		if !ok {
			continue
		}
		switch codec := t.Codec.(type) {
		case *pgtype.TimestampCodec:
			description += fmt.Sprint(" ", codec.ScanLocation != nil, codec.ScanLocation)
		case *pgtype.TimestamptzCodec:
			description += fmt.Sprint(" ", codec.ScanLocation != nil, codec.ScanLocation)
		}
	}
	return description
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
