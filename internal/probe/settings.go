package probe

import (
	"context"
	"database/sql/driver"
	"slices"
	"strings"

	"github.com/querycache/querycache/internal/backend"
)

// keyed are the settings that can change the result of any query, and so are part of every key. The
// role comes last, because a Recipe sets them in this order and the role may lack the right to set the others.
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

// IsKeyed reports a setting that is part of every key. Any other is part of the key of a query that reads it.
func IsKeyed(setting string) bool { return slices.Contains(keyed, setting) }

// IsGrammar reports a setting that State.Grammar sums up.
func IsGrammar(setting string) bool { return slices.Contains(grammar, setting) }

// ResolvesNames reports the settings that decide what names stand for. The server plans a
// statement again when those change.
func ResolvesNames(setting string) bool {
	return setting == "search_path" || setting == "role" || setting == "session_authorization"
}

// LiteralSettings are the settings that State.Literals sums up.
var LiteralSettings = slices.DeleteFunc(slices.Clone(keyed), ResolvesNames)

// A Setting is what the server said of one setting. A custom one, such as app.tenant, does not exist
// until the session first sets it, and a query can tell that from an empty value.
type Setting struct {
	Name, Value string
	Exists      bool
}

// Settings asks the server for settings by name.
func Settings(ctx context.Context, conn driver.Conn, names []string) ([]Setting, error) {
	columns := make([]string, len(names))
	for i, name := range names {
		// A lookup gives NULL as the empty string, so each value gets a prefix, which NULL swallows.
		columns[i] = "pg_catalog.textcat('=', pg_catalog.current_setting(" + backend.Literal(name) + ", true))"
	}
	row, err := backend.QueryRow(ctx, conn, "SELECT "+strings.Join(columns, ", "), len(names))
	if err != nil {
		return nil, err
	}
	settings := make([]Setting, len(names))
	for i, name := range names {
		value, exists := strings.CutPrefix(row[i], "=")
		settings[i] = Setting{Name: name, Value: value, Exists: exists}
	}
	return settings, nil
}
