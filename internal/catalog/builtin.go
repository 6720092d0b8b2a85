package catalog

import "strings"

// This file lists what is known of functions that have no body to read: those of the server and of
// common extensions. The catalog gives only their volatility, and STABLE covers both to_char, which can
// be cached, and now, which cannot.

func wordSet(words string) map[string]bool {
	set := map[string]bool{}
	for word := range strings.FieldsSeq(words) {
		set[word] = true
	}
	return set
}

// sessionOnly are the stable built-in functions whose result follows from their arguments,
// the settings that are in every key, and the schema. One that is not listed is not cached.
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

// isSessionOnly reports whether a call of a stable built-in function can be cached.
func isSessionOnly(name string) bool {
	if strings.HasSuffix(name, "_in") || strings.HasSuffix(name, "_recv") {
		return false // an input function, which may be given 'now'
	}
	for _, prefix := range sessionOnlyFamilies {
		if strings.HasPrefix(name, prefix) {
			return true
		}
	}
	return sessionOnly[name]
}

// readsClock are the functions that give the present time, or may measure from it.
var readsClock = wordSet(`now age transaction_timestamp statement_timestamp clock_timestamp timeofday`)

// readsRole are those of sessionOnly whose result follows from the role or the search path.
var readsRole = wordSet(`current_schema current_user session_user getpgusername pg_has_role row_security_active`)

// runsSQL are the built-in functions that run a query given as text, or read a view given by
// name. The other built-in functions write no table.
var runsSQL = wordSet(`
	query_to_xml query_to_xml_and_xmlschema cursor_to_xml ts_stat ts_rewrite
	table_to_xml table_to_xml_and_xmlschema schema_to_xml schema_to_xml_and_xmlschema
	database_to_xml database_to_xml_and_xmlschema`)

// sessionLocks are the functions that take or release an advisory lock for the session, and
// transactionLocks those that take one until the transaction ends.
var (
	sessionLocks = wordSet(`
		pg_advisory_lock pg_advisory_lock_shared pg_try_advisory_lock pg_try_advisory_lock_shared
		pg_advisory_unlock pg_advisory_unlock_shared pg_advisory_unlock_all`)
	transactionLocks = wordSet(`
		pg_advisory_xact_lock pg_advisory_xact_lock_shared pg_try_advisory_xact_lock pg_try_advisory_xact_lock_shared`)
)

// fillsRecord reports a function that makes a row from text, by the types of the row's columns.
func fillsRecord(name string) bool { return strings.Contains(name, "populate_record") }

// everyday are more built-in functions that queries often call. Without a snapshot, only the
// functions named in this file are known to be built in, and a call of any other is taken for a write.
var everyday = wordSet(`
	count sum avg min max bool_and bool_or every array_agg string_agg stddev variance percentile_cont percentile_disc
	row_number rank dense_rank ntile lag lead first_value last_value
	json_agg jsonb_agg json_object_agg jsonb_object_agg json_build_object jsonb_build_object json_build_array jsonb_build_array
	json_array_elements jsonb_array_elements jsonb_array_elements_text jsonb_array_length jsonb_each jsonb_each_text jsonb_typeof
	abs ceil floor round trunc mod power sqrt random gen_random_uuid md5 encode decode
	lower upper char_length octet_length substr substring position strpos btrim ltrim rtrim lpad rpad left right
	replace repeat split_part starts_with regexp_replace like_escape ts_rank ts_rank_cd setweight
	unnest cardinality array_length array_position array_append array_remove string_to_array make_interval
	version current_setting set_config nextval currval lastval pg_backend_pid pg_is_in_recovery pg_sleep pg_notify`)

// tableFreeExtensions are extensions whose C functions neither read nor write tables.
var tableFreeExtensions = wordSet(`
	btree_gin btree_gist citext cube earthdistance fuzzystrmatch hstore intarray isn ltree pg_trgm pgcrypto seg
	unaccent uuid-ossp vector pg_uuidv7 moddatetime insert_username autoinc tcn`)

// tableFreeFunctions are single such functions of other extensions, as "extension.function".
var tableFreeFunctions = wordSet(`postgis.st_asgeojson`)

// setsMode are functions of extensions that change how the session reads values from then on,
// without a setting that shows it.
var setsMode = wordSet(`isn.isn_weak pg_sphere.set_sphere_output pg_sphere.set_sphere_output_precision`)

// extensionSettings change what an extension's functions and indexes return, and so go into the key.
var extensionSettings = map[string][]string{
	"pg_trgm": {"pg_trgm.similarity_threshold", "pg_trgm.word_similarity_threshold", "pg_trgm.strict_word_similarity_threshold"},
	"vector":  {"hnsw.ef_search", "hnsw.iterative_scan", "hnsw.max_scan_tuples", "ivfflat.probes", "ivfflat.iterative_scan", "ivfflat.max_probes"},
}

// setsFirstArg are C triggers that change at most one column, the one that their first argument names.
var setsFirstArg = wordSet(`moddatetime insert_username tsvector_update_trigger tsvector_update_trigger_column suppress_redundant_updates_trigger`)

// perTransaction are settings that differ between transactions of one session.
var perTransaction = wordSet(`transaction_isolation transaction_read_only transaction_deferrable in_hot_standby`)

// plainTypes are the types that a constant can be cast to and still be a plain constant.
var plainTypes = wordSet(`int2 int4 int8 numeric bool text varchar`)
