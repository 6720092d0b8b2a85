package analysis

import "slices"

// Control is what a statement does to the transaction.
type Control uint8

// The ways in which a statement can leave the transaction.
const (
	Stay          Control = iota // as it was
	Begin                        // in a transaction
	Commit                       // outside one; PREPARE TRANSACTION too
	Rollback                     // outside one
	CommitChain                  // in a new one
	RollbackChain                // in a new one
	Unknown                      // the text could not be parsed
)

// A Statement is what one call to the driver does. Its text may hold several statements.
type Statement struct {
	Facts
	// unparsed reports that the text was refused by the parser, or never given to it.
	unparsed bool
	// Count is the number of statements that were parsed from the text.
	Count int
	// Query reports a single SELECT, VALUES or TABLE.
	Query bool
	// Outline is that of such a query, if it has one.
	Outline *Query
	// CountsRows reports a single INSERT, UPDATE or DELETE with no other write in it. The server says how
	// many rows that has changed and, if Returning, gives a row for each.
	CountsRows, Returning bool

	// Control is the last change to the transaction.
	Control Control
	// Commits reports that work may be committed even though the text starts inside a transaction.
	Commits bool
	// Isolation is the level that BEGIN names, if it names one.
	Isolation string
	// Procedural reports a DO or a CALL, which can commit before it fails.
	Procedural bool

	// Prepares are the statements given to PREPARE, by name. The name in a DEALLOCATE maps to nil.
	Prepares map[string]*Statement
	// DeallocatesAll reports that the statements prepared before those in Prepares are gone.
	DeallocatesAll bool
	// Executes names the statements that it runs and that an earlier text has prepared. Their facts
	// are missing until Executing adds them.
	Executes []string

	// Shared reports that the facts hold for every text with this shape, provided that it Fits.
	Shared    bool
	positions []knownLiteral
}

// A knownLiteral is the source of the literal with some index in Text.Literals.
type knownLiteral struct {
	index  int
	source string
}

// Fits reports whether another text of the same shape has the same positions in ORDER BY and the like.
// Texts mostly do, so those are no reason to parse each one.
func (s *Statement) Fits(text *Text) bool {
	return !slices.ContainsFunc(s.positions, func(known knownLiteral) bool {
		return text.Shortened || text.Literals[known.index].Source != known.source
	})
}

// Analyze parses the shape of text. It never fails: a text that cannot be parsed gives an opaque
// statement, and it is left to the server to refuse it.
func Analyze(text *Text) *Statement {
	commands, err := parseShape(text)
	if err != nil {
		return Unparsed("it could not be parsed: "+err.Error(), text.Control)
	}
	s := &Statement{Count: len(commands)}
	s.Query = len(commands) == 1 && commands[0].name == "SelectStmt"

	literals := &literalReader{text: text}
	w := newCommandWalker(s, &s.Facts, literals)
	w.queries.outliner = newOutliner(commands, literals)
	for _, command := range commands {
		if s.Control == Rollback {
			s.Commits = true // what follows a rollback commits by itself
		}
		w.command(command)
	}
	if s.Query {
		s.Outline = w.queries.outliner.outlineQuery(commands[0])
		s.positions = w.queries.outliner.positions
	}
	if len(commands) == 1 && len(s.Writes) == 1 {
		s.CountsRows = slices.Contains([]string{"InsertStmt", "UpdateStmt", "DeleteStmt"}, commands[0].name)
		s.Returning = s.CountsRows && commands[0].has("returningList")
	}
	s.Shared = !literals.valueUsed
	return s
}

// Unparsed returns a statement of which nothing is known. With control, it may also
// begin or end transactions.
func Unparsed(reason string, control bool) *Statement {
	s := &Statement{Facts: Facts{Opaque: reason}, unparsed: true, Procedural: true, DeallocatesAll: true}
	if control {
		s.Control = Unknown
		s.Commits = true
	}
	return s
}

// Parsed reports whether the text was parsed. If it was not, the statement is opaque.
func (s *Statement) Parsed() bool { return !s.unparsed }

// SelfContained reports that the catalog has nothing to add to the facts: the statement
// names nothing, as SET and COMMIT do not, or it may do anything in any case.
func (s *Statement) SelfContained() bool {
	if s.Opaque != "" {
		return true
	}
	namesRelations := len(s.Reads)+len(s.Writes)+len(s.Temps)+len(s.Alters) > 0
	namesCode := len(s.Calls)+len(s.Operators)+len(s.Casts)+len(s.Fields)+len(s.Executes) > 0
	// Any query may run an implicit cast of the user's, and any DDL an event trigger.
	runsUnnamedCode := s.Query || s.Defines
	return !namesRelations && !namesCode && !runsUnnamedCode
}

// Executing returns a copy of the statement with the facts of the prepared statements that it runs.
// It is opaque if one of them is not in prepared.
func (s *Statement) Executing(prepared map[string]*Statement) *Statement {
	whole := *s
	whole.Executes = nil
	for _, name := range s.Executes {
		p := prepared[name]
		if p == nil {
			whole.setOpaque("it executes a statement that was not prepared through the wrapper")
			continue
		}
		// Concat copies, so the lists of s, which other goroutines read, stay as they are.
		whole.Reads = slices.Concat(whole.Reads, p.Reads)
		whole.Writes = slices.Concat(whole.Writes, p.Writes)
		whole.Calls = slices.Concat(whole.Calls, p.Calls)
		whole.Operators = slices.Concat(whole.Operators, p.Operators)
		whole.Casts = slices.Concat(whole.Casts, p.Casts)
		whole.Fields = slices.Concat(whole.Fields, p.Fields)
		whole.Columns = slices.Concat(whole.Columns, p.Columns)
		whole.Aliases = slices.Concat(whole.Aliases, p.Aliases)
		whole.Temps = slices.Concat(whole.Temps, p.Temps)
		whole.TempsChange = whole.TempsChange || p.TempsChange
		whole.Derived = true
		whole.setOpaque(p.Opaque)
	}
	return &whole
}
