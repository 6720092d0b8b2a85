// Package analysis finds what SQL names and does, without asking a database. It reports names as
// they are written. Package catalog says what they stand for.
//
// A table that is overlooked here becomes a stale answer later. So whatever is not understood is
// reported as [Facts.Opaque], which invalidates everything, or as [Facts.Uncacheable].
//
// # A statement
//
// [Scan] is the cheap first step, and runs for every new text. It blanks out the literals, which
// leaves the statement's shape:
//
//	SELECT * FROM orders WHERE id = 7 AND state = 'open'
//	SELECT * FROM orders WHERE id = 0 AND state = ''
//
// It also refuses a text that is deep enough to crash the parser (token.go, scan.go, depth.go).
//
// [Analyze] parses the shape with PostgreSQL's own grammar, and walks the tree (tree.go) to fill a
// [Statement]. Callers keep that for all the texts of one shape. The walk is shared among:
//
//   - commandWalker (command.go), which tells the kinds of statement apart;
//   - queryWalker (query.go), which finds the relations, calls and casts in queries and expressions;
//   - outliner (outline.go and the files named after it), which keeps the structure of queries and writes;
//   - aliasFinder (alias.go), which finds the columns that a statement makes for itself;
//   - literalReader (literal.go), which looks behind a blank where the value matters.
//
// # Code that is kept in the database
//
// [AnalyzeSQLFunction] and [AnalyzePLpgSQL] read the bodies of functions (routine.go). The PL/pgSQL
// parser has no catalog and refuses some valid bodies, so those are rewritten first (plpgsql.go,
// rewrite.go). [AnalyzeStored] reads the trees that the server stores for views, rules, defaults and
// policies (stored.go). They all give the same [Facts] as a statement does.
//
// # State and imports
//
// The package does no I/O, and its functions are safe for concurrent use. Its results are shared
// between goroutines, so callers must not change them. Its only state is the WebAssembly parser
// that replaces the C one where cgo is not used (parser_portable.go). It imports no other package of
// this module, and no other package imports a parser.
package analysis
