package plan

import (
	"crypto/sha256"
	"database/sql"
	"sync/atomic"

	"github.com/querycache/querycache/internal/analysis"
	"github.com/querycache/querycache/internal/catalog"
	"github.com/querycache/querycache/internal/option"
)

// A Statement is one SQL text.
type Statement struct {
	SQL   string
	Text  analysis.Text
	Shape *Shape
	// Hash is that of the text or, for one too long to remember, of its shape.
	Hash      uint64
	Directive *option.Directive
	// NonASCII reports that a name in it may be outside ASCII.
	NonASCII bool

	// The next four are set only for a query.

	// Digest stands for the text in a key.
	Digest [sha256.Size]byte
	// NamesClock reports a literal that may name the clock, as 'now' does.
	NamesClock bool
	// HasDateLiteral reports a literal that may be a time, whose meaning depends on settings.
	HasDateLiteral bool
	// Skipped is the answer of Config.Skip.
	Skipped bool

	size int
	// lastPlan spares the next call a lookup in the cache of plans.
	lastPlan atomic.Pointer[Plan]
	accepted atomic.Pointer[acceptance]
}

// An acceptance says that the server has prepared a statement in a new session, under some snapshot.
type acceptance struct {
	snapshot uint64
	inputs   int
}

// Size implements [providers.Entry].
func (s *Statement) Size() int { return s.size }

// NoteAccepted notes that the server has prepared the statement in a session that nothing had changed.
func (s *Statement) NoteAccepted(snapshot *catalog.Snapshot, inputs int) {
	s.accepted.Store(&acceptance{snapshot: snapshot.ID, inputs: inputs})
}

// Accepted reports whether NoteAccepted has been called under this snapshot, and with how many inputs.
func (s *Statement) Accepted(snapshot *catalog.Snapshot) (inputs int, ok bool) {
	a := s.accepted.Load()
	if a == nil || a.snapshot != snapshot.ID {
		return 0, false
	}
	return a.inputs, true
}

// A Shape is what the texts that differ only in their literals have in common.
type Shape struct {
	*analysis.Statement
	// FixedPlan is the plan of a shape that names nothing in the catalog, such as COMMIT. It is nil in any other.
	FixedPlan *Plan

	id   uint64
	size int
}

func newShape(parsed *analysis.Statement) *Shape {
	shape := &Shape{Statement: parsed}
	if parsed.SelfContained() {
		shape.FixedPlan = newPlan(parsed, catalog.WithoutCatalog(parsed, ""))
	}
	return shape
}

// Size implements [providers.Entry].
func (s *Shape) Size() int { return s.size }

// These statements have no text, and each has a FixedPlan.
var (
	// Commit and Rollback stand for the calls that end a transaction through the driver's API.
	Commit   = control(analysis.Commit, "")
	Rollback = control(analysis.Rollback, "")

	// These two stand for a text that the server may not read as the cache does, and so may do anything.
	Rewritten        = unknown("a pgx.QueryRewriter may change its text")
	BackslashEscapes = unknown("it has a backslash in a string, and standard_conforming_strings may be off")

	beginDefault       = control(analysis.Begin, "")
	beginReadCommitted = control(analysis.Begin, ReadCommitted)
	beginOther         = control(analysis.Begin, "other")
)

// Begin returns the statement that stands for beginning a transaction through the driver's API.
func Begin(isolation sql.IsolationLevel) *Statement {
	switch isolation {
	case sql.LevelDefault:
		return beginDefault
	case sql.LevelReadCommitted:
		return beginReadCommitted
	}
	return beginOther
}

// ReadCommitted is how the server and package analysis spell that isolation level.
const ReadCommitted = "read committed"

func control(what analysis.Control, isolation string) *Statement {
	return withoutText(&analysis.Statement{Count: 1, Control: what, Commits: what == analysis.Commit, Isolation: isolation})
}

func unknown(reason string) *Statement {
	const mayControl = true // It may begin or end a transaction too.
	return withoutText(analysis.Unparsed(reason, mayControl))
}

func withoutText(parsed *analysis.Statement) *Statement {
	return &Statement{Shape: newShape(parsed), Directive: option.NoDirective}
}
