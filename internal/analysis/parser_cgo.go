package analysis

import "github.com/pganalyze/pg_query_go/v5/parser"

func parseSQL(sql string) (string, error)     { return parser.ParseToJSON(sql) }
func parsePLpgSQL(sql string) (string, error) { return parser.ParsePlPgSqlToJSON(sql) }
