//go:build cgo && !darwin && !querycache_wasm

package analysis

import "github.com/pganalyze/pg_query_go/v5/parser"

// This is PostgreSQL's parser as a C library. parser_portable.go has the same functions without cgo.

// Warm does the parser's start-up work, of which this one has none.
func Warm() {}

func parseSQL(sql string) (string, error)     { return parser.ParseToJSON(sql) }
func parsePLpgSQL(sql string) (string, error) { return parser.ParsePlPgSqlToJSON(sql) }
