package catalog

import "strings"

func wordSet(words string) map[string]bool {
	set := map[string]bool{}
	for word := range strings.FieldsSeq(words) {
		set[word] = true
	}
	return set
}

// sessionOnly are the stable built-in functions whose result follows from their arguments,
// the keyed settings and the schema. One that is not listed is not cached.
var sessionOnly = wordSet(`
	array_to_json array_to_string concat concat_ws format quote_literal quote_nullable anytextcat textanycat
	convert convert_from convert_to length textsend money numeric xml xml_is_well_formed
	current_database current_schema current_user session_user getpgusername getdatabaseencoding pg_client_encoding
	enum_first enum_last enum_range pg_typeof pg_collation_for format_type
	date time timetz timestamp timestamptz timezone date_part date_trunc date_add date_subtract extract
	make_timestamptz overlaps in_range generate_series to_char to_date to_number to_timestamp
	interval_pl_timestamptz timestamptz_pl_interval timestamptz_mi_interval
	row_to_json to_json to_jsonb json_strip_nulls jsonb_populate_record_valid
	to_tsvector to_tsquery plainto_tsquery phraseto_tsquery websearch_to_tsquery ts_headline ts_match_tq ts_match_tt
	ts_debug ts_parse ts_token_type get_current_ts_config
	pg_has_role row_security_active`)

// sessionOnlyFamilies are prefixes of more such functions.
var sessionOnlyFamilies = []string{"json_", "jsonb_", "date_", "timestamp_", "timestamptz_"}

func isSessionOnly(name string) bool {
	for _, prefix := range sessionOnlyFamilies {
		if strings.HasPrefix(name, prefix) {
			return true
		}
	}
	return sessionOnly[name]
}

var readsClock = wordSet(`now age transaction_timestamp statement_timestamp clock_timestamp timeofday`)

// runsSQL are the built-in functions that run a query given as text. The other built-in
// functions write no table.
var runsSQL = wordSet(`query_to_xml query_to_xml_and_xmlschema cursor_to_xml ts_stat ts_rewrite`)

// tableFree are extensions whose C functions neither read nor write tables.
var tableFree = wordSet(`
	btree_gin btree_gist citext cube earthdistance fuzzystrmatch hstore intarray isn ltree pg_trgm pgcrypto seg
	unaccent uuid-ossp vector pg_uuidv7 moddatetime insert_username autoinc tcn`)

// extensionSettings change what an extension's functions and indexes return.
var extensionSettings = map[string][]string{
	"pg_trgm": {"pg_trgm.similarity_threshold", "pg_trgm.word_similarity_threshold", "pg_trgm.strict_word_similarity_threshold"},
	"vector":  {"hnsw.ef_search", "hnsw.iterative_scan", "hnsw.max_scan_tuples", "ivfflat.probes", "ivfflat.iterative_scan", "ivfflat.max_probes"},
}

// setsFirstArg are C triggers that change one column, the one that their first argument names.
var setsFirstArg = wordSet(`moddatetime insert_username tsvector_update_trigger tsvector_update_trigger_column suppress_redundant_updates_trigger`)

// perTransaction are settings that differ between transactions of one session.
var perTransaction = wordSet(`transaction_isolation transaction_read_only transaction_deferrable in_hot_standby`)
