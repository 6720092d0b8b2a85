// Package plan finds out what a statement reads and writes, in three steps that are each remembered:
//
//	text       SELECT * FROM orders WHERE id = 7      a [Statement], found by scanning
//	shape      the same with blanks for its literals   a [Shape], found by parsing (package analysis)
//	plan       reads the row of public.orders by id    a [Plan], found by resolving (package catalog)
//
// A [Planner] owns the three caches. Statements, shapes and plans never change, apart from atomic
// fields, so all connections share them. The package sends nothing to a server: it is given the
// catalog's snapshot, and how the session resolves names.
package plan

import (
	"crypto/sha256"
	"strings"
	"sync/atomic"
	"unicode/utf8"

	"github.com/cespare/xxhash/v2"

	"github.com/querycache/querycache/internal/analysis"
	"github.com/querycache/querycache/internal/catalog"
	"github.com/querycache/querycache/internal/event"
	"github.com/querycache/querycache/internal/option"
)

// maxRemembered is the longest text that is remembered. A longer one is scanned each time.
const maxRemembered = 32 << 10

// Config is what a Planner works with.
type Config struct {
	// MaxBytes bounds the three caches together.
	MaxBytes     int64
	Declarations []catalog.Declaration
	// Events has the counters that plans point to.
	Events *event.Reporter
	// Skip and Rule are the parts of the user's policy that depend only on a query's text, and only
	// on its tables. Their answers are remembered with the statement and with the plan.
	Skip func(sql string) bool
	Rule func(*catalog.Effects, *catalog.Snapshot) Ruling
}

// A Planner turns texts into plans. It is safe for concurrent use.
type Planner struct {
	config Config

	statements memo[string, *Statement]
	shapes     memo[string, *Shape]
	plans      memo[Key, *Plan]
	lastShape  atomic.Uint64
	// seen holds the hashes of some recent texts that were not remembered.
	seen [1024]atomic.Uint64
}

// NewPlanner returns a planner that remembers nothing yet.
func NewPlanner(config Config) *Planner {
	return &Planner{
		config:     config,
		statements: newMemo[string, *Statement](config.MaxBytes / 2),
		shapes:     newMemo[string, *Shape](config.MaxBytes / 4),
		plans:      newMemo[Key, *Plan](config.MaxBytes / 4),
	}
}

// Statement returns what is known of a text without a catalog.
func (p *Planner) Statement(sql string) *Statement {
	if len(sql) > maxRemembered {
		return p.scan(sql)
	}
	if known, ok := p.statements.get(sql); ok {
		return known
	}
	s := p.scan(strings.Clone(sql)) // The text may be part of a large buffer.
	// Most writes with literals never come again, so one is remembered only when it does.
	if s.Shape.Query || p.seenBefore(s.Hash) {
		p.statements.set(s.SQL, s)
	}
	return s
}

func (p *Planner) seenBefore(hash uint64) bool {
	return p.seen[hash%uint64(len(p.seen))].Swap(hash) == hash
}

func (p *Planner) scan(sql string) *Statement {
	s := &Statement{SQL: sql, Text: analysis.Scan(sql)}
	s.size = 256 + len(sql) + len(s.Text.Shape) + 24*cap(s.Text.Literals)
	if len(sql) <= maxRemembered {
		s.Hash = xxhash.Sum64String(sql)
	} else {
		s.Hash = xxhash.Sum64String(s.Text.Shape)
	}

	shape, known := p.shapes.get(s.Text.Shape)
	if !known || s.Text.Err != nil || !shape.Fits(&s.Text) {
		shape = p.parse(&s.Text)
		s.size += shape.size + planSize // The statement keeps the shape and a plan alive.
	}
	s.Shape = shape

	if shape.Query {
		s.Digest = sha256.Sum256([]byte(sql))
		s.NamesClock = analysis.LiteralsNameClock(sql)
		s.HasDateLiteral = s.Text.HasDateLiteral()
		s.Skipped = p.config.Skip(sql)
	}
	// In some encodings, a backslash can be the second byte of a character.
	literalsMatter := !shape.Shared || strings.Contains(sql, `\`)
	s.NonASCII = !isASCII(s.Text.Shape) || literalsMatter && !isASCII(sql)
	s.Directive = option.ParseDirective(s.Text.Comments)
	return s
}

func (p *Planner) parse(text *analysis.Text) *Shape {
	shape := newShape(analysis.Analyze(text))
	shape.id = p.lastShape.Add(1)
	shape.size = 1024 + 16*len(text.Shape) // Most of it is the outline.
	if shape.Shared {
		p.shapes.set(text.Shape, shape)
	}
	return shape
}

// A Session is what a plan depends on in a connection's session.
type Session struct {
	Names *catalog.Names
	// Prepared are the statements that SQL's PREPARE has named there.
	Prepared map[string]*analysis.Statement
}

// Plan returns what a statement does under a current snapshot.
func (p *Planner) Plan(s *Statement, snapshot *catalog.Snapshot, in Session) *Plan {
	last := s.lastPlan.Load()
	if last != nil && last.Key.Snapshot == snapshot.ID && last.Key.Names == in.Names.ID {
		return last
	}
	key := Key{shape: s.Shape.id, Snapshot: snapshot.ID, Names: in.Names.ID}
	if len(s.Shape.Executes) > 0 {
		// What an EXECUTE runs is this connection's alone, so its plan is not remembered.
		return p.resolve(s.Shape.Executing(in.Prepared), snapshot, in.Names, key)
	}
	plan, known := p.plans.get(key)
	if !known {
		plan = p.resolve(s.Shape.Statement, snapshot, in.Names, key)
		plan.Counter = p.config.Events.CounterOf(plan.Tables)
		if plan.Uncacheable == "" {
			plan.Ruling = p.config.Rule(plan.Effects, snapshot)
		}
		p.plans.set(key, plan)
	}
	s.lastPlan.Store(plan)
	return plan
}

func (p *Planner) resolve(parsed *analysis.Statement, snapshot *catalog.Snapshot, names *catalog.Names, key Key) *Plan {
	plan := newPlan(parsed, snapshot.Resolve(parsed, names, p.config.Declarations))
	plan.Key = key
	return plan
}

// Guess plans a statement for which no snapshot can be relied on, because of cause. last is the
// latest snapshot that there was, or nil.
func (p *Planner) Guess(s *Statement, last *catalog.Snapshot, in Session, cause string) *Plan {
	parsed := s.Shape.Statement
	if len(parsed.Executes) > 0 {
		parsed = parsed.Executing(in.Prepared)
	}
	plan := newPlan(parsed, catalog.Guess(last, parsed, in.Names, p.config.Declarations, cause))
	plan.Guessed = true
	plan.ToReview = parsed
	// Even a plain read takes the write path, which keeps it for review at the end of its transaction.
	plan.ReadOnly = false
	return plan
}

func isASCII(s string) bool {
	for i := range len(s) {
		if s[i] >= utf8.RuneSelf {
			return false
		}
	}
	return true
}
