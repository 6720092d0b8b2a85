//go:build !cgo || darwin || querycache_wasm

package analysis

import (
	"sync"

	"github.com/wasilibs/go-pgquery/parser"
)

// This is PostgreSQL's parser compiled to WebAssembly, for builds that do not use the C library.

// Warm compiles the parser, which takes a second or two, so that no statement waits for that.
var Warm = sync.OnceFunc(func() { _, _ = parseTree(parseSQL, "SELECT 1") })

// turns bounds the parses at one time. Each takes a module instance that is never freed.
var turns = make(chan struct{}, 4)

// inTurn waits for a free turn, and parses.
func inTurn(parse func(string) (string, error), sql string) (string, error) {
	turns <- struct{}{}
	defer func() { <-turns }()
	return parse(sql)
}

func parseSQL(sql string) (string, error)     { return inTurn(parser.ParseToJSON, sql) }
func parsePLpgSQL(sql string) (string, error) { return inTurn(parser.ParsePlPgSqlToJSON, sql) }
