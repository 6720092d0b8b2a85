package querycache

import (
	"context"
	"crypto/sha256"
	"reflect"
	"slices"
	"strings"
	"sync/atomic"
	"unicode/utf8"

	"github.com/cespare/xxhash/v2"
	"github.com/jackc/pgx/v5"

	"github.com/querycache/querycache/internal/analysis"
	"github.com/querycache/querycache/internal/backend"
	"github.com/querycache/querycache/internal/catalog"
	"github.com/querycache/querycache/internal/result"
)

// This file finds a statement's tables, in three steps that are each remembered: a text has a
// shape, a shape is parsed, and a parsed shape is resolved against a catalog into a plan.

// maxRemembered is the longest text that is remembered. A longer one is scanned each time.
const maxRemembered = 32 << 10

// maxRecent is the longest text that a connection keeps at hand.
const maxRecent = 2 << 10

// A statement is one SQL text.
type statement struct {
	sql       string
	text      analysis.Text
	hash      uint64
	shape     *shape
	digest    [sha256.Size]byte // of a query
	clock     bool              // a literal in a query may name the clock
	dated     bool              // a literal in a query may be a time
	skipped   bool              // by Policy.Skip
	foreign   bool              // a name in it may be outside ASCII
	directive *marks
	size      int
	last      atomic.Pointer[plan]
	accepted  atomic.Pointer[acceptance]
}

// A shape is what the texts that differ only in their literals have in common.
type shape struct {
	*analysis.Statement
	id   uint64
	size int
	// blind is the plan of a self-contained statement.
	blind *plan
}

// A plan is a shape's effects under one catalog and one way of resolving names.
type plan struct {
	*catalog.Effects
	key planKey
	// tables are the names of what it writes or, if it writes nothing, of what it reads.
	tables []string
	// passive reports that it changes nothing: no table, not the session, not the transaction.
	passive bool
	// guessed reports that it was made without a catalog, and so is to be reviewed.
	guessed bool
	columns result.Memo
	ruling  ruling
	// counters is nil in a plan that is not remembered.
	counters *tally
}

type planKey struct {
	shape, snapshot uint64
	names           [sha256.Size]byte
}

// ddl reports that it invalidates everything because it changes the schema.
func (p *plan) ddl() bool { return strings.HasPrefix(p.Everything, analysis.ReasonDDL) }

func (s *statement) Size() int { return s.size }
func (s *shape) Size() int     { return s.size }
func (p *plan) Size() int {
	return 1024 + 160*(len(p.Relations)+len(p.Writes)) + 32*len(p.Bindings) + 4*(len(p.Dependencies)+len(p.Invalidates))
}

type statements struct {
	texts     memo[string, *statement]
	shapes    memo[string, *shape]
	plans     memo[planKey, *plan]
	lastShape atomic.Uint64
	seen      [1024]atomic.Uint64 // hashes of texts
}

func newStatements(maxBytes int64) *statements {
	return &statements{
		texts:  newMemo[string, *statement](maxBytes / 2),
		shapes: newMemo[string, *shape](maxBytes / 4),
		plans:  newMemo[planKey, *plan](maxBytes / 4),
	}
}

func (c *Cache) statement(sql string) *statement {
	s := c.statements
	remember := len(sql) <= maxRemembered
	if remember {
		if st, ok := s.texts.get(sql); ok {
			return st
		}
		sql = strings.Clone(sql) // it may be part of a large buffer
	}
	st := &statement{sql: sql, text: analysis.Scan(sql)}
	if st.hash = xxhash.Sum64String(st.text.Shape); remember {
		st.hash = xxhash.Sum64String(sql)
	}
	st.size = 256 + len(sql) + len(st.text.Shape) + 24*cap(st.text.Literals)
	var known bool
	if st.shape, known = s.shapes.get(st.text.Shape); !known || st.text.Err != nil {
		st.shape = s.parse(analysis.Analyze(&st.text), len(st.text.Shape))
		if st.shape.Shared {
			s.shapes.set(st.text.Shape, st.shape)
		}
		st.size += st.shape.size + 1024 // it keeps the shape and a plan alive
	}
	if st.shape.Query {
		st.digest, st.clock = sha256.Sum256([]byte(sql)), analysis.LiteralsNameClock(sql)
		st.dated, st.skipped = st.text.HasDateLiteral(), c.config.Policy.skipped(sql)
	}
	// In some encodings, a backslash can be the second byte of a character.
	literalsMatter := !st.shape.Shared || strings.Contains(sql, `\`)
	st.foreign = !isASCII(st.text.Shape) || literalsMatter && !isASCII(sql)
	st.directive = directiveOf(st.text.Comments)
	// Most writes with literals never come again, so one is remembered only when it does.
	if remember && (st.shape.Query || s.seen[st.hash%uint64(len(s.seen))].Swap(st.hash) == st.hash) {
		s.texts.set(sql, st)
	}
	return st
}

func isASCII(s string) bool {
	for i := range len(s) {
		if s[i] >= utf8.RuneSelf {
			return false
		}
	}
	return true
}

func (s *statements) parse(parsed *analysis.Statement, length int) *shape {
	sh := newShape(parsed)
	sh.id, sh.size = s.lastShape.Add(1), 768+4*length
	return sh
}

func newShape(parsed *analysis.Statement) *shape {
	sh := &shape{Statement: parsed}
	if parsed.SelfContained() {
		sh.blind = newPlan(parsed, catalog.WithoutCatalog(parsed, ""), planKey{})
	}
	return sh
}

func newPlan(parsed *analysis.Statement, effects *catalog.Effects, key planKey) *plan {
	p := &plan{Effects: effects, key: key}
	p.passive = len(p.Invalidates) == 0 && p.Change.None() && parsed.Control == analysis.Stay &&
		len(parsed.Prepares) == 0 && !parsed.DeallocatesAll
	if p.tables = tableNames(p.Writes); len(p.Invalidates) == 0 {
		p.tables = tableNames(p.Reads)
	}
	return p
}

func tableNames(tables []catalog.Table) []string {
	var names []string
	for _, t := range tables {
		names = append(names, t.Name.String())
	}
	slices.Sort(names)
	return slices.Clip(names)
}

// textless returns a statement that stands for something other than a text that was read.
func textless(parsed *analysis.Statement) *statement {
	return &statement{shape: newShape(parsed), directive: &noMarks}
}

func unknowable(reason string) *statement { return textless(analysis.Unparsed(reason, true)) }

var (
	foreignRewriter  = unknowable("a pgx.QueryRewriter may change its text")
	backslashEscapes = unknowable("it has a backslash in a string, and standard_conforming_strings may be off")
)

// identify finds the statement that the server will get.
func (c *conn) identify(ctx context.Context, r *request) {
	sql := r.sql
	r.values = r.args
	var rewriter pgx.QueryRewriter
options:
	for ; len(r.values) > 0; r.values = r.values[1:] {
		switch option := r.values[0].Value.(type) {
		case int, int64, string:
			break options
		case pgx.QueryExecMode, pgx.QueryResultFormats, pgx.QueryResultFormatsByOID:
		case pgx.QueryRewriter:
			rewriter = option
		default:
			break options
		}
	}
	if rewriter != nil {
		// pgx's own rewriters turn @name into $1, and are pure.
		if reflect.TypeOf(rewriter).PkgPath() != reflect.TypeFor[pgx.NamedArgs]().PkgPath() {
			r.statement = foreignRewriter
			return
		}
		if rewritten, values, err := rewriter.RewriteQuery(ctx, nil, sql, nil); err == nil {
			sql, r.values = rewritten, namedValues(values)
		}
	}
	recent := &c.recent[len(sql)%len(c.recent)]
	if r.statement = *recent; r.statement == nil || r.statement.sql != sql {
		if r.statement = c.cache.statement(sql); len(sql) <= maxRecent {
			*recent = r.statement
		}
	}
	// pgx takes the name of a statement that was prepared on the connection in place of a text.
	r.named = false
	if r.statement.shape.Count < 0 && c.underPgx != nil {
		if text, found := backend.PreparedAs(c.underPgx, sql); found {
			r.statement, r.named = c.cache.statement(text), true
		}
	}
}

// analyze finds out what a request does in this session.
func (c *conn) analyze(ctx context.Context, r *request) error {
	r.marks = marksOf(ctx)
	c.identify(ctx, r)
	st := r.statement
	r.bindings, r.outdated = nil, false
	if st.shape.blind != nil && !st.text.Backslash {
		r.plan = st.shape.blind
		if st.shape.Control == analysis.Begin {
			return c.learnBeforeTransaction(ctx)
		}
		return nil
	}
	if err := c.orient(ctx, r); err != nil {
		return err
	}
	state := c.session.State()
	r.recoded = !c.session.UTF8()
	switch {
	case st.text.Backslash && !c.session.StandardStrings():
		r.statement, r.plan = backslashEscapes, backslashEscapes.shape.blind
	case st.shape.blind != nil:
		r.plan = st.shape.blind
	case r.catalog == nil:
		c.planBlind(r, "the catalog is not available")
	case state != nil && !onServerOf(state, r.catalog):
		c.planBlind(r, "its connection leads to another server or database than the catalog's")
	case st.foreign && c.session.Recodes():
		c.planBlind(r, "it has a name outside ASCII, and client_encoding is not UTF8")
	default:
		names := c.session.Names()
		r.plan = c.planFor(st, r.catalog, names)
		r.bindings = r.plan.Bindings
		r.outdated = c.outdated(r)
		if r.outdated {
			r.plan = c.planFor(st, r.catalog, catalog.NewNames(names.Path, false, names.Temps))
		}
	}
	return nil
}

func (c *conn) planFor(st *statement, snapshot *catalog.Snapshot, names *catalog.Names) *plan {
	key := planKey{st.shape.id, snapshot.ID, names.ID}
	if p := st.last.Load(); p != nil && p.key == key {
		return p
	}
	parsed := st.shape.Statement
	if len(parsed.Executes) > 0 { // its meaning is this connection's alone
		parsed = parsed.Executing(c.prepared)
		return newPlan(parsed, snapshot.Resolve(parsed, names, c.cache.declarations), key)
	}
	p, ok := c.cache.statements.plans.get(key)
	if !ok {
		p = newPlan(parsed, snapshot.Resolve(parsed, names, c.cache.declarations), key)
		if p.counters = c.cache.counters.tallyOf(p.tables); p.Uncacheable == "" {
			p.ruling = c.cache.config.Policy.rule(p.Effects, snapshot)
		}
		c.cache.statements.plans.set(key, p)
	}
	st.last.Store(p)
	return p
}

// planBlind plans without a catalog that can be relied on.
func (c *conn) planBlind(r *request, cause string) {
	parsed := r.statement.shape.Statement
	if len(parsed.Executes) > 0 {
		parsed = parsed.Executing(c.prepared)
	}
	effects := catalog.Guess(c.connector.catalog.Last(), parsed, c.session.Names(), c.cache.declarations, cause)
	r.plan, r.bindings = newPlan(parsed, effects, planKey{}), effects.Bindings
	r.plan.guessed, r.plan.passive = true, false // the write path sees it to the end of its transaction
	r.unplanned = parsed
}
